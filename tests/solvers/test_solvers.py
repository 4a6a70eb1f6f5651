import meshes
import numpy as np
import pytest

import parcm
from parcm.mesh.box import box_cells
from parcm.mesh.counts import box_counts
from parcm.runtime.parallel import MPI, PETSc
from parcm.solvers.planning.choice import SolverOptions, pick
from parcm.solvers.planning.cost import Job, nonzeros
from parcm.solvers.planning.outline import Outline

pytestmark = pytest.mark.mpi


def iterations(mesh, smoothness=1, **options):
    problem = parcm.Polyharmonic(parcm.Space(mesh, smoothness), "1+x", solver="iterative", tolerance=1e-10, **options)
    problem.solve()
    return problem.statistics.iterations


@pytest.mark.parametrize(("smoothness", "most"), [(1, 16), (2, 28)])
def test_iterations_do_not_grow_with_the_mesh(smoothness, most):
    assert max(iterations(parcm.Mesh.box(2, side), smoothness) for side in (8, 32)) <= most


def test_iterations_do_not_depend_on_the_rank_count():
    together, alone = (iterations(meshes.random_mesh(3, 2, 0, comm=comm)) for comm in (None, MPI.COMM_SELF))
    assert abs(together - alone) <= 2


@pytest.mark.parametrize(("smoothness", "sides"), [(1, (16, 75)), (2, (16, 48))])
def test_levels_keep_the_iterations_flat(smoothness, sides):
    few, many = (iterations(parcm.Mesh.box(2, side), smoothness, coarse="multilevel") for side in sides)
    assert many <= 1.3 * few <= 26 * smoothness


def test_levels_take_as_many_iterations_on_any_rank_count():
    together, alone = (
        iterations(meshes.random_mesh(2, 40, 0, comm=c), coarse="multilevel") for c in (None, MPI.COMM_SELF)
    )
    assert abs(together - alone) <= 1


def test_small_levels_lie_on_few_ranks(comm):
    problem = parcm.Polyharmonic(parcm.Space(parcm.Mesh.box(2, 60)), 1, solver="iterative", coarse="multilevel")
    pc = problem.ksp.getPC().getPythonContext().each[0].coarse.ksp.getPC()
    matrices = [pc.getMGSmoother(level).getOperators()[0] for level in range(pc.getMGLevels())]
    assert [matrix.getSize()[0] for matrix in matrices] == [6 * side**2 for side in (8, 16, 31, 61)]
    assert [comm.allreduce(int(matrix.getLocalSize()[0] > 0)) for matrix in matrices] == [
        1,
        min(comm.size, 2),
        min(comm.size, 11),
        comm.size,
    ]


@pytest.mark.parametrize("coarse", ["direct", "multilevel"])
@pytest.mark.parametrize("case", ["step", "curved step", "graded", "hinge", "periodic"])
def test_awkward_plates_take_few_iterations(case, coarse):
    halves = meshes.halves(2, 16)[0]
    mesh, options = {
        "step": lambda: (halves, {"rigidity": {"thick": 1000, "*": 1}}),
        "curved step": lambda: (meshes.boss(12), {"rigidity": {"boss": 1000, "*": 1}}),
        "graded": lambda: (meshes.halves(2, 4)[0].refine(4, where="joint"), {}),
        "hinge": lambda: (halves, {"hinge": "joint"}),
        "periodic": lambda: (parcm.Mesh.box(2, 16), {"periodic": [("xmin", "xmax")]}),
    }[case]()
    assert iterations(mesh, coarse=coarse, **options) <= 45


def test_flat_cells_do_not_slow_the_iteration():
    """With a patch for every vertex, the flat box takes several hundred."""
    cells = box_cells(3, 2, range(48))
    points = np.empty((27, 3))
    points[cells.vertices] = cells.corners
    lower = cells.vertices[cells.corners[:, :, 2].max(axis=1) <= 0.5]
    flat = parcm.Mesh.from_arrays(points * [1, 1, 0.05], lower)
    assert iterations(flat, boundary="free", foundation=1) <= 60


