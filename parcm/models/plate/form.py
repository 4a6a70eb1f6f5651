"""The polyharmonic problem (−Δ)^(m+1) u = f, and the plates and time steps that share its form."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from parcm.analyses.linear import Statistics, System
from parcm.analyses.modes import eigenpairs, mass_terms, safe_shift
from parcm.analyses.reactions import reactions_of
from parcm.assembly.boundaries.fins import has_seams
from parcm.assembly.boundaries.traces import add_edge_loads, add_natural_data
from parcm.assembly.coefficients import CoefficientLike, coefficient, combine
from parcm.assembly.loads import FunctionLoad, add_load, add_point_loads, add_source, manufactured_source
from parcm.assembly.terms import Term
from parcm.basics import limits
from parcm.basics.arrays import Floats, unique_rows
from parcm.element.decomposition import Element
from parcm.errors import InputError, SolverError, whole_number
from parcm.expressions.fields import Field, FieldLike
from parcm.mesh.joins import join
from parcm.mesh.locate import own_coordinates
from parcm.mesh.mesh import Mesh
from parcm.mesh.periodic import PeriodicLike, images
from parcm.models.plate.material import Material, Resultants, leading_terms, lower_terms
from parcm.models.plate.tensors import pairings_at, prestress_terms
from parcm.problem.conditions import BoundaryLike, apply_conditions, outline_of
from parcm.problem.equations import Equations
from parcm.problem.interfaces import facets_of, hinge_facets, interfaces_of, needed_cuts, require_periodic
from parcm.problem.rigid import require_held
from parcm.problem.springs import apply_springs, freed, inner_facets
from parcm.runtime import report
from parcm.runtime.parallel import agreed, reduce
from parcm.solvers.planning.choice import SolverOptions, choose, require_fit
from parcm.solvers.planning.outline import Outline
from parcm.space.full import FullSpace
from parcm.space.piecewise import Piecewise
from parcm.space.supports import BoundaryData, Support
from parcm.space.transfer import carried, elevated

_SEAM_SOLVES = 2  # the cost of all the loose solves for a curved solid, in full ones


@dataclass(frozen=True)
class Statement:
    """A problem as users pose it. It holds for any mesh that has its tags."""

    source: CoefficientLike | None = None
    boundary: BoundaryLike = "clamped"
    boundary_data: FieldLike | None = None
    exact: FieldLike | None = None
    point_loads: Sequence[tuple[Any, float]] = ()
    material: Material = Material()
    hinges: Any = ()
    periodic: PeriodicLike = ()
    buckling: bool = False  # of its modes
    springs: Any = None


@dataclass(frozen=True)
class Spectrum:
    """The lowest eigenvalues, and their shapes."""

    values: list[float]
    shapes: list[Piecewise]


class Discretisation:
    """A statement on one mesh: its space, its terms, supports and loads, and their system. All calls are collective."""

    def __init__(self, mesh: Mesh, element: Element, statement: Statement, options: SolverOptions) -> None:
        self.whole_mesh, self.statement, self.options = mesh, statement, options
        self.statistics: Statistics | None = None  # of the last solve
        source, boundary_data, exact = statement.source, statement.boundary_data, statement.exact
        point_loads = statement.point_loads
        self.bending = leading_terms(mesh, element, statement.material)
        self.terms = self.bending + lower_terms(mesh, element, statement.material)
        self.terms += [] if statement.buckling else prestress_terms(mesh, element, statement.material.prestress)
        self.mass, springs = mass_terms(mesh, element, statement.buckling, statement.material), statement.springs or {}
        self.reactions: dict[str, dict[str, Any]] = {}  # of the last solve
        self._exact = None if exact is None else Field(exact, "the exact solution", mesh.placement)
        if exact is not None and (source is not None or boundary_data is not None or len(point_loads) or springs):
            raise InputError(
                "an exact solution supplies the source and all data, and meets no spring. Drop either it or them."
            )
        if exact is not None and any(term.coefficient.regions and term.order for term in self.terms):
            raise InputError(
                "a smooth exact solution cannot meet coefficients that jump between tags. Drop one of them."
            )
        self._source = coefficient(mesh, 0.0 if source is None else source, "the source", elsewhere=0.0)
        data = self._exact if boundary_data is None else Field(boundary_data, "the boundary data", mesh.placement)
        self.images = images(mesh.comm, mesh.cells, mesh.tags, statement.periodic)
        hinges, periodic = hinge_facets(mesh, element, statement.hinges), facets_of(mesh, [i.tag for i in self.images])
        self.conditions = apply_conditions(
            mesh, element.smoothness, freed(mesh, statement.boundary, springs), data, exact is not None, periodic
        )
        self.springs = apply_springs(mesh, element.smoothness, springs, self.conditions)
        points = [own_coordinates(mesh, point)[0] for point, _ in point_loads]
        self.load_points = np.concatenate([np.zeros((0, mesh.dim)), *points])
        self._forces = np.array([force for _, force in point_loads], dtype=float)
        if len(self.load_points) != len(self._forces) or not np.isfinite(self._forces).all():
            raise InputError("each point load must be one point and one finite force, as ((0.5, 0.5), 1.0).")
        if len(self._forces) and 2 * (element.smoothness + 1) <= mesh.dim:
            report.warn(
                mesh.comm, "for this equation u is infinite under a point load, and grows as the mesh is refined."
            )

        steps = [(term.order, term.coefficient.jumps(mesh)) for term in [*self.terms, *self.mass]]
        steps.append((1, inner_facets(mesh, springs)))
        cuts = needed_cuts(mesh, element, steps, self._source.jumps(mesh), self.conditions) | hinges
        self.interfaces = interfaces_of(join(mesh.cut(cuts), self.images), element, self.conditions, hinges)
        if self._exact is not None and self.images:
            require_periodic(self.interfaces.joins, self._exact, element.smoothness)
        self.space = FullSpace(self.interfaces.mesh, element)

    def on(self, mesh: Mesh) -> "Discretisation":
        """The same problem on another mesh."""
        return Discretisation(mesh, self.space.element, self.statement, self.options)

    def raised(self) -> "Discretisation":
        """The same problem in the next degree."""
        other = copy(self)
        other.release()
        other.space = FullSpace(self.space.mesh, self.space.element.raised())
        return other

    def release(self) -> None:
        """Let go of the system and the loads, which are made again if they are needed."""
        for name in ("system", "loads"):
            self.__dict__.pop(name, None)

    def equations(self, shift: float = 0.0) -> Equations:
        """With `shift` times the mass added to the form."""
        return Equations(self.space, self._shifted(shift), self.conditions, self.interfaces, springs=self.springs)

    def _shifted(self, shift: float) -> list[Term]:
        return self.terms + [Term(0, combine(lambda density: density * shift, self.mass[0].coefficient))] * (shift != 0)

    @property
    def shift(self) -> float:
        """That of its eigenproblem."""
        return 0.0 if self.statement.buckling else safe_shift(self.space, self.bending[0], self.mass[0])

    def _build(self, shift: float, solves: int) -> System:
        mesh = self.whole_mesh
        cells, centres = np.arange(len(mesh.cells)), mesh.corners.mean(axis=1).T[:, :, None]
        *lower, leading = sorted({term.order for term in self._shifted(shift)})
        least = {leading: np.ones(len(cells))}  # energy of each order's derivatives
        with agreed(mesh.comm):
            for order in lower:
                terms = [term for term in self._shifted(shift) if term.order == order]
                least[order] = np.linalg.eigvalsh(pairings_at(terms, cells, centres))[:, 0, 0]
        supports = [applied.support for applied in self.conditions] + [spring.support for spring in self.springs]
        require_held(self.interfaces, [support for support in supports if support.orders], least)
        plan = choose(mesh.comm, self.space.element, self.outline(mesh), replace(self.options, solves=solves))
        return System(self.equations(shift), plan, self.options.reduction)

    def outline(self, mesh: Mesh) -> Outline:
        """Of this problem on its own mesh, or on a refinement of that."""
        return outline_of(mesh, self.whole_mesh, self.conditions, sum(not t.coefficient.constant for t in self.terms))

    def require_fit(self, mesh: Mesh) -> None:
        require_fit(mesh.comm, self.space.element, self.outline(mesh), self.options)

    @property
    def dofs(self) -> int:
        return self.space.dofs

    @cached_property
    def system(self) -> System:
        return self._build(0.0, _SEAM_SOLVES if has_seams(self.space) else 1)

    @cached_property
    def loads(self) -> Floats:
        """(cell, α)"""
        space, loads = self.space, np.zeros(self.space.layout.of_cells.shape)
        with report.phase("assemble"):
            with agreed(space.mesh.comm):
                if self._exact is not None:
                    add_source(space, manufactured_source(self.terms, self._exact), loads)
                    self._add_hinge_data(self._exact, loads)
                elif not self._source.zero:
                    add_source(space, self._source.values, loads)
                for applied in self.conditions:
                    outer = applied.where(applied.outer)
                    if self._exact is not None and len(outer.orders) <= space.element.smoothness:
                        add_natural_data(space, self.terms, outer, self._exact, loads)
                    if applied.force or applied.moment:
                        add_edge_loads(space, outer, applied.force, applied.moment, loads)
            if len(self._forces):
                add_point_loads(space, self.load_points, self._forces, loads)
        return loads

    def _add_hinge_data(self, exact: Field, loads: Floats) -> None:
        """A smooth exact solution has moments at a hinge, which load both of its sides. Not collective."""
        cells, facets = np.nonzero(self.interfaces.hinges)
        kinds, kind = unique_rows(self.interfaces.fixed[cells, facets])
        for index, fixed in enumerate(kinds):
            orders, chosen = tuple({0, *np.flatnonzero(fixed).tolist()}), kind == index
            support = Support(orders, BoundaryData(), self.space.mesh.dim - 1, cells[chosen], facets[chosen])
            add_natural_data(self.space, self.terms, support, exact, loads)

    def total_loads(self, further: Sequence[FunctionLoad]) -> Floats:
        """(cell, α)"""
        total = self.loads.copy()
        with report.phase("assemble"), agreed(self.space.mesh.comm):
            for load in further:
                add_load(self.space, load, total)
        return total

    def solve(self, loads: Sequence[FunctionLoad] = (), guess: Piecewise | None = None) -> Piecewise:
        """The solution, with any further `loads` added. Later calls reuse the factorisation.

        An iteration starts from the `guess`, which is on any mesh of the domain and of no higher degree.
        """
        total, start = self.total_loads(loads), None
        self.system.solver.iterations = 0
        if guess is not None and self.system.solver.plan.kind == "iterative":
            with report.phase("solve"):
                start = elevated(carried(guess, self.space.mesh), self.space.element)
        solution = self.system.solve(total, start)
        u = self.function(self.system.free.coefficients(solution))
        with report.phase("solve"):
            self.reactions = reactions_of(
                self.whole_mesh, self.system.equations, self.conditions, self.springs, total, solution
            )
        self.statistics = self.system.statistics()
        return u

    def eigenmodes(self, count: int) -> Spectrum:
        count, shift = whole_number(count, "the number of eigenvalues", 1, limits.EIGENVALUES), self.shift
        system = self._build(shift, 40 + 3 * count)
        pairs = eigenpairs(system, self.mass, count)
        self.statistics = system.statistics()
        return Spectrum([value - shift for value, _ in pairs], [self.function(shape) for _, shape in pairs])

    def function(self, coefficients: Floats) -> Piecewise:
        """The function with Bernstein `coefficients` (cell, α), which knows its moments if it is a plate's."""
        mesh, element = self.space.mesh, self.space.element
        if reduce(mesh.comm, not np.isfinite(coefficients).all(), "max"):
            raise SolverError("the solution overflows. Scale the problem to numbers nearer one.")
        return Piecewise(mesh, element, coefficients, Resultants(self.bending) if element.smoothness == 1 else None)
