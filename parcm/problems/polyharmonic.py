"""The polyharmonic problem (−Δ)^(m+1) u = f, and the plates and time steps that share its form."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Generic

import numpy as np

from parcm import limits, report
from parcm.arrays import Floats
from parcm.errors import InputError, SolverError, whole_number
from parcm.fields import Field, FieldLike
from parcm.forms.boundary import add_edge_loads, add_natural_data
from parcm.forms.coefficients import CoefficientLike, coefficient, combine
from parcm.forms.loads import Load, add_load, add_point_loads, add_source, manufactured_source
from parcm.forms.seams import has_seams
from parcm.forms.terms import Term
from parcm.mesh.locate import own_coordinates
from parcm.parallel import agreed, reduce
from parcm.problems.conditions import BoundaryLike, apply_conditions
from parcm.problems.material import Resultants, leading_terms, lower_terms
from parcm.problems.modes import FunctionType, Modes, eigenpairs, mass_term, safe_shift
from parcm.problems.rigid import require_held
from parcm.problems.system import Statistics, System
from parcm.solvers.choice import SolverOptions, choose
from parcm.space.space import Space

_SEAM_SOLVES = 4  # the cost of all the loose solves for a curved solid, in full ones


class Polyharmonic(Generic[FunctionType]):
    """Find u in `space` with a(u, v) = ∫ f v for all v that meet the supports. All calls are collective.

    a(u, v) = ∫ D ∇^(m+1) u : ∇^(m+1) v + tension ∇u·∇v + foundation u v + Σ lower_order[j] ∇^j u : ∇^j v.
    For m = 1 the first term is Kirchhoff's, with `poisson_ratio`, and D may come from `young` and `thickness`.

    A coefficient or source is a number, an expression, a function of the coordinates, or a mapping from cell
    tags to those. `boundary` is a kind of condition, a Condition, or a mapping from tags to those; the key
    "*" stands for all the rest, which is otherwise clamped. `exact` supplies the source and all boundary data.
    """

    _function_type: type[FunctionType]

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
        self.space, mesh = space, space.mesh
        self.statistics: Statistics | None = None  # of the last solve
        self._options = SolverOptions(solver, assembled, coarse, tolerance)
        self._bending = leading_terms(space, rigidity, poisson_ratio, young, thickness)
        self._terms = self._bending + lower_terms(space, foundation, tension, lower_order or {})
        self._exact = None if exact is None else Field(exact, "the exact solution", mesh.placement)
        if exact is not None and (source is not None or boundary_data is not None or len(point_loads)):
            raise InputError("an exact solution supplies the source and the boundary data. Drop either it or them.")
        if exact is not None and any(term.coefficient.piecewise and term.order for term in self._terms):
            raise InputError(
                "a smooth exact solution cannot meet coefficients that jump between tags. Drop one of them."
            )
        if (
            any(term.coefficient.piecewise for term in self._bending)
            and space.element.smoothness_vector[0] > space.element.smoothness
        ):
            report.warn(
                mesh.comm,
                "the stiffness jumps between cell tags, but the elements are smoother than that at vertices, so the "
                "error falls only like the mesh size along the interface. Refine the mesh there.",
            )
        self._source = coefficient(mesh, 0.0 if source is None else source, "the source", elsewhere=0.0)
        data = self._exact if boundary_data is None else Field(boundary_data, "the boundary data", mesh.placement)
        self._conditions = apply_conditions(space, boundary, data, exact is not None)
        points = [own_coordinates(mesh, point)[0] for point, _ in point_loads]
        self._points = np.concatenate([np.zeros((0, mesh.dim)), *points])
        self._forces = np.array([force for _, force in point_loads], dtype=float)
        if len(self._points) != len(self._forces) or not np.isfinite(self._forces).all():
            raise InputError("each point load must be one point and one finite force, as ((0.5, 0.5), 1.0).")
        if len(self._forces) and 2 * (space.element.smoothness + 1) <= mesh.dim:
            report.warn(
                mesh.comm, "for this equation u is infinite under a point load, and grows as the mesh is refined."
            )

    def _build(self, terms: list[Term], solves: int) -> System:
        mesh = self.space.mesh
        with agreed(mesh.comm):
            values = [(term.order, term.coefficient.at_centres(mesh)) for term in terms if not term.trace]
        by_order = {order: sum(v for o, v in values if o == order) + np.zeros(len(mesh.cells)) for order, _ in values}
        require_held(mesh, [c.support for c in self._conditions if c.support.orders], by_order)
        return System(
            self.space,
            terms,
            self._conditions,
            choose(mesh.comm, self.space.element, mesh.counts, replace(self._options, solves=solves)),
        )

    @cached_property
    def _system(self) -> System:
        return self._build(self._terms, _SEAM_SOLVES if has_seams(self.space) else 1)

    @cached_property
    def _loads(self) -> Floats:
        """(cell, α)"""
        space, loads = self.space, np.zeros(self.space.layout.of_cells.shape)
        with report.phase("assemble"):
            with agreed(space.mesh.comm):
                if self._exact is not None:
                    add_source(space, manufactured_source(self._terms, self._exact), loads)
                elif not self._source.zero:
                    add_source(space, self._source.values, loads)
                for applied in self._conditions:
                    outer = applied.where(applied.outer)
                    if self._exact is not None and len(outer.orders) <= space.element.smoothness:
                        add_natural_data(space, self._terms, outer, self._exact, loads)
                    if applied.force or applied.moment:
                        add_edge_loads(space, outer, applied.force, applied.moment, loads)
            if len(self._forces):
                add_point_loads(space, self._points, self._forces, loads)
        return loads

    def solve(self, loads: Sequence[Load] = ()) -> FunctionType:
        """The solution, with any further `loads` added. Later calls reuse the factorisation."""
        total = self._loads.copy()
        with report.phase("assemble"), agreed(self.space.mesh.comm):
            for load in loads:
                add_load(self.space, load, total)
        self._system.solver.iterations = 0
        u = self._function(*self._system.solve(total))
        self.statistics = self._system.statistics()
        return u

    def eigenmodes(
        self, count: int = 6, *, buckling: bool = False, density: CoefficientLike = 1.0
    ) -> Modes[FunctionType]:
        """The lowest λ with a(u, v) = λ ∫ density u v; with `buckling`, a(u, v) = λ ∫ ∇u·∇v.

        Loads and boundary data play no part. A body that is not held has eigenvalues zero.
        """
        count = whole_number(count, "the number of eigenvalues", 1, limits.EIGENVALUES)
        mass = mass_term(self.space, buckling, density)
        shift = 0.0 if buckling else safe_shift(self.space, self._bending[0], mass)
        shifted = [Term(0, combine(lambda density: density * shift, mass.coefficient))] if shift else []
        system = self._build(self._terms + shifted, 40 + 3 * count)
        pairs = eigenpairs(system, mass, count)
        self.statistics = system.statistics()
        return Modes([value - shift for value, _, _ in pairs], [self._function(*mode) for _, *mode in pairs])

    def _function(self, dofs: Floats, coefficients: Floats) -> FunctionType:
        if reduce(self.space.mesh.comm, not np.isfinite(coefficients).all(), "max"):
            raise SolverError("the solution overflows. Scale the problem to numbers nearer one.")
        resultants = Resultants(self._bending) if self.space.element.smoothness == 1 else None
        return self._function_type(self.space, dofs, coefficients, resultants)

    @property
    def ksp(self) -> Any:
        """The PETSc KSP, set up. Its first operator is applied in factors."""
        return self._system.solver.ksp

    @property
    def matrix(self) -> Any:
        """The assembled PETSc Mat on the free DoFs."""
        return self._system.solver.matrix or self._system.operator.assembled()

    @property
    def right_side(self) -> Any:
        """The PETSc Vec of loads on the free DoFs."""
        return self._system.operator.residual(self._loads)

    def function(self, vector: Any) -> FunctionType:
        """The function with the free DoFs in a PETSc Vec, and the boundary data."""
        return self._function(*self._system.free.unpack(vector))
