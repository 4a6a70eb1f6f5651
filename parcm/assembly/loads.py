"""Loads on the Bernstein polynomials of each cell, added to an array (cell, α)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from parcm.assembly.integration import batches
from parcm.assembly.subdivision.domain import divided_facets, watchful_batches
from parcm.assembly.subdivision.watching import Watched
from parcm.assembly.terms import Term, leading_order, stresses
from parcm.basics.arrays import Bools, Floats, Ints
from parcm.element.bernstein import bernstein
from parcm.element.lattice import lattice, multinomials
from parcm.errors import InputError, whole_number
from parcm.expressions.fields import Field
from parcm.expressions.intervals import Traceable
from parcm.expressions.taylor import Operand, Taylor
from parcm.mesh.locate import locate
from parcm.mesh.mesh import Mesh
from parcm.space.full import FullSpace
from parcm.space.piecewise import Piecewise
from parcm.space.supports import Support


@dataclass(frozen=True)
class FunctionLoad:
    """∫ ∇^order formula(u) : ∇^order v, for a function u on the same mesh."""

    formula: Callable[[Taylor], Operand]
    u: Piecewise
    order: int


def add_source(
    space: FullSpace, source: Callable[[Ints, Floats], Floats], watched: Sequence[Watched], loads: Floats
) -> None:
    """Add ∫ f v, where `source` gives f (cell, point) from cells and points. Not collective."""
    degree = space.element.degree
    for batch in watchful_batches(space.mesh, watched, degree + 2):
        loads[batch.cells] += batch.moments(source(batch.cells, batch.points), degree)


def manufactured_source(terms: Sequence[Term], exact: Field) -> Callable[[Ints, Floats], Floats]:
    """The source that makes `exact` the solution."""

    def source(cells: Ints, points: Floats) -> Floats:
        u = exact.series(points, 2 * leading_order(terms))
        if all(term.coefficient.constant for term in terms):  # then few derivatives count, and none of a product
            return sum(_constant_term(term, u, cells, points) for term in terms)
        (left_side,) = stresses(terms, u, cells, points, 0)[0].values()
        return np.broadcast_to(left_side.value, points.shape[1:])

    return source


def _constant_term(term: Term, u: Taylor, cells: Ints, points: Floats) -> Floats:
    """Its part (cell, point) of the equation's left side."""
    indices, pairing = lattice(term.order, len(points)), (-1) ** term.order * term.pairing
    total = np.zeros(points.shape[1:])
    for row, column in zip(*np.nonzero(pairing), strict=True):
        total += pairing[row, column] * u.parts.get(tuple((indices[row] + indices[column]).tolist()), 0.0)
    return total * term.coefficient.values(cells, points[:, :, :1])


def add_sharp_edge_loads(
    space: FullSpace, support: Support, force: Field | None, moment: Field | None, loads: Floats
) -> Bools:
    """Add ∮ force·v + moment·∂v/∂n on the support's facets where a plain rule might miss them, and tell which."""
    mesh, degree = space.mesh, space.element.degree
    fields = [field for field in (force, moment) if field is not None and field.constant is None]
    done = np.zeros(len(support.cells), dtype=bool)
    for facet in range(mesh.dim + 1 if fields else 0):
        chosen = support.faces == facet
        watched = [Watched(field.role, partial(_on_facet, mesh, facet, field), by_cell=True) for field in fields]
        done[chosen], found = divided_facets(mesh, watched, support.cells[chosen], facet, degree + 2)
        for batch, normal in found:
            point = list(batch.points)
            if force is not None:
                loads[batch.cells] += batch.moments(force(point, list(normal)) * np.ones_like(batch.weights), degree)
            if moment is not None:
                stresses = lattice(1, mesh.dim) @ (moment(point, list(normal)) * normal).swapaxes(0, 1)
                loads[batch.cells] += batch.loads(stresses, degree, 1)
    return done


def _on_facet(mesh: Mesh, facet: int, field: Field, point: Sequence[Traceable], cells: Ints) -> Any:
    """With the straight facet's normal."""
    inward = mesh.gradients[cells, mesh.dim - facet].T
    return field.unchecked(point, [point[0].known(n) for n in -inward / np.linalg.norm(inward, axis=0)])


def add_point_loads(space: FullSpace, points: Floats, forces: Floats, loads: Floats) -> None:
    """Add Σ force · v(point), for `points` (point, coordinate) given alike on all ranks. Collective."""
    located = locate(space.mesh, points, "the point load at")
    shares = (forces / located.holders)[located.point]
    np.add.at(loads, located.cells, shares[:, None] * bernstein(located.barycentric, space.element.degree))


def add_load(space: FullSpace, load: FunctionLoad, loads: Floats) -> None:
    """Not collective."""
    dim, degree = space.mesh.dim, space.element.degree
    order = whole_number(load.order, "the order of a Load", 0, space.element.smoothness + 1)
    for batch in batches(space.mesh, 2 * degree + 1):  # exact for a cubic formula
        u = batch.series(load.u.coefficients[batch.cells], load.u.element.degree, order)
        with np.errstate(all="ignore"):
            values = u.lift(load.formula(u)).stacked(lattice(order, dim), batch.weights.shape)
        if not np.isfinite(values).all():
            bad = ~np.isfinite(values).all(axis=0)
            raise InputError(
                f"a Load is not finite at {space.mesh.place(batch.points[:, bad][:, 0])}. Check its formula."
            )
        loads[batch.cells] += batch.loads(values.swapaxes(0, 1) * multinomials(order, dim)[:, None], degree, order)
