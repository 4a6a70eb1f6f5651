"""How patches are made of cells, and which patches are congruent.

A *star* is a cell with its vertices in one patch, and stands for the block of the cell's matrix on the faces at
those vertices. A patch's matrix is the sum of its stars' blocks, so the assembled matrix is never needed.
"""

import numpy as np

from parcm.assembly.operator import Operator
from parcm.basics.arrays import (
    Bools,
    Floats,
    Ints,
    chunks,
    fingerprints,
    first_of_each_row,
    ranges,
    starts,
    unique_rows,
)
from parcm.basics.programs import add_at
from parcm.mesh.cells import face_bits
from parcm.runtime.parallel import Route
from parcm.solvers.patches.pairs import patch_names

_KEY, _CELL, _BITS = range(3)  # the columns of an array of stars; the bits are the star's vertices


class _Blocks:
    """The blocks of the stars at one vertex each, or with `whole` at several. Only construction is collective."""

    def __init__(self, operator: Operator, whole: bool, stars: Ints, homes: Ints) -> None:
        """Of the local `stars` (star, 3) whose `homes` are other ranks, one of each kind is sent there."""
        self._operator = operator
        self._whole = whole
        comm = operator.free.space.mesh.comm
        element = operator.free.space.element
        of_dofs = np.repeat(np.arange(len(element.face_dofs)), [r.stop - r.start for r in element.face_dofs.values()])
        self._faces = np.array([of_dofs[element.star(None if whole else v)] for v in range(element.dim + 1)])
        away = np.flatnonzero((homes != comm.rank) & self.takes(stars))
        away = away[first_of_each_row(np.column_stack([homes[away], stars[away, _KEY]]))]
        route = Route(comm, homes[away])
        self._keys = route.send(stars[away, _KEY])
        blocks, kept = self._own(stars[away])
        self._received = route.send(blocks)
        self._received_kept = route.send(kept)
        self._by_key = np.argsort(self._keys)

    def takes(self, stars: Ints) -> Bools:
        bits = stars[:, _BITS]
        several_vertices = (bits & (bits - 1)) > 0
        return several_vertices == self._whole

    def _own(self, stars: Ints) -> tuple[Floats, Bools]:
        """The blocks (star, DoF, DoF) of local stars, and which of their DoFs (star, DoF) are free."""
        size = self._faces.shape[1]
        blocks = np.empty((len(stars), size, size))
        kept = np.empty((len(stars), size), dtype=bool)
        for bits in np.unique(stars[:, _BITS]).tolist():
            chosen = np.flatnonzero(stars[:, _BITS] == bits)
            corner = None if self._whole else bits.bit_length() - 1
            for chunk in chunks(len(chosen), size**2):
                blocks[chosen[chunk]] = self._operator.cell_matrices(stars[chosen[chunk], _CELL], corner)
            kept[chosen] = self._operator.cell_numbers(stars[chosen, _CELL], corner) >= 0
        return blocks, kept

    def add(self, stars: Ints, offsets: Ints, slots: Ints, matrices: Floats) -> None:
        """Add the stars' blocks to the `matrices` at their `slots`, whose last row and column are spare.

        `offsets` (star, face) says where each face's free DoFs begin there, or is −1. Foreign stars have the cell −1.
        """
        local = stars[:, _CELL] >= 0
        size = matrices.shape[1]
        found = self._by_key[np.searchsorted(self._keys, stars[~local, _KEY], sorter=self._by_key)]
        own = (local, *self._own(stars[local]))
        foreign = (~local, self._received[found], self._received_kept[found])
        for chosen, blocks, kept in (own, foreign):
            faces = self._faces[np.log2(stars[chosen, _BITS]).astype(np.int64)]
            before = np.cumsum(kept, axis=1) - kept
            first = np.take_along_axis(offsets[chosen], faces, axis=1)
            within = before - before[:, np.searchsorted(self._faces[0], self._faces[0])]
            places = np.where(kept & (first >= 0), first + within, size - 1)
            rows = (slots[chosen, None] * size + places) * size
            add_at(matrices.reshape(-1), rows[:, :, None] + places[:, None], blocks)


