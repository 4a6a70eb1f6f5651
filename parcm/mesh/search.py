"""Finding the cells that hold given points. Nothing here is collective."""

from itertools import chain
from typing import NamedTuple

import numpy as np

from parcm.basics.arrays import Floats, Ints
from parcm.element.bernstein import bernstein
from parcm.element.simplex import barycentric
from parcm.mesh.cells import Cells

_FEW_PAIRS = 1 << 20  # below this, comparing everything is quicker than importing a k-d tree


def points_in_balls(points: Floats, centres: Floats, radii: Floats) -> tuple[Ints, Ints]:
    """The pairs (ball, point) for which the point lies in the ball."""
    if len(points) * len(centres) <= _FEW_PAIRS:
        balls, found = np.nonzero(np.linalg.norm(centres[:, None] - points, axis=2) <= radii[:, None])
        return balls, found
    from scipy.spatial import cKDTree

    lists = cKDTree(points).query_ball_point(centres, radii)
    counts = np.fromiter(map(len, lists), dtype=np.int64)
    return np.repeat(np.arange(len(counts)), counts), np.fromiter(chain.from_iterable(lists), dtype=np.int64)


class Candidates(NamedTuple):
    """Pairs of a cell and a point near it."""

    cells: Ints  # (pair,)
    points: Ints  # (pair,)
    barycentric: Floats  # (pair, vertex) in the straight cell
    depths: Floats  # (pair,) the least barycentric coordinate in the curved cell, which is negative outside


def candidates(cells: Cells, gradients: Floats, points: Floats, reach: float) -> Candidates:
    """The cells near `points` (point, coordinate), up to `reach` times their size away."""
    centres = cells.corners.mean(axis=1)
    radii = np.linalg.norm(cells.corners - centres[:, None], axis=2).max(axis=1) * (1 + 2 * reach)
    cell, point = points_in_balls(points, centres, radii + np.linalg.norm(cells.bulges, axis=2).max(axis=1))
    coordinates = barycentric(cells.corners[cell], gradients[cell], points[point, None])[:, 0]
    depths = coordinates.min(axis=1)
    bent = np.flatnonzero(cells.bulges.any(axis=(1, 2))[cell] & (depths > -1))
    bulges = cells.bulges[cell[bent]] @ gradients[cell[bent]].swapaxes(1, 2)
    straight = coordinates[bent]
    pulled_back = straight
    for _ in range(20):  # a contraction, since bulges are small
        inside = np.maximum(pulled_back, 0)
        shift = bernstein(inside / inside.sum(axis=1, keepdims=True), cells.order)[:, None] @ bulges
        pulled_back = straight - shift[:, 0]
    depths[bent] = pulled_back.min(axis=1)
    near = depths >= -reach
    return Candidates(cell[near], point[near], coordinates[near], depths[near])
