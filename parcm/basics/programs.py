"""Chains of small sparse products, run on many cells at once. Nothing here is collective.

A program works on numbered slots, which hold a number for each cell. Cells go in packs, one to a SIMD lane. The
factors of a step are constants, or entries of the pack's record in one of two tables. `lanes.c` runs a program,
and numpy does where that was not compiled.
"""

import ctypes
import importlib.util
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy import sparse

from parcm.basics.arrays import Floats, Ints, ceil_div, chunks

LANES = 4
CONSTANTS = -1  # in place of a table
_INTERFACE = 1
_CACHE_LINE = 64  # bytes


@dataclass(frozen=True)
class Step:
    """Each target becomes the sum of its terms' factors times their sources, in their order. No slot is both."""

    targets: Ints  # (term,)
    sources: Ints
    factors: Floats  # numbers, or places in a record
    table: int = CONSTANTS
    width: int = 1  # it is repeated so many times,
    stride: int = 1  # each time so many slots further on; with constants, one

    def transposed(self) -> "Step":
        return replace(self, targets=self.sources, sources=self.targets)


def constant_step(matrix: Floats | sparse.spmatrix, targets: Ints, sources: Ints, width: int = 1) -> Step:
    """From a dense or sparse matrix (target, source)."""
    entries = sparse.coo_matrix(matrix)
    return Step(targets[entries.row], sources[entries.col], entries.data, CONSTANTS, width)


@dataclass(frozen=True)
class End:
    """The array that a program reads, or adds to."""

    values: Floats  # contiguous; (row, column, slot), unless there are places
    rows: Ints  # (pack, lane), or −1 for an idle lane
    places: Ints | None = None  # (row, slot) among the values


class Program:
    """Sets the `inputs` slots, takes steps, and reads the `outputs` slots."""

    def __init__(self, inputs: Ints, forward: Sequence[Step], backward: Sequence[Step], outputs: Ints) -> None:
        """After the `forward` steps come the transposes of the `backward` ones, from the last to the first.

        The forward steps begin with the backward ones, and what their others leave is carried back. If there are
        none, that is the inputs.
        """
        self._inputs = inputs.astype(np.int32)
        self._outputs = outputs.astype(np.int32)
        self._steps = [*forward, *(step.transposed() for step in reversed(backward))]
        reaches = [max(step.targets.max(), step.sources.max()) + step.width * step.stride for step in self._steps]
        self._size = 1 + max([inputs.max(), *reaches])
        self._rows: list[Ints] = []  # for each step (row, 3): its target, whether it adds, its count of terms
        begun = np.zeros(self._size, dtype=bool)
        begun[inputs] = not forward
        for index, step in enumerate(self._steps):
            # A slot that no forward step reads gets nothing on the way back, and still holds its forward value.
            live = np.flatnonzero(begun[step.sources] | (index < len(forward)))
            order = live[np.argsort(step.targets[live], kind="stable")]
            self._steps[index] = replace(
                step, targets=step.targets[order], sources=step.sources[order], factors=step.factors[order]
            )
            targets, counts = np.unique(step.targets[live], return_counts=True)
            self._rows.append(np.column_stack([targets, begun[targets], counts]))
            begun[targets[:, None] + step.stride * np.arange(step.width)] = index >= min(len(forward), len(backward))

    @property
    def operations(self) -> int:
        """The floating-point operations for one cell."""
        return 2 * sum(len(step.factors) * step.width for step in self._steps)

    def run(self, source: End, target: End, tables: Sequence[tuple[Floats, Ints]], columns: int = 1) -> None:
        """Each of the `tables` is its records (record, entry, lane), and the record (pack,) of each pack."""
        kernel = compiled_kernel()
        if kernel is None:
            self._run_in_numpy(source, target, tables, columns)
            return
        factors = np.zeros((len(source.rows), 2), dtype=np.int64)
        for index, (records, chosen) in enumerate(tables):
            factors[:, index] = records.ctypes.data + records.strides[0] * chosen
        reading = _structure(len(self._inputs), self._inputs, source.values, source.rows, source.places)
        writing = _structure(len(self._outputs), self._outputs, target.values, target.rows, target.places)
        program = _structure(len(self._steps), *self._listing)
        work = np.zeros((self._size + 2) * LANES)
        addresses = [array.ctypes.data for array in (program, reading, writing, factors)]
        kernel.parcm_run(*addresses, len(factors), columns, aligned_address(work))

    @cached_property
    def _listing(self) -> list[np.ndarray]:
        """The steps, rows, terms and constants, as the kernel reads them."""
        constant = [step.factors for step in self._steps if step.table == CONSTANTS]
        constants = np.unique(np.concatenate([np.zeros(0), *constant]))
        steps, terms = [], []
        for step, rows in zip(self._steps, self._rows, strict=True):
            factors = np.searchsorted(constants, step.factors) if step.table == CONSTANTS else step.factors
            terms.append(np.column_stack([step.sources, factors]))
            steps.append([(len(rows), step.width, step.stride, step.table)])
        tables = [np.concatenate(part) if part else np.zeros(0) for part in (steps, self._rows, terms)]
        return [*(table.astype(np.int32) for table in tables), constants]

    @cached_property
    def _matrices(self) -> list[sparse.csr_matrix]:
        """For each step, the map to its rows from the slots, or from the terms if their factors vary."""
        matrices = []
        for step, rows in zip(self._steps, self._rows, strict=True):
            count = len(step.factors)
            pointers = np.append(0, np.cumsum(rows[:, 2]))
            if step.table == CONSTANTS:
                matrix = sparse.csr_matrix((step.factors, step.sources, pointers), shape=(len(rows), self._size))
            else:
                matrix = sparse.csr_matrix((np.ones(count), np.arange(count), pointers), shape=(len(rows), count))
            matrices.append(matrix)
        return matrices

    def _run_in_numpy(self, source: End, target: End, tables: Sequence[tuple[Floats, Ints]], columns: int) -> None:
        def places(end: End, packs: slice, count: int) -> Ints:
            """(slot, column, busy lane)"""
            rows = end.rows[packs][end.rows[packs] >= 0]
            if end.places is not None:
                return end.places[rows].T[:, None]
            return (rows * columns + np.arange(columns)[:, None]) * count + np.arange(count)[:, None, None]

        for packs in chunks(len(source.rows), self._size * LANES * columns):
            pack, lane = np.nonzero(source.rows[packs] >= 0)
            own = [records[chosen[packs][pack], :, lane].T.copy() for records, chosen in tables]
            work = np.zeros((2 * self._size, columns, len(pack)))
            work[self._inputs] = source.values.reshape(-1)[places(source, packs, len(self._inputs))]
            for step, rows, matrix in zip(self._steps, self._rows, self._matrices, strict=True):
                for shift in range(0, step.width * step.stride, step.stride):
                    if step.table == CONSTANTS:
                        terms = work[shift : shift + self._size]
                    else:
                        terms = work[step.sources + shift] * own[step.table][step.factors, None]
                    sums = (matrix @ terms.reshape(len(terms), -1)).reshape(len(rows), columns, -1)
                    targets = rows[:, 0] + shift
                    adds = rows[:, 1] > 0
                    sums[adds] += work[targets[adds]]
                    work[targets] = sums
            written = places(target, packs, len(self._outputs))
            add_at(target.values.reshape(-1), written, work[self._outputs])