class Stars:
    """Those of the patches that this rank owns, patch by patch. Only construction is collective.

    A patch lists its DoFs from cells down to vertices, which keeps its factor sparse. Within that they go by their
    first star, and the stars by their keys, so congruent patches agree in their order.
    """

    def __init__(self, operator: Operator) -> None:
        free = operator.free
        mesh = operator.free.space.mesh
        vertices = operator.free.space.mesh.entities[0]
        names = patch_names(free)[vertices.of_cells]
        faces = free.space.element.face_dofs
        bits = (names[:, :, None] == names[:, None]) @ (1 << np.arange(mesh.dim + 1))
        cell, corner = np.nonzero(bits >> np.arange(mesh.dim + 1) == 1)  # the last corner of each star
        patch, homes = np.divmod(names[cell, corner], mesh.comm.size)
        bits = bits[cell, corner]
        # A run is the free DoFs of one entity: the first, their count, and the entity's dimension.
        runs = free.cell_runs(slice(None)).astype(np.int32 if free.numbering.total < 2**31 else np.int64)[cell]
        in_star = (bits[:, None] & np.array([face_bits(face) for face in faces])) > 0
        runs[:, :, 1] *= in_star
        runs[:, :, 2] = [len(face) - 1 for face in faces]
        at_joins = _runs_at_joins(operator, cell, patch, homes, runs)

        stars = np.column_stack([fingerprints(operator.close_keys[cell], bits), cell, bits])
        plain = ~free.joined[cell]
        self._blocks = [_Blocks(operator, whole, stars[plain], homes[plain]) for whole in (False, True)]
        route = Route(mesh.comm, homes[plain])
        patch, stars, runs = (route.send(array[plain]) for array in (patch, stars, runs))
        stars[route.sources != mesh.comm.rank, _CELL] = -1
        order = np.lexsort((stars[:, _KEY], patch))
        patch = patch[order]
        self._stars = stars[order]
        runs = runs[order]
        self.counts = np.bincount(patch, minlength=len(vertices))  # (patch,)

        star, face = np.nonzero(runs[:, :, 1])
        owners = np.append(patch[star], at_joins[:, 0])
        listed = np.concatenate([runs[star, face], at_joins[:, 1:]])
        _, first, member = np.unique(
            owners * free.numbering.total + listed[:, 0], return_index=True, return_inverse=True
        )
        order = np.lexsort((first, -listed[first, 2], owners[first]))
        owners = owners[first[order]]
        self._firsts, self._lengths, _ = listed[first[order]].T
        self.sizes = np.bincount(owners, self._lengths, len(vertices)).astype(np.int64)  # (patch,)
        self._runs = np.bincount(owners, minlength=len(vertices))
        offsets = np.empty(len(first), dtype=np.int64)
        offsets[order] = starts(self._lengths) - starts(self.sizes)[owners]
        self._offsets = np.full(runs.shape[:2], -1, dtype=np.int32)
        self._offsets[star, face] = offsets[member[: len(star)]]
        self.at_joins: Bools = np.bincount(at_joins[:, 0], minlength=len(vertices)) > 0
        self.keys = np.where(self.at_joins, np.arange(1, len(vertices) + 1), 0)  # (patch,), equal for congruent ones
        np.add.at(self.keys, patch, fingerprints(self._stars[:, _KEY], self._offsets))

    def numbers(self, patches: Ints) -> Ints:
        """The global numbers (patch, DoF), for patches of one size."""
        runs = ranges(starts(self._runs)[patches], self._runs[patches])
        return ranges(self._firsts[runs], self._lengths[runs]).reshape(len(patches), -1)

    def matrices(self, patches: Ints) -> Floats:
        """(patch, DoF, DoF), without the joins. Smaller patches than the largest are filled up with zeros."""
        size = int(self.sizes[patches].max())
        stars = ranges(starts(self.counts)[patches], self.counts[patches])
        slots = np.repeat(np.arange(len(patches)), self.counts[patches])
        sums = np.zeros((len(patches), size + 1, size + 1))
        for blocks in self._blocks:
            chosen = blocks.takes(self._stars[stars])
            if chosen.any():
                blocks.add(self._stars[stars[chosen]], self._offsets[stars[chosen]], slots[chosen], sums)
        return sums[:, :size, :size]


def _runs_at_joins(operator: Operator, cells: Ints, patches: Ints, homes: Ints, runs: Ints) -> Ints:
    """The patch and the run (run, 4) of what the joins bring to this rank's patches, from all local stars."""
    at_joins = operator.free.joined.copy()
    if operator.links is not None:
        at_joins[operator.links.joins.cells] = True
    star, face = np.nonzero(runs[:, :, 1] * at_joins[cells, None])
    rows = unique_rows(np.column_stack([homes[star], patches[star], runs[star, face]]))[0]
    return Route(operator.free.numbering.comm, rows[:, 0]).send(rows[:, 1:])
