"""Global numbers for DoFs: each rank's own are one contiguous slice, its rows in PETSc."""

from collections.abc import Sequence

import numpy as np

from parcm.basics.arrays import Array, Bools, Floats, Ints, starts
from parcm.element.decomposition import Element
from parcm.errors import InputError
from parcm.mesh.mesh import Mesh
from parcm.runtime.parallel import Gather, PETSc, Vec, offset, reduce


def require_index_width(count: float, what: str) -> None:
    """Refuse more DoFs or non-zeros than PETSc's integers can count."""
    if count > np.iinfo(PETSc.IntType).max:
        raise InputError(
            f"{count:,.0f} {what} are too many for this PETSc's {np.iinfo(PETSc.IntType).bits}-bit indices. "
            "Use a PETSc configured --with-64-bit-indices, or a smaller problem."
        )


class Layout:
    """A local array holds the DoFs of all this rank's entities, owned or not: vertices, then edges, …"""

    def __init__(self, mesh: Mesh, element: Element) -> None:
        self._shapes = [(len(e), dofs) for e, dofs in zip(mesh.entities, element.entity_dofs, strict=True)]
        self.size = sum(count * dofs for count, dofs in self._shapes)
        places = self.split(np.arange(self.size))
        by_dim = [
            block[entities.of_cells].reshape(len(mesh.cells), entities.of_cells.shape[1] * block.shape[1])
            for block, entities in zip(places, mesh.entities, strict=True)
        ]
        self.of_cells = np.concatenate(by_dim, axis=1)  # (cell, DoF)

    def split(self, local: Array) -> list[Array]:
        """Views (entity, DoF) of a local array, one for each dimension."""
        ends = np.cumsum([count * dofs for count, dofs in self._shapes])
        return [part.reshape(shape) for part, shape in zip(np.split(local, ends[:-1]), self._shapes, strict=True)]


class Numbering:
    """Numbers the `kept` entries of a local array, and after each rank's own, its `spare` ones.

    Construction and methods are collective.
    """

    def __init__(self, mesh: Mesh, layout: Layout, kept: Bools, spare: int = 0) -> None:
        self.comm = mesh.comm
        masks = layout.split(kept)
        self.entity_counts: list[Ints] = [mask.sum(axis=1) for mask in masks]
        owned = [count * e.owned for count, e in zip(self.entity_counts, mesh.entities, strict=True)]
        self.owned = int(sum(count.sum() for count in owned)) + spare
        self.total = int(reduce(mesh.comm, self.owned))
        require_index_width(self.total, "DoFs")
        self.start = first = offset(mesh.comm, self.owned)
        self.entity_starts: list[Ints] = []
        self.numbers = np.empty(layout.size, dtype=np.int64)  # -1 where not kept
        for entities, count, mask, numbers in zip(mesh.entities, owned, masks, layout.split(self.numbers), strict=True):
            self.entity_starts.append(entities.from_owners(first + starts(count)))
            numbers[:] = np.where(mask, self.entity_starts[-1][:, None] + np.cumsum(mask, axis=1) - 1, -1)
            first += int(count.sum())
        self._kept = np.flatnonzero(kept)
        self._gather = Gather(self.vector(), self.numbers[self._kept])

    @property
    def sizes(self) -> tuple[int, int]:
        """The local and global size, as PETSc takes them."""
        return self.owned, self.total

    def vector(self) -> Vec:
        """A new PETSc Vec of zeros."""
        vector = PETSc.Vec().create(comm=self.comm)
        vector.setSizes(self.sizes)
        vector.setType(PETSc.Vec.Type.STANDARD)
        vector.zeroEntries()
        return vector

    def read(self, vector: Vec) -> Floats:
        """The local array of a Vec, with zeros where nothing is kept."""
        local = np.zeros(len(self.numbers))
        local[self._kept] = self._gather.read(vector)
        return local

    def add(self, local: Floats, vector: Vec) -> None:
        """Add every rank's local array to a Vec."""
        self._gather.add(local[self._kept], vector)

    def holding(self, local: Floats) -> Vec:
        """A new Vec with the owned entries of a local array."""
        vector = self.vector()
        rows = self.numbers - self.start
        owned = (rows >= 0) & (rows < self.owned)
        vector.array_w[rows[owned]] = local[owned]
        return vector


def stacked(vectors: Sequence[Vec], vector: Vec | None = None) -> Vec:
    """A `vector`, by default new, whose rows on each rank are those of each of the `vectors` in turn. Collective."""
    if vector is None:
        vector = PETSc.Vec().create(comm=vectors[0].getComm())
        vector.setSizes(np.sum([part.getSizes() for part in vectors], axis=0).tolist())
        vector.setType(PETSc.Vec.Type.STANDARD)
    vector.array_w[:] = np.concatenate([part.array_r for part in vectors])
    return vector


def unstacked(vector: Vec, numberings: Sequence[Numbering]) -> list[Vec]:
    """The inverse of `stacked`. Collective."""
    parts = [numbering.vector() for numbering in numberings]
    ends = np.cumsum([numbering.owned for numbering in numberings])
    for part, rows in zip(parts, np.split(vector.array_r, ends), strict=False):
        part.array_w[:] = rows
    return parts
