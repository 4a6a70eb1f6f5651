"""The operator, with cell matrices wherever they beat its factors.

That is where congruent cells share one, and where the boundary's terms have more entries than the matrix. Their
rounding is too coarse for a residual, but not for a preconditioner.
"""

import numpy as np

from parcm.assembly.boundaries.nitsche import NitschePart
from parcm.assembly.operator import Operator
from parcm.basics.arrays import CHUNK_ENTRIES, Ints, classes, split_evenly
from parcm.runtime import report
from parcm.runtime.parallel import Vec
from parcm.solvers.patches.inverses import Symmetric
from parcm.solvers.patches.sweep import GROUP_ENTRIES, sweep

LEAST_SHARED_CELLS = 24  # with fewer, streaming their matrix takes longer than their factors
LEAST_SHARED_SIZE = 100  # in smaller elements, the factors take no longer than numpy takes to gather


class QuickOperator:
    def __init__(self, operator: Operator) -> None:
        """Not collective."""
        self._operator = operator
        space = operator.free.space
        size = space.element.size
        cells = np.arange(len(operator.special))
        shared, others = classes(operator.close_keys, LEAST_SHARED_CELLS) if size >= LEAST_SHARED_SIZE else ([], cells)
        weak = np.zeros_like(operator.special)
        for part in operator.form.parts:
            if isinstance(part, NitschePart):
                weak |= part.special
        groups: list[Ints] = split_evenly(others[weak[others]], size**2, CHUNK_ENTRIES)
        self._matrices = [Symmetric(operator.cell_matrices(group), shared=False) for group in groups]
        for members in shared:
            runs = split_evenly(members, size, max(GROUP_ENTRIES, 128 * size))
            groups += runs
            self._matrices += [Symmetric(operator.cell_matrices(members[:1]), shared=True)] * len(runs)
        self._places = [space.layout.of_cells[group] for group in groups]
        self._in_factors = operator.share(others[~weak[others]])

    def mult(self, x: Vec, y: Vec) -> None:
        """Collective."""
        with report.event("quick_operator"):
            local = self._operator.free.read(x)
            loads = self._operator.action(local, share=self._in_factors)
            sweep(self._matrices, self._places, local, loads)
            y.zeroEntries()
            self._operator.free.add(loads, y)
