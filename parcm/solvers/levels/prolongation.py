"""The coarse space of vertex polynomials, within the free DoFs.

Each vertex carries a Taylor polynomial. A fine DoF on the entity f takes the mean, over the vertices of f, of
that DoF applied to the vertex's polynomial; fixed DoFs take zero.
"""

import math
from functools import cache

import numpy as np

from parcm.assembly.matrices import added_up
from parcm.basics.arrays import Floats, Ints, chunks, transposed
from parcm.element.basis import layer_scale
from parcm.element.decomposition import Element
from parcm.element.lattice import faces, factorial, lattice
from parcm.element.tensors import symmetric_power
from parcm.runtime.parallel import Mat, PETSc
from parcm.space.free import FreeSpace


@cache
def _monomial_dofs(element: Element, degree: int, dim: int) -> Floats:
    """The DoFs (DoF, monomial) of an entity applied to λ^a ξ^γ, with ξ the coordinates along its frame."""
    monomials = lattice(degree, element.dim + 1)
    along, across = monomials[:, : dim + 1], monomials[:, dim + 1 :]
    falling = np.vectorize(math.perm, otypes=[float])
    rows = [np.zeros((0, len(monomials)))]
    for layer in element.layers(dim):
        blossoms = falling(layer.tangential[:, None], along).prod(axis=2)
        blossoms /= np.maximum(falling(element.degree - layer.order, along.sum(axis=1)), 1)
        matches = (layer.normal[:, None] == across).all(axis=2)
        weights = matches * (factorial(layer.normal) * layer_scale(element, layer))[:, None]
        rows.append((blossoms[:, None] * weights).reshape(-1, len(monomials)))
    return np.concatenate(rows)


class Prolongation:
    """From polynomials of one degree. Only `matrix` is collective."""

    def __init__(self, free: FreeSpace, degree: int) -> None:
        self._free = free
        self._degree = degree
        mesh = free.space.mesh
        self.size = math.comb(degree + mesh.dim, mesh.dim)  # the coarse unknowns at each vertex
        self.sizes = (int(mesh.entities[0].owned.sum()) * self.size, mesh.entities[0].total * self.size)
        self._vertices = [mesh.entity_vertices(dim) for dim in range(mesh.dim + 1)]

    def _blocks(self, dim: int, entities: Ints) -> Floats:
        """(entity, entity vertex·monomial, DoF)"""
        space = self._free.space
        mesh = self._free.space.mesh
        vertices = self._vertices[dim][entities]
        table = _monomial_dofs(space.element, self._degree, dim)
        corners = mesh.points[vertices]
        # Row 0 is 1 = Σλ, and the others are (x − vertex)/h, as linear forms in (λ, ξ).
        forms = np.zeros((len(corners), dim + 1, mesh.dim + 1, mesh.dim + 1))
        forms[:, :, 0, : dim + 1] = 1
        forms[:, :, 1:, : dim + 1] = transposed(corners[:, None] - corners[:, :, None])
        forms[:, :, 1:, dim + 1 :] = transposed(space.scaled_frames(dim, entities))[:, None]
        forms[:, :, 1:] /= space.lengths[0][vertices, None, None]
        blocks = symmetric_power(forms, self._degree).reshape(-1, self.size) @ (table.T / (dim + 1))
        blocks = blocks.reshape(len(entities), (dim + 1) * self.size, len(table))
        self._free.turn(dim, entities, blocks)
        return blocks * ~space.layout.split(self._free.constraints.fixed)[dim][entities, None]

    def _columns(self, dim: int, entities: Ints) -> Ints:
        """The coarse numbers (entity, entity vertex·monomial)."""
        numbers = self._free.space.mesh.entities[0].numbers[self._vertices[dim][entities], None] * self.size
        return (numbers + np.arange(self.size)).reshape(len(entities), (dim + 1) * self.size)

    def on_cells(self, cells: Ints) -> Floats:
        """The DoFs (cell, vertex·monomial, DoF) of the coarse basis."""
        space = self._free.space
        dofs = np.zeros((len(cells), space.mesh.dim + 1, self.size, space.element.size))
        for dim, entities in enumerate(space.mesh.entities):
            if space.element.entity_dofs[dim]:
                distinct, inverse = np.unique(entities.of_cells[cells].ravel(), return_inverse=True)
                blocks = self._blocks(dim, distinct).reshape(len(distinct), dim + 1, self.size, -1)
                for face, chosen in zip(faces(space.mesh.dim, dim), inverse.reshape(len(cells), -1).T, strict=True):
                    dofs[:, face, :, space.element.face_dofs[face]] = blocks[chosen]
        return dofs.reshape(len(cells), -1, space.element.size)

    def matrix(self) -> Mat:
        """As a PETSc Mat."""
        space, numbering = self._free.space, self._free.numbering
        lengths = [np.zeros(1, dtype=int)]
        columns = [np.zeros(0, dtype=PETSc.IntType)]
        values = [np.zeros(0)]
        for dim, numbers in enumerate(space.layout.split(numbering.numbers)):
            owned = np.flatnonzero(space.mesh.entities[dim].owned & (numbers >= 0).any(axis=1))
            for chunk in chunks(len(owned), (dim + 1) * self.size * (self.size + numbers.shape[1])):
                entity, dof = np.nonzero(numbers[owned[chunk]] >= 0)
                rows = self._blocks(dim, owned[chunk])[entity, :, dof]
                present = rows != 0
                lengths.append(present.sum(axis=1))
                columns.append(self._columns(dim, owned[chunk]).astype(PETSc.IntType)[entity][present])
                values.append(rows[present])
        lengths.append(np.zeros(numbering.owned + 1 - sum(map(len, lengths)), dtype=int))  # the clusters' rows
        csr = (
            np.cumsum(np.concatenate(lengths)).astype(PETSc.IntType),
            np.concatenate(columns),
            np.concatenate(values),
        )
        del columns, values
        matrix = PETSc.Mat().createAIJ((numbering.sizes, self.sizes), csr=csr, comm=numbering.comm)
        if self._free.glued:
            matrix.axpy(1.0, self._glued_rows(), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return matrix

    def _glued_rows(self) -> Mat:
        """Each side has polynomials of its own, and a cluster takes the nearest unknowns to what they give it."""
        free = self._free
        mesh = self._free.space.mesh
        entries = []
        for dim, part in enumerate(free.glued):
            owned = mesh.entities[dim].owned[part.entities]
            entities = part.entities[owned]
            shares = self._blocks(dim, entities) @ part.maps[owned]
            entity, column, unknown = np.nonzero(shares)
            columns = self._columns(dim, entities)[entity, column]
            entries.append((free.runs[dim][entities[entity], 0] + unknown, columns, shares[entity, column, unknown]))
        sizes = (free.numbering.sizes, self.sizes)
        rows, columns, values = (np.concatenate(column) for column in zip(*entries, strict=True))
        return added_up(mesh.comm, sizes, rows, columns, values)
