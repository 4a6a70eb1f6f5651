"""Uniform refinement: Freudenthal's split of each cell into 2^d, which follows a curved boundary."""

from functools import cache
from itertools import product

import numpy as np

from parcm.basics.arrays import Ints
from parcm.element.lattice import lattice, lattice_index
from parcm.element.tensors import symmetric_power
from parcm.mesh.cells import Cells, face_members, heights


@cache
def _children(dim: int) -> Ints:
    """(child, vertex, end): each child's vertices as midpoints (i, j), i ≤ j, of the parent's."""
    children = []
    for moves in product((0, 1), repeat=dim):
        steps = np.eye(2, dtype=np.int64)[list(moves)]
        path = np.concatenate([[[0, 0]], np.cumsum(steps, axis=0)])
        children.append(path + np.array([0, path[-1, 0]]))
    return np.array(children)


def refine_cells(cells: Cells, midpoint_numbers: Ints) -> Cells:
    """The children, given the global numbers (cell, vertex, vertex) of each cell's vertices and midpoints.

    Vertices are first ordered along a fixed direction, not by number. The split is then the same for every
    numbering and rank count, and turns a box into the box with twice the side.
    """
    keys = heights(cells.corners)
    ranking = np.argsort(keys, axis=1, kind="stable")
    numbers = midpoint_numbers[np.arange(len(cells))[:, None, None], ranking[:, :, None], ranking[:, None]]
    parents = cells.sorted_by(keys)
    children = [child(parents, ends, numbers[:, ends[:, 0], ends[:, 1]]) for ends in _children(cells.dim)]
    siblings_together = np.arange(len(children) * len(cells)).reshape(len(children), len(cells)).T.ravel()
    return Cells.joined(children).map(lambda array: array[siblings_together])


def child(parents: Cells, ends: Ints, vertices: Ints) -> Cells:
    """In each parent, the cell on the midpoints of `ends` (vertex, end), which are numbered `vertices`."""
    dim, order = parents.dim, parents.order
    members = face_members(dim)
    weights = np.eye(dim + 1)[ends].mean(axis=1)
    bulges = symmetric_power(weights, order) @ parents.bulges  # the blossom at the child's corners
    moved = bulges[:, lattice_index(order * np.eye(dim + 1, dtype=int))]
    # A face keeps the tags of the parent's face that it is part of, if their dimensions are equal.
    carriers = members @ weights > 0
    inherits = carriers.sum(axis=1) == members.sum(axis=1)
    return Cells(
        vertices,
        parents.corners[:, ends].mean(axis=2) + moved,
        parents.marks[:, carriers @ (1 << np.arange(dim + 1))] * inherits,
        bulges - lattice(order, dim + 1) / order @ moved,
        parents.pieces,
        np.zeros_like(parents.lineage),
    )
