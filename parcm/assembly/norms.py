"""Norms of functions and of their errors. Every function is collective."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from parcm.assembly.integration import Batch, batches
from parcm.basics.arrays import Floats, Ints, chunks
from parcm.element.bernstein import derivatives_at
from parcm.element.lattice import lattice, multinomials
from parcm.element.simplex import barycentric
from parcm.errors import SolverError
from parcm.expressions.fields import Field, FieldLike
from parcm.runtime import report
from parcm.runtime.parallel import agreed, reduce
from parcm.space.piecewise import Piecewise
from parcm.space.transfer import Nearby

Reference: TypeAlias = Callable[[Batch], list[Floats]]  # the derivatives (cell, γ, point) of each order


def error_norms(u: Piecewise, other: FieldLike | Piecewise) -> list[float]:
    """‖∇^s (other − u)‖ in L2, over the full tensor, for s = 0 … m+1."""
    mesh, element = u.mesh, u.element
    orders = range(element.smoothness + 2)
    with report.phase("errors"):
        if isinstance(other, Piecewise):
            reference = _function_reference(u, other)
            count = max(element.degree, other.element.degree) + 1
        else:
            exact = Field(other, "the exact solution", mesh.placement)
            reference = _field_reference(exact, orders)
            count = element.degree + 4
        squares = np.zeros(len(orders))
        with agreed(mesh.comm), np.errstate(over="ignore", invalid="ignore"):
            for batch in batches(mesh, count):
                for order, wanted in zip(orders, reference(batch), strict=True):
                    error = batch.derivatives(u.coefficients[batch.cells], element.degree, order) - wanted
                    weighted = (error * error) @ batch.weights[:, :, None]
                    squares[order] += weighted.sum(axis=(0, 2)) @ multinomials(order, mesh.dim)
        squares = reduce(mesh.comm, squares)
    if not np.isfinite(squares).all():
        raise SolverError("the norms overflow. Scale the problem to numbers nearer one.")
    return np.sqrt(np.abs(squares)).tolist()


def integral(u: Piecewise) -> float:
    """∫ u"""
    degree = u.element.degree
    parts = (
        (batch.derivatives(u.coefficients[batch.cells], degree, 0)[:, 0] * batch.weights).sum()
        for batch in batches(u.mesh, degree + 1)
    )
    return float(reduce(u.mesh.comm, float(sum(parts))))


def _field_reference(field: Field, orders: range) -> Reference:
    def reference(batch: Batch) -> list[Floats]:
        series = field.series(batch.points, orders[-1])
        return [series.stacked(lattice(s, batch.mesh.dim), batch.weights.shape).swapaxes(0, 1) for s in orders]

    return reference


def _function_reference(u: Piecewise, other: Piecewise) -> Reference:
    """Evaluates a function on another mesh of the same domain, from copies of its cells near this rank's."""
    mesh = u.mesh
    degree = other.element.degree
    if other.mesh.whole_facets is mesh.whole_facets:  # a search could put a sliver's points in its neighbour
        orders = range(u.element.smoothness + 2)
        return lambda batch: [batch.derivatives(other.coefficients[batch.cells], degree, s) for s in orders]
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
        values = [evaluate(parent, points, s) for s in range(u.element.smoothness + 2)]
        # Where the meshes are not nested, some points lie in other cells.
        cell, point = np.nonzero(barycentric(cells.corners[parent], gradients[parent], points).min(axis=2) < -1e-9)
        if len(cell):
            held_by = holders(points[cell, point])
            for order, array in enumerate(values):
                array[cell, :, point] = evaluate(held_by, points[cell, point, None], order)[:, :, 0]
        return values

    return reference
