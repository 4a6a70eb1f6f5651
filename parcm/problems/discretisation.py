"""The polyharmonic problem (−Δ)^(m+1) u = f, and the plates and time steps that share its form."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from parcm.basics import limits
from parcm.basics.arrays import Floats
from parcm.errors import InputError, SolverError, whole_number
from parcm.forms.boundary import add_edge_loads, add_natural_data
from parcm.forms.coefficients import CoefficientLike, coefficient, combine
from parcm.forms.loads import FunctionLoad, add_load, add_point_loads, add_source, manufactured_source
from parcm.forms.seams import has_seams
from parcm.forms.terms import Term
from parcm.formulas.fields import Field, FieldLike
from parcm.mesh.locate import own_coordinates
from parcm.problems.conditions import BoundaryLike, apply_conditions
from parcm.problems.material import Material, Resultants, leading_terms, lower_terms
from parcm.problems.modes import eigenpairs, mass_term, safe_shift
from parcm.problems.rigid import require_held
from parcm.problems.system import Statistics, System
from parcm.runtime import report
from parcm.runtime.parallel import agreed, reduce
from parcm.solvers.choice import SolverOptions, choose
from parcm.space.full import FullSpace
from parcm.space.piecewise import Piecewise

_SEAM_SOLVES = 4  # the cost of all the loose solves for a curved solid, in full ones


@dataclass(frozen=True)
class Statement:
    """A problem as users pose it. It holds for any mesh that has its tags."""

    source: CoefficientLike | None = None
    boundary: BoundaryLike = "clamped"
    boundary_data: FieldLike | None = None
    exact: FieldLike | None = None
    point_loads: Sequence[tuple[Any, float]] = ()
    material: Material = Material()


class Discretisation:
    """A statement on one space: its terms, supports and loads, and their system. All calls are collective."""

    def __init__(self, space: FullSpace, statement: Statement, options: SolverOptions) -> None:
        self.space, mesh = space, space.mesh
        self.statistics: Statistics | None = None  # of the last solve
        self._options = options
        source, boundary_data, exact = statement.source, statement.boundary_data, statement.exact
        point_loads = statement.point_loads
        self._bending = leading_terms(space, statement.material)
        self._terms = self._bending + lower_terms(space, statement.material)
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
        self._conditions = apply_conditions(space, statement.boundary, data, exact is not None)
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
    def system(self) -> System:
        return self._build(self._terms, _SEAM_SOLVES if has_seams(self.space) else 1)

    @cached_property
    def loads(self) -> Floats:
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

    def solve(self, loads: Sequence[FunctionLoad] = ()) -> Piecewise:
        """The solution, with any further `loads` added. Later calls reuse the factorisation."""
        total = self.loads.copy()
        with report.phase("assemble"), agreed(self.space.mesh.comm):
            for load in loads:
                add_load(self.space, load, total)
        self.system.solver.iterations = 0
        u = self.function(self.system.solve(total))
        self.statistics = self.system.statistics()
        return u

    def eigenmodes(self, count: int, buckling: bool, density: CoefficientLike) -> tuple[list[float], list[Piecewise]]:
        """The lowest eigenvalues, and their shapes."""
        count = whole_number(count, "the number of eigenvalues", 1, limits.EIGENVALUES)
        mass = mass_term(self.space, buckling, density)
        shift = 0.0 if buckling else safe_shift(self.space, self._bending[0], mass)
        shifted = [Term(0, combine(lambda density: density * shift, mass.coefficient))] if shift else []
        system = self._build(self._terms + shifted, 40 + 3 * count)
        pairs = eigenpairs(system, mass, count)
        self.statistics = system.statistics()
        return [value - shift for value, _ in pairs], [self.function(shape) for _, shape in pairs]

    def function(self, coefficients: Floats) -> Piecewise:
        """The function with Bernstein `coefficients` (cell, α), which knows its moments if it is a plate's."""
        mesh, element = self.space.mesh, self.space.element
        if reduce(mesh.comm, not np.isfinite(coefficients).all(), "max"):
            raise SolverError("the solution overflows. Scale the problem to numbers nearer one.")
        return Piecewise(mesh, element, coefficients, Resultants(self._bending) if element.smoothness == 1 else None)
