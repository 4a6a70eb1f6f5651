import meshes
import numpy as np
import pytest
from ufl import SpatialCoordinate, dot, ds, dx, grad, inner

import parcm

pytestmark = pytest.mark.mpi
MESHES = {"flat": lambda: meshes.halves(2, 2, turned=True)[0], "curved": lambda: meshes.boss(4)}


def problem_with(mesh, thickness, wind, solver):
    """Nonlinear, not symmetric, and with an interface."""
    tag = "boss" if mesh.cells.order > 1 else "thick"

    def residual(u, v):
        bending = thickness.ufl**3 * inner(grad(grad(u)), grad(grad(v)))
        return (bending + (dot(wind.ufl, grad(u)) * (1 + u) - 100) * v) * dx + bending * dx(mesh.tag(tag))

    return parcm.Variational(parcm.Space(mesh), residual, "simply-supported", solver=solver)


def assert_second_order(value_at, slope):
    remainders = [abs(value_at(step) - value_at(0) - step * slope) for step in (2e-3, 1e-3)]
    assert remainders[1] < 1e-2 * abs(1e-3 * slope)
    assert np.log2(remainders[0] / remainders[1]) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("kind", MESHES)
def test_the_sensitivity_to_a_constant_passes_taylors_test(kind, solver):
    mesh, start, direction = MESHES[kind](), np.array([9.0, -4.0]), np.array([7.0, 3.0])
    wind = parcm.Constant(mesh, start)
    problem = problem_with(mesh, parcm.Constant(mesh, 1), wind, solver)

    def goal(u):
        return u**2 * SpatialCoordinate(mesh.ufl)[0] * dx + dot(wind.ufl, grad(u)) ** 2 / 100 * ds

    def value_at(step):
        wind.value = start + step * direction
        return parcm.integrate(goal(problem.solve().ufl))

    problem.solve()
    assert_second_order(value_at, problem.sensitivity(goal, wind) @ direction)


@pytest.mark.parametrize("kind", MESHES)
def test_the_sensitivity_to_a_function_passes_taylors_test(kind):
    mesh = MESHES[kind]()
    space, wind = parcm.Space(mesh), parcm.Constant(mesh, [9, -4])
    start, direction = space.interpolate("1 + x*y/4").vector, space.interpolate("cos(2*x + y)").vector

    def solved(step):
        thickness = space.function(start + step * direction)
        problem = problem_with(mesh, thickness, wind, "direct")
        return problem, thickness, problem.solve(), lambda u: (u**2 + dot(grad(u), grad(thickness.ufl))) * dx

    def value_at(step):
        _, _, u, goal = solved(step)
        return parcm.integrate(goal(u.ufl))

    problem, thickness, _, goal = solved(0)
    assert_second_order(value_at, problem.sensitivity(goal, thickness).dot(direction))
