"""Quadrature in the triangles where a function has singular parts. Nothing here is collective."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np

from parcm.assembly.integration import Batch
from parcm.basics.arrays import Floats, Ints, chunks, unique_rows
from parcm.element.quadrature import quadrature
from parcm.mesh.mesh import Mesh
from parcm.space.singular import Pieces

_RINGS = (1.1, 3.3, 10.0, 30.0, 90.0)  # their ends, in −log r. Powers of r are exponentials there
_SHALLOW = 3  # so many ends serve where no derivative is integrated
_DIGITS = 12.0  # a rule's error is about exp(−2 · this)
_MOST_POINTS = 48  # in each direction
_POINTS_IN_BATCH = 1 << 13
_NEAREST = 1e-18  # of a cell's size: how near to a corner users' fields are read, which may be infinite on it


@cache
def radial_rule(count: int, ends: tuple[float, ...] = _RINGS) -> tuple[Floats, Floats]:
    """Points in (0, 1) and weights, for polynomials that `count` points would serve, times any powers."""
    nodes, weights = quadrature(1, count)
    inner = np.exp(-_RINGS[0])
    found = [(inner + (1 - inner) * nodes[:, 0], (1 - inner) * weights)]
    for start, end in pairwise(ends):
        # The polynomials' high powers count in the first ring alone.
        nodes, weights = quadrature(1, count + 1 if start == ends[0] else count // 2 + 5)
        radii = np.exp(-start - (end - start) * nodes[:, 0])
        found.append((radii, (end - start) * weights * radii))
    radii, weights = (np.concatenate(column) for column in zip(*found, strict=True))
    return radii, weights


@cache
def _graded_rule(
    tips: tuple[bool, ...], radial: int, angular: int, ends: tuple[float, ...]
) -> tuple[Floats, Floats, Ints]:
    """Barycentric points, weights, and the vertex whose tail each point stands for, or −1.

    A tail is all that lies within the last ring. Its weight lacks the factor 1 / (2λ − 2).
    """
    unit, centre = np.eye(3), np.full(3, 1 / 3)
    if sum(tips) == 1:
        tip = tips.index(True)
        sectors = [(tip, unit[tip - 1], unit[tip - 2], 1.0)]
    elif sum(tips) == 2:
        other = tips.index(False)
        sectors = [(tip, (1 - unit[other]) / 2, unit[other], 1 / 2) for tip in range(3) if tips[tip]]
    else:
        sectors = [(tip, (unit[tip] + unit[tip - step]) / 2, centre, 1 / 6) for tip in range(3) for step in (1, 2)]
    across, across_weights = quadrature(1, angular)
    found = []
    for tip, first, second, share in sectors:
        radii, weights = radial_rule(radial, ends)
        tails = np.append(np.full(len(radii), -1), tip)
        radii, weights = np.append(radii, np.exp(-ends[-1])), np.append(weights, np.exp(-ends[-1]))
        points = (1 - radii)[:, None, None] * unit[tip] + radii[:, None, None] * (across @ np.stack([first, second]))
        areas = 2 * share * np.outer(weights * radii, across_weights)
        found.append((points.reshape(-1, 3), areas.ravel(), np.repeat(tails, angular)))
    points, weights, tails = (np.concatenate(column) for column in zip(*found, strict=True))
    return points, weights, tails


def _needs(mesh: Mesh, every: Sequence[Pieces], degree: int) -> tuple[Ints, Floats, Ints]:
    """The cells with pieces; the least Re λ − 1 (cell, vertex) of those singular there, or ∞; the points (cell,)."""
    cells = np.unique(np.concatenate([pieces.cells for pieces in every]))
    powers, nearness = np.full((len(cells), 3), np.inf), np.zeros(len(cells))
    for pieces in every:
        place, offsets = np.searchsorted(cells, pieces.cells), mesh.corners[pieces.cells] - pieces.origins[:, None]
        piece, vertex = np.nonzero(~offsets.any(axis=2))
        np.minimum.at(powers, (place[piece], vertex), pieces.powers[piece, 0].real)
        # Gauss's rule on an edge converges by the size of the ellipse through the corner, with foci at the edge's ends.
        ends = np.einsum("ptx,pvx->ptv", pieces.waves, offsets)
        others = np.roll(ends, 1, axis=2)
        axes = np.maximum((np.abs(ends) + np.abs(others)) / np.abs(ends - others), 1 + 1e-6)
        rates = np.where((ends == 0) | (others == 0), np.inf, np.arccosh(axes)).min(axis=(1, 2))
        np.maximum.at(nearness, place, 1 / rates)
    halved = np.isfinite(powers).sum(axis=1) == 2  # each half then lies nearer to the other's corner
    nearness[halved] *= 1.3
    counts = np.clip(_DIGITS * nearness + (degree - 2) / 2, degree + 2, _MOST_POINTS)
    return cells, powers, 2 * np.ceil(counts / 2).astype(np.int64)


def graded_batches(mesh: Mesh, every: Sequence[Pieces], degree: int, order: int = 2) -> Iterator[Batch]:
    """Rules on the straight cells that hold any of the pieces.

    They serve for products of derivatives up to an `order`, of the pieces and of polynomials of a `degree`.
    """
    ends = _RINGS[:_SHALLOW] if order == 0 else _RINGS
    cells, powers, counts = _needs(mesh, every, degree)
    kinds, kind = unique_rows(np.column_stack([np.isfinite(powers), counts]))
    for index, (*tips, count) in enumerate(kinds.tolist()):
        if any(tips):
            nodes, weights, tails = _graded_rule(tuple(map(bool, tips)), degree + 6, count, ends)
        else:
            nodes, weights = quadrature(2, count)
            tails = np.full(len(weights), -1)
        members = np.flatnonzero(kind == index)
        for chunk in chunks(len(members), len(weights), _POINTS_IN_BATCH):
            chosen, own = cells[members[chunk]], powers[members[chunk]]
            scaled = np.outer(mesh.volumes[chosen], weights) * np.where(tails < 0, 1.0, 1 / (2 * own[:, tails]))
            yield Batch(mesh, chosen, off_vertices(mesh, chosen, nodes), scaled, nodes)


def off_vertices(mesh: Mesh, cells: Ints, nodes: Floats) -> Floats:
    """The points (coordinate, cell, point) at `nodes` (point, vertex), but none so near a vertex as to round to it."""
    corners, nearest = mesh.corners[cells], nodes.argmax(axis=1)
    others = np.where(np.arange(3) == nearest[:, None], 0, nodes)
    radii = others.sum(axis=1)
    steps = others @ corners - radii[:, None] * corners[:, nearest]
    rounding = 16 * np.finfo(float).eps * np.abs(corners).max(axis=2) / mesh.diameters[cells, None]
    stretch = np.maximum(np.clip(rounding, _NEAREST, 1e-3)[:, nearest] / radii, 1)
    return np.ascontiguousarray(np.moveaxis(corners[:, nearest] + steps * stretch[:, :, None], -1, 0))


def repeated(batch: Batch, places: Ints) -> Batch:
    """Of some of its cells, which may come more than once."""
    return replace(batch, cells=batch.cells[places], points=batch.points[:, places], weights=batch.weights[places])
