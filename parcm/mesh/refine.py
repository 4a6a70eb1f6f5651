"""Uniform refinement: Freudenthal's split of each cell into 2^d, which follows a curved boundary."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np

from parcm.basics.arrays import Ints
from parcm.element.lattice import lattice, lattice_index
from parcm.element.tensors import symmetric_power
from parcm.mesh.cells import Cells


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
    dim, order = cells.dim, cells.order
    heights = cells.corners @ np.sqrt(np.array([2, 3, 5, 7, 11, 13])[:dim])
    ranking = np.argsort(heights, axis=1, kind="stable")
    numbers = midpoint_numbers[np.arange(len(cells))[:, None, None], ranking[:, :, None], ranking[:, None]]
    parents = cells.sorted_by(heights)
    members = (np.arange(1 << (dim + 1))[:, None] >> np.arange(dim + 1)) & 1
    at_vertices = lattice_index(order * np.eye(dim + 1, dtype=int))
    children = []
    for ends in _children(dim):
        weights = np.eye(dim + 1)[ends].mean(axis=1)
        bulges = symmetric_power(weights, order) @ parents.bulges  # the blossom at the child's corners
        moved = bulges[:, at_vertices]
        # A face keeps the tags of the parent's face that it is part of, if their dimensions are equal.
        carriers = members @ weights > 0
        inherits = carriers.sum(axis=1) == members.sum(axis=1)
        children.append(
            replace(
                parents,
                vertices=numbers[:, ends[:, 0], ends[:, 1]],
                corners=parents.corners[:, ends].mean(axis=2) + moved,
                marks=parents.marks[:, carriers @ (1 << np.arange(dim + 1))] * inherits,
                bulges=bulges - lattice(order, dim + 1) / order @ moved,
            )
        )
    siblings_together = np.arange(len(cells) << dim).reshape(1 << dim, len(cells)).T.ravel()
    return Cells.joined(children).map(lambda array: array[siblings_together])
