import meshes
import numpy as np
import pytest

import parcm

pytestmark = pytest.mark.mpi
L_SHAPE_INTEGRAL, L_SHAPE_EIGENVALUE = 3.57857007e-3, 418.97529285


def assert_within_three(estimate, error):
    assert error / 3 < estimate < 3 * error


@pytest.mark.parametrize(("dim", "side", "smoothness"), [(1, 8, 1), (2, 6, 0), (2, 6, 1), (2, 3, 2), (3, 2, 1)])
def test_a_smooth_error_is_estimated(dim, side, smoothness):
    exact = "*".join(f"sin({4 + axis}*x{axis} + 1)" for axis in range(dim))
    problem = parcm.Polyharmonic(parcm.Space(meshes.random_mesh(dim, side, 0), smoothness), exact=exact)
    u = problem.solve()
    assert_within_three(problem.estimate(u), u.errors(exact)[-1] / u.norms()[-1])


@pytest.mark.parametrize("refinements", [0, 2])
def test_a_singular_solution_and_mode_are_estimated(refinements):
    problem = parcm.Polyharmonic(parcm.Space(meshes.l_shape().refine(refinements)), 1)
    u, modes = problem.solve(), problem.eigenmodes(1)
    assert_within_three(problem.estimate(u), np.sqrt(1 - u.integral() / L_SHAPE_INTEGRAL))
    assert_within_three(problem.estimate(modes.shapes[0]), np.sqrt(modes.eigenvalues[0] / L_SHAPE_EIGENVALUE - 1))


def test_a_point_load_is_estimated():
    odd = np.arange(1, 3000, 2)
    navier = 4 / np.pi**4 * (1 / (odd[:, None] ** 2 + odd**2) ** 2).sum()
    space = parcm.Space(meshes.random_mesh(2, 4, 1))
    problem = parcm.Polyharmonic(space, None, "simply-supported", point_loads=[((0.5, 0.5), 1)])
    u = problem.solve()
    assert_within_three(problem.estimate(u), np.sqrt(1 - u([0.5, 0.5]) / navier))


def test_a_curved_plate_is_estimated(comm, folder):
    disc = meshes.read_content(comm, folder / "disc.msh", meshes.round_mesh_text(*meshes.disc_arrays(3), 4))
    problem = parcm.Polyharmonic(parcm.Space(disc), None, "simply-supported", exact="sin(4*x+1)*cos(3*y)")
    u = problem.solve()
    assert_within_three(problem.estimate(u), u.errors("sin(4*x+1)*cos(3*y)")[-1] / u.norms()[-1])


def test_a_function_that_is_no_solution_has_its_distance_for_an_estimate():
    space = parcm.Space(parcm.Mesh.box(2, 2))
    problem = parcm.Polyharmonic(space, exact="x^3*y")
    assert problem.estimate(problem.solve()) < 1e-11
    assert problem.estimate(space.interpolate("1.25*x^3*y")) == pytest.approx(0.25)
