import meshes
import pytest

import parcm
from parcm.mesh.counts import box_counts
from parcm.runtime.parallel import MPI
from parcm.solvers.choice import SolverOptions, pick
from parcm.solvers.cost import Job, nonzeros

pytestmark = pytest.mark.mpi


def iterations(mesh, smoothness=1, **options):
    problem = parcm.Polyharmonic(parcm.Space(mesh, smoothness), "1+x", solver="iterative", tolerance=1e-10, **options)
    problem.solve()
    return problem.statistics.iterations


@pytest.mark.parametrize(("smoothness", "most"), [(1, 30), (2, 50)])
def test_iterations_do_not_grow_with_the_mesh(smoothness, most):
    assert max(iterations(parcm.Mesh.box(2, side), smoothness) for side in (8, 32)) <= most


def test_iterations_do_not_depend_on_the_rank_count():
    together, alone = (iterations(meshes.random_mesh(3, 2, 0, comm=comm)) for comm in (None, MPI.COMM_SELF))
    assert abs(together - alone) <= 2


def test_the_multilevel_coarse_solve_keeps_iterations_low():
    """Patches alone take over 600. GAMG's own defaults differ by release: 54 with PETSc 3.18, 76 with 3.26."""
    assert iterations(parcm.Mesh.box(2, 32), coarse="multilevel") <= 100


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


def test_auto_factorises_plates_and_iterates_on_large_solids():
    assert pick(parcm.Element(2), box_counts(2, 32), Job(1, 16e9), SolverOptions())[0] == "direct"
    assert pick(parcm.Element(3), box_counts(3, 16), Job(1, 16e9), SolverOptions())[0] == "iterative"


def test_a_run_that_cannot_fit_is_refused_with_what_would(comm, monkeypatch):
    space = parcm.Space(parcm.Mesh.box(3, 8))
    monkeypatch.setenv("PARCM_MEMORY_GB", str(2 / comm.size))
    with pytest.raises(parcm.InputError, match="--solver iterative.* would fit"):
        parcm.Polyharmonic(space, 1, solver="direct").solve()
    monkeypatch.setenv("PARCM_MEMORY_GB", "0.2")
    with pytest.raises(parcm.InputError, match=r"cells \(--box [2-7]\) would fit here"):
        parcm.Polyharmonic(space, 1).solve()
