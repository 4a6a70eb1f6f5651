"""Array types, and the few array idioms that every layer uses."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# The names tell the reader what an array holds; numpy's own dtype checks differ too much by release.
Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Bools: TypeAlias = NDArray[Any]
Selection: TypeAlias = slice | NDArray[Any]

CHUNK_ENTRIES = 1 << 19  # 4 MB of doubles: work arrays stay in cache


def chunks(count: int, entries_each: int, budget: int = CHUNK_ENTRIES) -> Iterator[slice]:
    """Slices of range(count) whose items hold about `budget` numbers together."""
    step = max(1, budget // max(1, entries_each))
    for start in range(0, count, step):
        yield slice(start, min(start + step, count))


def unique_rows(rows: Ints) -> tuple[Ints, Ints]:
    """The distinct rows (distinct, column) in lexicographic order, and each row's place among them."""
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    first = np.ones(len(rows), dtype=bool)
    first[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    inverse = np.empty(len(rows), dtype=np.int64)
    inverse[order] = np.cumsum(first) - 1
    return ordered[first], inverse


def find_rows(rows: Ints, table: Ints) -> Ints:
    """For each of `rows`, the index of an equal row in `table`, or -1."""
    distinct, inverse = unique_rows(np.concatenate([table, rows]))
    found = np.full(len(distinct), -1)
    found[inverse[: len(table)]] = np.arange(len(table))
    return found[inverse[len(table) :]]


def starts(counts: Ints) -> Ints:
    """Where each run begins when runs of these lengths are laid end to end."""
    return np.cumsum(counts) - counts


def ranges(first: Ints, counts: Ints) -> Ints:
    """The concatenation of range(first[i], first[i] + counts[i])."""
    return np.repeat(first - starts(counts), counts) + np.arange(counts.sum())


def groups_by_size(keys: Ints) -> Iterator[tuple[Ints, Ints]]:
    """Batches of equally large groups: their keys (group,) and their items' indices (group, item)."""
    order = np.argsort(keys, kind="stable")
    distinct, first, counts = np.unique(keys[order], return_index=True, return_counts=True)
    for size in np.unique(counts):
        chosen = counts == size
        yield distinct[chosen], order[first[chosen, None] + np.arange(size)]


def sum_by(index: Ints, values: Floats, length: int) -> Floats:
    """Sums (length, ...) of the rows of `values` that share an index."""
    width = int(np.prod(values.shape[1:]))
    flat = (index[:, None] * width + np.arange(width)).ravel()
    return np.bincount(flat, values.ravel(), length * width).astype(float).reshape(length, *values.shape[1:])


def add_rows(target: Floats, index: Ints, values: Floats) -> None:
    """`target[index] += values`, where an index may repeat. It is quicker than `numpy.add.at`."""
    distinct, inverse = np.unique(index, return_inverse=True)
    target[distinct] += sum_by(inverse, values, len(distinct))


def transposed(matrices: Floats) -> Floats:
    """A batch of matrices, each transposed."""
    return matrices.swapaxes(-1, -2)
