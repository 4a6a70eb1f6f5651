"""Choosing the vertices of a coarser level, in a distributed graph. Everything here is collective."""

from typing import Any

import numpy as np

from parcm.basics.arrays import Array, Bools, Floats, Ints, hashed
from parcm.runtime.parallel import Gather, PETSc, reduce


def pairs(graph: Any) -> tuple[Ints, Ints]:
    """The local row and the global column (entry,) of each entry of a PETSc Mat. Not collective."""
    pointers, columns, _ = graph.getValuesCSR()
    return np.repeat(np.arange(len(pointers) - 1), np.diff(pointers)), columns.astype(np.int64)


def read_rows(template: Any, numbers: Ints, values: Array) -> Floats:
    """The rows with these global `numbers` of `values` (row, column), which is shared out like a Vec."""
    gather, vector, columns = Gather(template, numbers), template.duplicate(), []
    for column in values.T:
        vector.array_w[:] = column
        columns.append(gather.read(vector))
    return np.column_stack(columns)


def independent_set(graph: Any, ages: Ints, dim: int) -> Bools:
    """The vertices (vertex,) that are kept when each in turn, by ascending `ages`, drops its neighbours.

    With the mesh's own numbers for ages, that undoes a uniform refinement and halves a box, on any rank count.
    """
    comm, (rows, columns) = graph.getComm().tompi4py(), pairs(graph)
    state, sums = graph.createVecs()
    others = read_rows(state, columns, ages[:, None])[:, 0].astype(np.int64)
    kept, undecided = np.zeros(len(ages), dtype=bool), np.ones(len(ages), dtype=bool)

    def reached(matrix: Any, sources: Bools) -> Bools:
        state.array_w[:] = sources
        matrix.mult(state, sums)
        return sums.array_r > 0

    # A front crosses a box in few rounds. Numbers that wind on for longer give way to a shuffle.
    rounds = int(dim * graph.getSize()[0] ** (1 / max(dim, 2))) + 20
    for shuffled in (False, True):
        before = hashed(others[:, None]) < hashed(ages[rows, None]) if shuffled else others < ages[rows]
        pointers = np.searchsorted(rows[before], np.arange(len(ages) + 1)).astype(PETSc.IntType)
        csr = (pointers, columns[before].astype(PETSc.IntType), np.ones(before.sum()))
        older = PETSc.Mat().createAIJ(graph.getSizes(), csr=csr, comm=comm)
        for _ in range(graph.getSize()[0] if shuffled else rounds):
            chosen = undecided & ~reached(older, undecided)
            kept |= chosen
            undecided &= ~(chosen | reached(older, chosen))
            if not reduce(comm, undecided.any(), "max"):
                return kept
        undecided &= ~reached(graph, kept)
    return kept