def test_a_guess_saves_iterations_and_costs_no_accuracy():
    problems = [
        parcm.Polyharmonic(parcm.Space(mesh, 1, 7), exact="sin(3*x)*cos(2*y)", solver="iterative")
        for mesh in (meshes.random_mesh(2, 6, 1), meshes.random_mesh(2, 11, 2))
    ]
    cold, from_zero = problems[1].solve(), problems[1].statistics.iterations
    warm = problems[1].solve(guess=problems[0].solve())
    assert problems[1].statistics.iterations < 0.7 * from_zero
    assert np.abs(warm.scalar.coefficients - cold.scalar.coefficients).max(initial=0) < 1e-12


def test_petscs_own_multigrid_can_take_the_coarse_problem():
    options = PETSc.Options()
    options["coarse_pc_type"] = "gamg"
    try:
        assert all(iterations(parcm.Mesh.box(2, 16), coarse=kind) < 200 for kind in ("direct", "multilevel"))
    finally:
        del options["coarse_pc_type"]


@pytest.mark.parametrize("solver", ["auto", "direct", "iterative"])
def test_solvers_fall_back_without_mumps(monkeypatch, solver):
    monkeypatch.setenv("PARCM_WITHOUT", "mumps")
    problem = parcm.Polyharmonic(parcm.Space(meshes.random_mesh(2, 4, 0)), exact="x^3*y^2", solver=solver)
    assert problem.solve().errors("x^3*y^2")[0] < 1e-12


def test_the_iterative_solver_holds_no_matrix_unless_asked():
    space = parcm.Space(parcm.Mesh.box(2, 3))
    kinds = [
        parcm.Polyharmonic(space, 1, solver="iterative", assembled=a).ksp.getOperators()[1].getType()
        for a in (False, True)
    ]
    assert kinds[0] == "python" and kinds[1].endswith("aij")


@pytest.mark.parametrize(("dim", "smoothness", "degree"), [(2, 2, 10), (3, 1, 9), (4, 0, 2)])
def test_the_predicted_nonzeros_are_exact(dim, smoothness, degree):
    space = parcm.Space(parcm.Mesh.box(dim, 2), smoothness, degree)
    matrix = parcm.Polyharmonic(space, 1, "free", foundation=1, solver="direct").matrix
    assert matrix.getInfo()["nz_used"] == nonzeros(space.element.entity_dofs, space.mesh.counts)


def planned(dim, side, ranks=1, **options):
    return pick(parcm.Element(dim), Outline(box_counts(dim, side)), Job(ranks, ranks * 16e9), SolverOptions(**options))[
        0
    ]


def test_auto_factorises_small_plates_and_iterates_on_large_bodies():
    assert [planned(*size).kind for size in ((2, 16), (2, 256), (3, 16))] == ["direct", "iterative", "iterative"]
    assert planned(2, 64, solves=50).kind == "direct"


def test_auto_leaves_the_direct_coarse_solve_before_it_dominates():
    assert not planned(3, 8, 2).multilevel
    assert all(planned(3, side, ranks).multilevel for side, ranks in ((32, 64), (64, 512), (128, 4096)))
    assert not planned(3, 32, 64, coarse="direct").multilevel and planned(3, 8, coarse="multilevel").multilevel


def test_a_run_that_cannot_fit_is_refused_with_what_would(comm, monkeypatch):
    space = parcm.Space(parcm.Mesh.box(3, 8))
    monkeypatch.setenv("PARCM_MEMORY_GB", str(2 / comm.size))
    with pytest.raises(parcm.InputError, match="--solver iterative.* would fit"):
        parcm.Polyharmonic(space, 1, solver="direct").solve()
    monkeypatch.setenv("PARCM_MEMORY_GB", "0.18")
    with pytest.raises(parcm.InputError, match=r"cells \(--box [1-7]\) would fit here"):
        parcm.Polyharmonic(space, 1).solve()
