"""The public problem of plates and their kin."""

import math
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial

from numpy.typing import ArrayLike

from parcm.analyses.answer import Answer
from parcm.analyses.bars import Bars, or_none
from parcm.analyses.modes import find_modes
from parcm.analyses.reaction import Reaction
from parcm.analyses.solving import Solving
from parcm.assembly.coefficients import CoefficientLike
from parcm.assembly.loads import FunctionLoad
from parcm.errors import InputError
from parcm.expressions.fields import FieldLike
from parcm.expressions.taylor import Operand, Taylor
from parcm.library import uncertainties
from parcm.library.functions import Function, Space
from parcm.library.problems import Modes, Problem, StateLike, goal_of, posed_in, state_of
from parcm.mesh.periodic import PeriodicLike
from parcm.models.plate.corners import SingularCorner, corners_of
from parcm.models.plate.extremes import Range, extremes_of
from parcm.models.plate.form import Plate
from parcm.models.plate.material import Material
from parcm.models.plate.membrane import Tractions
from parcm.models.plate.tensors import TensorLike
from parcm.problem.conditions import BoundaryLike
from parcm.problem.interfaces import HingeLike
from parcm.problem.posed import Statement
from parcm.problem.springs import SpringsLike
from parcm.runtime import report
from parcm.runtime.parallel import KSP, Mat, Vec
from parcm.solvers.planning.choice import SolverOptions


@dataclass(frozen=True)
class Load:
    """The load ∫ ∇^order g : ∇^order v, for g = formula(u) and a function u of the same space.

    It carries the explicit part of a time step. `formula` is written with numpy's operators and functions.
    """

    formula: Callable[[Taylor], Operand]
    u: Function
    order: int = 0


