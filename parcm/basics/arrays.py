"""Array types, and the few array idioms that every layer uses."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# The names tell the reader what an array holds; numpy's own dtype checks differ too much by release.
Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = Array
Ints: TypeAlias = Array
Bools: TypeAlias = Array
Selection: TypeAlias = slice | Array

CHUNK_ENTRIES = 1 << 19  # 4 MB of doubles: work arrays stay in cache


def ceil_div(count: int, divisor: int) -> int:
    """The quotient, rounded up."""
    return -(-count // divisor)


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


def first_of_each_row(rows: Ints) -> Ints:
    """Where each distinct row first appears, with the rows in lexicographic order."""
    return np.unique(unique_rows(rows)[1], return_index=True)[1]


def find_rows(rows: Ints, table: Ints) -> Ints:
    """For each of `rows`, the index of an equal row in `table`, or -1."""
    distinct, inverse = unique_rows(np.concatenate([table, rows]))
    found = np.full(len(distinct), -1)
    found[inverse[: len(table)]] = np.arange(len(table))
    return found[inverse[len(table) :]]


def hashed(rows: Ints) -> Array:
    """A well-mixed 64-bit hash of each row (the finaliser of SplitMix64)."""
    state = np.zeros(len(rows), dtype=np.uint64)
    for column in rows.T.astype(np.uint64):
        state = _mixed(state + column)
    return state


def _mixed(state: Array) -> Array:
    state = state + np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


def fingerprints(*arrays: Array) -> Ints:
    """A 64-bit number (item,) that is equal for items whose entries are equal in all `arrays` (item, ...)."""
    result = np.zeros(len(arrays[0]), dtype=np.uint64)
    for array in arrays:
        rows = array.reshape(len(array), int(np.prod(array.shape[1:])))
        salts = _mixed(np.arange(rows.shape[1], dtype=np.uint64))
        for chunk in chunks(len(rows), rows.shape[1], CHUNK_ENTRIES // 16):
            # Adding zero turns −0.0 into 0.0.
            bits = (rows[chunk] + 0.0).view(np.uint64) if rows.dtype.kind == "f" else rows[chunk].astype(np.uint64)
            result[chunk] = _mixed(result[chunk] + _mixed(bits + salts).sum(axis=1, dtype=np.uint64))
    return result.view(np.int64)


def rounded(values: Floats, units: Floats | float, bits: int) -> Floats:
    """`values` (item, ...) to the nearest multiple of about 2^−bits times their `units` (item,)."""
    # The odd factor keeps round units away from the steps between powers of two.
    exponents = np.frexp(np.multiply(units, 1.1873))[1] - bits
    exponents = np.reshape(exponents, (-1,) + (1,) * (values.ndim - 1))
    return np.ldexp(np.round(np.ldexp(values, -exponents)), exponents)


def classes(keys: Ints, least: int) -> tuple[list[Ints], Ints]:
    """The indices of each set of at least `least` equal keys, and all other indices."""
    _, inverse, counts = np.unique(keys, return_inverse=True, return_counts=True)
    shared = counts[inverse] >= least
    members = np.flatnonzero(shared)[np.argsort(inverse[shared], kind="stable")]
    return np.split(members, np.cumsum(counts[counts >= least]))[:-1], np.flatnonzero(~shared)


def by_class(
    items: Ints, keys: Ints, compute: Callable[[Ints], Floats], entries_each: int
) -> Iterator[tuple[Ints, Floats]]:
    """Chunks of the `items` with their results (item, ...), computed about once for those with equal `keys`."""
    shared, others = classes(keys[items], max(2, CHUNK_ENTRIES // (8 * entries_each)))
    for members in shared:
        result = compute(items[members[:1]])
        for chunk in chunks(len(members), entries_each):
            yield items[members[chunk]], np.broadcast_to(result, (chunk.stop - chunk.start, *result.shape[1:]))
    for chunk in chunks(len(others), entries_each):
        yield items[others[chunk]], compute(items[others[chunk]])


def split_evenly(indices: Ints, entries_each: int, budget: int) -> list[Ints]:
    """`indices` in runs of equal length, whose items hold at most about `budget` numbers together."""
    count = min(len(indices), ceil_div(len(indices) * entries_each, budget))
    return np.array_split(indices, count) if count else []


def as_run(indices: Ints) -> Selection:
    """A slice if they are consecutive, so that indexing copies nothing."""
    if len(indices) and (np.diff(indices) == 1).all():
        return slice(indices[0], indices[-1] + 1)
    return indices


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
    sums = np.bincount(flat, values.ravel(), length * width).astype(float, copy=False)
    return sums.reshape(length, *values.shape[1:])


def add_rows(target: Floats, index: Ints, values: Floats) -> None:
    """`target[index] += values`, where an index may repeat. It is quicker than `numpy.add.at`."""
    distinct, inverse = np.unique(index, return_inverse=True)
    target[distinct] += sum_by(inverse, values, len(distinct))


def transposed(matrices: Floats) -> Floats:
    """A batch of matrices, each transposed."""
    return matrices.swapaxes(-1, -2)
