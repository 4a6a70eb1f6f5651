"""Exact solves on patches: the free DoFs of all entities that contain one vertex, or one of a few that are paired."""

import ctypes
from collections.abc import Iterator

import numpy as np

from parcm.assembly.matrices import submatrix
from parcm.assembly.operator import Operator
from parcm.basics.arrays import CHUNK_ENTRIES, Floats, Ints, classes, split_evenly
from parcm.basics.programs import compiled_kernel
from parcm.runtime import report
from parcm.runtime.parallel import Gather, Mat, Vec, agreed
from parcm.solvers.patches.factors import Factors
from parcm.solvers.patches.inverses import inverses
from parcm.solvers.patches.stars import Stars
from parcm.solvers.patches.sweep import GROUP_ENTRIES, Action, sweep

LEAST_FACTORED = 100  # a smaller patch's factor is nearly dense
_LEAST_SHARED_ENTRIES = 30_000  # of the matrices that one replaces, to repay the calls that it takes


class Patches:
    """The sum of the patch inverses. Each vertex's owner holds its patch. All calls are collective."""

    def __init__(self, operator: Operator, join_matrix: Mat | None) -> None:
        numbering = operator.free.numbering
        builder = _Builder(operator, join_matrix)
        with agreed(numbering.comm):
            groups = list(builder.groups())
        needed = np.unique(_joined([numbers for numbers, _ in groups]))
        self._gather = Gather(numbering.vector(), needed)
        self._places = [np.searchsorted(needed, numbers) for numbers, _ in groups]
        self.solvers = [solver for _, solver in groups]

    def apply(self, residual: Vec, result: Vec) -> None:
        """Set one PETSc Vec to the sum of the patch corrections for another."""
        with report.event("patches"):
            given = self._gather.read(residual)
            values = np.zeros(len(given))
            sweep(self.solvers, self._places, given, values)
            result.zeroEntries()
            self._gather.add(values, result)


def _joined(arrays: list[Ints]) -> Ints:
    return np.concatenate([np.zeros(0, dtype=np.int64), *(array.ravel() for array in arrays)])


class _Builder:
    """Only construction is collective."""

    def __init__(self, operator: Operator, join_matrix: Mat | None) -> None:
        self._comm = operator.free.numbering.comm
        self._stars = Stars(operator)
        self._star_entries = len(operator.free.space.element.star(0)) ** 2
        at_joins = self._by_size(np.flatnonzero(self._stars.at_joins))
        self._join_numbers = np.unique(_joined([self._stars.numbers(patches) for patches in at_joins]))
        self._join_matrix = None if join_matrix is None else submatrix(join_matrix, self._join_numbers)

    def _by_size(self, patches: Ints) -> list[Ints]:
        """Those that are not empty, in sets of equal size."""
        patches = patches[self._stars.sizes[patches] > 0]
        return [patches[members] for members in classes(self._stars.sizes[patches], 1)[0]]

    def _runs(self, patches: Ints) -> list[Ints]:
        """In runs whose matrices and blocks can be held at once."""
        sizes = self._stars.sizes[patches]
        counts = self._stars.counts[patches]
        entries = np.cumsum(sizes**2 + counts * self._star_entries) // (3 * CHUNK_ENTRIES)
        return np.split(patches, np.flatnonzero(np.diff(entries)) + 1) if len(patches) else []

    def _matrices(self, patches: Ints) -> Floats:
        matrices = self._stars.matrices(patches)
        if self._join_matrix is not None:
            for slot in np.flatnonzero(self._stars.at_joins[patches]):
                rows = np.searchsorted(self._join_numbers, self._stars.numbers(patches[slot, None])[0])
                matrices[slot, : len(rows), : len(rows)] += self._join_matrix[rows][:, rows].toarray()
        report.progress(self._comm, "still factorising patches")
        return matrices

    def groups(self) -> Iterator[tuple[Ints, Action]]:
        """The global numbers of some patches' DoFs, with what solves for an array of that shape."""
        stars = self._stars
        kernel = compiled_kernel()
        large = []
        for alike in self._by_size(np.arange(len(stars.sizes))):
            size = int(stars.sizes[alike[0]])
            shared, others = classes(stars.keys[alike], max(3, _LEAST_SHARED_ENTRIES // size**2))
            for members in shared:
                inverse = inverses(self._matrices(alike[members[:1]]), shared=True)
                for run in split_evenly(alike[members], size, max(GROUP_ENTRIES, 64 * size)):
                    yield stars.numbers(run), inverse
            if size >= LEAST_FACTORED and kernel is not None:
                large.append(alike[others])
            else:
                for run in self._runs(alike[others]):
                    yield stars.numbers(run), inverses(self._matrices(run), shared=False)
        if kernel is not None:
            yield from self._factored(_joined(large), kernel)

    def _factored(self, patches: Ints, kernel: ctypes.CDLL) -> Iterator[tuple[Ints, Action]]:
        """As `groups`, by sparse factors wherever the condition allows."""
        for run in self._runs(patches):
            factors = Factors(kernel)
            taken = []
            for patch, padded in zip(run[:, None], self._matrices(run), strict=True):
                numbers = self._stars.numbers(patch)
                matrix = padded[: numbers.size, : numbers.size]
                if factors.append(matrix):
                    taken.append(numbers)
                else:
                    yield numbers, inverses(matrix[None], shared=False)
            if taken:
                yield _joined(taken), factors
