"""Where the nodes of a file's cell lie among its corners.

A quadrilateral's corners go round it. A hexahedron or a prism lists one end and then the other, and a pyramid its base
and then its apex.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from parcm.basics import limits
from parcm.basics.arrays import Ints
from parcm.errors import InputError
from parcm.readers.nodes import node_order


class Shape(NamedTuple):
    dim: int
    corners: int

    @property
    def is_simplex(self) -> bool:
        return self.corners == self.dim + 1


POINT = Shape(0, 1)
LINE = Shape(1, 2)
TRIANGLE = Shape(2, 3)
QUADRILATERAL = Shape(2, 4)
TETRAHEDRON = Shape(3, 4)
PYRAMID = Shape(3, 5)
PRISM = Shape(3, 6)
HEXAHEDRON = Shape(3, 8)

# By the number of nodes.
SOLIDS = {4: TETRAHEDRON, 10: TETRAHEDRON, 5: PYRAMID, 13: PYRAMID, 6: PRISM, 15: PRISM, 8: HEXAHEDRON, 20: HEXAHEDRON}
NAMES = {
    LINE: "lines",
    TRIANGLE: "triangles",
    QUADRILATERAL: "quadrilaterals",
    TETRAHEDRON: "tetrahedra",
    PYRAMID: "pyramids",
    PRISM: "prisms",
    HEXAHEDRON: "hexahedra",
}
# The nodes after the corners of a cell of second order, each by the corners that it lies between.
VTK_ORDER = {
    LINE: "01",
    TRIANGLE: "01 12 20",
    QUADRILATERAL: "01 12 23 30 0123",
    TETRAHEDRON: "01 12 20 03 13 23",
    PYRAMID: "01 12 23 30 04 14 24 34 0123",
    PRISM: "01 12 20 34 45 53 03 14 25 0143 1254 2035",
    HEXAHEDRON: "01 12 23 30 45 56 67 74 04 15 26 37 0374 1265 0154 3267 0123 4567 01234567",
}
UPRIGHTS_SECOND = VTK_ORDER | {
    PRISM: "01 12 20 03 14 25 34 45 53",
    HEXAHEDRON: "01 12 23 30 04 15 26 37 45 56 67 74",
}


@dataclass(frozen=True, eq=False)
class NodeLayout:
    shape: Shape
    weights: Ints  # (node, corner); those on an edge add up to the order, and a node that is not used has none
    order: int

    @property
    def corners(self) -> Ints:
        """Their nodes."""
        return (self.weights * (np.count_nonzero(self.weights, axis=1) == 1)[:, None]).argmax(axis=0)


@cache
def spelled(shape: Shape, nodes: str) -> NodeLayout:
    """Of first or second order, from the corners that each node lies between, such as "0 01 1"."""
    weights = np.array(
        [[str(corner) in word for corner in range(shape.corners)] for word in nodes.split()], dtype=np.int64
    )
    order = 2 if len(weights) > shape.corners else 1
    return NodeLayout(shape, weights * np.where(weights.sum(axis=1) == 1, order, 1)[:, None], order)


def by_count(shape: Shape, count: int, convention: dict[Shape, str] = VTK_ORDER) -> NodeLayout:
    """With the corners first, and then none of the `convention`'s nodes, those on the edges, or all."""
    words = [*map(str, range(shape.corners)), *convention.get(shape, "").split()]
    if count not in (shape.corners, sum(len(word) < 3 for word in words), len(words)):
        raise unread(shape, count)
    return spelled(shape, " ".join(words[:count]))


def of_any_order(shape: Shape, count: int, convention: str) -> NodeLayout:
    """A complete simplex, or a quadrilateral whose edges come first, as Gmsh or VTK lists its nodes."""
    for order in range(1, limits.GEOMETRY_ORDER + 1):
        if shape.is_simplex and count == math.comb(order + shape.dim, shape.dim):
            return NodeLayout(shape, node_order(convention, shape.dim, order), order)
        if shape == QUADRILATERAL and convention == "gmsh" and count == (order + 1) ** 2:
            unit = np.eye(4, dtype=np.int64)
            edges = [(order - step) * unit[a] + step * unit[(a + 1) % 4] for a in range(4) for step in range(1, order)]
            unused = np.zeros((count - 4 * order, 4), dtype=int)
            return NodeLayout(shape, np.vstack([order * unit, *edges, unused]), order)
    raise unread(shape, count)


def unread(shape: Shape, count: int) -> InputError:
    return InputError(
        f"it holds {NAMES.get(shape, 'points')} of {count} nodes, which parcm does not read in this format. Save "
        f"cells of first or second order, or complete simplices up to order {limits.GEOMETRY_ORDER} in Gmsh's."
    )
