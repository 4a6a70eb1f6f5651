"""The least and the greatest deflection and principal moment, with their places. Everything here is collective.

Every cell is sampled. In the few best, the samples then close in on the extreme.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from parcm.basics.arrays import Floats, Ints, chunks
from parcm.element.bernstein import lattice_points
from parcm.mesh.locate import locate
from parcm.mesh.mesh import Mesh
from parcm.models.plate.form import Discretisation
from parcm.models.plate.material import Resultants
from parcm.models.plate.wedges import unbounded_moments
from parcm.runtime.parallel import agreed
from parcm.space.piecewise import Piecewise

# The least and the greatest (cell, point, 2), in cells, at barycentric coordinates and their points.
Quantity = Callable[[Ints, Floats, Floats], Floats]
_SAMPLES = 100_000  # over the mesh, if that gives each cell enough
_CANDIDATES = 12  # cells on each rank, for each extreme
_ROUNDS = 14  # each of which halves the reach of the samples
_SIGNS = np.array([-1.0, 1.0])


def extremes_of(problem: Discretisation, u: Piecewise, suspects: Floats | None = None) -> dict[str, dict[str, Any]]:
    """Unbounded moments are looked for at their extremes, at point loads, and at `suspects` (point, coordinate)."""
    mesh, degree = u.mesh, u.element.degree
    found = {
        "u": _search(mesh, degree, lambda cells, at, _: np.repeat(u.derivatives(cells, at, 0)[:, 0, :, None], 2, 2))[0]
    }
    if isinstance(u.derived, Resultants):
        moments = partial(u.derived.moments, u)
        found["moment"], corners = _search(mesh, degree, lambda *at: np.linalg.eigvalsh(moments(*at))[..., [0, -1]])
        points = np.concatenate([corners, problem.load_points[:_CANDIDATES], *([] if suspects is None else [suspects])])
        unbounded = points[unbounded_moments(problem, locate(mesh, points, None))]
        found["moment"] |= {
            "unbounded": bool(len(unbounded)),
            "unbounded_at": mesh.placement.in_file(unbounded[0]) if len(unbounded) else None,
        }
    return found


def _search(mesh: Mesh, degree: int, quantity: Quantity) -> tuple[dict[str, Any], Floats]:
    """The record's entry, and the corners (point, coordinate) of the two cells that hold its extremes."""
    order = max(
        n for n in range(2, 2 * degree + 1) if n == 2 or mesh.counts[-1] * math.comb(n + mesh.dim, n) <= _SAMPLES
    )
    nodes, count = lattice_points(order, mesh.dim), len(mesh.cells)
    scores, best = np.empty((count, 2)), np.empty((count, 2), dtype=np.int64)
    with agreed(mesh.comm):
        for chunk in chunks(count, 30 * len(nodes)):
            values = _sample(mesh, quantity, np.arange(chunk.start, chunk.stop), nodes)[0] * _SIGNS
            scores[chunk], best[chunk] = values.max(axis=1), values.argmax(axis=1)
        cells = np.argsort(-scores, axis=0)[:_CANDIDATES].T.ravel()
        which = np.repeat([0, 1], len(cells) // 2)
        own = _close_in(mesh, quantity, cells, which, nodes[best[cells, which]], 1 / order) if count else []
    entry, corners, candidates = dict[str, Any](), [], [x for part in mesh.comm.allgather(own) for x in part]
    noise = 1e-10 * max(abs(score) for _, score, _, _ in candidates)
    for index, name in enumerate(("min", "max")):
        top = max(score for kind, score, _, _ in candidates if kind == index)
        # Among places that symmetry makes equal, the choice should not hang on rounding.
        close = [x for x in candidates if x[0] == index and x[1] >= top - noise]
        _, _, point, cell = min(close, key=lambda x: np.round(x[2] / mesh.extent, 4).tolist())
        entry |= {name: float(top * _SIGNS[index]) + 0.0, f"{name}_at": mesh.placement.in_file(point)}
        corners.append(cell)
    return entry, np.concatenate(corners)


def _sample(mesh: Mesh, quantity: Quantity, cells: Ints, nodes: Floats) -> tuple[Floats, Floats]:
    """The values and the true points (cell, point, ...) for `nodes` (point, vertex) or (cell, point, vertex)."""
    points, barycentric = mesh.true_points(cells, nodes)
    return quantity(cells, barycentric, np.moveaxis(points, -1, 0)), points


def _close_in(mesh: Mesh, quantity: Quantity, cells: Ints, which: Ints, nodes: Floats, reach: float) -> list[Any]:
    """For each of the `cells`, from its best node: `which` extreme, its score, its point, and the cell's corners."""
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
    return list(
        zip(which.tolist(), scores[rows, chosen].tolist(), points[rows, chosen], mesh.corners[cells], strict=True)
    )
