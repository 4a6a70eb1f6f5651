"""The tangents of the smooth curves that nodes in the plane lie on, and how well they give them. One rank does this.

Seen from a vertex with the tangent t, a point z of the curve has the *bend* t × z / |z|². On a circle that is a
constant, and on any smooth curve it is a smooth function of the signed distance σ = ±|z|. So the tangent is taken
that makes the bend of n nodes a polynomial in σ of degree n − 2. That is exact for circles, and else of order n.
"""

from dataclasses import dataclass

import numpy as np

from parcm.basics.arrays import Bools, Floats, Ints
from parcm.element.bernstein import bernstein
from parcm.mesh.chains import angle, cross, straightest_partners, unit

_SAMPLES = np.linspace([1, 0], [0, 1], 13)[1:-1]  # barycentric, along an edge
_FAR_AWAY = 1e3  # stands for the distance of a node that is left out


@dataclass(frozen=True)
class _Neighbours:
    """For each end of an edge, the nodes that one estimate of its tangent takes."""

    offsets: Floats  # (end, node, coordinate) from the vertex, in units of the edge's length
    sides: Ints  # (node,) 1 ahead and −1 behind
    used: Bools  # (end, node)

    @property
    def distances(self) -> Floats:
        """σ (end, node)"""
        spare = _FAR_AWAY + np.arange(len(self.sides))
        return np.where(self.used, self.sides * np.linalg.norm(self.offsets, axis=2), spare)

    def weights(self) -> Floats:
        """(end, node), of the highest divided difference in σ."""
        distances = self.distances
        others = self.used[:, None] & ~np.eye(len(self.sides), dtype=bool)
        return self.used / np.where(others, distances[:, :, None] - distances[:, None], 1).prod(axis=2)

    def tangents(self) -> tuple[Floats, Floats]:
        """The unit tangents (end, coordinate), and the factor (end,) by which they magnify the nodes' errors."""
        weights = self.weights() / self.distances**2
        sums = (weights[:, None] @ self.offsets)[:, 0]
        signs = np.where((sums * self.offsets[:, 0]).sum(axis=1) < 0, -1, 1)
        return signs[:, None] * unit(sums), 2 * np.abs(weights).sum(axis=1) / np.linalg.norm(sums, axis=1)

    def shorter(self, side: int) -> "_Neighbours":
        """Without the last node on one side, unless that is the only one."""
        own = self.used & (self.sides == side)
        rank = np.cumsum(own, axis=1)
        return _Neighbours(self.offsets, self.sides, self.used & ~(own & (rank > 1) & (rank == rank[:, -1:])))

    def distance(self, points: Floats) -> Floats:
        """How far (end,) the `points` (end, point, coordinate) ahead are from the curve through the nodes."""
        tangents, distances = self.tangents()[0][:, None], self.distances
        terms = self.weights() * cross(tangents, self.offsets) / distances**2
        reach = np.linalg.norm(points, axis=2)
        gaps = np.where(self.used[:, None], reach[:, :, None] - distances[:, None], 1)
        others = np.where(np.eye(len(self.sides), dtype=bool), 1, gaps[:, :, None]).prod(axis=3)
        bends = (others * terms[:, None]).sum(axis=2)  # by Lagrange's formula
        return np.abs(cross(tangents, points) - bends * reach**2).max(axis=1)


