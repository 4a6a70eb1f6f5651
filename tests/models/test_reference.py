"""Errors that an independent serial code gives, and invariance under ranks and numbering."""

import meshes
import numpy as np
import pytest

import parcm
from parcm.runtime.parallel import MPI

pytestmark = pytest.mark.mpi

WAVE = "sin(2*pi*x)*sin(2*pi*y)"


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize(
    ("dim", "smoothness", "degree", "side", "exact", "dofs", "errors"),
    [
        (1, 1, 3, 8, "sin(5*x)", (18, 14), [1.8302e-4, 5.0757e-3, 2.6321e-1]),
        (2, 1, 5, 16, f"({WAVE})**2", (2534, 2146), [2.8300e-6, 3.4632e-4, 5.2812e-2]),
        (2, 2, 9, 1, WAVE, (77, 5), [8.3026e-1, 4.6475, 3.6112e1, 3.6793e2]),
        (2, 2, 9, 8, WAVE, (1967, 1475), [3.6165e-10, 2.2745e-8, 1.8645e-6, 1.9486e-4]),
        (3, 1, 9, 2, "sin(5*x)*sin(5*y)*sin(5*z)", (2761, 1107), [3.1000e-4, 5.6921e-3, 1.3436e-1]),
        (4, 0, 3, 2, "sin(x+2*y)*cos(z-w)", (2401, 625), [7.4563e-4, 1.5316e-2]),
    ],
)
def test_errors_are_the_reference_values(solver, dim, smoothness, degree, side, exact, dofs, errors):
    problem = parcm.Polyharmonic(parcm.Space(parcm.Mesh.box(dim, side), smoothness, degree), exact=exact, solver=solver)
    assert problem.solve().errors(exact) == pytest.approx(errors, rel=1e-3)
    assert (problem.space.dofs, problem.statistics.free_dofs) == dofs


@pytest.mark.parametrize(("smoothness", "side", "bound"), [(2, 16, 1e-12), (2, 32, 1e-12), (3, 8, 2e-12)])
def test_round_off_stays_under_control(smoothness, side, bound):
    space = parcm.Space(parcm.Mesh.box(2, side), smoothness)
    assert parcm.Polyharmonic(space, exact=WAVE).solve().errors(WAVE)[0] < bound


@pytest.mark.parametrize("dim", [2, 3])
def test_the_answer_is_the_same_on_any_ranks_and_numbering(dim):
    def answer(seed, comm):
        points, cells = meshes.jittered(dim, 2, 0)
        mesh = parcm.Mesh.from_arrays(
            *meshes.renumbered(points, cells, meshes.side_tags(points, cells), seed), comm=comm
        )
        boundary = {"wall": "clamped", "tip": "simply-supported", "top": "sliding", "*": "free"}
        u = parcm.Polyharmonic(parcm.Space(mesh), "exp(x*y)", boundary, boundary_data="sin(x+2*y)").solve()
        return np.concatenate([u(points, order).ravel() / 10**order for order in range(3)])

    assert answer(1, None) == pytest.approx(answer(2, MPI.COMM_SELF), abs=1e-11)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_ranks_may_outnumber_the_cells_and_the_free_dofs(solver):
    beam = parcm.Mesh.box(1, 1)
    u = parcm.Polyharmonic(parcm.Space(beam, 1, 4), 24, solver=solver).solve()
    assert u(0.5) == pytest.approx(1 / 16)
    assert parcm.Polyharmonic(parcm.Space(beam), exact="x^3", solver=solver).solve()(0.5) == pytest.approx(1 / 8)


def test_users_reach_the_petsc_objects():
    problem = parcm.Polyharmonic(parcm.Space(meshes.random_mesh(2, 4, 0)), exact="x^4*y")
    load, matrix = problem.right_side, problem.matrix
    solution, image = matrix.createVecs()
    problem.ksp.solve(load, solution)
    matrix.mult(solution, image)
    assert (image - load).norm() < 1e-12 * load.norm()
    assert problem.function(solution)([0.5, 0.5]) == pytest.approx(1 / 32)
    counts = matrix.getInfo()
    assert counts["nz_allocated"] == counts["nz_used"] and counts["mallocs"] == 0
