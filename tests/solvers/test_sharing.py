"""Sharing, the compiled kernel and the block products, each against a way that uses none of them."""

import shutil

import meshes
import numpy as np
import pytest

import parcm
from parcm.assembly.matrices import submatrix
from parcm.basics.programs import compiled_kernel
from parcm.models.plate.form import Plate
from parcm.models.plate.material import Material
from parcm.problem.posed import Posed, Statement
from parcm.problem.product import Product
from parcm.problem.residual import Residual
from parcm.solvers.levels.block_matrix import BlockMatrix, Shares
from parcm.solvers.patches.pairs import patch_names
from parcm.solvers.patches.smoother import Patches
from parcm.solvers.patches.stars import Stars
from parcm.solvers.planning.choice import SolverOptions
from parcm.solvers.quick import QuickOperator

pytestmark = pytest.mark.mpi


def operator_of(mesh, smoothness=1, degree=None, boundary="clamped", **material):
    statement = Statement(Plate(Material(**material)), [boundary])
    posed = Posed(mesh, parcm.Element(mesh.dim, smoothness, degree), statement, SolverOptions())
    return Residual(posed, posed.given).operators[0]


def matrix_of(operator):
    product = Product([operator.free])
    matrix = product.matrix([operator])
    product.fill(matrix, [operator], [])
    return matrix


def noise(operator):
    vector = operator.free.numbering.vector()
    vector.array_w[:] = np.random.default_rng(vector.getComm().rank).standard_normal(vector.getLocalSize())
    return vector


def whole(comm, vector):
    return np.concatenate(comm.allgather(vector.array_r.copy()))


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_the_kernel_is_built_and_can_be_shunned(monkeypatch):
    assert compiled_kernel() is not None
    monkeypatch.setenv("PARCM_WITHOUT", "kernel")
    assert compiled_kernel() is None


@pytest.mark.parametrize("without", ["", "kernel"])
@pytest.mark.parametrize(
    ("dim", "side", "smoothness", "degree"), [(1, 9, 3, 8), (2, 5, 0, 1), (2, 4, 2, 10), (3, 2, 1, 9), (4, 1, 0, 3)]
)
def test_the_factors_act_as_the_cell_matrices(monkeypatch, without, dim, side, smoothness, degree):
    monkeypatch.setenv("PARCM_WITHOUT", without)
    for mesh in (parcm.Mesh.box(dim, side), meshes.random_mesh(dim, side, 3)):
        operator = operator_of(mesh, smoothness, degree, boundary="simply-supported", foundation=50)
        x, found, wanted = (noise(operator) for _ in range(3))
        operator.mult(None, x, found)
        matrix_of(operator).mult(x, wanted)
        assert (found - wanted).norm() < 1e-12 * wanted.norm()


def test_a_box_has_as_few_kinds_of_cell_and_patch_at_any_size():
    def kinds(side):
        operator = operator_of(parcm.Mesh.box(2, side))
        keys = operator.free.space.mesh.comm.allreduce([*operator.close_keys]), [*Stars(operator).keys]
        return len(set(keys[0])), len(set(operator.free.space.mesh.comm.allreduce(keys[1])) - {0})

    assert kinds(8) == kinds(27) and max(kinds(8)) <= 30


def test_cells_that_differ_a_little_are_not_taken_for_the_same(comm):
    """A mesh that is nearly regular must still reproduce a polynomial to round-off."""
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 17)] * 2, indexing="ij"), axis=-1)
    grid[1:-1, 1:-1] += 1e-11 * np.random.default_rng(0).standard_normal((15, 15, 2))
    corners = np.arange(17 * 17).reshape(17, 17)[:-1, :-1].ravel()[:, None]
    mesh = parcm.Mesh.from_arrays(grid.reshape(-1, 2), np.vstack([corners + [0, 1, 18], corners + [0, 17, 18]]))
    problem = parcm.Polyharmonic(parcm.Space(mesh), exact="1 + x + x^2*y^3", solver="iterative")
    assert problem.solve().errors("1 + x + x^2*y^3")[2] < 1e-10


@pytest.mark.parametrize("case", ["box", "random", "curved", "step"])
def test_patches_and_the_quick_operator_match_the_assembled_matrix(comm, case):
    operator = {
        "box": lambda: operator_of(parcm.Mesh.box(2, 12), 1, 13),
        "random": lambda: operator_of(meshes.random_mesh(3, 2, 5)),
        "curved": lambda: operator_of(meshes.boss(4), 1, 9),
        "step": lambda: operator_of(meshes.halves(2, 6)[0], rigidity={"thick": 9, "*": 1}),
    }[case]()
    free, assembled = operator.free, matrix_of(operator)
    matrix, (x, found, product) = (
        submatrix(assembled, np.arange(free.numbering.total)),
        (noise(operator) for _ in range(3)),
    )
    QuickOperator(operator).mult(x, found)
    assert np.allclose(whole(comm, found), matrix @ whole(comm, x), rtol=0, atol=1e-8 * found.norm())

    names, members = patch_names(free), {}
    for dim, runs in enumerate(free.runs):
        own = list(zip(names[free.space.mesh.entity_vertices(dim)].tolist(), runs.tolist(), strict=True))
        for patches, (first, count, _) in comm.allreduce(own):
            for patch in patches:
                members.setdefault(patch, set()).update(range(first, first + count))
    assembled.mult(x, product)
    load, wanted = whole(comm, product), np.zeros(matrix.shape[0])
    for rows in (sorted(rows) for rows in members.values() if rows):
        wanted[rows] += np.linalg.solve(matrix[rows][:, rows].toarray(), load[rows])
    Patches(operator, operator.join_matrix()).apply(product, found)
    error = whole(comm, found) - wanted
    assert error @ matrix @ error < 1e-4 * wanted @ matrix @ wanted  # they are held in single precision


def test_block_products_match_scipys(comm):
    random, counts = np.random.default_rng(1), np.array([0, 7, 4, 5])[(np.arange(comm.size) + 3) % 4]
    wide, narrow = Shares(comm, counts), Shares(comm, counts[::-1] // 2)

    def made(down, across):
        rows, columns, blocks = (
            random.integers(down.total, size=30),
            random.integers(across.total, size=30),
            random.random((30, 2, 2)),
        )
        dense = np.zeros((down.total, 2, across.total, 2))
        np.add.at(dense, (rows, slice(None), columns), blocks)
        own = slice(comm.rank, None, comm.size)
        return BlockMatrix.summed(down, across, rows[own], columns[own], blocks[own]), dense.reshape(2 * down.total, -1)

    (a, dense_a), (p, dense_p) = made(wide, wide), made(wide, narrow)
    product = submatrix((p.transposed() @ (a @ p)).in_petsc(), np.arange(2 * narrow.total))
    assert np.allclose(product.toarray(), dense_p.T @ dense_a @ dense_p, rtol=1e-13)
