"""Batches of points on subdivided cells, slivers and boundary facets. Nothing here is collective."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from parcm.assembly.integration import Batch, sliver_batches_on, straight_batches
from parcm.assembly.subdivision.dividing import Division, divide
from parcm.assembly.subdivision.watching import Tracer, Watched, doubt, note_quadrature_error, worth_watching
from parcm.basics.arrays import Bools, Floats, Ints, chunks
from parcm.element import simplex
from parcm.element.lattice import lattice, multinomials
from parcm.expressions.intervals import Traceable
from parcm.expressions.taylor import Taylor
from parcm.mesh.facets import FacetPoints
from parcm.mesh.mesh import Mesh

_ROW_LENGTHS = (4096, 512, 32)  # a batch has equally many points in each cell, and a cell may be in many batches
_POINTS_IN_BATCH = 1 << 13  # each has its own table of polynomials


def watchful_batches(
    mesh: Mesh, watched: Sequence[Watched], count: int, width: int = 1, within: Ints | None = None, on_curves: int = 0
) -> Iterator[Batch]:
    """As `integration.batches`, but they miss nothing of the `watched` functions.

    They cover all local cells, or those `within`. Slivers get at least `on_curves` points in each direction.
    """
    cells = np.arange(len(mesh.cells)) if within is None else within
    watched, on_curves = worth_watching(mesh, watched) if len(cells) else [], max(count, on_curves)
    by_count, scales = {count: cells}, np.zeros(0)
    if watched:
        division = divide(Tracer(watched, cells), mesh.corners[cells], mesh.volumes[cells], count=count)
        _raise_doubts(mesh, division)
        whole, counts, scales = cells[~division.divided], division.counts[~division.divided], division.scales
        by_count = {own: whole[counts == own] for own in np.unique(counts).tolist()}
        for simplices, barycentric, weights in division.rules(count):
            for own, rows, real in _packed(cells[simplices]):
                points = np.moveaxis(barycentric[rows] @ mesh.corners[own], -1, 0)
                yield Batch(mesh, own, points, weights[rows] * real, barycentric[rows], subdivided=True)
    for own_count, alike in by_count.items():
        yield from straight_batches(mesh, own_count, width, alike)
    for facet, curved in enumerate(mesh.curved.T):
        plain = cells[curved[cells]]
        suspect = plain[_Rim(mesh, plain, facet).may_hide(watched)]
        if len(suspect):
            divided, batches = _divided_slivers(_Rim(mesh, suspect, facet), watched, scales, on_curves)
            plain = np.setdiff1d(plain, suspect[divided])
            yield from batches
        yield from sliver_batches_on(mesh, on_curves, width, plain, facet)


def _raise_doubts(mesh: Mesh, division: Division) -> None:
    for own, unconverged, jumped in zip(division.tracer.watched, division.unconverged(), division.jumped, strict=True):
        if unconverged:
            note_quadrature_error(mesh, float(unconverged))
            doubt(
                mesh,
                f"{own.role} is too fine or too singular for the points that its quadrature may spend, so its "
                "integral may be off by more than 1e-6. Refine the mesh where it is sharp, or smooth it.",
            )
        if jumped:
            doubt(
                mesh,
                f"{own.role} jumps inside some cells. It is integrated exactly, but the solution cannot follow it, "
                "and converges slowly. Mesh along the jump, and give each side a cell tag.",
            )


def _packed(cells: Ints) -> Iterator[tuple[Ints, Ints, Bools]]:
    """Points that lie in `cells`, as rows: distinct cells, their points (cell, point), and which are no padding."""
    order = np.argsort(cells, kind="stable")
    distinct, first, left = np.unique(cells[order], return_index=True, return_counts=True)
    for length in _ROW_LENGTHS:
        least = 1 if length == _ROW_LENGTHS[-1] else length - length // 4
        while len(chosen := np.flatnonzero(left >= least)):
            for chunk in chunks(len(chosen), length, _POINTS_IN_BATCH):
                own = chosen[chunk, None]
                steps = np.minimum(np.arange(length), left[own] - 1)
                yield distinct[own[:, 0]], order[first[own] + steps], np.arange(length) < left[own]
            first[chosen] += length
            left[chosen] -= length


@dataclass(frozen=True)
class _Rim:
    """The same boundary facet of some cells, with coordinates in which it and its sliver are straight.

    They are the facet's barycentric coordinates but the first, and the height from the straight facet to the true.
    """

    mesh: Mesh
    cells: Ints
    facet: int

    @cached_property
    def base(self) -> FacetPoints:
        return FacetPoints(self.mesh, self.cells, self.facet, np.eye(self.mesh.dim))

    @cached_property
    def corners(self) -> Floats:
        return self.mesh.corners[self.cells][:, self.base.face]

    @cached_property
    def bulges(self) -> Floats:
        """(cell, α on the facet, coordinate)"""
        order = self.mesh.cells.order
        on_facet = lattice(order, self.mesh.dim + 1)[:, self.base.face].sum(axis=1) == order
        return self.mesh.cells.bulges[self.cells][:, on_facet]

    def may_hide(self, watched: Sequence[Watched]) -> Bools:
        """(cell,): by bounds on the hull of each sliver's control points, which are cheaper and tighter."""
        count = len(self.cells)
        if not (watched and count):
            return np.zeros(count, dtype=bool)
        order = self.mesh.cells.order
        controls = lattice(order, self.mesh.dim) / order @ self.corners + self.bulges
        found = Tracer(watched, self.cells).bounds(np.arange(count), np.concatenate([self.corners, controls], axis=1))
        resolved = [np.broadcast_to(own.is_resolved(x), count) for own, x in zip(watched, found, strict=True)]
        return ~np.logical_and.reduce(resolved)

    def position(self, along: Sequence[Any], height: Any, rows: Ints) -> list[Any]:
        """For coordinates that are intervals or series, on the facets of these `rows`."""

        def combined(factors: Sequence[Any], values: Floats) -> Any:
            known = along[0].known if isinstance(along[0], Traceable) else np.asarray
            return sum(factor * known(value) for factor, value in zip(factors, values.T, strict=True))

        dim, order, corners = self.mesh.dim, self.mesh.cells.order, self.corners[rows]
        edges = np.concatenate([corners[:, :1], corners[:, 1:] - corners[:, :1]], axis=1)
        position = [combined([1.0, *along], edges[:, :, axis]) for axis in range(dim)]
        if not self.bulges.any():
            return position
        barycentric, polynomials = [1 - sum(along), *along], []
        for index, polynomial in zip(lattice(order, dim).tolist(), multinomials(order, dim).tolist(), strict=True):
            for coordinate, power in zip(barycentric, index, strict=True):
                polynomial = polynomial * coordinate**power if power else polynomial
            polynomials.append(polynomial)
        return [x + height * combined(polynomials, self.bulges[rows, :, axis]) for axis, x in enumerate(position)]

    def mapped(self, coordinates: Floats, rows: Ints) -> tuple[Floats, Floats]:
        """The points (point, coordinate) at `coordinates`, and their derivatives (point, coordinate, variable)."""
        dim = self.mesh.dim
        *along, height = (Taylor.variable(x, axis, dim, 1) for axis, x in enumerate(coordinates.T))
        indices = np.concatenate([np.zeros((1, dim), dtype=int), np.eye(dim, dtype=int)])
        parts = np.array([x.stacked(indices, rows.shape) for x in self.position(along, height, rows)])
        return parts[:, 0].T, parts[:, 1:].transpose(2, 0, 1)

    def over_straight(self, jacobians: Floats, rows: Ints) -> Floats:
        """Their determinants, over that of the straight facet's edges and its outward normal."""
        straight = np.concatenate([self.corners[:, 1:] - self.corners[:, :1], self.base.frames[:, :1]], axis=1)
        return np.linalg.det(jacobians) / np.linalg.det(straight)[rows]

    def batches(self, rows: Ints, points: Floats, weights: Floats) -> Iterator[tuple[Batch, Ints]]:
        """Each with the numbers (cell, point) of its points."""
        mesh = self.mesh
        for cells, chosen, real in _packed(self.cells[rows]):
            nodes = simplex.barycentric(mesh.corners[cells], mesh.gradients[cells], points[chosen])
            yield Batch(mesh, cells, np.moveaxis(points[chosen], -1, 0), weights[chosen] * real, nodes), chosen


