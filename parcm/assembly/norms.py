"""Norms of functions and of their errors. Every function is collective."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from parcm.assembly.graded import graded_batches
from parcm.assembly.integration import Batch, batches, sliver_batches, straight_batches
from parcm.basics.arrays import Floats, Ints, chunks
from parcm.element.bernstein import derivatives_at
from parcm.element.lattice import lattice, multinomials
from parcm.element.simplex import barycentric
from parcm.errors import SolverError
from parcm.expressions.fields import Field, FieldLike
from parcm.runtime import report
from parcm.runtime.parallel import agreed, reduce
from parcm.space.piecewise import Piecewise
from parcm.space.transfer import Nearby, carried

Reference: TypeAlias = Callable[[Batch], list[Floats]]  # the derivatives (cell, γ, point) of each order


def error_norms(u: Piecewise, other: FieldLike | Piecewise) -> list[float]:
    """‖∇^s (other − u)‖ in L2, over the full tensor, for s = 0 … m+1."""
    mesh, element = u.mesh, u.element
    orders = range(element.smoothness + 2)
    with report.phase("errors"):
        if isinstance(other, Piecewise):
            here = other if other.singular is None else carried(other, mesh)
            reference, functions = _function_reference(u, other, here), [u, here]
            count = max(element.degree, other.element.degree) + 1
        else:
            exact = Field(other, "the exact solution", mesh.placement)
            reference, functions = _field_reference(exact, orders), [u]
            count = element.degree + 4
        squares = np.zeros(len(orders))
        with agreed(mesh.comm), np.errstate(over="ignore", invalid="ignore"):
            for batch in batches_for(functions, count):
                for order, wanted in zip(orders, reference(batch), strict=True):
                    error = derivatives_on(u, batch, order) - wanted
                    weighted = (error * error) @ batch.weights[:, :, None]
                    squares[order] += weighted.sum(axis=(0, 2)) @ multinomials(order, mesh.dim)
        squares = reduce(mesh.comm, squares)
    if not np.isfinite(squares).all():
        raise SolverError("the norms overflow. Scale the problem to numbers nearer one.")
    return np.sqrt(np.abs(squares)).tolist()


def integral(u: Piecewise) -> float:
    """∫ u"""
    rules = batches_for([u], u.element.degree + 1)
    parts = ((derivatives_on(u, batch, 0)[:, 0] * batch.weights).sum() for batch in rules)
    return float(reduce(u.mesh.comm, float(sum(parts))))


def batches_for(functions: Sequence[Piecewise], count: int) -> Iterator[Batch]:
    """As `batches`, but fit for the singular parts of some functions on the first one's mesh. Not collective."""
    mesh, pieces = functions[0].mesh, [u.singular.pieces for u in functions if u.singular is not None]
    if not pieces:
        yield from batches(mesh, count)
        return
    regular = np.setdiff1d(np.arange(len(mesh.cells)), np.concatenate([own.cells for own in pieces]))
    yield from straight_batches(mesh, count, within=regular)
    yield from graded_batches(mesh, pieces, count - 1)
    yield from sliver_batches(mesh, count)


def derivatives_on(u: Piecewise, batch: Batch, order: int) -> Floats:
    """∂^γ u (cell, γ, point), however near a corner the points are. Not collective."""
    found = batch.derivatives(u.coefficients[batch.cells], u.element.degree, order)
    return found if u.singular is None else found + _singular_part(u, batch, order)


def _singular_part(u: Piecewise, batch: Batch, order: int) -> Floats | float:
    if u.singular is None:
        return 0.0
    return u.singular.pieces.derivatives(
        batch.mesh.corners, batch.mesh.gradients, batch.cells, batch.barycentric, order
    )


def _field_reference(field: Field, orders: range) -> Reference:
    def reference(batch: Batch) -> list[Floats]:
        series = field.series(batch.points, orders[-1])
        return [series.stacked(lattice(s, batch.mesh.dim), batch.weights.shape).swapaxes(0, 1) for s in orders]

    return reference


def _function_reference(u: Piecewise, other: Piecewise, here: Piecewise) -> Reference:
    """Evaluates a function on another mesh of the same domain, from copies of its cells near this rank's.

    If it has singular parts, `here` is that function carried to the mesh of u.
    """
    mesh = u.mesh
    degree = other.element.degree
    if other.mesh.whole_facets is mesh.whole_facets:  # a search could put a sliver's points in its neighbour
        orders = range(u.element.smoothness + 2)
        return lambda batch: [derivatives_on(other, batch, s) for s in orders]
    nearby = Nearby(other, mesh)
    cells = nearby.cells
    coefficients = nearby.coefficients
    gradients = nearby.gradients
    holders = nearby.holders

    def evaluate(held_by: Ints, points: Floats, order: int) -> Floats:
        result = np.empty((len(held_by), len(lattice(order, mesh.dim)), points.shape[1]))
        for chunk in chunks(len(held_by), coefficients.shape[1] * (points.shape[1] + 2**order)):
            held = held_by[chunk]
            inside = barycentric(cells.corners[held], gradients[held], points[chunk])
            result[chunk] = derivatives_at(coefficients[held], gradients[held], inside, degree, order)
        return result

    with agreed(mesh.comm):
        parents = holders(mesh.corners.mean(axis=1))

    def reference(batch: Batch) -> list[Floats]:
        points = np.moveaxis(batch.points, 0, -1)
        parent = parents[batch.cells]
        values = [evaluate(parent, points, s) + _singular_part(here, batch, s) for s in range(u.element.smoothness + 2)]
        # Where the meshes are not nested, some points lie in other cells.
        cell, point = np.nonzero(barycentric(cells.corners[parent], gradients[parent], points).min(axis=2) < -1e-9)
        if len(cell):
            held_by = holders(points[cell, point])
            inside = barycentric(cells.corners[held_by], gradients[held_by], points[cell, point, None])
            for order, array in enumerate(values):
                array[cell, :, point] = evaluate(held_by, points[cell, point, None], order)[:, :, 0]
                if nearby.pieces is not None:
                    singular = nearby.pieces.derivatives(cells.corners, gradients, held_by, inside, order)
                    array[cell, :, point] += singular[:, :, 0]
        return values

    return reference
