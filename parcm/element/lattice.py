"""The simplicial lattice T(s, n): the multi-indices with n entries that sum to s."""

import math
from functools import cache
from itertools import combinations

import numpy as np

from parcm.basics.arrays import Bools, Floats, Ints

Face = tuple[int, ...]  # a sub-simplex, as ascending local vertex numbers

_FACTORIALS = np.array([float(math.factorial(n)) for n in range(171)])


@cache
def lattice(degree: int, entries: int) -> Ints:
    """T(degree, entries) as an array (point, entry), in descending dictionary order.

    >>> lattice(2, 2).tolist()
    [[2, 0], [1, 1], [0, 2]]
    """
    if entries == 0 or degree < 0:
        points = np.zeros((int(degree == 0), entries), dtype=np.int64)
    else:
        tails = [lattice(degree - first, entries - 1) for first in range(degree, -1, -1)]
        heads = np.repeat(np.arange(degree, -1, -1), [len(tail) for tail in tails])
        points = np.column_stack([heads, np.concatenate(tails)])
    points.flags.writeable = False
    return points


def lattice_index(points: Ints) -> Ints:
    """The place (...) of each multi-index (..., entry) in its lattice."""
    points = np.asarray(points)
    index = np.zeros(points.shape[:-1], dtype=np.int64)
    tail = np.zeros_like(index)
    for length in range(1, points.shape[-1]):
        tail = tail + points[..., -length]
        binomial = np.ones_like(index)  # C(tail + length − 1, length)
        for j in range(length):
            binomial = binomial * (tail + j) // (j + 1)
        index += binomial
    return index


@cache
def lattice_sums(first: int, second: int, entries: int) -> Ints:
    """The index (β, μ) of β + μ, for β in T(first, entries) and μ in T(second, entries)."""
    return lattice_index(lattice(first, entries)[:, None] + lattice(second, entries))


@cache
def lowered(degree: int, order: int, entries: int) -> Ints:
    """The index (μ, α) of α − μ, for μ in T(order, entries) and α in T(degree, entries); −1 if there is none."""
    sums = lattice_sums(degree - order, order, entries).T
    indices = np.full((len(sums), len(lattice(degree, entries))), -1)
    indices[np.arange(len(sums))[:, None], sums] = np.arange(sums.shape[1])
    return indices


def lattices_up_to(degree: int, entries: int) -> Ints:
    """All multi-indices (point, entry) that sum to `degree` or less, by ascending sum."""
    return lattice(degree, entries + 1)[:, 1:]


def factorial(points: Ints) -> Floats:
    """α! (...) of the multi-indices (..., entry)."""
    return _FACTORIALS[points].prod(axis=-1)


@cache
def multinomials(degree: int, entries: int) -> Floats:
    """degree!/α! (point,) over T(degree, entries)."""
    return np.round(_FACTORIALS[degree] / factorial(lattice(degree, entries)))


@cache
def faces(dim: int, face_dim: int) -> tuple[Face, ...]:
    """The sub-simplices of dimension `face_dim` of a simplex of dimension `dim`."""
    return tuple(combinations(range(dim + 1), face_dim + 1))


@cache
def contained(dim: int, outer_dim: int, inner_dim: int) -> Bools:
    """(outer face, inner face): whether the second is a part of the first, in a simplex of dimension `dim`."""
    return np.array([[set(inner) <= set(outer) for inner in faces(dim, inner_dim)] for outer in faces(dim, outer_dim)])


def opposite(dim: int, face: Face) -> Face:
    """f*, the vertices that are not in the face f."""
    return tuple(i for i in range(dim + 1) if i not in face)


def extend(points: Ints, face: Face, dim: int) -> Ints:
    """Coordinates (..., face vertex) on a face, extended by zeros to (..., vertex)."""
    extended = np.zeros((*points.shape[:-1], dim + 1), dtype=points.dtype)
    extended[..., list(face)] = points
    return extended
