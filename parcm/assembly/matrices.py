"""Making and reading PETSc's sparse matrices. Everything here is collective."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from parcm.basics.arrays import Floats, Ints
from parcm.runtime import report
from parcm.runtime.parallel import Comm, Mat, PETSc, Route, reduce
from parcm.space.numbering import require_index_width

_CHUNKS_BETWEEN_FLUSHES = 8  # bounds the entries that wait to be sent to other ranks


def preallocated(comm: Comm, start: int, sizes: tuple[int, int], blocks: Ints, block_size: int = 1) -> Mat:
    """An AIJ matrix with room for exactly the couplings within cells.

    `blocks` (cell, block, 3) lists each cell's runs of rows: the first row, their count and their owner.
    """
    cell, block = np.nonzero(blocks[:, :, 1])
    _, chosen, run = np.unique(blocks[cell, block, 0], return_index=True, return_inverse=True)
    runs = blocks[cell[chosen], block[chosen]]
    incidence = sparse.csr_matrix((np.ones(len(cell), dtype=bool), (cell, run)), shape=(len(blocks), len(runs)))
    pairs = (incidence.T.tocsr() @ incidence).sorted_indices().tocoo()
    received = Route(comm, runs[pairs.row, 2]).send(np.column_stack([runs[pairs.row, :2], runs[pairs.col]]))
    couplings = (received[:, 0] - start) * sizes[1] + received[:, 2]
    received = received[np.unique(couplings, return_index=True)[1]]
    first, count, _, width, owner = received.T

    def row_lengths(widths: Ints) -> Ints:
        beginning = np.bincount(first - start, widths, sizes[0] + 1)
        ending = np.bincount(first - start + count, widths, sizes[0] + 1)
        return np.cumsum((beginning - ending)[:-1]).astype(PETSc.IntType)

    require_index_width(reduce(comm, int(count @ width), "max"), "matrix entries on one rank")
    matrix = PETSc.Mat().create(comm=comm)
    matrix.setSizes((sizes, sizes), bsize=block_size)
    matrix.setType(PETSc.Mat.Type.AIJ)
    diagonal = row_lengths(width * (owner == comm.rank))
    off_diagonal = row_lengths(width * (owner != comm.rank))
    matrix.setPreallocationNNZ((diagonal, off_diagonal) if sizes[0] else (0, 0))
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
    return matrix


def fill(comm: Comm, matrix: Mat, contributions: Iterator[tuple[Ints, Floats]]) -> None:
    """Add cell matrices (cell, row, row) at their rows (cell, row), skipping rows of -1."""
    unfinished = True
    while unfinished:
        done = 0
        for done, (rows, values) in enumerate(contributions, 1):
            rows = rows.astype(PETSc.IntType, order="C")
            matrix.setValuesRCV(rows, rows, np.ascontiguousarray(values).reshape(len(rows), -1), PETSc.InsertMode.ADD)
            if done == _CHUNKS_BETWEEN_FLUSHES:
                break
        unfinished = reduce(comm, done, "max") == _CHUNKS_BETWEEN_FLUSHES
        matrix.assemble(PETSc.Mat.AssemblyType.FLUSH if unfinished else PETSc.Mat.AssemblyType.FINAL)
        report.progress(comm, "still assembling")


def added_up(
    comm: Comm, sizes: tuple[tuple[int, int], tuple[int, int]], rows: Ints, columns: Ints, values: Floats
) -> Mat:
    """The AIJ matrix with local and global `sizes` that sums all ranks' entries. Collective."""
    (own_rows, _), (_, all_columns) = sizes
    ends = np.cumsum(comm.allgather(own_rows))
    route = Route(comm, np.searchsorted(ends, rows, side="right"))
    places = (route.send(rows) - ends[comm.rank] + own_rows, route.send(columns))
    local = sparse.csr_matrix((route.send(values), places), shape=(own_rows, all_columns))
    csr = (local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data)
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)


def submatrix(matrix: Mat, numbers: Ints) -> sparse.csr_matrix:
    """The rows and columns with ascending global `numbers`, as a scipy matrix on this rank. Collective."""
    chosen = PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
    (part,) = matrix.createSubMatrices([chosen], [chosen])
    pointers, columns, values = part.getValuesCSR()
    return sparse.csr_matrix((values, columns, pointers), shape=(len(numbers), len(numbers)))
