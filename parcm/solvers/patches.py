"""Exact solves on vertex patches: the free DoFs of all entities that contain one vertex."""

from typing import Any

import numpy as np

from parcm.basics.arrays import CHUNK_ENTRIES, Floats, Ints, chunks, ranges, starts, unique_rows
from parcm.forms.operator import Operator, submatrix
from parcm.runtime import report
from parcm.runtime.parallel import Gather, Route, agreed
from parcm.solvers.inverses import Inverses


class Patches:
    """The sum of the patch inverses. Each vertex's owner holds its patch. All calls are collective.

    Only the cells at a vertex add to its patch, each with the block of its matrix on the vertex's star, so
    the assembled matrix is never needed.
    """

    def __init__(self, operator: Operator, ties: Any) -> None:
        self._operator = operator
        mesh, numbering, joined = operator.free.space.mesh, operator.free.numbering, operator.free.joined
        vertices = mesh.entities[0]
        names = vertices.owner_places * mesh.comm.size + vertices.owners
        for part in operator.free.glued[:1]:  # the copies of a vertex have one patch
            names[part.entities] = part.clusters
        patches, homes = np.divmod(names[vertices.of_cells], mesh.comm.size)  # (cell, vertex)
        # A contribution is a plain cell and one of its vertices. Those for other ranks are computed and sent now.
        corner, cell = np.nonzero(((homes != mesh.comm.rank) & ~joined[:, None]).T)
        route = Route(mesh.comm, homes[cell, corner])
        self._received = route.send(self._blocks(cell, corner))
        foreign = route.send(patches[cell, corner]), route.send(self._numbers(cell, corner))
        self._corner, self._cell = np.nonzero(((homes == mesh.comm.rank) & ~joined[:, None]).T)
        patch = np.concatenate([patches[self._cell, self._corner], foreign[0]])
        numbers = np.concatenate([self._numbers(self._cell, self._corner), foreign[1]])

        free = numbers >= 0
        keys = (patch[:, None] * numbering.total + numbers)[free]
        tied_keys = self._tied_members(patches, homes) if ties is not None else keys[:0]
        members, places = np.unique(np.concatenate([keys, tied_keys]), return_inverse=True)
        places = places[: len(keys)]
        member_patches, member_numbers = np.divmod(members, max(numbering.total, 1))
        sizes = np.bincount(member_patches, minlength=len(vertices))
        self._places = np.full(numbers.shape, -1, dtype=np.int32)  # (contribution, DoF), within the patch
        self._places[free] = places - starts(sizes)[member_patches[places]]

        by_size = np.argsort(sizes, kind="stable")[np.count_nonzero(sizes == 0) :]
        self._gather = Gather(numbering.vector(), member_numbers[ranges(starts(sizes)[by_size], sizes[by_size])])
        self._inverses: list[Inverses] = []  # in the order of the gathered entries
        tied = np.bincount(tied_keys // max(numbering.total, 1), minlength=len(vertices)) > 0
        tied_numbers = np.unique(member_numbers[tied[member_patches]])
        local_ties = submatrix(ties, tied_numbers) if ties is not None else None
        counts, by_patch = np.bincount(patch, minlength=len(vertices)), np.argsort(patch, kind="stable")
        first = starts(counts)
        with agreed(mesh.comm):
            for size in np.unique(sizes[by_size]).tolist():
                alike = by_size[sizes[by_size] == size]
                for chunk in chunks(
                    len(alike), size**2 + counts[alike].max() * numbers.shape[1] ** 2, 3 * CHUNK_ENTRIES
                ):
                    chosen = alike[chunk]
                    contributions = by_patch[ranges(first[chosen], counts[chosen])]
                    matrices = self._matrices(contributions, counts[chosen], size)
                    for slot in np.flatnonzero(tied[chosen]):
                        start = np.searchsorted(member_patches, chosen[slot])
                        rows = np.searchsorted(tied_numbers, member_numbers[start : start + size])
                        matrices[slot] += local_ties[rows][:, rows].toarray()  # type: ignore[index]
                    self._inverses.append(Inverses(matrices))
                    report.progress(mesh.comm, "still inverting vertex patches")
        self._scales = np.concatenate([np.zeros(0), *(batch.scales.ravel() for batch in self._inverses)])
        del self._received, self._places

    def _tied_members(self, patches: Ints, homes: Ints) -> Ints:
        """The keys of the free DoFs that the ties bring to this rank's patches."""
        free = self._operator.free
        cells, local_faces = np.flatnonzero(free.joined), free.space.element.face_dofs
        if self._operator.links is not None:
            cells = np.union1d(cells, self._operator.links.joins.cells)
        face, corner = np.array([(index, vertex) for index, face in enumerate(local_faces) for vertex in face]).T
        rows = np.dstack([homes[cells][:, corner], patches[cells][:, corner], free.cell_runs(cells)[:, face, :2]])
        rows = unique_rows(rows.reshape(-1, 4))[0]
        patch, first, count = Route(free.numbering.comm, rows[:, 0]).send(rows[:, 1:]).T
        return ranges(patch * free.numbering.total + first, count)

    def _numbers(self, cells: Ints, corners: Ints) -> Ints:
        """(contribution, DoF), for ascending `corners`."""
        every_corner = range(self._operator.free.space.mesh.dim + 1)
        return np.concatenate([self._operator.cell_numbers(cells[corners == v], v) for v in every_corner])

    def _blocks(self, cells: Ints, corners: Ints) -> Floats:
        """(contribution, DoF, DoF)"""
        size = len(self._operator.free.space.element.star(0))
        blocks = np.empty((len(cells), size, size))
        for corner in np.unique(corners).tolist():
            chosen = np.flatnonzero(corners == corner)
            for chunk in chunks(len(chosen), size**2):
                blocks[chosen[chunk]] = self._operator.cell_matrices(cells[chosen[chunk]], corner)
        return blocks

    def _matrices(self, contributions: Ints, counts: Ints, size: int) -> Floats:
        """The matrices (patch, DoF, DoF) of patches with so many of the `contributions` each."""
        slots = np.repeat(np.arange(len(counts)), counts)
        local = contributions < len(self._cell)
        own, foreign = contributions[local], contributions[~local]
        blocks = self._blocks(self._cell[own], self._corner[own])
        if len(foreign):
            blocks = np.concatenate([blocks, self._received[foreign - len(self._cell)]])
        # Fixed DoFs go to a spare last row and column.
        places = self._places[np.concatenate([own, foreign])].astype(np.int64) % (size + 1)
        rows = (np.concatenate([slots[local], slots[~local]])[:, None] * (size + 1) + places) * (size + 1)
        sums = np.bincount((rows[:, :, None] + places[:, None]).ravel(), blocks.ravel(), len(counts) * (size + 1) ** 2)
        return sums.astype(float, copy=False).reshape(len(counts), size + 1, size + 1)[:, :size, :size]

    def add(self, residual: Any, result: Any) -> None:
        """Add the patch corrections for one PETSc Vec to another."""
        with report.event("patches"):
            values = self._gather.read(residual) * self._scales
            magnitude = np.abs(values).max(initial=0) or 1.0  # single precision has a narrow range
            values /= magnitude
            start = 0
            for inverses in self._inverses:
                part = values[start : start + inverses.count * inverses.size].reshape(inverses.count, inverses.size)
                inverses.apply(part)
                start += part.size
            self._gather.add(values * self._scales * magnitude, result)
