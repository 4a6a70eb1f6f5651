"""The unit cube, split into simplices. Each rank makes its own part."""

import math
from itertools import permutations

import numpy as np

from parcm.basics.arrays import Ints
from parcm.basics.names import axis_names
from parcm.element.lattice import faces
from parcm.formats.raw import Tag
from parcm.mesh.cells import Cells, face_bits
from parcm.mesh.tags import Tags


def box_tags(dim: int) -> Tags:
    names = [axis + end for axis in axis_names(dim) for end in ("min", "max")]
    tags = tuple(Tag(dim - 1, number + 1, name) for number, name in enumerate(names))
    return Tags(tags, ((), *((tag,) for tag in range(len(tags)))))


def box_cells(dim: int, side: int, part: range) -> Cells:
    """The cells with the numbers in `part`. Any run of numbers is a compact piece of the box."""
    cubes, kinds = np.divmod(np.arange(part.start, part.stop), math.factorial(dim))
    steps = np.eye(dim, dtype=np.int64)[list(permutations(range(dim)))]
    paths = np.concatenate([np.zeros_like(steps[:, :1]), np.cumsum(steps, axis=1)], axis=1)
    distinct, inverse = np.unique(cubes, return_inverse=True)
    grid = _cube_positions(distinct, dim, side)[inverse, None] + paths[kinds]
    cells = Cells.straight(grid @ (side + 1) ** np.arange(dim), grid / side)
    for facet in faces(dim, dim - 1):
        at_end = (grid[:, facet, :, None] == np.array([0, side])).all(axis=1).reshape(len(grid), 2 * dim)
        cells.marks[:, face_bits(facet)] = at_end @ np.arange(1, 2 * dim + 1)
    return cells


def _cube_positions(numbers: Ints, dim: int, side: int) -> Ints:
    """The grid positions (cube, axis) of cubes numbered by halving the longest side again and again."""
    positions = np.zeros((len(numbers), dim), dtype=np.int64)
    extents = np.full_like(positions, side)
    cube = np.arange(len(numbers))
    while (extents > 1).any():
        axis = extents.argmax(axis=1)
        length = extents[cube, axis]
        half = (length + 1) // 2
        in_first_half = extents.prod(axis=1) // length * half
        second = numbers >= in_first_half
        numbers = numbers - second * in_first_half
        positions[cube, axis] += second * half
        extents[cube, axis] = np.where(second, length - half, half)
    return positions
