"""How often to bisect where. Everything here is collective, and nothing is gathered."""

import numpy as np

from parcm.analyses.answer import Estimate
from parcm.basics.arrays import Bools, Floats, Ints
from parcm.element.decomposition import Element
from parcm.mesh.mesh import Mesh
from parcm.runtime.parallel import reduce

_MOST_HALVINGS = 2  # of a whole cell's size in one step, beyond which the prediction is not to be trusted
_MOST_HALVINGS_AT_A_POINT = 6
_POINT_GAIN = 2.5  # of a halving at a typical singularity, in the sum of squares
_POINT_SHARE = 0.1  # of the next step's sum, that one singularity may keep
_PROMINENT = 0.05  # of the whole sum


def order(element: Element) -> int:
    """The power of the cell size in a smooth function's energy error."""
    return element.degree - element.smoothness


def depths(estimate: Estimate, element: Element, reduction: float, first_vertices: int) -> Ints:
    """The bisections (cell, vertex) that should divide the estimate by `reduction`, for the fewest new cells.

    Cells are bisected until their predicted errors fall below one threshold. At a singularity that gains little,
    so there the cells at the vertex alone are bisected on. Vertices of the first mesh are numbered below
    `first_vertices`.
    """
    mesh, sums = estimate.mesh, estimate.at_vertices()
    dim, gain = mesh.dim, 2.0 ** (2 * order(element) / mesh.dim)  # of one bisection, in the sum of squares
    wanted = reduce(mesh.comm, estimate.squares.sum()) / reduction**2
    halvings = np.log(np.maximum(sums / (_POINT_SHARE * wanted), 1)) / np.log(_POINT_GAIN)
    graded = np.ceil(dim * np.minimum(halvings, _MOST_HALVINGS_AT_A_POINT)) * _singular(estimate, sums, first_vertices)
    at_corners = graded[mesh.entities[0].of_cells]
    squares = estimate.squares * ~_most_around(mesh, graded)[mesh.entities[0].of_cells].any(axis=1)
    logarithms = np.log(np.maximum(squares, 1e-300))

    def counts(threshold: float) -> Floats:
        return np.clip(np.ceil((logarithms - threshold) / np.log(2 * gain)), 0, _MOST_HALVINGS * dim)

    high = reduce(mesh.comm, logarithms.max(initial=-np.inf), "max") + 1
    low = high - 60
    for _ in range(14):  # few, so that cells which differ only by rounding are seldom told apart
        middle = (low + high) / 2
        enough = reduce(mesh.comm, (squares / gain ** counts(middle)).sum()) <= (1 - _POINT_SHARE) * wanted
        low, high = (middle, high) if enough else (low, middle)
    return np.maximum(counts(low)[:, None], at_corners).astype(np.int64)


def _most_around(mesh: Mesh, values: Floats) -> Floats:
    """(vertex,): the largest of the neighbours' `values` (vertex,)."""
    ends = mesh.entity_vertices(1)
    return mesh.entities[0].combine(ends.ravel(), values[ends[:, ::-1]].ravel(), "max")


def _singular(estimate: Estimate, sums: Floats, first_vertices: int) -> Bools:
    """(vertex,): those of the first mesh that still hold much of the error, though their cells have been halved.

    Corners and the ends of supports are such vertices. The error itself peaks a cell away from them.
    """
    mesh = estimate.mesh
    first = np.zeros(len(sums))
    first[mesh.entities[0].of_cells] = mesh.cells.vertices < first_vertices
    prominent = sums > np.maximum(_most_around(mesh, sums) / 2, _PROMINENT * estimate.relative**2)
    return prominent & (first > _most_around(mesh, first))
