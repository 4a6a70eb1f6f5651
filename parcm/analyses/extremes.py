"""The least and the greatest of a quantity, with their places. Everything here is collective.

Every cell is sampled. In the few best, the samples then close in on the extreme.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from parcm.basics.arrays import Floats, Ints, chunks
from parcm.element.bernstein import lattice_points
from parcm.mesh.mesh import Mesh
from parcm.runtime.parallel import agreed

# The least and the greatest (cell, point, 2), in cells, at barycentric coordinates and their points.
Quantity: TypeAlias = Callable[[Ints, Floats, Floats], Floats]
_SAMPLES = 100_000  # over the mesh, if that gives each cell enough
_CANDIDATES = 12  # cells on each rank, for each extreme
_ROUNDS = 14  # each of which halves the reach of the samples
_SIGNS = np.array([-1.0, 1.0])


class Extreme(NamedTuple):
    value: float
    point: Floats  # (coordinate,)


def search(mesh: Mesh, degree: int, quantity: Quantity) -> tuple[Extreme, Extreme]:
    """The least and the greatest, of a quantity that is about a polynomial of this `degree` in each cell."""
    affordable = (n for n in range(2 * degree + 1) if mesh.counts[-1] * math.comb(n + mesh.dim, n) <= _SAMPLES)
    order = max([2, *affordable])
    nodes, count = lattice_points(order, mesh.dim), len(mesh.cells)
    scores, best = np.empty((count, 2)), np.empty((count, 2), dtype=np.int64)
    with agreed(mesh.comm):
        for chunk in chunks(count, 30 * len(nodes)):
            values = _sample(mesh, quantity, np.arange(chunk.start, chunk.stop), nodes)[0] * _SIGNS
            scores[chunk], best[chunk] = values.max(axis=1), values.argmax(axis=1)
        cells = np.argsort(-scores, axis=0)[:_CANDIDATES].T.ravel()
        which = np.repeat([0, 1], len(cells) // 2)
        own = _close_in(mesh, quantity, cells, which, nodes[best[cells, which]], 1 / order) if count else []
    gathered = mesh.comm.allgather(own)
    lows = [found for part in gathered for found in part[: len(part) // 2]]
    highs = [found for part in gathered for found in part[len(part) // 2 :]]
    noise = 1e-10 * max(abs(found.value) for found in lows + highs)

    def first_at(value: float, candidates: list[Extreme]) -> Extreme:
        """Among places that symmetry makes equal, the choice should not hang on rounding."""
        close = [found for found in candidates if abs(found.value - value) <= noise]
        return min(close, key=lambda found: np.round(found.point / mesh.extent, 4).tolist())._replace(value=value + 0.0)

    return first_at(min(found.value for found in lows), lows), first_at(max(found.value for found in highs), highs)


def _sample(mesh: Mesh, quantity: Quantity, cells: Ints, nodes: Floats) -> tuple[Floats, Floats]:
    """The values and the true points (cell, point, ...) for `nodes` (point, vertex) or (cell, point, vertex)."""
    points, barycentric = mesh.true_points(cells, nodes)
    return quantity(cells, barycentric, np.moveaxis(points, -1, 0)), points


def _close_in(mesh: Mesh, quantity: Quantity, cells: Ints, which: Ints, nodes: Floats, reach: float) -> list[Extreme]:
    """For each of the `cells`, from its best node: the least or the greatest, as `which` says."""
    unit, rows = np.eye(mesh.dim + 1), np.arange(len(cells))
    steps = np.unique((unit[:, None] - unit).reshape(-1, mesh.dim + 1), axis=0)
    steps = np.unique(np.concatenate([steps, steps / 2]), axis=0)
    for _ in range(_ROUNDS):
        trials = np.maximum(nodes[:, None] + reach * steps, 0)
        trials /= trials.sum(axis=2, keepdims=True)
        values, points = _sample(mesh, quantity, cells, trials)
        scores = values[rows, :, which] * _SIGNS[which, None]
        chosen = scores.argmax(axis=1)
        nodes, reach = trials[rows, chosen], reach / 2
    return list(map(Extreme, values[rows, chosen, which].tolist(), points[rows, chosen]))
