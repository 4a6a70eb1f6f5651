"""A form with its conditions, on one mesh. Everything here is collective."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain

import numpy as np
from numpy.typing import ArrayLike

from parcm.assembly.pointwise.sites import Inputs, Polynomials
from parcm.assembly.pointwise.stresses import RATE, TEST, UNKNOWN, entries_of, is_symmetric
from parcm.basics.arrays import Floats
from parcm.element.decomposition import Element
from parcm.errors import InputError, SolverError
from parcm.expressions.fields import Field, FieldLike
from parcm.expressions.graph import named
from parcm.mesh.joins import join
from parcm.mesh.locate import own_coordinates
from parcm.mesh.mesh import Mesh
from parcm.mesh.periodic import PeriodicLike, images
from parcm.problem.conditions import BoundaryLike, apply_conditions, has_functions
from parcm.problem.equations import free_space, read_data
from parcm.problem.form import Form, Integrand, Numbers
from parcm.problem.interfaces import HingeLike, facets_of, hinge_facets, interfaces_of, needed_cuts, require_periodic
from parcm.problem.jumps import Jump, cuts_of, jumps_between_sides, jumps_of, orders_in_cells
from parcm.problem.product import Product
from parcm.problem.splitting import Split, split_form
from parcm.problem.springs import SpringsLike, apply_springs, freed, inner_facets
from parcm.runtime import report
from parcm.runtime.parallel import reduce
from parcm.solvers.planning.choice import SolverOptions, choose, require_fit
from parcm.solvers.planning.outline import Outline
from parcm.solvers.planning.plan import Plan
from parcm.space.full import FullSpace
from parcm.space.piecewise import Piecewise
from parcm.space.supports import Support
from parcm.space.transfer import carried, elevated


@dataclass(frozen=True)
class Statement:
    """A problem as users state it. It holds for any refinement of its mesh."""

    form: Callable[[Mesh, Element], Form]  # collective
    boundaries: Sequence[BoundaryLike] = ("clamped",)  # one for each component
    hinges: HingeLike = ()
    periodic: PeriodicLike = ()
    springs: SpringsLike = field(default_factory=dict)
    point_loads: Sequence[tuple[ArrayLike, ArrayLike]] = ()  # a point, and the force on each component
    boundary_data: FieldLike | None = None
    exact: FieldLike | None = None  # it supplies the source of the form's terms, and all data


class Posed:
    """It applies the conditions, cuts the interfaces and plans the solver, for every problem."""

    def __init__(self, mesh: Mesh, element: Element, statement: Statement, options: SolverOptions) -> None:
        self.whole_mesh, self.element, self.statement, self.options = mesh, element, statement, options
        self.form, self.components = statement.form(mesh, element), len(statement.boundaries)
        integrands = self.form.integrands({})
        orders = _orders(integrands, self.components, element.smoothness)
        entries = [entries_of(integrand.stresses()) for integrand in integrands]
        self.symmetric = self.form.definite or all(map(is_symmetric, entries))
        self.affine = not any(named(own.values(), UNKNOWN, RATE) for own in entries)
        self.exact = _field(mesh, statement.exact, "the exact solution")
        self.images = images(mesh.comm, mesh.cells, mesh.tags, statement.periodic)
        self._apply_conditions()
        self._warn_of_needless_supports(orders)
        self.load_points, self.forces = _point_loads(mesh, statement.point_loads, self.components, orders)
        self.given = inputs_of(mesh, self.form)
        self._cut(integrands)
        self.readings = 0  # how often the conditions' functions have been read again
        self._split: Split | None = None

    def _apply_conditions(self) -> None:
        mesh, statement, smoothness = self.whole_mesh, self.statement, self.element.smoothness
        data = _field(mesh, statement.boundary_data, "the boundary data") or self.exact
        periodic = facets_of(mesh, [image.tag for image in self.images])
        manufactured, springs = self.exact is not None, statement.springs
        # Both have a list for each component.
        self.conditions = [
            apply_conditions(mesh, smoothness, freed(mesh, boundary, springs), data, manufactured, periodic)
            for boundary in statement.boundaries
        ]
        self.springs = [apply_springs(mesh, smoothness, springs, own) for own in self.conditions]

    def _cut(self, integrands: Sequence[Integrand]) -> None:
        mesh, element = self.whole_mesh, self.element
        hinges = hinge_facets(mesh, element, self.statement.hinges)
        jumps = [*jumps_of(mesh, self.form, integrands), Jump(1, inner_facets(mesh, self.statement.springs))]
        for applied in chain.from_iterable(self.conditions):
            jumps.append(Jump(None, applied.loaded_inside(mesh), concentrated=True))
        cuts = hinges | cuts_of(mesh, self.form)
        orders = orders_in_cells(mesh, integrands, self.components)
        lowest = reduce(mesh.comm, orders.min(axis=1, initial=element.smoothness + 1), "min").tolist()
        for conditions, order in zip(self.conditions, lowest, strict=True):
            cuts |= needed_cuts(mesh, element, jumps, conditions, order)
        joins = join(mesh.cut(cuts), self.images)
        self.mesh = joins.mesh  # with its cuts
        smooth_sides = True
        if self.images and min(lowest) <= element.smoothness:
            # A step in a stress on derivatives of order j reaches the solution's of twice the form's order, less j.
            depth = element.smoothness - 2 * min(lowest)
            smooth_sides = not jumps_between_sides(joins, integrands, self.given, depth)
        self.interfaces = [
            interfaces_of(joins, element, conditions, hinges, own, smooth_sides)
            for conditions, own in zip(self.conditions, orders, strict=True)
        ]
        if self.exact is not None and self.images:
            require_periodic(joins, self.exact, element.smoothness)

    def _warn_of_needless_supports(self, orders: list[int]) -> None:
        for part, order in enumerate(orders):
            needless = any(len(support.cells) and order <= max(support.orders) for support in self.supports(part))
            if reduce(self.whole_mesh.comm, needless, "max"):
                report.warn(
                    self.whole_mesh.comm,
                    f"the form has derivatives of {self.name_of(part)} only up to order {order}, but a support "
                    "prescribes one of that order or more, which slows convergence unless the solution has it anyway. "
                    f"Make it {'simply-supported' if order else 'free'}.",
                )

    def name_of(self, part: int) -> str:
        """A component, as messages call it. Not collective."""
        return f"component {part}" if self.components > 1 else "the unknown"

    def supports(self, part: int) -> list[Support]:
        """Those of a component's conditions and springs that hold anything. Not collective."""
        every = [applied.support for applied in self.conditions[part]] + [own.support for own in self.springs[part]]
        return [support for support in every if support.orders]

    @property
    def dofs(self) -> int:
        return self.components * self.element.dimension(self.mesh.counts)

    @cached_property
    def space(self) -> FullSpace:
        return FullSpace(self.mesh, self.element)

    @cached_property
    def product(self) -> Product:
        return Product([free_space(self.space, *own) for own in zip(self.conditions, self.interfaces, strict=True)])

    @property
    def split(self) -> Split:
        """The form at its constants' present values."""
        if self._split is None or not self._split.is_of(self.form):
            self._split = split_form(self.form, self.mesh, self.components, self.element.degree, self.given)
        return self._split

    def read_again(self) -> None:
        """Take up the present values of the conditions' Python functions. Every Residual is then stale."""
        statement = self.statement
        if not (any(map(has_functions, statement.boundaries)) or callable(statement.boundary_data)):
            return
        self.readings += 1
        if "product" in vars(self):
            vars(self.product).pop("data_norm", None)
            for own in zip(self.product.frees, self.conditions, self.interfaces, strict=True):
                read_data(*own)

    def release(self) -> None:
        """Let go of the spaces, which are made again if they are needed."""
        for name in ("space", "product"):
            vars(self).pop(name, None)

    def snapshot(self) -> "Posed":
        """A copy that holds no space yet, and whose constants keep their present values."""
        other = copy(self)
        other.release()
        other.form = self.form.frozen()
        return other

    def on(self, mesh: Mesh) -> "Posed":
        """The same problem on another mesh."""
        return Posed(mesh, self.element, self.statement, self.options)

    def raised(self) -> "Posed":
        """The same problem in the next degree. Chosen rules gain a point too, so that they hold the new functions."""
        other = self.snapshot()
        other.element = self.element.raised()
        if self.form.by_degree:
            other = other.with_form(self.statement.form(self.whole_mesh, other.element))
        if any(integrand.degree is not None for integrand in self.split.integrands):
            other.form = replace(other.form, integrands=partial(_with_finer_rules, self.form))
        return other

    def with_form(self, form: Form) -> "Posed":
        """With another form, which must jump nowhere else."""
        other = self.snapshot()
        other.form, other.given = form, inputs_of(self.whole_mesh, form)
        return other

    def outline(self, mesh: Mesh) -> Outline:
        """Of this problem on its own mesh, or on a refinement of that."""
        supported = sum(applied.outer.sum() for applied in self.conditions[0] if applied.support.orders)
        supported, facets = reduce(mesh.comm, [supported, self.whole_mesh.on_boundary.sum()])
        varying = sum(not term.coefficient.constant for term in self.split.terms[0])
        return replace(
            Outline.of(mesh),
            held=bool(2 * supported > facets),
            varying=varying + self.split.pointwise,
            components=self.components,
            symmetric=self.symmetric,
            pointwise=self.split.pointwise,
        )

    def plan(self, solves: float) -> Plan:
        """For a matrix that will serve about so many solves."""
        return choose(self.mesh.comm, self.element, self.outline(self.whole_mesh), replace(self.options, solves=solves))

    def require_fit(self, mesh: Mesh) -> None:
        """Refuse a refinement on which it would not fit the memory."""
        require_fit(mesh.comm, self.element, self.outline(mesh), self.options)

    def zeros(self) -> Polynomials:
        """Not collective."""
        return Polynomials(self.element.degree, np.zeros((self.components, len(self.mesh.cells), self.element.size)))

    def field(self, parts: Sequence[Piecewise]) -> Polynomials:
        """From components on any mesh of the domain, of no higher degree."""
        own = [elevated(carried(u, self.mesh), self.element) for u in parts]
        return Polynomials(self.element.degree, np.stack(own))

    def parts(self, field: Polynomials) -> list[Piecewise]:
        """The components of a solution."""
        if reduce(self.mesh.comm, not np.isfinite(field.coefficients).all(), "max"):
            raise SolverError("the solution overflows. Scale the problem to numbers nearer one.")
        return [Piecewise(self.mesh, self.element, own, self.form.derived) for own in field.coefficients]