def _divided_slivers(
    rim: _Rim, watched: Sequence[Watched], scales: Floats, count: int
) -> tuple[Bools, Iterator[Batch]]:
    """Which slivers need care, and their batches. Each is a prism of d simplices."""
    dim, cells = rim.mesh.dim, rim.cells
    depths = np.maximum(np.abs(rim.bulges).max(axis=(1, 2)), 1e-16 * rim.mesh.diameters[cells])
    thinness, rows = depths / rim.mesh.diameters[cells], np.repeat(np.arange(len(cells)), dim)
    bottom, top = (np.column_stack([np.eye(dim)[:, 1:], np.full(dim, height)]) for height in (0.0, 1.0))
    prism = np.tile([np.concatenate([bottom[: n + 1], top[n:]]) for n in range(dim)], (len(cells), 1, 1))
    corners = prism.copy()
    corners[:, :, -1] *= thinness[rows, None]  # so that they are bisected by their true shape

    def place(point: Sequence[Any], simplices: Ints) -> list[Any]:
        own = rows[simplices]
        return rim.position(point[:-1], point[-1] * point[-1].known(1 / thinness[own]), own)

    measures = (rim.base.straight_measures * depths / dim)[rows]
    division = divide(Tracer(watched, cells[rows], place), corners, measures, scales, together=rows)
    _raise_doubts(rim.mesh, division)

    def batches() -> Iterator[Batch]:
        for simplices, barycentric, weights in division.rules(count + rim.mesh.cells.order // 2):
            own = rows[simplices]
            points, jacobians = rim.mapped((barycentric[:, None] @ prism[simplices])[:, 0], own)
            signed = weights / depths[own] * rim.over_straight(jacobians, own)
            yield from (batch for batch, _ in rim.batches(own, points, signed))

    return division.divided[::dim], batches()


def divided_facets(
    mesh: Mesh, watched: Sequence[Watched], cells: Ints, facet: int, count: int
) -> tuple[Bools, Iterator[tuple[Batch, Floats]]]:
    """Of the same boundary `facet` of some `cells`, those that need care (cell,).

    Then come their batches on the true boundary, each with its outward normals (coordinate, cell, point).
    """
    watched = worth_watching(mesh, watched) if len(cells) and mesh.dim > 1 else []
    divided = _Rim(mesh, cells, facet).may_hide(watched)
    if not divided.any():
        return divided, iter(())
    cells = cells[divided]
    rim, corners = _Rim(mesh, cells, facet), np.tile(np.eye(mesh.dim)[:, 1:], (len(cells), 1, 1))
    tracer = Tracer(watched, cells, lambda point, rows: rim.position(point, 1.0, rows))
    division = divide(tracer, corners, rim.base.straight_measures)
    _raise_doubts(mesh, division)

    def batches() -> Iterator[tuple[Batch, Floats]]:
        for rows, barycentric, weights in division.rules(count + mesh.cells.order // 2):
            points, jacobians = rim.mapped(np.column_stack([barycentric[:, 1:], np.ones(len(rows))]), rows)
            jacobians[:, :, -1] = rim.base.frames[rows, 0]
            normals = np.linalg.inv(jacobians)[:, -1]  # square to the tangents, on the straight normal's side
            lengths = np.linalg.norm(normals, axis=1)
            for batch, chosen in rim.batches(rows, points, weights * lengths * rim.over_straight(jacobians, rows)):
                yield batch, np.moveaxis(normals[chosen] / lengths[chosen, None], -1, 0)

    divided[np.flatnonzero(divided)] = division.divided
    return divided, batches()