class Contour:
    """Edges (edge, end) with `nodes` (edge, node, coordinate) along them, which rounding has moved by `slack` (edge,).

    The curves are smooth where the nodes say so, and the kink is below `limit`. They take the direction of the `flat`
    edges (edge,) that they run into.
    """

    def __init__(self, nodes: Floats, edges: Ints, flat: Bools, slack: Floats, limit: float) -> None:
        self._nodes = nodes
        self._ahead = np.stack([nodes, nodes[:, ::-1]], axis=1).reshape(edges.size, -1, 2)  # (end, node, coordinate)
        self._flat = np.repeat(flat, 2)
        chords = self._ahead[:, -1] - self._ahead[:, 0]
        self._lengths = np.linalg.norm(chords, axis=1)
        self._slack = np.repeat(slack, 2) / self._lengths + 1e-14
        self._chords = unit(chords)
        order = nodes.shape[1] - 1
        self._reach = order + 2 if order > 1 else 4  # nodes on one side
        ends = np.arange(edges.size)

        own = self._one_sided(ends)[0]
        partners = straightest_partners(edges.ravel(), own, limit)
        # A kink is real if the two sides' tangents differ by much more than they are unsure. Between vertices
        # alone, it takes more to believe in one.
        tangents, doubts, noise = self._one_sided(partners)
        caution = 5 if order > 1 else 30
        explained = caution * (doubts + doubts[partners]) + 2 * (noise + noise[partners]) + 1e-9
        partners = np.where(angle(tangents, -tangents[partners]) <= explained, partners, ends)

        tangents, doubts, noise = self._one_sided(partners)
        self._one_side = self._stencil(partners, self._reach, 0)
        self._both_sides = self._stencil(partners, order + 1, order + 1)
        central, magnified = self._both_sides.tangents()
        central_doubts = np.maximum(*(angle(central, self._both_sides.shorter(side).tangents()[0]) for side in (1, -1)))
        central_doubts = np.where(self._both_sides.used.sum(axis=1) > 2, central_doubts, doubts)
        # Where the curvature jumps, as between two arcs, the nodes of one side alone do better.
        joined = (partners != ends) & ~self._flat & ~self._flat[partners]
        self._is_central = joined & (central_doubts + magnified * self._slack <= doubts + noise)
        tangents = np.where(self._is_central[:, None], central, tangents)
        self._doubts = np.where(self._is_central, central_doubts, doubts)
        unsure = np.where(self._flat, -1, self._doubts + np.where(self._is_central, magnified * self._slack, noise))
        yields = (unsure[partners] < unsure) | ((unsure[partners] == unsure) & (partners < ends))
        tangents = np.where((yields & ~self._flat)[:, None], -tangents[partners], tangents)
        self._doubts = np.where(yields, self._doubts[partners], self._doubts)
        self.tangents = tangents.reshape(-1, 2, 2)  #: (edge, end, coordinate) unit vectors into each edge

    def _stencil(self, partners: Ints, ahead: int, behind: int) -> _Neighbours:
        offsets, used = self._following(partners, ahead)
        joined = (partners != np.arange(len(partners))) & ~self._flat & ~self._flat[partners]
        offsets = np.concatenate([offsets, offsets[partners, :behind]], axis=1) / self._lengths[:, None, None]
        used = np.concatenate([used, used[partners, :behind] & joined[:, None]], axis=1)
        return _Neighbours(offsets, np.repeat([1, -1], [ahead, behind]), used)

    def _following(self, partners: Ints, count: int) -> tuple[Floats, Bools]:
        """The next nodes (end, node, coordinate) from each end's vertex, and whether they are on its curve."""
        ends = np.arange(len(partners))
        each = self._ahead.shape[1] - 1
        parts, on_curve = [], [np.ones(len(ends), dtype=bool)]
        for _ in range(0, count, each):
            parts.append(self._ahead[ends, 1:] - self._ahead[:, :1])
            following = partners[ends ^ 1]
            on_curve.append(on_curve[-1] & (following != ends ^ 1) & ~self._flat[ends] & ~self._flat[following])
            ends = following
        offsets = np.concatenate(parts, axis=1)[:, :count]
        steps = np.linalg.norm(np.diff(offsets, axis=1, prepend=0), axis=2)
        receding = np.diff(np.linalg.norm(offsets, axis=2), prepend=0) > 0.3 * steps  # or σ would not tell them apart
        used = np.repeat(np.transpose(on_curve), each, axis=1)[:, :count] & receding
        used[:, 0] = True
        return offsets, np.logical_and.accumulate(used, axis=1)

    def _one_sided(self, partners: Ints) -> tuple[Floats, Floats, Floats]:
        """The tangents from the nodes ahead; and the angles (end,) that they may be off by, and by rounding alone."""
        stencil = self._stencil(partners, self._reach, 0)
        tangents, magnified = stencil.tangents()
        shorter = stencil.shorter(1)
        fewer, fewest = shorter.tangents()[0], shorter.shorter(1).tangents()[0]
        counts = stencil.used.sum(axis=1)
        # One change may vanish by chance. Two nodes show only a circle, whose curvature may change as it turns.
        doubts = angle(tangents, fewer) + np.where(counts > 3, angle(fewer, fewest), 0)
        doubts = np.where(counts == 2, doubts**2, doubts)
        doubts = np.where(counts == 1, np.pi, doubts)
        flat = self._flat
        noise = np.where(flat, 2, magnified) * self._slack
        return np.where(flat[:, None], self._chords, tangents), np.where(flat, 0, doubts), noise

    def error(self, bulges: Floats) -> float:
        """How far the edges with these `bulges` (edge, α, coordinate) may be from the true curves."""
        samples = _SAMPLES @ self._nodes[:, [0, -1]] + bernstein(_SAMPLES, bulges.shape[1] - 1) @ bulges
        points = (np.repeat(samples, 2, axis=0) - self._ahead[:, :1]) / self._lengths[:, None, None]
        distances = np.where(self._is_central, self._both_sides.distance(points), self._one_side.distance(points))
        # Each edge is judged from the end that knows it better. A wrong tangent shows in neither.
        distances = distances.reshape(-1, 2).min(axis=1)
        per_angle = 0.15 / (self._nodes.shape[1] - 1) ** 2
        errors = (2 * distances + per_angle * self._doubts.reshape(-1, 2).sum(axis=1)) * self._lengths[::2]
        return float(errors[~self._flat[::2]].max(initial=0))
