"""Block Jacobi, with a block for the free DoFs of each entity or cluster."""

import numpy as np
from scipy import sparse

from parcm.assembly.matrices import submatrix
from parcm.assembly.operator import Operator
from parcm.basics.arrays import Bools, Floats, Ints, by_class, unique_rows
from parcm.basics.programs import add_at
from parcm.element.lattice import Face
from parcm.runtime.parallel import Vec


class EntityBlocks:
    """The inverses of the matrix's diagonal blocks. Construction is collective."""

    def __init__(self, operator: Operator) -> None:
        free = operator.free
        numbering = operator.free.numbering
        space = free.space
        mesh = free.space.mesh
        batches: list[tuple[Ints, Floats]] = []  # rows (block, row) on this rank, or −1; and (block, row, row)
        for dim, blocks in enumerate(_plain_blocks(operator)):
            owned = mesh.entities[dim].owned
            rows = space.layout.split(numbering.numbers)[dim][owned]
            batches.append((np.where(rows < 0, -1, rows - numbering.start), blocks[owned]))
        for dim, part in enumerate(free.glued):
            first, count, home = unique_rows(free.runs[dim][part.entities])[0].T
            slots = np.arange(part.maps.shape[2])
            here = home == mesh.comm.rank
            rows = np.where(slots < count[here, None], first[here, None] + slots - numbering.start, -1)
            batches.append((rows, np.zeros((*rows.shape, len(slots)))))
        join_matrix = operator.join_matrix()
        own_rows = numbering.start + np.arange(numbering.owned)
        own_joins = None if join_matrix is None else submatrix(join_matrix, own_rows)
        self._batches = []
        for rows, blocks in batches:
            if not (rows >= 0).any():
                continue
            if own_joins is not None:
                _add_joins(blocks, rows, own_joins)
            self._batches.append((rows, _inverses(blocks, rows >= 0)))

    def apply(self, residual: Vec) -> Vec:
        """A new Vec, from another. Not collective, but for making it."""
        result = residual.duplicate()
        given = np.append(residual.array_r, 0.0)
        values = np.zeros(residual.getLocalSize() + 1)
        for rows, inverses in self._batches:
            values[rows] = (inverses @ given[rows, None])[:, :, 0]
        result.array_w[:] = values[:-1]
        return result


def _add_joins(blocks: Floats, rows: Ints, joins: sparse.csr_matrix) -> None:
    """Add to the `blocks` what the joins have in their `rows` (block, row)."""
    at_joins = (joins.getnnz(axis=1)[rows] * (rows >= 0)).any(axis=1)
    if at_joins.any():
        down, along = np.broadcast_arrays(rows[at_joins, :, None], rows[at_joins, None])
        blocks[at_joins] += np.asarray(joins[down.ravel(), along.ravel()]).reshape(down.shape)


def _plain_blocks(operator: Operator) -> list[Floats]:
    """For each dimension (entity, DoF, DoF): the sums over the cells that have no glued entity. Collective."""
    space = operator.free.space
    mesh = operator.free.space.mesh
    element = space.element
    bases = operator.free.bases

    def of_cells(cells: Ints) -> Floats:
        """(cell, entry): the blocks of all faces, end to end."""
        found: dict[Face, Floats] = {}
        for vertex in range(mesh.dim + 1):
            found |= bases.on(cells, vertex).diagonal_blocks(operator.form.matrices(cells, vertex), vertex)
        return np.hstack([found[face].reshape(len(cells), -1) for face in element.face_dofs])

    sums = [np.zeros((len(e), n, n)) for e, n in zip(mesh.entities, element.entity_dofs, strict=True)]
    plain = np.flatnonzero(~operator.free.joined)
    entries = 2 * len(element.star(0)) ** 2
    for cells, blocks in by_class(plain, operator.close_keys, of_cells, entries):
        first = 0
        for entities, total in zip(mesh.entities, sums, strict=True):
            places = entities.of_cells[cells, :, None] * total.shape[1] ** 2 + np.arange(total.shape[1] ** 2)
            add_at(total.reshape(-1), places, blocks[:, first : first + places[0].size])
            first += places[0].size
    return [entities.sum_over_ranks(own) for entities, own in zip(mesh.entities, sums, strict=True)]


def _inverses(blocks: Floats, kept: Bools) -> Floats:
    """Of the `kept` (block, row) rows and columns, with zeros in the others."""
    diagonals = np.abs(np.einsum("bii->bi", blocks))
    scales = kept / np.sqrt(np.where(kept & (diagonals > 0), diagonals, 1))
    scaled = blocks * scales[:, :, None] * scales[:, None]
    np.einsum("bii->bi", scaled)[:] = 1 + 1e-13  # against rounding, at high smoothness
    return np.linalg.inv(scaled) * scales[:, :, None] * scales[:, None]
