"""The basis of the C^m space on a distributed mesh, with all of its DoFs."""

from functools import cached_property

import numpy as np

from parcm.basics.arrays import Array, Floats, Ints, Selection, chunks, transposed
from parcm.basics.programs import add_at
from parcm.element.basis import Basis, basis_block, block_shapes, measure_dofs
from parcm.element.decomposition import Element
from parcm.element.lattice import Face, faces
from parcm.element.simplex import qr_normals
from parcm.expressions.fields import Field
from parcm.mesh.mesh import Mesh
from parcm.runtime import report
from parcm.runtime.memory import require_memory
from parcm.runtime.parallel import Vec, agreed
from parcm.space.interpolation import sample_layer
from parcm.space.numbering import Layout, Numbering, require_index_width
from parcm.space.piecewise import Piecewise


def require_room(mesh: Mesh, element: Element) -> None:
    """Refuse a space that PETSc could not number, or that would not fit the memory. Collective."""
    dofs = element.dimension(mesh.counts)
    require_index_width(dofs, "DoFs")
    require_memory(mesh.comm, 32 * element.size * mesh.counts[-1], f"a space of {dofs:,} DoFs")


class FullSpace:
    """One element on every cell, joined by frames and lengths that the cells share. Construction is collective."""

    def __init__(self, mesh: Mesh, element: Element) -> None:
        self.mesh = mesh
        self.element = element
        self.dofs = self.element.dimension(mesh.counts)
        require_room(mesh, element)
        with report.phase("space"):
            self.layout = Layout(mesh, self.element)
            sizes = mesh.volumes[:, None] ** (1 / mesh.dim)
            # The length h_f (entity,) that makes derivative DoFs free of units.
            self.lengths = [entities.over_cells(sizes, "max") for entities in mesh.entities]
            # Orthonormal (entity, normal, coordinate). QR chooses signs freely, so only the owner chooses.
            self.frames = [
                entities.from_owners(qr_normals(mesh.entity_corners(dim)))
                for dim, entities in enumerate(mesh.entities[:-1])
            ]
            self.frames.append(np.zeros((len(mesh.cells), 0, mesh.dim)))

    @cached_property
    def numbering(self) -> Numbering:
        """The global numbers of all DoFs. Collective when first used."""
        return Numbering(self.mesh, self.layout, np.ones(self.layout.size, dtype=bool))

    def entities_at(self, face: Face, cells: Selection = slice(None)) -> Ints:
        """The local entity (cell,) that is this face of each cell."""
        dim = len(face) - 1
        return self.mesh.entities[dim].of_cells[cells, faces(self.mesh.dim, dim).index(face)]

    def scaled_frames(self, dim: int, entities: Selection) -> Floats:
        """The directions (entity, normal, coordinate) of the DoFs' derivatives."""
        return self.frames[dim][entities] * self.lengths[dim][entities, None, None]

    def directions(self, face: Face, cells: Selection) -> Floats:
        """A face's `scaled_frames` dotted with each ∇λ (cell, normal, vertex)."""
        frames = self.scaled_frames(len(face) - 1, self.entities_at(face, cells))
        return frames @ transposed(self.mesh.gradients[cells])

    def basis(self, cells: slice) -> Basis:
        """The basis on a run of local cells. Not collective."""
        blocks = {}
        for face, shape in block_shapes(self.element).items():
            blocks[face] = np.empty((cells.stop - cells.start, *shape))
            for chunk in chunks(len(blocks[face]), 2 * shape[0] * shape[1]):
                run = slice(cells.start + chunk.start, cells.start + chunk.stop)
                blocks[face][chunk] = basis_block(self.element, face, self.directions(face, run))
        return Basis(self.element, blocks)

    def function(self, dofs: Floats) -> Piecewise:
        """The function with a local array of DoFs. Not collective."""
        result = np.empty(self.layout.of_cells.shape)
        for chunk in chunks(len(result), 8 * self.element.size):
            result[chunk] = self.basis(chunk).expand(dofs[self.layout.of_cells[chunk], None])[:, :, 0]
        return Piecewise(self.mesh, self.element, result)

    def load_vector(self, loads: Floats) -> Vec:
        """The Vec on all DoFs of `loads` (cell, α) on the Bernstein polynomials. Collective."""
        local = np.zeros(self.layout.size)
        vector = self.numbering.vector()
        for chunk in chunks(len(loads), 8 * self.element.size):
            add_at(local, self.layout.of_cells[chunk], self.basis(chunk).contract(loads[chunk, :, None])[:, :, 0])
        self.numbering.add(local, vector)
        return vector

    def dofs_from_coefficients(self, coefficients: Floats) -> Floats:
        """The local array of DoFs of a member of the space with `coefficients` (cell, α). Collective."""
        dofs = np.empty(self.layout.size)
        for chunk in chunks(len(coefficients), 8 * self.element.size):
            for face, rows in self.element.face_dofs.items():
                values = measure_dofs(self.element, face, self.directions(face, chunk), coefficients[chunk, :, None])
                dofs[self.layout.of_cells[chunk, rows]] = values[:, :, 0]
        return self.from_owners(dofs)

    def dofs_from_field(self, field: Field) -> Floats:
        """The local array of DoFs of a smooth function's interpolant. Collective."""
        dofs = np.zeros(self.layout.size)
        with report.phase("solve"), agreed(self.mesh.comm):
            for dim, block in enumerate(self.layout.split(dofs)):
                owned = np.flatnonzero(self.mesh.entities[dim].owned)
                corners = self.mesh.entity_corners(dim, owned)
                frames = self.scaled_frames(dim, owned)
                for layer in self.element.layers(dim):
                    values = sample_layer(self.element, layer, corners, frames, lambda point, _: field(point))
                    block[owned, layer.rows] = values.reshape(len(owned), layer.rows.stop - layer.rows.start)
        return self.from_owners(dofs)

    def from_owners(self, local: Array) -> Array:
        """A local array with every entry as its owner has it. Collective."""
        blocks = zip(self.mesh.entities, self.layout.split(local), strict=True)
        return np.concatenate([entities.from_owners(block).ravel() for entities, block in blocks])
