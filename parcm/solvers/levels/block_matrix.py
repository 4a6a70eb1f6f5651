"""Distributed sparse matrices of small square blocks. Calls are collective unless they say otherwise.

PETSc multiplies such matrices entry by entry, which takes many times longer than block by block.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from parcm.basics.arrays import CHUNK_ENTRIES, Array, Floats, Ints, add_rows, chunks, ranges, starts, transposed
from parcm.runtime.parallel import Comm, Mat, PETSc, Route, reduce
from parcm.space.numbering import require_index_width


@dataclass(frozen=True)
class Shares:
    """Consecutive numbers, of which each rank owns a run."""

    comm: Comm
    counts: Ints  # (rank,)

    @classmethod
    def of(cls, comm: Comm, own: int) -> "Shares":
        return cls(comm, np.array(comm.allgather(int(own))))

    @property
    def own(self) -> int:
        return int(self.counts[self.comm.rank])

    @property
    def start(self) -> int:
        return int(self.counts[: self.comm.rank].sum())

    @property
    def total(self) -> int:
        return int(self.counts.sum())

    def owners(self, numbers: Ints) -> Ints:
        """Not collective."""
        return np.searchsorted(np.cumsum(self.counts), numbers, side="right")

    def read(self, numbers: Ints, values: Array) -> Array:
        """The rows with these numbers, where each rank gives the `values` (row, ...) of its own."""
        distinct, inverse = np.unique(numbers, return_inverse=True)
        route = Route(self.comm, self.owners(distinct))
        return route.reply(values[route.send(distinct) - self.start])[inverse]


def _sums(places: Ints, count: int, blocks: Floats, chosen: Ints | None = None) -> Floats:
    """The sums (count, row, column) of the `chosen` blocks, by their `places`."""
    size = blocks.shape[1]
    if chosen is None:
        chosen = np.arange(len(blocks))
    summing = sparse.csr_matrix((np.ones(len(places)), (places, chosen)), shape=(count, len(blocks)))
    return (summing @ blocks.reshape(len(blocks), size**2)).reshape(count, size, size)


@dataclass(frozen=True)
class BlockMatrix:
    """This rank's blocks, by row and then by column."""

    down: Shares
    across: Shares
    rows: Ints  # (block,) among this rank's
    columns: Ints  # (block,) global
    blocks: Floats  # (block, row, column)

    @classmethod
    def summed(cls, down: Shares, across: Shares, rows: Ints, columns: Ints, blocks: Floats) -> "BlockMatrix":
        """The sum of all ranks' `blocks`, at global `rows` and `columns`."""
        homes = down.owners(rows)
        width = max(across.total, 1)
        here = np.flatnonzero(homes == down.comm.rank)
        away = np.flatnonzero(homes != down.comm.rank)
        route = Route(down.comm, homes[away])
        places = rows * width + columns
        distinct, inverse = np.unique(np.concatenate([places[here], route.send(places[away])]), return_inverse=True)
        sums = _sums(inverse[: len(here)], len(distinct), blocks, here)
        add_rows(sums, inverse[len(here) :], route.send(blocks[away]))
        return cls(down, across, distinct // width - down.start, distinct % width, sums)

    def plus(self, rows: Ints, columns: Ints, blocks: Floats) -> "BlockMatrix":
        """With further blocks in this rank's own `rows`."""
        rows = np.concatenate([self.rows, rows])
        columns = np.concatenate([self.columns, columns])
        blocks = np.concatenate([self.blocks, blocks])
        return self.summed(self.down, self.across, rows + self.down.start, columns, blocks)

    def transposed(self) -> "BlockMatrix":
        return self.summed(self.across, self.down, self.columns, self.rows + self.down.start, transposed(self.blocks))

    @property
    def on_diagonal(self) -> Ints:
        """The index (row,) of each row's block there. Not collective."""
        return np.flatnonzero(self.rows + self.down.start == self.columns)

    def scaled(self, left: Floats, right: Floats) -> "BlockMatrix":
        """Between block diagonal matrices, of which each rank gives its own blocks."""
        needed, inverse = np.unique(self.columns, return_inverse=True)
        right = self.across.read(needed, right)
        blocks = np.empty_like(self.blocks)
        for chunk in chunks(len(blocks), 4 * blocks.shape[1] ** 2, CHUNK_ENTRIES // 4):
            blocks[chunk] = left[self.rows[chunk]] @ self.blocks[chunk] @ right[inverse[chunk]]
        return replace(self, blocks=blocks)

    def __matmul__(self, other: "BlockMatrix") -> "BlockMatrix":
        comm = self.down.comm
        width = other.across.total
        lengths = np.bincount(other.rows, minlength=other.down.own)
        needed, inverse = np.unique(self.columns, return_inverse=True)
        asking = Route(comm, other.down.owners(needed))
        asked = asking.send(needed) - other.down.start
        counts = asking.reply(lengths[asked])
        sent = ranges(starts(lengths)[asked], lengths[asked])
        back = Route(comm, np.repeat(asking.sources, lengths[asked]))
        columns = back.send(other.columns[sent])
        blocks = back.send(other.blocks[sent])
        firsts = starts(counts)[inverse]
        counts = counts[inverse]
        pointers = np.searchsorted(self.rows, np.arange(self.down.own + 1))
        places = [self.rows[:0]]
        sums = [self.blocks[:0]]
        for rows in chunks(self.down.own, blocks.shape[1] ** 2 * (counts.sum() // max(self.down.own, 1) + 1)):
            own = np.arange(pointers[rows.start], pointers[rows.stop])
            left = np.repeat(own, counts[own])
            right = ranges(firsts[own], counts[own])
            distinct, where = np.unique(self.rows[left] * width + columns[right], return_inverse=True)
            places.append(distinct)
            sums.append(_sums(where, len(distinct), self.blocks.take(left, 0) @ blocks.take(right, 0)))
        found_rows, found_columns = np.divmod(np.concatenate(places), max(width, 1))
        return BlockMatrix(self.down, other.across, found_rows, found_columns, np.concatenate(sums))

    def in_petsc(self) -> Mat:
        """As an AIJ matrix."""
        comm = self.down.comm
        size = self.blocks.shape[1]
        require_index_width(reduce(comm, self.blocks.size, "max"), "matrix entries on one rank")
        pointers = np.searchsorted(self.rows, np.arange(self.down.own + 1))
        shape = (self.down.own * size, self.across.total * size)
        local = sparse.bsr_matrix((self.blocks, self.columns, pointers), shape=shape).tocsr()
        csr = (local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType, copy=False), local.data)
        sizes = [(shares.own * size, shares.total * size) for shares in (self.down, self.across)]
        return PETSc.Mat().createAIJ(sizes, bsize=size, csr=csr, comm=comm)

    def plus_petsc(self, matrix: Mat) -> "BlockMatrix":
        """With an AIJ matrix of the same layout added."""
        size = self.blocks.shape[1]
        shape = (self.down.own * size, self.across.total * size)
        other = sparse.csr_matrix(matrix.getValuesCSR()[::-1], shape=shape).tobsr((size, size))
        return self.plus(np.repeat(np.arange(self.down.own), np.diff(other.indptr)), other.indices, other.data)
