"""The subspace that constraints and gluing leave free, in which systems are solved."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from parcm.basics.arrays import Floats, Ints, Selection, starts, transposed
from parcm.runtime.parallel import Gather, Vec
from parcm.space.bases import Bases
from parcm.space.congruence import EXACT, cell_keys
from parcm.space.constraints import Constraints
from parcm.space.full import FullSpace
from parcm.space.gluing import Glued
from parcm.space.numbering import Numbering


class FreeSpace:
    """Carries PETSc vectors of free DoFs to Bernstein coefficients, and loads back.

    The free DoFs of a plain entity are some of its own, once rotated. Those of a glued entity are combinations
    of its cluster's unknowns. Calls are collective unless they say otherwise.
    """

    def __init__(self, space: FullSpace, constraints: Constraints, glued: Sequence[Glued] = ()) -> None:
        self.space = space
        self.constraints = constraints
        self.glued = glued
        mesh, layout = space.mesh, space.layout
        kept = ~constraints.fixed
        self.values = constraints.values.copy()  # a local array
        self.joined = np.zeros(len(mesh.cells), dtype=bool)  # (cell,) whether it has a glued entity
        for dim, part in enumerate(glued):
            layout.split(kept)[dim][part.entities] = False
            layout.split(self.values)[dim][part.entities] = part.values
            self.joined |= np.isin(mesh.entities[dim].of_cells, part.entities).any(axis=1)
        spare = np.array([part.owned for part in glued], dtype=np.int64)
        self.numbering = numbering = Numbering(mesh, layout, kept, int(spare.sum()))
        # For each dimension (entity, 3): the first free DoF that an entity depends on, their count, their owner.
        self.runs = [
            np.column_stack([first, count, entities.owners])
            for first, count, entities in zip(
                numbering.entity_starts, numbering.entity_counts, mesh.entities, strict=True
            )
        ]
        if glued:
            first_spare = numbering.start + numbering.owned - spare.sum()
            self._number_clusters(np.array(mesh.comm.allgather(first_spare + starts(spare))))
        self.keys = cell_keys(space, constraints, EXACT)
        self.bases = Bases(space, self.keys, self.turn)

    def _number_clusters(self, firsts: Ints) -> None:
        """`firsts` (rank, dimension) is where the unknowns of each home begin."""
        layout = self.space.layout
        entries = []
        for dim, (part, places) in enumerate(zip(self.glued, layout.split(np.arange(layout.size)), strict=False)):
            homes = part.clusters % len(firsts)
            self.runs[dim][part.entities] = np.column_stack([firsts[homes, dim] + part.firsts, part.counts, homes])
            index, dof, unknown = np.nonzero(part.maps)
            entity = part.entities[index]
            entries.append((part.maps[index, dof, unknown], places[entity, dof], self.runs[dim][entity, 0] + unknown))
        weights, rows, numbers = (np.concatenate(column) for column in zip(*entries, strict=True))
        self.unknowns, columns = np.unique(numbers, return_inverse=True)
        self.from_unknowns = sparse.csr_matrix((weights, (rows, columns)), shape=(layout.size, len(self.unknowns)))
        self._gather = Gather(self.numbering.vector(), self.unknowns)

    def turn(self, dim: int, entities: Ints, values: Floats) -> None:
        """Overwrite the space's own DoFs (entity, any, DoF) with the constrained ones. Not collective."""
        turned = np.flatnonzero(self.constraints.rotated[dim][entities])
        for layer, rotation in zip(self.space.element.layers(dim), self.constraints.rotations[dim], strict=False):
            part = values[turned, :, layer.rows]
            by_point = part.reshape(len(part), part.shape[1] * len(layer.tangential), len(layer.normal))
            values[turned, :, layer.rows] = (by_point @ transposed(rotation[entities[turned]])).reshape(part.shape)

    def read(self, vector: Vec) -> Floats:
        """The local array of constrained DoFs of a Vec, without the boundary data."""
        local = self.numbering.read(vector)
        if self.glued:
            local += self.from_unknowns @ self._gather.read(vector)
        return local

    def add(self, local: Floats, vector: Vec) -> None:
        """The transpose of `read`: add every rank's local array to a Vec."""
        self.numbering.add(local, vector)
        if self.glued:
            self._gather.add(self.from_unknowns.T @ local, vector)

    def cell_runs(self, cells: Selection) -> Ints:
        """The `runs` (cell, face, 3) of all faces of some cells. Not collective."""
        by_dim = zip(self.runs, self.space.mesh.entities, strict=True)
        return np.concatenate([runs[entities.of_cells[cells]] for runs, entities in by_dim], axis=1)

    def dependence(self, cells: Ints) -> tuple[Ints, Floats]:
        """The free DoFs (cell, slot) that cells depend on, padded with −1, and the maps (cell, DoF, slot) from them.

        The number of slots is the same on all ranks. Not collective.
        """
        space = self.space
        glued_widths = [0] * (space.mesh.dim + 1)
        for dim, part in enumerate(self.glued):
            glued_widths[dim] = part.maps.shape[2]
        widths = [max(space.element.entity_dofs[len(f) - 1], glued_widths[len(f) - 1]) for f in space.element.face_dofs]
        numbers = np.full((len(cells), sum(widths)), -1)
        maps = np.zeros((len(cells), space.element.size, sum(widths)))
        for (face, rows), first in zip(space.element.face_dofs.items(), starts(np.array(widths)).tolist(), strict=True):
            dim = len(face) - 1
            entities = space.entities_at(face, cells)
            count = rows.stop - rows.start
            plain = self.numbering.numbers[space.layout.of_cells[cells, rows]]
            numbers[:, first : first + count] = plain
            maps[:, rows, first : first + count] = (plain >= 0)[:, None] * np.eye(count)
            if dim < len(self.glued):
                part = self.glued[dim]
                slots = np.arange(glued_widths[dim])
                chosen = np.flatnonzero(np.isin(entities, part.entities))
                start, size, _ = self.runs[dim][entities[chosen]].T
                columns = slice(first, first + len(slots))
                numbers[chosen, columns] = np.where(slots < size[:, None], start[:, None] + slots, -1)
                maps[chosen, rows, columns] = part.maps[np.searchsorted(part.entities, entities[chosen])]
        return numbers, maps

    def vector(self, local: Floats) -> Vec:
        """A new Vec, the sum of every rank's local array."""
        vector = self.numbering.vector()
        self.add(local, vector)
        return vector

    def coefficients(self, vector: Vec, *, with_data: bool = True) -> Floats:
        """The Bernstein coefficients (cell, α) of the function with the free DoFs in a Vec."""
        local = self.read(vector)
        if with_data:
            local += self.values
        return self.bases.expand(local, self.bases.all)

    def project(self, coefficients: Floats, *, with_data: bool = True) -> Vec:
        """The Vec of free DoFs that come nearest to those of the polynomials with `coefficients` (cell, α)."""
        space = self.space
        local = space.dofs_from_coefficients(coefficients)
        data = space.layout.split(self.values)
        for dim, block in enumerate(space.layout.split(local)):
            self.turn(dim, np.arange(len(block)), block[:, None])
            if with_data:
                block -= data[dim]
            block[~space.mesh.entities[dim].owned] = 0
        return self.vector(local)
