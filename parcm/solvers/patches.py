"""Exact solves on vertex patches: the free DoFs of all entities that contain one vertex."""

from typing import Any

import numpy as np

from parcm.basics.arrays import CHUNK_ENTRIES, Ints, classes, pieces
from parcm.forms.matrices import submatrix
from parcm.forms.operator import Operator
from parcm.runtime import report
from parcm.runtime.parallel import Gather, agreed
from parcm.solvers.inverses import Symmetric, inverses
from parcm.solvers.stars import Stars
from parcm.solvers.sweep import GROUP_ENTRIES, sweep

_LEAST_SHARED_ENTRIES = 30_000  # of the matrices that one replaces, to repay the calls that it takes


class Patches:
    """The sum of the patch inverses. Each vertex's owner holds its patch. All calls are collective."""

    def __init__(self, operator: Operator, ties: Any) -> None:
        numbering, stars = operator.free.numbering, Stars(operator)
        star_entries = len(operator.free.space.element.star(0)) ** 2
        tied = [stars.numbers(patch).ravel() for patch in _by_size(stars, np.flatnonzero(stars.tied))]
        tied_numbers = np.unique(np.concatenate([np.zeros(0, dtype=np.int64), *tied]))
        local_ties = submatrix(ties, tied_numbers) if ties is not None else None

        def inverted(patches: Ints, shared: bool) -> Symmetric:
            matrices = stars.matrices(patches)
            for slot in np.flatnonzero(stars.tied[patches]):
                rows = np.searchsorted(tied_numbers, stars.numbers(patches[slot, None])[0])
                matrices[slot] += local_ties[rows][:, rows].toarray()  # type: ignore[index]
            report.progress(numbering.comm, "still inverting vertex patches")
            return inverses(matrices, shared=shared)

        numbers: list[Ints] = []
        self._inverses: list[Symmetric] = []
        with agreed(numbering.comm):
            for alike in _by_size(stars, np.arange(len(stars.sizes))):
                size = int(stars.sizes[alike[0]])
                shared, others = classes(stars.keys[alike], max(3, _LEAST_SHARED_ENTRIES // size**2))
                for members in shared:
                    inverse = inverted(alike[members[:1]], True)
                    for piece in pieces(alike[members], size, max(GROUP_ENTRIES, 64 * size)):
                        numbers.append(stars.numbers(piece))
                        self._inverses.append(inverse)
                for piece in pieces(
                    alike[others], size**2 + stars.counts[alike].max() * star_entries, 3 * CHUNK_ENTRIES
                ):
                    numbers.append(stars.numbers(piece))
                    self._inverses.append(inverted(piece, False))
        needed = np.unique(np.concatenate([np.zeros(0, dtype=np.int64), *(n.ravel() for n in numbers)]))
        self._gather = Gather(numbering.vector(), needed)
        self._places = [np.searchsorted(needed, n) for n in numbers]

    def apply(self, residual: Any, result: Any) -> None:
        """Set one PETSc Vec to the sum of the patch corrections for another."""
        with report.event("patches"):
            given = self._gather.read(residual)
            values = np.zeros(len(given))
            sweep(self._inverses, self._places, given, values)
            result.zeroEntries()
            self._gather.add(values, result)


def _by_size(stars: Stars, patches: Ints) -> list[Ints]:
    """Those that are not empty, in sets of equal size."""
    return [patches[members] for members in classes(stars.sizes[patches], 1)[0] if stars.sizes[patches[members[0]]]]
