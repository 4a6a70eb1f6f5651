"""A form on the free DoFs, as PETSc matrices: one applied in factors, one assembled."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from parcm.basics.arrays import CHUNK_ENTRIES, Array, Floats, Ints, chunks, transposed
from parcm.forms.form import Form
from parcm.forms.links import Links
from parcm.forms.nitsche import symmetric_matrices
from parcm.runtime import report
from parcm.runtime.parallel import Comm, PETSc, Route, reduce
from parcm.space.free import FreeSpace
from parcm.space.numbering import require_index_width

_CHUNKS_BETWEEN_FLUSHES = 8  # bounds the entries that wait to be sent to other ranks


class Operator:
    """Methods are collective unless they say otherwise."""

    def __init__(self, free: FreeSpace, form: Form, links: Links | None = None) -> None:
        self.free, self.form, self.links = free, form, links

    def _action(self, local: Floats, with_data: bool) -> Callable[[slice], Floats]:
        """The form's loads (cell, α, 1) in a chunk, from a local array of constrained DoFs."""
        free, linked, loads = self.free, np.zeros(0, dtype=np.int64), np.zeros(0)
        if self.links is not None:
            linked = self.links.joins.cells
            loads = self.links.action(free.expand(local, linked))

        def action(cells: slice) -> Floats:
            result = self.form.apply(free.expand(local, cells), cells, with_data)
            if (inside := (cells.start <= linked) & (linked < cells.stop)).any():
                np.add.at(result, linked[inside] - cells.start, loads[inside])
            return result

        return action

    def mult(self, _: Any, x: Any, y: Any) -> None:
        """y = A x, as PETSc calls it."""
        with report.event("operator"):
            self.free.collect(self._action(self.free.read(x), False), y)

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

    def residual(self, loads: Floats, solution: Any = None, *, with_data: bool = True) -> Any:
        """The Vec of `loads` (cell, α), less the action of the boundary data and of the free DoFs in a Vec."""
        free, vector = self.free, self.free.numbering.vector()
        action = self._action(with_data * free.values + (0 if solution is None else free.read(solution)), with_data)
        free.collect(lambda cells: loads[cells, :, None] - action(cells), vector)
        return vector

    def cell_matrices(self, cells: Ints, vertex: int | None = None) -> Floats:
        """The matrices (cell, DoF, DoF) on element.star(vertex). Not collective."""
        matrices = self.form.matrices(cells, vertex)
        for chunk in chunks(len(cells), matrices.shape[1] ** 2, CHUNK_ENTRIES // 8):  # to stay in cache
            matrices[chunk] = self.free.basis.transform(matrices[chunk], cells[chunk], vertex)
        return matrices

    def cell_numbers(self, cells: Ints, vertex: int | None = None) -> Ints:
        """The global numbers (cell, DoF) that go with `cell_matrices`; -1 where fixed or glued. Not collective."""
        space = self.free.space
        return self.free.numbering.numbers[space.layout.of_cells[cells][:, space.element.star(vertex)]]

    def assembled(self) -> Any:
        """The matrix in PETSc's AIJ format, preallocated exactly."""
        return self._assemble(np.arange(len(self.free.joined)))

    def ties(self) -> Any:
        """The part of the matrix that comes from the cells with glued entities and from the links, if any."""
        return self._assemble(np.flatnonzero(self.free.joined)) if self.free.glued else None

    def _assemble(self, chosen: Ints) -> Any:
        free, numbering, size = self.free, self.free.numbering, self.free.space.element.size
        runs, pairs = free.cell_runs(chosen), self._linked_pairs()
        if pairs is not None:
            runs = np.concatenate([np.pad(runs, ((0, 0), (0, runs.shape[1]), (0, 0))), pairs[0]])
        matrix = preallocated(numbering.comm, numbering.start, numbering.sizes, runs)

        def contributions() -> Iterator[tuple[Ints, Floats]]:
            plain, joined = chosen[~free.joined[chosen]], chosen[free.joined[chosen]]
            for chunk in chunks(len(plain), size**2):
                yield self.cell_numbers(plain[chunk]), self.cell_matrices(plain[chunk])
            for chunk in chunks(len(joined), 2 * size**2):
                numbers, maps = free.dependence(joined[chunk])
                yield numbers, transposed(maps) @ self.cell_matrices(joined[chunk]) @ maps
            if pairs is not None:
                _, numbers, traces, fluxes = pairs
                for chunk in chunks(len(numbers), numbers.shape[1] ** 2):
                    yield numbers[chunk], symmetric_matrices(traces[chunk], fluxes[chunk])

        fill(numbering.comm, matrix, contributions())
        return matrix

    def _linked_pairs(self) -> list[Array] | None:
        """For both cells of each link: their runs, their free DoFs (pair, slot), and T and F (pair, row, slot)."""
        if self.links is None:
            return None
        free, joins = self.free, self.links.joins
        (numbers, maps), first = free.dependence(joins.cells), joins.first
        pairs = [np.hstack([own, joins.across(own)])[first] for own in (free.cell_runs(joins.cells), numbers)]
        for factor in (self.links.traces, self.links.fluxes):
            own = transposed(free.basis.contract(transposed(factor), joins.cells)) @ maps
            pairs.append(np.concatenate([own[first], -joins.across(own)[first]], axis=2))
        return pairs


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


def added_up(
    comm: Comm, sizes: tuple[tuple[int, int], tuple[int, int]], rows: Ints, columns: Ints, values: Floats
) -> Any:
    """The AIJ matrix with local and global `sizes` that sums all ranks' entries. Collective."""
    ends = np.cumsum(comm.allgather(sizes[0][0]))
    route = Route(comm, np.searchsorted(ends, rows, side="right"))
    places = (route.send(rows) - ends[comm.rank] + sizes[0][0], route.send(columns))
    local = sparse.csr_matrix((route.send(values), places), shape=(sizes[0][0], sizes[1][1]))
    csr = (local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data)
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)


def submatrix(matrix: Any, numbers: Ints) -> Any:
    """The rows and columns with ascending global `numbers`, as a scipy matrix on this rank. Collective."""
    chosen = PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
    (part,) = matrix.createSubMatrices([chosen], [chosen])
    return sparse.csr_matrix(part.getValuesCSR()[::-1], shape=(len(numbers),) * 2)
