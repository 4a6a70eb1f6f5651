"""The coarse space of vertex polynomials.

Each vertex carries a Taylor polynomial. A fine DoF on the entity f takes the mean, over the vertices of f, of
that DoF applied to the vertex's polynomial; fixed DoFs take zero.
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from parcm.basics.arrays import Floats, Ints, chunks, transposed
from parcm.element.basis import layer_scale
from parcm.element.decomposition import Element
from parcm.element.lattice import factorial, lattice
from parcm.element.tensors import symmetric_power
from parcm.forms.operator import Operator, added_up, fill, preallocated
from parcm.runtime import report
from parcm.runtime.parallel import PETSc, offset, reduce
from parcm.solvers.direct import choose_cholesky, explaining_mumps, factorise, set_defaults
from parcm.space.free import FreeSpace


def coarse_degree(element: Element) -> int:
    """m+1, unless the vertex DoFs stop short of that and would leave the polynomials dependent."""
    return min(element.smoothness + 1, element.smoothness_vector[0])


def coarse_size(element: Element) -> int:
    """The coarse unknowns at each vertex."""
    return math.comb(coarse_degree(element) + element.dim, element.dim)


@cache
def _monomial_dofs(element: Element, dim: int) -> Floats:
    """The DoFs (DoF, monomial) of an entity applied to λ^a ξ^γ, with ξ the coordinates along its frame."""
    monomials = lattice(coarse_degree(element), element.dim + 1)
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


def _entity_blocks(free: FreeSpace, dim: int) -> Floats:
    """The prolongation (entity, entity vertex, monomial, DoF) on the local entities of one dimension."""
    space, mesh = free.space, free.space.mesh
    vertices = mesh.entity_vertices(dim)
    size, table = coarse_size(space.element), _monomial_dofs(space.element, dim)
    blocks = np.empty((len(vertices), (dim + 1) * size, len(table)))
    for chunk in chunks(len(vertices), (dim + 1) * size * (size + len(table))):
        corners = mesh.points[vertices[chunk]]
        # Row 0 is 1 = Σλ, and the others are (x − vertex)/h, as linear forms in (λ, ξ).
        forms = np.zeros((len(corners), dim + 1, mesh.dim + 1, mesh.dim + 1))
        forms[:, :, 0, : dim + 1] = 1
        forms[:, :, 1:, : dim + 1] = transposed(corners[:, None] - corners[:, :, None])
        forms[:, :, 1:, dim + 1 :] = transposed(space.scaled_frames(dim, chunk))[:, None]
        forms[:, :, 1:] /= space.lengths[0][vertices[chunk], None, None]
        powers = symmetric_power(forms, coarse_degree(space.element))
        blocks[chunk] = (powers.reshape(-1, size) @ table.T).reshape(blocks[chunk].shape) / (dim + 1)
    turned = np.flatnonzero(free.constraints.rotated[dim])
    blocks[turned] = free.rotate(dim, turned, blocks[turned])
    blocks *= ~space.layout.split(free.constraints.fixed)[dim][:, None]
    return blocks.reshape(len(vertices), dim + 1, size, len(table))


class Coarse:
    """The Galerkin correction P (Pᵀ A P)⁻¹ Pᵀ. Its KSP has the prefix coarse_. All calls are collective."""

    def __init__(self, operator: Operator, ties: Any, *, multilevel: bool) -> None:
        self._operator, self._free = operator, operator.free
        mesh, self._size = self._free.space.mesh, coarse_size(self._free.space.element)
        vertices = mesh.entities[0]
        self._sizes = (int(vertices.owned.sum()) * self._size, vertices.total * self._size)
        blocks = [_entity_blocks(self._free, dim) for dim in range(mesh.dim + 1)]
        self._prolongation = self._prolongation_matrix(blocks)

        runs = np.column_stack([vertices.numbers * self._size, np.full(len(vertices), self._size), vertices.owners])
        matrix = preallocated(
            mesh.comm, offset(mesh.comm, self._sizes[0]), self._sizes, runs[vertices.of_cells], self._size
        )
        fill(mesh.comm, matrix, self._cell_matrices(blocks))
        del blocks
        if ties is not None:
            matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            matrix.axpy(1.0, ties.PtAP(self._prolongation), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        # Fixed and glued DoFs can make a vertex's columns dependent. P annihilates those combinations, so any small
        # positive value will do for them.
        diagonal = matrix.getDiagonal()
        touched = self._free.constraints.rotated[0].copy()
        for part in self._free.glued[:1]:
            touched[part.entities] = True
        held = np.repeat(touched[vertices.owned], self._size)
        by_vertex = diagonal.array.reshape(-1, self._size)
        floor = np.repeat(by_vertex.max(axis=1), self._size)
        diagonal.array[:] = np.where(floor > 0, held * 1e-10 * (diagonal.array + 1e-6 * floor), 1.0)
        matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD)

        self.ksp = PETSc.KSP().create(mesh.comm)
        self.ksp.setOptionsPrefix("coarse_")
        self.ksp.setOperators(matrix)
        self.ksp.setType("preonly")
        if multilevel:
            self.ksp.getPC().setType("gamg")
            # Elliptic operators of high order need gentle coarsening and strong smoothing.
            set_defaults("coarse_pc_", gamg_aggressive_coarsening=0, mg_cycle_type="w")
            set_defaults("coarse_mg_levels_", ksp_max_it=6, pc_type="jacobi")
        else:
            choose_cholesky(mesh.comm, self.ksp.getPC())
        self.ksp.setFromOptions()
        matrix.setNearNullSpace(self._polynomials(matrix))
        factorise(self.ksp, matrix, mesh.dim)
        self._solution, self._load = matrix.createVecs()

    def _columns(self, vertices: Ints) -> Ints:
        """The coarse numbers (row, vertex·monomial) of local `vertices` (row, vertex)."""
        numbers = self._free.space.mesh.entities[0].numbers[vertices, None] * self._size + np.arange(self._size)
        return numbers.reshape(len(vertices), vertices.shape[1] * self._size)

    def _prolongation_matrix(self, blocks: list[Floats]) -> Any:
        space, numbering = self._free.space, self._free.numbering
        lengths, columns, values = [np.zeros(1, dtype=int)], [], []
        for dim, (block, numbers) in enumerate(zip(blocks, space.layout.split(numbering.numbers), strict=True)):
            entity, dof = np.nonzero((numbers >= 0) & space.mesh.entities[dim].owned[:, None])
            rows = block[entity, :, :, dof].reshape(len(entity), (dim + 1) * self._size)
            present = rows != 0
            lengths.append(present.sum(axis=1))
            columns.append(self._columns(space.mesh.entity_vertices(dim)).astype(PETSc.IntType)[entity][present])
            values.append(rows[present])
        lengths.append(np.zeros(numbering.owned + 1 - sum(map(len, lengths)), dtype=int))  # the clusters' rows
        csr = (
            np.cumsum(np.concatenate(lengths)).astype(PETSc.IntType),
            np.concatenate(columns),
            np.concatenate(values),
        )
        matrix = PETSc.Mat().createAIJ((numbering.sizes, self._sizes), csr=csr, comm=numbering.comm)
        if self._free.glued:
            matrix.axpy(1.0, self._glued_rows(blocks), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return matrix

    def _glued_rows(self, blocks: list[Floats]) -> Any:
        """Each side has polynomials of its own, and a cluster takes the nearest unknowns to what they give it."""
        free, mesh, entries = self._free, self._free.space.mesh, []
        for dim, part in enumerate(free.glued):
            owned = mesh.entities[dim].owned[part.entities]
            entities = part.entities[owned]
            shares = (blocks[dim][entities] @ part.maps[owned, None]).reshape(
                len(entities), (dim + 1) * self._size, part.maps.shape[2]
            )
            entity, column, unknown = np.nonzero(shares)
            columns = self._columns(mesh.entity_vertices(dim, entities))[entity, column]
            entries.append((free.runs[dim][entities[entity], 0] + unknown, columns, shares[entity, column, unknown]))
        sizes = (free.numbering.sizes, self._sizes)
        return added_up(mesh.comm, sizes, *(np.concatenate(column) for column in zip(*entries, strict=True)))

    def _cell_matrices(self, blocks: list[Floats]) -> Iterator[tuple[Ints, Floats]]:
        space, mesh = self._free.space, self._free.space.mesh
        width = (mesh.dim + 1) * self._size
        for cells in chunks(len(mesh.cells), 8 * space.element.size * width):
            dofs = np.zeros((cells.stop - cells.start, mesh.dim + 1, self._size, space.element.size))
            for face, rows in space.element.face_dofs.items():
                dofs[:, face, :, rows] = blocks[len(face) - 1][space.entities_at(face, cells)]
            coefficients = self._free.basis.expand(transposed(dofs.reshape(len(dofs), width, -1)), cells)
            matrices = transposed(coefficients) @ self._operator.form.apply(coefficients, cells)
            matrices[self._free.joined[cells]] = 0  # they are among the ties
            yield self._columns(mesh.entities[0].of_cells[cells]), (matrices + transposed(matrices)) / 2

    def _polynomials(self, matrix: Any) -> Any:
        """The global polynomials, which multigrid must keep on its coarser levels."""
        space, mesh = self._free.space, self._free.space.mesh
        owned = mesh.entities[0].owned
        forms = np.zeros((owned.sum(), mesh.dim + 1, mesh.dim + 1))
        forms[:, 0, 0] = 1
        forms[:, 1:, 0] = (mesh.points[owned] - mesh.bounds.mean(axis=0)) / mesh.extent
        forms[:, 1:, 1:] = space.lengths[0][owned, None, None] / mesh.extent * np.eye(mesh.dim)
        columns = transposed(symmetric_power(forms, coarse_degree(space.element))).reshape(-1, self._size)
        gram = reduce(mesh.comm, columns.T @ columns)
        vectors = []
        for column in np.linalg.solve(np.linalg.cholesky(gram), columns.T):
            vectors.append(matrix.createVecRight())
            vectors[-1].array_w[:] = column
        return PETSc.NullSpace().create(vectors=vectors, comm=mesh.comm)

    def apply(self, residual: Any, result: Any) -> None:
        """Set one PETSc Vec to the coarse correction for another."""
        with report.event("coarse"), explaining_mumps():
            self._prolongation.multTranspose(residual, self._load)
            self.ksp.solve(self._load, self._solution)
            self._prolongation.mult(self._solution, result)