class Polyharmonic(Problem):
    """Find u in `space` with a(u, v) = ∫ f v for all v that meet the supports. All calls are collective.

    a(u, v) = ∫ D ∇^(m+1) u : ∇^(m+1) v + tension ∇u·∇v + foundation u v + Σ lower_order[j] ∇^j u : ∇^j v.
    For m = 1 the first term is Kirchhoff's, with `poisson_ratio`, and D may come from `young` and `thickness`.

    A coefficient or source is a number, an expression, a function of the coordinates, or a mapping from cell
    tags to those. `boundary` is a kind of condition, a Condition, or a mapping from tags to those; the key
    "*" stands for all the rest, which is otherwise clamped. `exact` supplies the source and all boundary data.
    `hinge` is a tag or several, and `periodic` holds pairs of tags.

    An anisotropic plate has a `stiffness` (D11, D22, D12, D66[, D16, D26]), turned by an `angle` in degrees.
    `prestress` is (Nxx, Nyy, Nxy). Both may be mappings from cell tags. `spring` maps tags to K, or to (K, C).
    `traction` maps tags of edges to forces (Tx, Ty) in the plane, whose membrane forces add to the prestress.
    """

    def __init__(
        self,
        space: Space,
        source: CoefficientLike | None = None,
        boundary: BoundaryLike = "clamped",
        *,
        boundary_data: FieldLike | None = None,
        exact: FieldLike | None = None,
        point_loads: Sequence[tuple[ArrayLike, float]] = (),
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
        hinge: HingeLike = (),
        periodic: PeriodicLike = (),
        stiffness: TensorLike | None = None,
        angle: CoefficientLike | None = None,
        spring: SpringsLike | None = None,
        prestress: TensorLike | None = None,
        traction: TensorLike | None = None,
    ) -> None:
        if space.components > 1:
            raise InputError("Polyharmonic is a scalar equation. Drop the components, or use Variational.")
        if exact is not None and (source is not None or boundary_data is not None or len(point_loads) or spring):
            raise InputError(
                "an exact solution supplies the source and all data, and meets no spring. Drop either it or them."
            )
        material = Material(
            rigidity=rigidity,
            poisson_ratio=poisson_ratio,
            young=young,
            thickness=thickness,
            tension=tension,
            foundation=foundation,
            lower_order=lower_order,
            stiffness=stiffness,
            angle=angle,
            prestress=prestress,
        )
        if traction is not None and (exact is not None or len(periodic)):
            raise InputError("tractions go with no exact solution and no periodic sides. Give a prestress instead.")
        tractions = None if traction is None else Tractions(traction, material)
        self._plate = Plate(material, source, manufactured=exact is not None, tractions=tractions)
        statement = Statement(
            self._plate,
            [boundary],
            hinges=hinge,
            periodic=periodic,
            springs=spring or {},
            point_loads=point_loads,
            boundary_data=boundary_data,
            exact=exact,
        )
        super().__init__(space, statement, SolverOptions(solver, assembled, coarse, tolerance))

    def solve(
        self,
        loads: Sequence[Load] = (),
        *,
        guess: StateLike | None = None,
        accuracy: float | None = None,
        digits: int | None = None,
        probes: Sequence[ArrayLike] = (),
        max_dofs: int | None = None,
    ) -> Function:
        """The solution, with any further `loads` added. Later calls reuse the factorisation.

        The iterative solver starts from a `guess`, such as the solution on a coarser mesh. With an `accuracy`, the
        mesh is refined until the estimate is below it, or else a warning says why not. With `digits`, it is refined
        until the values at the `probes`, or else the extremes, have so many; and the degree is raised, unless the
        space was given one.
        """
        if any(load.u.space is not self.space for load in loads):
            raise InputError("a Load's function must belong to the problem's own space.")
        further = [FunctionLoad(load.formula, load.u.scalar, load.order) for load in loads]
        goal = goal_of(accuracy, max_dofs, digits, self.space, probes)
        start = None if guess is None else state_of(self.space, guess, "the guess")
        self._posed.read_again()
        task = Solving(self._own_method(), start, further, reactions=True, release=goal is not None)
        (u,) = self._run(self._posed, task, goal)
        return u

    def eigenmodes(
        self,
        count: int = 6,
        *,
        buckling: bool = False,
        density: CoefficientLike = 1.0,
        accuracy: float | None = None,
        digits: int | None = None,
        probes: Sequence[ArrayLike] = (),
        max_dofs: int | None = None,
    ) -> Modes:
        """The lowest λ with a(u, v) = λ ∫ density u v; with `buckling`, the positive factors on the prestress.

        Without a prestress, buckling is under a uniform compression: a(u, v) = λ ∫ ∇u·∇v.

        Loads and boundary data play no part. A body that is not held has eigenvalues zero. `accuracy` and `digits`
        are as for `solve`, and the digits are also those of the eigenvalues.
        """
        goal = goal_of(accuracy, max_dofs, digits, self.space, probes)
        plate = replace(self._plate, material=replace(self._plate.material, density=density), buckling=buckling)
        posed = posed_in(self.space, replace(self._posed.statement, form=plate), self._posed.options)
        shapes = self._run(posed, partial(find_modes, count=count), goal)
        origin = shapes[0].origin
        assert origin is not None and origin.answer.eigenvalues is not None
        return Modes(list(origin.answer.eigenvalues), shapes)

    def reactions(self, u: Function) -> dict[str, Reaction]:
        """For a solution of this problem, the "force" and the "moment" that each supporting tag carries.

        The force's "uncertainty", and the "moment_uncertainty", are None until the solution's error has been estimated.
        """
        answer = self._solution(u)
        found = deepcopy(answer.reactions[0])
        bars = Bars(answer).of_reactions() if answer.estimates else {}
        for tag, reaction in found.items():
            force, moment = bars.get(tag, (math.nan, math.nan))
            reaction["uncertainty"], reaction["moment_uncertainty"] = or_none(force), or_none(moment)
        return found

    def extremes(self, u: Function) -> dict[str, Range]:
        """For a solution of this problem, the least and the greatest "u" and principal "moment", with their places.

        Their "uncertainty" is None until the solution's error has been estimated.
        """
        answer = self._solution(u)
        with report.phase("errors"):
            found = extremes_of(answer)
        with report.phase("estimate"):
            for name, own in found.items():
                has_bar = answer.estimates and not own.get("unbounded")
                own["uncertainty"] = uncertainties.of_extremes(answer, name) if has_bar else None
        return found

    def corners(self, u: Function) -> list[SingularCorner]:
        """For a solution or a mode, each singular corner's place "at", its "exponents" and their "intensities"."""
        origin = self._origin_of(u)
        if origin is None:
            raise InputError("this problem did not find that. Give what its solve() or eigenmodes() returned.")
        with report.phase("errors"):
            return corners_of(origin.answer, origin.number)

    def _solution(self, u: Function) -> Answer:
        origin = self._origin_of(u)
        if origin is None or origin.answer.eigenvalues is not None:
            raise InputError("that function is not a solution of this problem. Give what its solve() returned.")
        return origin.answer

    @property
    def ksp(self) -> KSP:
        """The PETSc KSP, set up. Its first operator is applied in factors."""
        return self._own_method().jacobian.solver.ksp

    @property
    def matrix(self) -> Mat:
        """The assembled PETSc Mat on the free DoFs."""
        return self._own_method().jacobian.assembled()

    @property
    def right_side(self) -> Vec:
        """The PETSc Vec of loads on the free DoFs."""
        residual, zero = self._own_method().jacobian.residual, self._posed.product.vector()
        return residual.left(zero, residual.inputs(zero))

    def function(self, vector: Vec) -> Function:
        """The function with the free DoFs in a PETSc Vec, and the boundary data."""
        return Function(self.space, self._posed.parts(self._posed.product.field(vector)))
