"""The coarse problem: the operator on the vertex polynomials, solved by Cholesky or by multigrid."""

import numpy as np

from parcm.assembly.operator import Operator
from parcm.basics.arrays import Floats, Ints, by_class, transposed
from parcm.basics.programs import add_at
from parcm.element.lattice import faces
from parcm.runtime import report
from parcm.runtime.parallel import Mat, PETSc, Vec
from parcm.solvers.direct import choose_cholesky, explaining_mumps, factorise, with_defaults
from parcm.solvers.levels.block_matrix import BlockMatrix, Shares
from parcm.solvers.levels.coarsening import Level
from parcm.solvers.levels.multigrid import cycle_options, polynomials, use_multigrid
from parcm.solvers.levels.prolongation import Prolongation
from parcm.solvers.planning.plan import Plan

_PREFIX = "coarse_"
# Elliptic operators of high order need gentle coarsening and strong smoothing.
_FOR_GAMG: dict[str, object] = {
    "pc_gamg_aggressive_coarsening": 0,
    "pc_mg_cycle_type": "w",
    "mg_levels_ksp_max_it": 6,
    "mg_levels_pc_type": "jacobi",
}


class Coarse:
    """The Galerkin correction P (Pᵀ A P)⁻¹ Pᵀ. Its KSP has the prefix coarse_. All calls are collective."""

    def __init__(self, operator: Operator, join_matrix: Mat | None, plan: Plan) -> None:
        mesh = operator.free.space.mesh
        prolongation = Prolongation(operator.free, plan.coarse_degree)
        self.prolongation = prolongation.matrix()
        blocks = _galerkin(operator, prolongation)
        if join_matrix is not None:
            blocks = blocks.plus_petsc(join_matrix.PtAP(self.prolongation))
        _make_definite(operator, blocks)

        self.ksp = PETSc.KSP().create(mesh.comm)
        self.ksp.setOptionsPrefix(_PREFIX)
        self.ksp.setType("preonly")
        level = Level.of_vertices(operator.free.space, plan.coarse_degree)
        self._scaling = None
        named = PETSc.Options(_PREFIX).getString("pc_type", "")
        if plan.multilevel and named in ("", "mg"):
            matrix, self._scaling = use_multigrid(self.ksp.getPC(), blocks, level)
            defaults = cycle_options(_PREFIX)
        else:
            matrix = blocks.in_petsc()
            defaults = _FOR_GAMG if named == "gamg" else {}
            choose_cholesky(mesh.comm, self.ksp.getPC())
            if named:  # PETSc's own multigrids must keep these
                matrix.setNearNullSpace(polynomials(level))
        del blocks
        self.ksp.setOperators(matrix)
        with with_defaults(_PREFIX, defaults):
            self.ksp.setFromOptions()
            factorise(self.ksp, matrix, mesh.dim)
        self._solution, self._load = matrix.createVecs()

    def apply(self, residual: Vec, result: Vec) -> None:
        """Set one PETSc Vec to the coarse correction for another."""
        with report.event("coarse"), explaining_mumps():
            self.prolongation.multTranspose(residual, self._load)
            if self._scaling is not None:
                _multiply(transposed(self._scaling), self._load)
            self.ksp.solve(self._load, self._solution)
            if self._scaling is not None:
                _multiply(self._scaling, self._solution)
            self.prolongation.mult(self._solution, result)


def _multiply(blocks: Floats, vector: Vec) -> None:
    vector.array[:] = np.einsum("vij,vj->vi", blocks, vector.array_r.reshape(blocks.shape[:2])).ravel()


def _galerkin(operator: Operator, prolongation: Prolongation) -> BlockMatrix:
    """Pᵀ A P without the joins, from the form's factors. It has a block for each vertex, and two for each edge."""
    free = operator.free
    mesh = operator.free.space.mesh
    size = prolongation.size

    def cell_matrices(cells: Ints) -> Floats:
        return operator.restricted(prolongation.on_cells(cells), cells)

    vertices, edges = mesh.entities[:2]
    at_vertices = np.zeros((len(vertices), size, size))
    at_edges = np.zeros((len(edges), size, size))
    corners = np.arange(mesh.dim + 1)
    first, second = np.array(faces(mesh.dim, 1)).T
    entries = free.space.element.size * (mesh.dim + 1) * size
    for cells, matrices in by_class(np.flatnonzero(~free.joined), operator.close_keys, cell_matrices, entries):
        blocks = matrices.reshape(len(cells), mesh.dim + 1, size, mesh.dim + 1, size).swapaxes(2, 3)
        for total, entities, down, across in (
            (at_vertices, vertices, corners, corners),
            (at_edges, edges, first, second),
        ):
            places = entities.of_cells[cells, :, None] * size**2 + np.arange(size**2)
            add_at(total.reshape(-1), places, blocks[:, down, across])
        report.progress(mesh.comm, "still assembling the coarse problem")
    low, high = vertices.numbers[mesh.entity_vertices(1)].T
    rows = np.concatenate([vertices.numbers, low, high])
    columns = np.concatenate([vertices.numbers, high, low])
    blocks = np.concatenate([at_vertices, at_edges, transposed(at_edges)])
    del at_vertices, at_edges
    shares = Shares.of(mesh.comm, vertices.owned.sum())
    return BlockMatrix.summed(shares, shares, rows, columns, blocks)


def _make_definite(operator: Operator, matrix: BlockMatrix) -> None:
    """Fixed and glued DoFs can make a vertex's columns dependent.

    P annihilates those combinations, so any small positive value will do for them. Not collective.
    """
    free = operator.free
    blocks = matrix.blocks[matrix.on_diagonal]
    touched = free.constraints.rotated[0].copy()
    if free.glued:
        touched[free.glued[0].entities] = True
    held = touched[free.space.mesh.entities[0].owned, None]
    diagonals = np.einsum("vii->vi", blocks)
    floors = diagonals.max(axis=1, keepdims=True)
    diagonals += np.where(floors > 0, held * 1e-10 * (diagonals + 1e-6 * floors), 1.0)
    matrix.blocks[matrix.on_diagonal] = blocks
