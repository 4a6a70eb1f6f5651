"""How many vertices, edges, …, cells a mesh will have, without making it."""

import math
from collections.abc import Iterable, Sequence
from itertools import product

from parcm.basics import limits
from parcm.errors import InputError, whole_number


def box_sides(dim: int, side: int | Sequence[int]) -> list[int]:
    """The divisions along each axis, from one number for all or one for each."""
    dim = whole_number(dim, "the dimension", 1, limits.DIMENSION)
    sides = list(side) if isinstance(side, Iterable) and not isinstance(side, str) else [side] * dim
    if len(sides) != dim:
        raise InputError(
            f"the box has {dim} dimensions, and {len(sides)} divisions are given. Give one, or one for each."
        )
    return [whole_number(count, "the number of cubes on a side", 1, limits.CELLS) for count in sides]


def box_counts(dim: int, side: int | Sequence[int]) -> list[int]:
    """An entity of the box is a chain of steps, which share out the axes that it spans."""
    sides = box_sides(dim, side)
    counts = [0] * (dim + 1)
    for spanned in product((0, 1), repeat=dim):
        places = math.prod(cubes + 1 - spans for cubes, spans in zip(sides, spanned, strict=True))
        for steps in range(dim + 1):
            counts[steps] += _surjections(sum(spanned), steps) * places
    return _limited(counts)


def entities_per_cube(dim: int, entity_dim: int) -> int:
    """How many entities of one dimension an endless box has for each cube."""
    return sum(math.comb(dim, axes) * _surjections(axes, entity_dim) for axes in range(dim + 1))


def refined_counts(counts: Sequence[int], times: int) -> list[int]:
    """The counts after `times` uniform refinements."""
    result = list(counts)
    for _ in range(whole_number(times, "the number of refinements", 0, limits.REFINEMENTS)):
        result = [sum(n * _inside(old, new) for old, n in enumerate(result)) for new in range(len(result))]
    return _limited(result)


def _limited(counts: list[int]) -> list[int]:
    if counts[-1] > limits.CELLS:
        raise InputError(
            f"the mesh would have {counts[-1]:.3g} cells, beyond the limit of {limits.CELLS:.3g}. "
            "Ask for a smaller box or fewer refinements."
        )
    return counts


def _surjections(items: int, boxes: int) -> int:
    return sum((-1) ** j * math.comb(boxes, j) * (boxes - j) ** items for j in range(boxes + 1))


def _inside(parent_dim: int, dim: int) -> int:
    """How many entities of dimension `dim` refinement puts strictly inside one of `parent_dim`.

    Both halves of a midpoint (i, j) run through the parent's vertices in order, so an entity is a pair of
    non-decreasing sequences that advance together, cover all vertices, and share at most their junction.
    """
    return sum(
        _chains(first, parent_dim + 1 - first + shared, dim) for first in range(1, parent_dim + 2) for shared in (0, 1)
    )


def _chains(first: int, second: int, steps: int) -> int:
    """Ways for two sequences over `first` and `second` values to advance in `steps`, one or both each time."""
    if second < 1 or first - 1 > steps or first + second - 2 < steps:
        return 0
    return math.comb(steps, first - 1) * math.comb(first - 1, first + second - 2 - steps)
