"""A box, split into simplices. Each rank makes its own part."""

import math
from collections.abc import Sequence
from itertools import permutations

import numpy as np
from numpy.typing import ArrayLike

from parcm.basics.arrays import Floats, Ints
from parcm.basics.names import axis_names
from parcm.element.lattice import faces
from parcm.errors import InputError
from parcm.mesh.cells import Cells, face_bits
from parcm.mesh.counts import box_sides
from parcm.mesh.tags import Tags
from parcm.readers.raw import Tag


def box_tags(dim: int) -> Tags:
    names = [axis + end for axis in axis_names(dim) for end in ("min", "max")]
    tags = tuple(Tag(dim - 1, number + 1, name) for number, name in enumerate(names))
    return Tags(tags, ((), *((tag,) for tag in range(len(tags)))))


def box_extent(dim: int, size: ArrayLike, origin: ArrayLike) -> tuple[Floats, Floats]:
    """Both (axis,), from one number for all axes or one for each."""
    try:
        lengths, corner = (np.broadcast_to(np.asarray(given, dtype=float), dim) for given in (size, origin))
    except (TypeError, ValueError):
        raise InputError(f"the size and the origin of a box in {dim}D are each one number, or {dim} of them.") from None
    if not (np.isfinite([lengths, corner]).all() and (lengths > 1e-9 * np.abs([lengths, corner]).max()).all()):
        raise InputError("a box's sides must be positive and finite, and above 1e-9 of each other and of its origin.")
    return lengths, corner


def box_cells(dim: int, side: int | Sequence[int], part: range) -> Cells:
    """The cells of the unit cube with the numbers in `part`. Any run of numbers is a compact piece of it."""
    sides = np.array(box_sides(dim, side))
    cubes, kinds = np.divmod(np.arange(part.start, part.stop), math.factorial(dim))
    steps = np.eye(dim, dtype=np.int64)[list(permutations(range(dim)))]
    paths = np.concatenate([np.zeros_like(steps[:, :1]), np.cumsum(steps, axis=1)], axis=1)
    distinct, inverse = np.unique(cubes, return_inverse=True)
    grid = _cube_positions(distinct, sides)[inverse, None] + paths[kinds]
    cells = Cells.straight(grid @ (np.cumprod(sides + 1) // (sides + 1)), grid / sides)
    for facet in faces(dim, dim - 1):
        at_end = (grid[:, facet, :, None] == np.outer(sides, [0, 1])).all(axis=1).reshape(len(grid), 2 * dim)
        cells.marks[:, face_bits(facet)] = at_end @ np.arange(1, 2 * dim + 1)
    return cells


def _cube_positions(numbers: Ints, sides: Ints) -> Ints:
    """The grid positions (cube, axis) of cubes numbered by halving the longest side again and again."""
    positions = np.zeros((len(numbers), len(sides)), dtype=np.int64)
    extents = positions + sides
    cube = np.arange(len(numbers))
    while (extents > 1).any():
        axis = extents.argmax(axis=1)
        length = extents[cube, axis]
        half = (length + 1) // 2
        in_first_half = extents.prod(axis=1) // length * half
        second = numbers >= in_first_half
        numbers = np.where(second, numbers - in_first_half, numbers)
        positions[cube, axis] += np.where(second, half, 0)
        extents[cube, axis] = np.where(second, length - half, half)
    return positions