def inputs_of(mesh: Mesh, form: Form) -> Inputs:
    """The form's functions and coefficients on a mesh."""
    fields = {name: Polynomials.of([carried(u, mesh) for u in parts]) for name, parts in form.functions.items()}
    return Inputs(fields, form.coefficients)


def _with_finer_rules(form: Form, numbers: Numbers) -> list[Integrand]:
    return [own if own.degree is None else replace(own, degree=own.degree + 2) for own in form.integrands(numbers)]


def _field(mesh: Mesh, given: FieldLike | None, role: str) -> Field | None:
    return None if given is None else Field(given, role, mesh.placement)


def _orders(integrands: Sequence[Integrand], components: int, smoothness: int) -> list[int]:
    """The highest derivative of each component. A form that the space cannot take is refused."""
    present = named([integrand.formula for integrand in integrands], TEST, UNKNOWN, RATE)
    highest = max(present, key=lambda symbol: symbol.order, default=None)
    if highest is not None and highest.order > smoothness + 1:
        raise InputError(
            f"the form has too many derivatives: of order {highest.order} on {highest.name}, where smoothness "
            f"{smoothness} allows {smoothness + 1}. Integrate by parts, or raise the smoothness to {highest.order - 1}."
        )
    stresses = [integrand.stresses() for integrand in integrands]
    rows = {row.part for own in stresses for row in own}
    columns = {symbol.part for own in stresses for symbol in named(own.values(), UNKNOWN, RATE)}
    if missing := sorted(set(range(components)) - (rows & columns)):
        what = f"component {missing[0]} of the unknown" if components > 1 else "the unknown"
        raise InputError(f"the form does not determine {what}. Add a term that holds it, and its test function.")
    return [max(symbol.order for symbol in present if symbol.part == part) for part in range(components)]


def _point_loads(
    mesh: Mesh, given: Sequence[tuple[ArrayLike, ArrayLike]], components: int, orders: Sequence[int]
) -> tuple[Floats, Floats]:
    """The points (point, coordinate) and the forces (point, component)."""
    points = np.concatenate([np.zeros((0, mesh.dim)), *(own_coordinates(mesh, point)[0] for point, _ in given)])
    forces = np.array([force for _, force in given], dtype=float)
    if len(points) != len(given) or forces.size != len(given) * components or not np.isfinite(forces).all():
        raise InputError("each point load must be one point and one finite force, as ((0.5, 0.5), 1.0).")
    if len(points) and 2 * min(orders) <= mesh.dim:
        report.warn(mesh.comm, "for this equation u is infinite under a point load, and grows as the mesh is refined.")
    return points, forces.reshape(len(points), components)
