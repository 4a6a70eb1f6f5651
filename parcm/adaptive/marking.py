"""How often to bisect where. Everything here is collective, and nothing is gathered."""

import numpy as np

from parcm.adaptive.estimate import Estimate
from parcm.basics.arrays import Bools, Floats, Ints
from parcm.element.decomposition import Element
from parcm.runtime.parallel import reduce

_MOST_HALVINGS = 2  # of a whole cell's size in one step, beyond which the prediction is not to be trusted
_MOST_HALVINGS_AT_A_POINT = 6
_CONFINED = 0.1  # of a vertex's error: the most that a neighbour's other cells may hold, if it is singular


def order(element: Element) -> int:
    """The power of the cell size in a smooth function's energy error."""
    return element.degree - element.smoothness


def depths(estimate: Estimate, element: Element, reduction: float) -> Ints:
    """The bisections (cell, vertex) that should divide the estimate by `reduction`, for the fewest new cells.

    Cells are bisected until their predicted errors fall below one threshold. An error that is confined to the
    cells at one vertex is a singularity's, and falls slowly; there the cells at that vertex alone are bisected on.
    """
    mesh, squares = estimate.mesh, estimate.squares
    dim, gain = mesh.dim, 2.0 ** (2 * order(element) / mesh.dim)  # of one bisection, in the sum of squares
    logarithms = np.log(np.maximum(squares, 1e-300))

    def counts(threshold: float) -> Floats:
        return np.clip(np.ceil((logarithms - threshold) / np.log(2 * gain)), 0, _MOST_HALVINGS * dim)

    wanted = reduce(mesh.comm, squares.sum()) / reduction**2
    high = reduce(mesh.comm, logarithms.max(initial=-np.inf), "max")
    low = high - 60
    for _ in range(14):  # few, so that cells which differ only by rounding are seldom told apart
        middle = (low + high) / 2
        enough = reduce(mesh.comm, (squares / gain ** counts(middle)).sum()) <= wanted
        low, high = (middle, high) if enough else (low, middle)
    sums = estimate.at_vertices()
    # At a typical singularity, halving the cells quarters the square.
    halvings = (np.log(np.maximum(sums, 1e-300)) - low) / np.log(4)
    graded = np.clip(dim * halvings, 0, _MOST_HALVINGS_AT_A_POINT * dim) * _singular(estimate, sums)
    at_corners = graded[mesh.entities[0].of_cells]
    whole = counts(low)[:, None]
    whole = np.where(at_corners.any(axis=1, keepdims=True), np.minimum(whole, 1), whole)
    return np.maximum(whole, at_corners).astype(np.int64)


def _singular(estimate: Estimate, sums: Floats) -> Bools:
    """(vertex,): those whose neighbours have little error apart from what they share with it."""
    mesh = estimate.mesh
    ends, shared = mesh.entity_vertices(1), mesh.entities[1].over_cells(estimate.squares[:, None])
    beyond = mesh.entities[0].combine(ends.ravel(), (sums[ends[:, ::-1]] - shared[:, None]).ravel(), "max")
    return beyond < _CONFINED * sums
