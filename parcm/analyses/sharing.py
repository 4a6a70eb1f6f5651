"""The convention by which supports share a corner whose parts have no limit. Nothing here is collective.

The residual is tested with weights that add up to one. Far from such corners, a support's own weight is one. Towards
each, all that meet there pass smoothly to the same weights, over a length that the geometry alone decides.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parcm.analyses.fans import Corner
from parcm.basics.arrays import Bools, Floats, chunks, transposed
from parcm.mesh.mesh import Mesh

_FLATNESS = 4  # the weights leave their values at both ends like this power of the distance
_LONGEST = 0.5  # of the mesh's extent, in 2D
_AROUND_EDGES = 0.25  # the same in solids


@dataclass(frozen=True)
class Zone:
    """The surroundings of some ridges at which the same supports meet."""

    ridges: Floats  # (ridge, vertex, coordinate)
    radius: float
    shares: Floats  # (name,) the weights on the ridges
    members: Bools  # (name,) the supports whose reaction is shared out in it

    def nearness(self, points: Floats) -> Floats:
        """(...) for `points` (..., coordinate): one on the ridges, and zero from the radius on."""
        distances = _distances(points.reshape(-1, points.shape[-1]), self.ridges).reshape(points.shape[:-1])
        far = np.minimum(distances / self.radius, 1)
        degree = 2 * _FLATNESS - 1
        return sum(math.comb(degree, j) * far**j * (1 - far) ** (degree - j) for j in range(_FLATNESS))

    def reaches(self, corners: Floats) -> Bools:
        """(simplex,): whether it may hold more than the rim of each simplex with `corners` (simplex, vertex, ·)."""
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        return _distances(centres, self.ridges) < radii + (1 - 1e-9) * self.radius


def zones_of(mesh: Mesh, corners: Sequence[Corner], names: Sequence[str]) -> list[Zone]:
    """In 2D, each reaches as far as the next corner. In a solid, edges touch, and all zones share all their members."""
    shared = [corner for corner in corners if not corner.divisible and len(corner.holders) > 1]
    if mesh.dim == 2:
        places, zones = np.array([corner.points[0] for corner in corners]), []
        for corner in shared:
            distances = np.linalg.norm(places - corner.points[0], axis=1)
            radius = distances[distances > 0].min(initial=_LONGEST * mesh.extent)
            zones.append(Zone(corner.points[None], radius, _shares(corner, names), np.isin(names, [*corner.holders])))
        return zones
    groups: dict[frozenset[str], list[Corner]] = {}
    for corner in shared:
        groups.setdefault(frozenset(corner.holders), []).append(corner)
    members, radius = np.isin(names, [name for group in groups for name in group]), _AROUND_EDGES * mesh.extent
    return [
        Zone(np.array([corner.points for corner in group]), radius, _shares(group[0], names), members)
        for group in groups.values()
    ]


def blended(zones: Sequence[Zone], own: Floats, points: Floats) -> Floats:
    """The weights (item, point, name) at `points` (item, point, coordinate), for items' `own` (item, name)."""
    shared = np.zeros((*points.shape[:2], own.shape[1]))
    for zone in zones:
        items = np.flatnonzero(own[:, zone.members].any(axis=1))
        shared[items] += zone.nearness(points[items])[:, :, None] * zone.shares
    total = shared.sum(axis=2, keepdims=True)
    return np.maximum(1 - total, 0) * own[:, None] + shared / np.maximum(total, 1)


def within(zones: Sequence[Zone], own: Floats, corners: Floats) -> Bools:
    """(item,): whether `blended` may differ from `own` (item, name) on simplices with `corners`."""
    found = np.zeros(len(own), dtype=bool)
    for zone in zones:
        items = np.flatnonzero(own[:, zone.members].any(axis=1))
        found[items] |= zone.reaches(corners[items])
    return found


def _shares(corner: Corner, names: Sequence[str]) -> Floats:
    """Equal among the supports of the lowest dimension."""
    lowest = min(corner.holders.values())
    chosen = np.array([corner.holders.get(name) == lowest for name in names])
    return chosen / chosen.sum()


def _distances(points: Floats, simplices: Floats) -> Floats:
    """From `points` (point, coordinate) to the nearest of the `simplices`; exact for points and for segments."""
    edges = simplices[:, 1:] - simplices[:, :1]
    duals = transposed(edges) @ np.linalg.inv(edges @ transposed(edges))
    found = np.empty(len(points))
    for chunk in chunks(len(points), simplices.size):
        offsets = points[chunk] - simplices[:, :1]  # (simplex, point, coordinate)
        along = np.maximum(offsets @ duals, 0)
        along /= np.maximum(along.sum(axis=2, keepdims=True), 1)
        found[chunk] = np.linalg.norm(offsets - along @ edges, axis=2).min(axis=0)
    return found
