"""How vertex patches are made of cells, and which patches are congruent.

A *star* is a cell with one of its vertices, and stands for the block of the cell's matrix on the faces at that
vertex. A patch's matrix is the sum of its stars' blocks, so the assembled matrix is never needed.
"""

import numpy as np

from parcm.basics.arrays import Bools, Floats, Ints, chunks, fingerprints, ranges, starts, unique_rows
from parcm.forms.operator import Operator
from parcm.runtime.parallel import Route


class Stars:
    """Those of the patches that this rank owns, patch by patch. Only construction is collective.

    A patch's DoFs are ordered by their first star, and the stars by their keys, so congruent patches agree in it.
    """

    def __init__(self, operator: Operator) -> None:
        self._operator, free = operator, operator.free
        mesh, element, vertices = free.space.mesh, free.space.element, free.space.mesh.entities[0]
        names = vertices.owner_places * mesh.comm.size + vertices.owners
        for part in free.glued[:1]:  # the copies of a vertex have one patch
            names[part.entities] = part.clusters
        patches, homes = np.divmod(names[vertices.of_cells], mesh.comm.size)  # (cell, vertex)
        self._faces = np.array(
            [[index for index, face in enumerate(element.face_dofs) if v in face] for v in range(mesh.dim + 1)]
        )
        cell, corner = np.nonzero(np.broadcast_to(~free.joined[:, None], homes.shape))
        keys = fingerprints(operator.close_keys[cell], corner)
        runs = free.cell_runs(slice(None))[cell[:, None], self._faces[corner], :2]
        route = Route(mesh.comm, homes[cell, corner])
        patch, self._keys, cells, corners = route.send(np.column_stack([patches[cell, corner], keys, cell, corner])).T
        order, own = np.lexsort((self._keys, patch)), route.sources == mesh.comm.rank
        patch, self._keys, self._corners, runs = (
            patch[order],
            self._keys[order],
            corners[order],
            route.send(runs)[order],
        )
        self._cells = np.where(own, cells, -1)[order]
        self.counts = np.bincount(patch, minlength=len(vertices))  # (patch,)
        self._send_blocks(cell, corner, keys, homes[cell, corner])

        # A run is the free DoFs of one entity. The ties, which no star holds, bring further ones.
        tied = self._tied_runs(patches, homes)
        listed = np.concatenate([np.column_stack([np.repeat(patch, runs.shape[1]), runs.reshape(-1, 2)]), tied])
        names = listed[:, 0] * (free.numbering.total + 1) + np.where(listed[:, 2] > 0, listed[:, 1] + 1, 0)
        _, first, member = np.unique(names, return_index=True, return_inverse=True)
        by_appearance = np.lexsort((first, listed[first, 0]))
        member_patch, self._member_starts, self._member_counts = listed[first[by_appearance]].T
        self.sizes = np.bincount(member_patch, self._member_counts, len(vertices)).astype(np.int64)  # (patch,)
        self._members = np.bincount(member_patch, minlength=len(vertices))
        offsets = np.empty(len(first), dtype=np.int64)
        offsets[by_appearance] = starts(self._member_counts) - starts(self.sizes)[member_patch]
        self._offsets = offsets[member[: runs.size // 2]].reshape(runs.shape[:2])  # (star, face) within the patch
        self.tied: Bools = np.bincount(tied[:, 0], minlength=len(vertices)) > 0
        self.keys = np.where(self.tied, np.arange(1, len(vertices) + 1), 0)  # (patch,), equal for congruent ones
        np.add.at(self.keys, patch, fingerprints(self._keys, self._offsets))

    def _send_blocks(self, cells: Ints, corners: Ints, keys: Ints, homes: Ints) -> None:
        """Of the stars whose patch is on another rank, one of each kind goes there."""
        comm = self._operator.free.space.mesh.comm
        away = np.flatnonzero(homes != comm.rank)
        away = away[np.unique(unique_rows(np.column_stack([homes[away], keys[away]]))[1], return_index=True)[1]]
        route = Route(comm, homes[away])
        self._received_keys = route.send(keys[away])
        self._received, self._received_kept = map(route.send, self._own_blocks(cells[away], corners[away]))
        self._by_key = np.argsort(self._received_keys)

    def _tied_runs(self, patches: Ints, homes: Ints) -> Ints:
        """The patch, first DoF and count (run, 3) of what the ties bring to this rank's patches."""
        free, links = self._operator.free, self._operator.links
        cells = np.flatnonzero(free.joined)
        cells = cells if links is None else np.union1d(cells, links.joins.cells)
        face, corner = self._faces.ravel(), np.repeat(np.arange(len(self._faces)), self._faces.shape[1])
        rows = np.dstack([homes[cells][:, corner], patches[cells][:, corner], free.cell_runs(cells)[:, face, :2]])
        rows = unique_rows(rows.reshape(-1, 4))[0]
        return Route(free.numbering.comm, rows[:, 0]).send(rows[:, 1:])

    def _own_blocks(self, cells: Ints, corners: Ints) -> tuple[Floats, Bools]:
        """The blocks (star, DoF, DoF) of local stars, and which of their DoFs (star, DoF) are free."""
        size = len(self._operator.free.space.element.star(0))
        blocks, kept = np.empty((len(cells), size, size)), np.empty((len(cells), size), dtype=bool)
        for corner in np.unique(corners).tolist():
            chosen = np.flatnonzero(corners == corner)
            for chunk in chunks(len(chosen), size**2):
                blocks[chosen[chunk]] = self._operator.cell_matrices(cells[chosen[chunk]], corner)
            kept[chosen] = self._operator.cell_numbers(cells[chosen], corner) >= 0
        return blocks, kept

    def numbers(self, patches: Ints) -> Ints:
        """The global numbers (patch, DoF), for patches of one size."""
        members = ranges(starts(self._members)[patches], self._members[patches])
        return ranges(self._member_starts[members], self._member_counts[members]).reshape(len(patches), -1)

    def matrices(self, patches: Ints) -> Floats:
        """(patch, DoF, DoF), without the ties, for patches of one size."""
        element, size = self._operator.free.space.element, int(self.sizes[patches[0]])
        stars = ranges(starts(self.counts)[patches], self.counts[patches])
        slots, local = np.repeat(np.arange(len(patches)), self.counts[patches]), self._cells[stars] >= 0
        blocks, kept = self._own_blocks(self._cells[stars[local]], self._corners[stars[local]])
        if not local.all():
            found = self._by_key[np.searchsorted(self._received_keys, self._keys[stars[~local]], sorter=self._by_key)]
            blocks, kept = (
                np.concatenate([blocks, self._received[found]]),
                np.vstack([kept, self._received_kept[found]]),
            )
            stars, slots = (np.concatenate([array[local], array[~local]]) for array in (stars, slots))
        widths = np.array([element.entity_dofs[len(face) - 1] for face in element.face_dofs if 0 in face])
        before = np.cumsum(kept, axis=1) - kept
        within = before - before[:, np.repeat(starts(widths), widths)]
        # Fixed DoFs go to a spare last row and column.
        places = np.where(kept, np.repeat(self._offsets[stars], widths, axis=1) + within, size)
        rows = (slots[:, None] * (size + 1) + places) * (size + 1)
        sums = np.bincount((rows[:, :, None] + places[:, None]).ravel(), blocks.ravel(), len(patches) * (size + 1) ** 2)
        return sums.astype(float, copy=False).reshape(len(patches), size + 1, size + 1)[:, :size, :size]