def add_at(target: Floats, places: Ints, values: Floats) -> None:
    """`target[places] += values` for a contiguous target, where a place may repeat."""
    places = np.ascontiguousarray(places, np.int64)
    values = np.ascontiguousarray(values, float)
    kernel = compiled_kernel()
    if kernel is not None:
        kernel.parcm_add_at(target.ctypes.data, places.ctypes.data, values.ctypes.data, places.size)
    elif places.size:
        sums = np.bincount(places.ravel() - places.min(), values.ravel())
        target[places.min() :][: len(sums)] += sums


def aligned_address(work: Floats) -> int:
    """The first address in an array that begins a cache line."""
    return ceil_div(work.ctypes.data, _CACHE_LINE) * _CACHE_LINE


def _structure(count: int, *arrays: np.ndarray | None) -> Ints:
    """A C structure of a count and some pointers."""
    assert all(array is None or array.flags.c_contiguous for array in arrays)
    return np.array([count, *(0 if array is None else array.ctypes.data for array in arrays)], dtype=np.int64)


@cache
def _library() -> ctypes.CDLL | None:
    found = importlib.util.find_spec("parcm.basics._lanes")
    if found is None or ctypes.sizeof(ctypes.c_void_p) != 8:
        return None
    try:
        library = ctypes.CDLL(found.origin)
    except OSError:
        return None
    if ctypes.c_int.in_dll(library, "parcm_interface").value != _INTERFACE:
        return None
    pointer, whole = ctypes.c_void_p, ctypes.c_int64
    library.parcm_run.argtypes = [pointer, pointer, pointer, pointer, whole, whole, pointer]
    library.parcm_add_at.argtypes = [pointer, pointer, pointer, whole]
    library.parcm_solve.argtypes = [pointer, whole, pointer, pointer]
    library.parcm_run.restype = library.parcm_add_at.restype = library.parcm_solve.restype = None
    return library


def compiled_kernel() -> ctypes.CDLL | None:
    """The library of `lanes.c`; None if it was not built, is out of date, or is listed in $PARCM_WITHOUT."""
    shunned = "kernel" in os.environ.get("PARCM_WITHOUT", "").lower().replace(",", " ").split()
    return None if shunned else _library()
