"""Quadrature over the true domain: the straight cells, and the signed slivers out to a curved boundary."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from parcm.assembly.differences import differences, edge_derivatives
from parcm.basics.arrays import Floats, Ints, chunks, transposed, unique_rows
from parcm.element.bernstein import bernstein, differentiate
from parcm.element.lattice import lattice, multinomials
from parcm.element.quadrature import evaluate_on_rule, moments_on_rule, quadrature
from parcm.expressions.taylor import Taylor
from parcm.mesh.facets import FacetPoints
from parcm.mesh.mesh import Mesh

_POINTS_IN_BATCH = 1 << 15  # a formula's temporaries then stay in cache


@dataclass(frozen=True)
class Batch:
    """Quadrature points in some distinct local cells."""

    mesh: Mesh
    cells: Ints
    points: Floats  # (coordinate, cell, point)
    weights: Floats  # (cell, point)
    barycentric: Floats  # (cell, point, vertex); or (point, vertex) for the collapsed rule
    count: int = 0  # the collapsed rule's points in each direction
    subdivided: bool = False  # whether its points cover a part of each straight cell, and other batches the rest

    def derivatives(self, coefficients: Floats, degree: int, order: int) -> Floats:
        """∂^γ (cell, γ, point) of polynomials with Bernstein `coefficients` (cell, α)."""
        if order > degree:
            return np.zeros((len(self.cells), len(lattice(order, self.mesh.dim)), self.weights.shape[1]))
        derived = differentiate(coefficients, transposed(self.mesh.gradients[self.cells]), degree, order)
        if self.count:
            return evaluate_on_rule(derived, self.mesh.dim, self.count, degree - order)
        return derived @ transposed(bernstein(self.barycentric, degree - order))

    def series(self, coefficients: Floats, degree: int, order: int, lowest: int = 0) -> Taylor:
        """The derivatives from the `lowest` order up to `order`, each (cell, point)."""
        derivatives = [self.derivatives(coefficients, degree, s).swapaxes(0, 1) for s in range(lowest, order + 1)]
        return series_of(derivatives, self.mesh.dim, lowest)

    def moments(self, values: Floats, degree: int) -> Floats:
        """∫ values · B^α (cell, α), from `values` (cell, point)."""
        if self.count:
            return moments_on_rule(values * self.weights, self.mesh.dim, self.count, degree)
        if self.subdivided and self.mesh.dim > 2:
            return _scattered_moments(values * self.weights, self.barycentric, degree)
        return ((values * self.weights)[:, None] @ bernstein(self.barycentric, degree))[:, 0]

    def loads(self, stresses: Floats, degree: int, order: int) -> Floats:
        """∫ Σ stresses^γ ∂^γ B^α (cell, α), from `stresses` (cell, γ, point) of one order."""
        weighted = stresses * self.weights[:, None]
        if self.count:
            moments = moments_on_rule(
                weighted.reshape(-1, weighted.shape[2]), self.mesh.dim, self.count, degree - order
            )
        else:
            moments = weighted @ bernstein(self.barycentric, degree - order)
        to_edges = transposed(edge_derivatives(self.mesh, degree, self.cells, order))
        along_edges = to_edges @ moments.reshape(*stresses.shape[:2], -1)
        return along_edges.reshape(len(self.cells), -1) @ differences(self.mesh.dim, degree, order)


def _scattered_moments(values: Floats, barycentric: Floats, degree: int) -> Floats:
    """Σ values · B^α (cell, α) over many points, from two small tables: of the first two coordinates and the rest."""
    vertices = barycentric.shape[2]
    powers = np.ones((vertices, degree + 1, *values.shape))
    for exponent in range(degree):
        powers[:, exponent + 1] = powers[:, exponent] * np.moveaxis(barycentric, 2, 0)
    (firsts, first), (rests, rest) = (unique_rows(half) for half in np.split(lattice(degree, vertices), [2], axis=1))
    left = (powers[0] * values)[firsts[:, 0]] * powers[1, firsts[:, 1]]
    right = reduce(np.multiply, (own[exponents] for own, exponents in zip(powers[2:], rests.T, strict=True)))
    return (left.swapaxes(0, 1) @ right.transpose(1, 2, 0))[:, first, rest] * multinomials(degree, vertices)


def series_of(derivatives: list[Floats], dim: int, lowest: int = 0) -> Taylor:
    """A series from its derivatives (γ, ...) of each order from the `lowest`; any others are left out."""
    parts = {
        tuple(index): part
        for order, values in enumerate(derivatives, lowest)
        for index, part in zip(lattice(order, dim).tolist(), values, strict=True)
    }
    return Taylor(parts, dim, lowest + len(derivatives) - 1)


def batches(mesh: Mesh, count: int, width: int = 1) -> Iterator[Batch]:
    """Rules with `count` points a direction that add up to this rank's part of the domain.

    Batches are smaller by `width`, the numbers that the caller holds for each point.
    """
    yield from straight_batches(mesh, count, width)
    yield from sliver_batches(mesh, count, width)


def straight_batches(mesh: Mesh, count: int, width: int = 1, within: Ints | None = None) -> Iterator[Batch]:
    """In all local cells, or `within` some."""
    barycentric, weights = quadrature(mesh.dim, count)
    chosen = np.arange(len(mesh.cells)) if within is None else within
    for chunk in chunks(len(chosen), len(weights) * width, _POINTS_IN_BATCH):
        cells = chosen[chunk]
        points = np.ascontiguousarray(np.moveaxis(mesh.corners[cells], -1, 0)) @ barycentric.T
        yield Batch(mesh, cells, points, np.outer(mesh.volumes[cells], weights), barycentric, count)


def facet_rule(mesh: Mesh, count: int, dim: int) -> tuple[Floats, Floats]:
    """A rule on a boundary face of dimension `dim`, with room for the curve."""
    return quadrature(dim, count + mesh.cells.order // 2)


def height_rule(count: int) -> tuple[Floats, Floats]:
    """A rule across a sliver, which is thin, so that the highest powers across it are negligible."""
    barycentric, weights = quadrature(1, count // 2 + 3)
    return barycentric[:, 0], weights


def sliver_batches(mesh: Mesh, count: int, width: int = 1, within: Ints | None = None) -> Iterator[Batch]:
    """A sliver's weights are negative where the true boundary lies inside the straight cell."""
    for facet, curved in enumerate(mesh.curved.T):
        cells = np.flatnonzero(curved) if within is None else within[curved[within]]
        yield from sliver_batches_on(mesh, count, width, cells, facet)


def sliver_batches_on(mesh: Mesh, count: int, width: int, cells: Ints, facet: int) -> Iterator[Batch]:
    """Over the same curved `facet` of some `cells`."""
    on_facet, facet_weights = facet_rule(mesh, count, mesh.dim - 1)
    heights, height_weights = height_rule(count)
    weights = np.outer(height_weights, facet_weights).ravel()
    for chunk in chunks(len(cells), len(weights) * max(width, 4), _POINTS_IN_BATCH):
        base = FacetPoints(mesh, cells[chunk], facet, on_facet)
        points, barycentric = base.locate(heights)
        volumes = np.linalg.det(base.sliver_jacobians(heights)) * base.straight_measures[:, None]
        yield Batch(mesh, cells[chunk], points, volumes * weights, barycentric)
