import meshes
import numpy as np
import pytest

import parcm

pytestmark = pytest.mark.mpi


def test_the_l_shape_converges_at_the_optimal_rate_on_balanced_cells(comm):
    problem, found = parcm.Polyharmonic(parcm.Space(meshes.l_shape())), []
    for accuracy in (1e-2, 1e-4):
        modes = problem.eigenmodes(1, accuracy=accuracy)
        found.append((modes.shapes[0].space.dofs, problem.estimate(modes.shapes[0])))
        assert found[-1][1] <= accuracy
    assert modes.eigenvalues[0] == pytest.approx(418.97529285, rel=1e-7)
    growth, gain = np.log(np.divide(*found))
    assert found[1][0] < 40_000 and gain / growth < -1.8
    cells = comm.allgather(len(modes.shapes[0].space.mesh.cells))
    assert max(cells) < 1.2 * np.mean(cells)


@pytest.mark.parametrize(("dim", "smoothness", "degree"), [(1, 1, 3), (2, 2, 9), (3, 0, 4)])
def test_a_peak_gets_its_accuracy(dim, smoothness, degree):
    exact = "exp(-60*(" + "+".join(f"(x{axis}-0.4)^2" for axis in range(dim)) + "))"
    problem = parcm.Polyharmonic(parcm.Space(meshes.random_mesh(dim, 2, 0), smoothness, degree), exact=exact)
    u = problem.solve(accuracy=1e-2)
    assert u.errors(exact)[-1] < 1e-2 * u.norms()[-1]


def test_curves_and_interfaces_outlast_refinement():
    problem = parcm.Polyharmonic(parcm.Space(meshes.boss()), 1, rigidity={"boss": 8, "*": 1}, poisson_ratio=0.3)
    u = problem.solve(accuracy=2e-4)
    assert u.space.dofs > problem.space.dofs
    assert u([0, 0]) == pytest.approx(6.394570299537e-3, rel=3e-6)


def test_periodic_sides_outlast_refinement():
    exact = "exp(6*cos(2*pi*(x-0.1)))*sin(2*y+1)"
    problem = parcm.Polyharmonic(parcm.Space(parcm.Mesh.box(2, 2)), exact=exact, periodic=[("xmin", "xmax")])
    u = problem.solve(accuracy=3e-3)
    assert u.errors(exact)[-1] < 3e-3 * u.norms()[-1]


def test_a_budget_is_kept_and_reported(warnings):
    u = parcm.Polyharmonic(parcm.Space(meshes.l_shape()), 1).solve(accuracy=1e-6, max_dofs=2000)
    assert 1000 < u.space.dofs <= 2000
    assert "was not reached" in warnings() and "budget of 2,000" in warnings()


def test_a_solution_of_infinite_energy_ends_the_loop(warnings):
    parcm.Polyharmonic(parcm.Space(parcm.Mesh.box(2, 2), 0, 2), point_loads=[((0.5, 0.5), 1)]).solve(accuracy=1e-3)
    assert "was not reached" in warnings() and "around (0.5, 0.5)" in warnings()


@pytest.mark.parametrize(
    ("goal", "words"),
    [
        ({"accuracy": 0}, "between 0 and 1"),
        ({"max_dofs": 100}, "Give one"),
        ({"accuracy": 0.1, "max_dofs": 9}, "first"),
    ],
)
def test_a_bad_goal_is_refused(goal, words):
    with pytest.raises(parcm.InputError, match=words):
        parcm.Polyharmonic(parcm.Space(parcm.Mesh.box(2, 2)), 1).solve(**goal)
