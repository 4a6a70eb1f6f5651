"""The public problem."""

from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

from parcm.analyses.adapting import Answer, Goal, Task, adapt, finding_modes, goal_of, solving
from parcm.analyses.estimate import estimate_modes, estimate_other, estimate_solution
from parcm.analyses.extremes import extremes_of
from parcm.analyses.linear import Statistics
from parcm.assembly.coefficients import CoefficientLike
from parcm.assembly.loads import FunctionLoad
from parcm.errors import InputError
from parcm.expressions.fields import FieldLike
from parcm.library.functions import Function, Space
from parcm.mesh.periodic import PeriodicLike
from parcm.models.plate.form import Discretisation, Spectrum, Statement
from parcm.models.plate.material import Material
from parcm.problem.conditions import BoundaryLike
from parcm.runtime import report
from parcm.solvers.planning.choice import SolverOptions


@dataclass(frozen=True)
class Load:
    """The load ∫ ∇^order g : ∇^order v, for g = formula(u) and a function u of the same space.

    It carries the explicit part of a time step. `formula` is written with numpy's operators and functions.
    """

    formula: Callable[[Any], Any]
    u: Function
    order: int = 0


@dataclass(frozen=True)
class Modes:
    """Eigenvalues, ascending and with multiplicity, and their shapes, normalised in the right side's form."""

    eigenvalues: list[float]
    shapes: list[Function]


@dataclass(frozen=True)
class _Origin:
    """What a function solves. It holds no system, which the function would otherwise keep alive."""

    problem: Statement
    statement: Statement  # with a mode's density
    loads: Sequence[FunctionLoad]
    eigenvalue: float | None
    reactions: dict[str, dict[str, Any]]


