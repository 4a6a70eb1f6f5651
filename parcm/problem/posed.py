"""A user's form with its conditions, on one mesh. Everything here is collective."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from parcm.assembly.pointwise.sites import Inputs, Polynomials
from parcm.assembly.pointwise.stresses import RATE, TEST, UNKNOWN, Given, Piece, Weak, entries_of, is_symmetric
from parcm.basics.arrays import Bools
from parcm.element.decomposition import Element
from parcm.errors import InputError
from parcm.expressions.graph import named
from parcm.mesh.joins import join
from parcm.mesh.mesh import Mesh
from parcm.mesh.periodic import PeriodicLike, images
from parcm.problem.conditions import BoundaryLike, apply_conditions, outline_of
from parcm.problem.equations import free_space
from parcm.problem.interfaces import facets_of, hinge_facets, interfaces_of, needed_cuts
from parcm.problem.product import Product
from parcm.runtime import report
from parcm.runtime.parallel import reduce
from parcm.solvers.planning.choice import SolverOptions, pick_for_system
from parcm.solvers.planning.plan import Plan
from parcm.space.full import FullSpace
from parcm.space.transfer import carried


@dataclass(frozen=True)
class Formulation:
    """A problem as users pose it. It holds for any refinement of its mesh."""

    weak: Weak
    given: Given
    boundaries: Sequence[BoundaryLike]  # one for each component
    hinges: Any = ()
    periodic: PeriodicLike = ()


class Posed:
    def __init__(self, mesh: Mesh, element: Element, formulation: Formulation, options: SolverOptions) -> None:
        self.whole_mesh, self.formulation, self.options = mesh, formulation, options
        pieces, self.components = formulation.weak({}), len(formulation.boundaries)
        orders = _orders(pieces, self.components, element.smoothness)
        entries = [entries_of(piece.stresses()) for piece in pieces]
        self.symmetric = all(map(is_symmetric, entries))
        self.affine = not any(named(own.values(), UNKNOWN, RATE) for own in entries)
        self.images = images(mesh.comm, mesh.cells, mesh.tags, formulation.periodic)
        hinges, periodic = (
            hinge_facets(mesh, element, formulation.hinges),
            facets_of(mesh, [i.tag for i in self.images]),
        )
        self.conditions = [
            apply_conditions(mesh, element.smoothness, boundary, None, False, periodic)
            for boundary in formulation.boundaries
        ]
        self._warn_of_needless_supports(orders)

        steps, source_jumps = [], np.zeros_like(hinges)
        for piece in pieces:
            present, jumps = named([piece.integrand], TEST, UNKNOWN, RATE), borders(mesh, piece)
            order, stresses = max((s.order for s in present), default=0), piece.stresses()
            steps += [(order, jumps)] * bool(order or entries_of(stresses))
            source_jumps |= jumps
        cuts = [needed_cuts(mesh, element, steps, source_jumps, conditions) for conditions in self.conditions]
        joins = join(mesh.cut(np.logical_or.reduce([hinges, cuts_of(mesh, formulation.given), *cuts])), self.images)
        self.interfaces = [interfaces_of(joins, element, conditions, hinges) for conditions in self.conditions]
        self.space, self.given = FullSpace(joins.mesh, element), inputs_of(mesh, formulation.given)

    def _warn_of_needless_supports(self, orders: list[int]) -> None:
        for part, (order, conditions) in enumerate(zip(orders, self.conditions, strict=True)):
            needless = any(len(c.support.cells) and max(c.support.orders, default=-1) >= order for c in conditions)
            if reduce(self.whole_mesh.comm, needless, "max"):
                what = f"component {part}" if self.components > 1 else "the unknown"
                report.warn(
                    self.whole_mesh.comm,
                    f"the form has derivatives of {what} only up to order {order}, but a support prescribes one of "
                    "that order or more, which slows convergence unless the solution has it anyway. "
                    f"Make it {'simply-supported' if order else 'free'}.",
                )

    @property
    def dofs(self) -> int:
        return self.components * self.space.dofs

    def on(self, mesh: Mesh) -> "Posed":
        return Posed(mesh, self.space.element, self.formulation, self.options)

    def raised(self) -> "Posed":
        """The same problem in the next degree."""
        other = copy(self)
        other.__dict__.pop("product", None)
        other.space = FullSpace(self.space.mesh, self.space.element.raised())
        return other

    @cached_property
    def product(self) -> Product:
        return Product([free_space(self.space, *own) for own in zip(self.conditions, self.interfaces, strict=True)])

    def plan(self, mesh: Mesh, *, pointwise: bool = True) -> Plan:
        """On its own mesh or a refinement of that, for a Jacobian that needs quadrature or not."""
        outline = outline_of(mesh, self.whole_mesh, self.conditions[0], int(pointwise))
        return pick_for_system(mesh.comm, self.space.element, outline, self.options, self.components, self.symmetric)

    def require_fit(self, mesh: Mesh) -> None:
        self.plan(mesh)


def _orders(pieces: Sequence[Piece], components: int, smoothness: int) -> list[int]:
    """The highest derivative of each component. A form that the space cannot take is refused."""
    present = named([piece.integrand for piece in pieces], TEST, UNKNOWN, RATE)
    if (highest := max(present, key=lambda symbol: symbol.order, default=None)) and highest.order > smoothness + 1:
        raise InputError(
            f"the form has too many derivatives: of order {highest.order} on {highest.name}, where smoothness "
            f"{smoothness} allows {smoothness + 1}. Integrate by parts, or raise the smoothness to {highest.order - 1}."
        )
    stresses = [piece.stresses() for piece in pieces]
    rows = {row.part for own in stresses for row in own}
    columns = {symbol.part for own in stresses for symbol in named(own.values(), UNKNOWN, RATE)}
    if missing := sorted(set(range(components)) - (rows & columns)):
        what = f"component {missing[0]} of the unknown" if components > 1 else "the unknown"
        raise InputError(f"the form does not determine {what}. Add a term that holds it, and its test function.")
    return [max(symbol.order for symbol in present if symbol.part == part) for part in range(components)]


def borders(mesh: Mesh, piece: Piece) -> Bools:
    """(cell, facet): the inner facets at which a piece ends. One over inner facets is refused."""
    where = piece.where(mesh)
    if not piece.outer:
        labels = where.astype(np.int64)[:, None]
        return (mesh.whole_facets.across(labels) != labels) & ~mesh.on_boundary
    if reduce(mesh.comm, (where & ~mesh.on_boundary).any(), "max"):
        raise InputError(f"the tag '{piece.tag}' has facets inside the body, and ds is the boundary's. Tag that alone.")
    return np.zeros_like(where)


def cuts_of(mesh: Mesh, given: Given) -> Bools:
    """(cell, facet): where the coefficients are less smooth than their elements. Only tags can follow a refinement."""
    cuts = np.zeros_like(mesh.on_boundary)
    for own in (parts[0].mesh for parts in given.functions.values()):
        if own.whole_facets is mesh.whole_facets:
            cuts |= own.cuts
        elif reduce(mesh.comm, own.cuts.any(), "max"):
            cuts |= mesh.between_tags
    return cuts


def inputs_of(mesh: Mesh, given: Given) -> Inputs:
    """The functions among the coefficients, on a refinement of their mesh."""
    return Inputs({name: Polynomials.of([carried(u, mesh) for u in parts]) for name, parts in given.functions.items()})
