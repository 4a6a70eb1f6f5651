"""The order in which file formats list the nodes of high-order cells, as lattice points."""

from functools import cache

import numpy as np

from parcm.basics.arrays import Ints
from parcm.element.lattice import extend

_TRIANGLE = ((0, 1), (1, 2), (2, 0))
_FACES = {
    "gmsh": (*_TRIANGLE, (3, 0), (3, 2), (3, 1), (0, 2, 1), (0, 1, 3), (0, 3, 2), (3, 1, 2)),
    "vtk": (*_TRIANGLE, (0, 3), (1, 3), (2, 3), (0, 1, 3), (2, 3, 1), (0, 3, 2), (0, 2, 1)),
}


@cache
def node_order(convention: str, dim: int, order: int) -> Ints:
    """The lattice point (node, vertex) of each node, for the convention "gmsh" or "vtk".

    Both list the vertices, then the insides of edges, faces and the cell, each inside as a smaller simplex.
    """
    if order <= 0:
        return np.zeros((1 if order == 0 else 0, dim + 1), dtype=np.int64)
    whole = tuple(range(dim + 1))
    nodes = [order * np.eye(dim + 1, dtype=np.int64)]
    lower_faces = {1: (), 2: _TRIANGLE, 3: _FACES[convention]}[dim]
    for face in (*lower_faces, whole):
        if len(face) == 2:
            inside = np.column_stack([np.arange(order - 1, 0, -1), np.arange(1, order)])
        else:
            inside = node_order(convention, len(face) - 1, order - len(face)) + 1
        nodes.append(extend(inside, face, dim))
    return np.concatenate(nodes)
