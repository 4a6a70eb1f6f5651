"""The public problem."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from parcm.errors import InputError
from parcm.forms.coefficients import CoefficientLike
from parcm.forms.loads import FunctionLoad
from parcm.formulas.fields import FieldLike
from parcm.library.functions import Function, Space
from parcm.problems.conditions import BoundaryLike
from parcm.problems.discretisation import Discretisation, Statement
from parcm.problems.material import Material
from parcm.problems.system import Statistics
from parcm.solvers.choice import SolverOptions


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


class Polyharmonic:
    """Find u in `space` with a(u, v) = ∫ f v for all v that meet the supports. All calls are collective.

    a(u, v) = ∫ D ∇^(m+1) u : ∇^(m+1) v + tension ∇u·∇v + foundation u v + Σ lower_order[j] ∇^j u : ∇^j v.
    For m = 1 the first term is Kirchhoff's, with `poisson_ratio`, and D may come from `young` and `thickness`.

    A coefficient or source is a number, an expression, a function of the coordinates, or a mapping from cell
    tags to those. `boundary` is a kind of condition, a Condition, or a mapping from tags to those; the key
    "*" stands for all the rest, which is otherwise clamped. `exact` supplies the source and all boundary data.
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
        coarse: str = "direct",
        tolerance: float | None = None,
    ) -> None:
        self.space = space
        self.statistics: Statistics | None = None  # of the last solve
        material = Material(rigidity, poisson_ratio, young, thickness, tension, foundation, lower_order)
        statement = Statement(source, boundary, boundary_data, exact, point_loads, material)
        self._discrete = Discretisation(space._full, statement, SolverOptions(solver, assembled, coarse, tolerance))

    def solve(self, loads: Sequence[Load] = ()) -> Function:
        """The solution, with any further `loads` added. Later calls reuse the factorisation."""
        if any(load.u.space is not self.space for load in loads):
            raise InputError("a Load's function must belong to the problem's own space.")
        u = self._discrete.solve([FunctionLoad(load.formula, load.u._piecewise, load.order) for load in loads])
        self.statistics = self._discrete.statistics
        return Function(self.space, u)

    def eigenmodes(self, count: int = 6, *, buckling: bool = False, density: CoefficientLike = 1.0) -> Modes:
        """The lowest λ with a(u, v) = λ ∫ density u v; with `buckling`, a(u, v) = λ ∫ ∇u·∇v.

        Loads and boundary data play no part. A body that is not held has eigenvalues zero.
        """
        values, shapes = self._discrete.eigenmodes(count, buckling, density)
        self.statistics = self._discrete.statistics
        return Modes(values, [Function(self.space, shape) for shape in shapes])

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
        return Function(self.space, self._discrete.function(self._discrete.system.free.coefficients(vector)))
