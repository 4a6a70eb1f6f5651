"""A form on the free DoFs, as PETSc matrices: one applied in factors, one assembled."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from parcm.basics.arrays import CHUNK_ENTRIES, Floats, Ints, chunks
from parcm.forms.form import Form
from parcm.runtime import report
from parcm.runtime.parallel import Comm, PETSc, Route, reduce
from parcm.space.free import FreeSpace
from parcm.space.numbering import require_index_width

_CHUNKS_BETWEEN_FLUSHES = 8  # bounds the entries that wait to be sent to other ranks


class Operator:
    """Methods are collective unless they say otherwise."""

    def __init__(self, free: FreeSpace, form: Form) -> None:
        self.free, self.form = free, form

    def mult(self, _: Any, x: Any, y: Any) -> None:
        """y = A x, as PETSc calls it."""
        with report.event("operator"):
            local = self.free.numbering.read(x)
            self.free.collect(lambda cells: self.form.apply(self.free.expand(local, cells), cells), y)

    def factored(self) -> Any:
        """A PETSc Mat that applies the form in factors."""
        numbering = self.free.numbering
        matrix = PETSc.Mat().createPython((numbering.sizes,) * 2, self, comm=numbering.comm)
        matrix.setUp()
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix

    def load_vector(self, loads: Floats) -> Any:
        """The Vec of `loads` (cell, α)."""
        vector = self.free.numbering.vector()
        self.free.collect(lambda cells: loads[cells, :, None], vector)
        return vector

    def residual(self, loads: Floats, solution: Any = None) -> Any:
        """The Vec of `loads` (cell, α), less the action of the boundary data and of the free DoFs in a Vec."""
        free, vector = self.free, self.free.numbering.vector()
        local = free.constraints.values + (0 if solution is None else free.numbering.read(solution))
        free.collect(lambda c: loads[c, :, None] - self.form.apply(free.expand(local, c), c, with_data=True), vector)
        return vector

    def cell_matrices(self, cells: Ints, vertex: int | None = None) -> Floats:
        """The matrices (cell, DoF, DoF) on element.star(vertex). Not collective."""
        matrices = self.form.matrices(cells, vertex)
        for chunk in chunks(len(cells), matrices.shape[1] ** 2, CHUNK_ENTRIES // 8):  # to stay in cache
            matrices[chunk] = self.free.basis.transform(matrices[chunk], cells[chunk], vertex)
        return matrices

    def cell_numbers(self, cells: Ints, vertex: int | None = None) -> Ints:
        """The global numbers (cell, DoF) that go with `cell_matrices`; -1 where fixed. Not collective."""
        space = self.free.space
        return self.free.numbering.numbers[space.layout.of_cells[cells][:, space.element.star(vertex)]]

    def assembled(self) -> Any:
        """The matrix in PETSc's AIJ format, preallocated exactly."""
        space, numbering = self.free.space, self.free.numbering
        entities = list(zip(space.mesh.entities, numbering.entity_starts, numbering.entity_counts, strict=True))
        blocks = [np.stack([first, count, e.owners], axis=1)[e.of_cells] for e, first, count in entities]
        matrix = preallocated(numbering.comm, numbering.start, numbering.sizes, np.concatenate(blocks, axis=1))

        def contributions() -> Iterator[tuple[Ints, Floats]]:
            for chunk in chunks(len(space.mesh.cells), space.element.size**2):
                cells = np.arange(chunk.start, chunk.stop)
                yield self.cell_numbers(cells), self.cell_matrices(cells)

        fill(numbering.comm, matrix, contributions())
        return matrix


def preallocated(comm: Comm, start: int, sizes: tuple[int, int], blocks: Ints, block_size: int = 1) -> Any:
    """An AIJ matrix with room for exactly the couplings within cells.

    `blocks` (cell, block, 3) lists each cell's runs of rows: the first row, their count and their owner.
    """
    cell, block = np.nonzero(blocks[:, :, 1])
    _, chosen, run = np.unique(blocks[cell, block, 0], return_index=True, return_inverse=True)
    runs = blocks[cell[chosen], block[chosen]]
    incidence = sparse.csr_matrix((np.ones(len(cell), dtype=bool), (cell, run)), shape=(len(blocks), len(runs)))
    pairs = (incidence.T.tocsr() @ incidence).sorted_indices().tocoo()
    received = Route(comm, runs[pairs.row, 2]).send(np.column_stack([runs[pairs.row, :2], runs[pairs.col]]))
    received = received[np.unique((received[:, 0] - start) * sizes[1] + received[:, 2], return_index=True)[1]]
    first, count, _, width, owner = received.T

    def row_lengths(widths: Ints) -> Ints:
        steps = np.bincount(first - start, widths, sizes[0] + 1) - np.bincount(
            first - start + count, widths, sizes[0] + 1
        )
        return np.cumsum(steps[:-1]).astype(PETSc.IntType)

    require_index_width(reduce(comm, int(count @ width), "max"), "matrix entries on one rank")
    matrix = PETSc.Mat().create(comm=comm)
    matrix.setSizes((sizes, sizes), bsize=block_size)
    matrix.setType(PETSc.Mat.Type.AIJ)
    lengths = [row_lengths(width * mask) for mask in (owner == comm.rank, owner != comm.rank)]
    matrix.setPreallocationNNZ(tuple(lengths) if sizes[0] else (0, 0))
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
    return matrix


def fill(comm: Comm, matrix: Any, contributions: Iterator[tuple[Ints, Floats]]) -> None:
    """Add symmetric cell matrices (cell, row, row) at their rows (cell, row), skipping rows of -1."""
    unfinished = True
    while unfinished:
        done = 0
        for done, (rows, values) in enumerate(contributions, 1):
            rows = rows.astype(PETSc.IntType, order="C")
            matrix.setValuesRCV(rows, rows, values.reshape(len(rows), -1), PETSc.InsertMode.ADD)
            if done == _CHUNKS_BETWEEN_FLUSHES:
                break
        unfinished = reduce(comm, done, "max") == _CHUNKS_BETWEEN_FLUSHES
        matrix.assemble(PETSc.Mat.AssemblyType.FLUSH if unfinished else PETSc.Mat.AssemblyType.FINAL)
        report.progress(comm, "still assembling")