class Polyharmonic:
    """Find u in `space` with a(u, v) = ∫ f v for all v that meet the supports. All calls are collective.

    a(u, v) = ∫ D ∇^(m+1) u : ∇^(m+1) v + tension ∇u·∇v + foundation u v + Σ lower_order[j] ∇^j u : ∇^j v.
    For m = 1 the first term is Kirchhoff's, with `poisson_ratio`, and D may come from `young` and `thickness`.

    A coefficient or source is a number, an expression, a function of the coordinates, or a mapping from cell
    tags to those. `boundary` is a kind of condition, a Condition, or a mapping from tags to those; the key
    "*" stands for all the rest, which is otherwise clamped. `exact` supplies the source and all boundary data.
    `hinge` is a tag or several, and `periodic` holds pairs of tags.

    An anisotropic plate has a `stiffness` (D11, D22, D12, D66[, D16, D26]), turned by an `angle` in degrees.
    `prestress` is (Nxx, Nyy, Nxy). Both may be mappings from cell tags. `spring` maps tags to K, or to (K, C).
    """

    def __init__(
        self,
        space: Space,
        source: CoefficientLike | None = None,
        boundary: BoundaryLike = "clamped",
        *,
        boundary_data: FieldLike | None = None,
        exact: FieldLike | None = None,
        point_loads: Sequence[tuple[Any, float]] = (),
        rigidity: CoefficientLike | None = None,
        poisson_ratio: CoefficientLike = 0.0,
        young: CoefficientLike | None = None,
        thickness: CoefficientLike | None = None,
        tension: CoefficientLike = 0.0,
        foundation: CoefficientLike = 0.0,
        lower_order: Mapping[int, CoefficientLike] | None = None,
        solver: str = "auto",
        assembled: bool = False,
        coarse: str = "auto",
        tolerance: float | None = None,
        hinge: Any = (),
        periodic: PeriodicLike = (),
        stiffness: Any = None,
        angle: CoefficientLike | None = None,
        spring: Mapping[Any, Any] | None = None,
        prestress: Any = None,
    ) -> None:
        if space.components > 1:
            raise InputError("Polyharmonic is a scalar equation. Drop the components, or use Variational.")
        self.space = space
        self.statistics: Statistics | None = None  # of the last solve
        material = Material(rigidity, poisson_ratio, young, thickness, tension, foundation, lower_order)
        material = replace(material, stiffness=stiffness, angle=angle, prestress=prestress)
        statement = Statement(
            source, boundary, boundary_data, exact, point_loads, material, hinge, periodic, springs=spring
        )
        self._discrete = self._posed(space, statement, SolverOptions(solver, assembled, coarse, tolerance))

    @staticmethod
    def _posed(space: Space, statement: Statement, options: SolverOptions) -> Discretisation:
        discrete = Discretisation(space.mesh, space.element, statement, options)
        space._widen(discrete.space.mesh.cuts)
        return discrete

    def solve(
        self, loads: Sequence[Load] = (), *, accuracy: float | None = None, max_dofs: int | None = None
    ) -> Function:
        """The solution, with any further `loads` added. Later calls reuse the factorisation.

        With an `accuracy`, the mesh is refined until the estimate is below it, or else a warning says why not.
        """
        if any(load.u.space is not self.space for load in loads):
            raise InputError("a Load's function must belong to the problem's own space.")
        further = [FunctionLoad(load.formula, load.u._piecewise, load.order) for load in loads]
        if goal := goal_of(accuracy, max_dofs):
            answer = self._adapted(self._discrete, solving(further), goal)
        else:
            answer = Answer(self._discrete, [self._discrete.solve(further)])
        return self._functions(answer, further)[0]

    def eigenmodes(
        self,
        count: int = 6,
        *,
        buckling: bool = False,
        density: CoefficientLike = 1.0,
        accuracy: float | None = None,
        max_dofs: int | None = None,
    ) -> Modes:
        """The lowest λ with a(u, v) = λ ∫ density u v; with `buckling`, the positive factors on the prestress.

        Without a prestress, buckling is under a uniform compression: a(u, v) = λ ∫ ∇u·∇v.

        Loads and boundary data play no part. A body that is not held has eigenvalues zero.
        """
        statement, goal = self._discrete.statement, goal_of(accuracy, max_dofs)
        statement = replace(statement, material=replace(statement.material, density=density), buckling=buckling)
        discrete = self._posed(self.space, statement, self._discrete.options)
        task = finding_modes(count, estimate=goal is not None)
        answer = self._adapted(discrete, task, goal) if goal else task(discrete)
        return Modes(answer.eigenvalues or [], self._functions(answer))

    def _adapted(self, discrete: Discretisation, task: Task, goal: Goal) -> Answer:
        with report.without_repeats():
            answer = adapt(discrete, task, goal)
        if answer.shortfall:
            report.warn(self.space.mesh.comm, answer.shortfall)
        return answer

    def _functions(self, answer: Answer, loads: Sequence[FunctionLoad] = ()) -> list[Function]:
        discrete = answer.problem
        self.statistics, space = discrete.statistics, self.space._on(discrete.whole_mesh, discrete.space.mesh.cuts)
        functions = [Function(space, [u]) for u in answer.functions]
        for index, u in enumerate(functions):
            eigenvalue = answer.eigenvalues[index] if answer.eigenvalues else None
            u._origin = _Origin(self._discrete.statement, discrete.statement, loads, eigenvalue, discrete.reactions)
            u._estimate = answer.estimate and replace(answer.estimate, relative=answer.estimate.each[index])
        return functions

    def estimate(self, u: Function) -> float:
        """The estimated energy norm of the error of a solution or a mode of this problem, over its own.

        Any other function, on any mesh with the same tags, is measured against the problem's solution.
        """
        origin, discrete = u._origin, self._discrete
        if origin is None or origin.problem is not discrete.statement:
            if u.space is not self.space:
                discrete = Discretisation(u.space.mesh, u.space.element, discrete.statement, discrete.options)
            return estimate_other(discrete, u._piecewise)
        if u._estimate is None:
            if origin.eigenvalue is None:
                u._estimate = estimate_solution(discrete, u._piecewise, origin.loads)
            else:
                discrete = Discretisation(u.space.mesh, u.space.element, origin.statement, discrete.options)
                u._estimate = estimate_modes(discrete, Spectrum([origin.eigenvalue], [u._piecewise]))
        return u._estimate.relative

    def reactions(self, u: Function) -> dict[str, dict[str, Any]]:
        """For a solution of this problem, the "force" and the "moment" that each supporting tag carries."""
        return deepcopy(self._origin_of(u).reactions)

    def extremes(self, u: Function) -> dict[str, dict[str, Any]]:
        """For a solution of this problem, the least and the greatest "u" and principal "moment", with their places."""
        self._origin_of(u)
        discrete = self._discrete if u.space is self.space else self._discrete.on(u.space.mesh)
        piecewise = replace(u._piecewise, mesh=discrete.space.mesh)
        return extremes_of(discrete, piecewise, u._estimate and u._estimate.place()[None])

    def _origin_of(self, u: Function) -> _Origin:
        if u._origin is None or u._origin.problem is not self._discrete.statement or u._origin.eigenvalue is not None:
            raise InputError("that function is not a solution of this problem. Give what its solve() returned.")
        return u._origin

    @property
    def ksp(self) -> Any:
        """The PETSc KSP, set up. Its first operator is applied in factors."""
        return self._discrete.system.solver.ksp

    @property
    def matrix(self) -> Any:
        """The assembled PETSc Mat on the free DoFs."""
        return self._discrete.system.solver.matrix or self._discrete.system.operator.assembled()

    @property
    def right_side(self) -> Any:
        """The PETSc Vec of loads on the free DoFs."""
        return self._discrete.system.operator.residual(self._discrete.loads)

    def function(self, vector: Any) -> Function:
        """The function with the free DoFs in a PETSc Vec, and the boundary data."""
        return Function(self.space, [self._discrete.function(self._discrete.system.free.coefficients(vector))])
