"""Sharing cells out among ranks. Every function is collective."""

import numpy as np

from parcm.basics.arrays import Floats, Ints
from parcm.mesh.cells import Cells
from parcm.mesh.topology import Entities
from parcm.runtime.parallel import Comm, PETSc, Route, has_package, offset, reduce

_LEAST_CELLS_FOR_GRAPH = 16  # on each rank; the partitioners misbehave on nearly empty ranks


def partition(comm: Comm, cells: Cells) -> Cells:
    """This rank's cells after partitioning, wherever the cells were before."""
    if comm.size == 1:
        return cells
    total = reduce(comm, len(cells))
    even = (offset(comm, len(cells)) + np.arange(len(cells))) * comm.size // total
    cells = cells.map(Route(comm, even).send)
    cells = cells.map(Route(comm, bisect_geometrically(comm, cells.corners.mean(axis=1))).send)
    package = next((name for name in ("ptscotch", "parmetis") if has_package(comm, name)), None)
    if package is None or reduce(comm, len(cells), "min") < _LEAST_CELLS_FOR_GRAPH:
        return cells
    return cells.map(Route(comm, _partition_graph(comm, cells, package)).send)


def bisect_geometrically(comm: Comm, centres: Floats) -> Ints:
    """A rank (cell,) for each cell, by recursive bisection of the `centres` across the longest side."""
    size = comm.size
    dim = centres.shape[1]
    first = np.zeros(len(centres), dtype=np.int64)  # a group is named by the first of its ranks
    widths = np.zeros(size, dtype=np.int64)
    widths[0] = size
    tilt = 1e-4 * np.sqrt(np.arange(2, dim + 2) + 0.1)  # so that a row of cells can be cut too
    while widths.max() > 1:
        low, high = _bounds(comm, first, centres)
        directions = np.eye(dim)[(high - low).argmax(axis=1)] + tilt
        heights = ((centres - low[first]) * directions[first]).sum(axis=1)
        lower_widths = (widths + 1) // 2
        wanted = reduce(comm, np.bincount(first, minlength=size)) * lower_widths // np.maximum(widths, 1)
        below = np.full(size, -1e-300)
        above = 1.01 * ((high - low) * directions).sum(axis=1) + 1e-300
        for _ in range(50):
            cut = (below + above) / 2
            counts = reduce(comm, np.bincount(first[heights < cut[first]], minlength=size))
            if (counts == wanted).all():
                break
            below = np.where(counts <= wanted, cut, below)
            above = np.where(counts >= wanted, cut, above)
        first += ((heights >= cut[first]) & (widths[first] > 1)) * lower_widths[first]
        split = np.flatnonzero(widths > 1)
        widths[split + lower_widths[split]] = widths[split] - lower_widths[split]
        widths[split] = lower_widths[split]
    return first


def _bounds(comm: Comm, groups: Ints, points: Floats) -> tuple[Floats, Floats]:
    """The lowest and highest coordinates (group, axis) in each group; zero for an empty one."""
    extremes = np.full((comm.size, 2, points.shape[1]), -np.inf)
    np.maximum.at(extremes, groups, np.stack([-points, points], axis=1))
    extremes = np.nan_to_num(reduce(comm, extremes, "max"), neginf=0.0)
    return -extremes[:, 0], extremes[:, 1]


def _partition_graph(comm: Comm, cells: Cells, package: str) -> Ints:
    facets = Entities(comm, np.sort(cells.vertices, axis=1), cells.dim - 1)
    numbers = offset(comm, len(cells)) + np.arange(len(cells))[:, None]
    neighbours = np.sort(facets.over_cells(numbers + 1)[facets.of_cells] - (numbers + 1) - 1, axis=1)
    inner = neighbours >= 0
    if reduce(comm, inner.sum(), "min") == 0:
        return np.full(len(cells), comm.rank)
    rows = np.concatenate([[0], np.cumsum(inner.sum(axis=1))]).astype(PETSc.IntType)
    pattern = (rows, neighbours[inner].astype(PETSc.IntType), np.ones(rows[-1]))
    sizes = (len(cells), None)
    graph = PETSc.Mat().createAIJ((sizes, sizes), csr=pattern, comm=comm)
    partitioning = PETSc.MatPartitioning().create(comm)
    partitioning.setAdjacency(graph)
    partitioning.setType(package)
    partitioning.setFromOptions()
    ranks = PETSc.IS()
    partitioning.apply(ranks)
    return ranks.getIndices().astype(np.int64)
