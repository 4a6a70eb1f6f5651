"""Each component converges; a singular system is refused; and a regular one is solved."""

import meshes
import numpy as np
import pytest
from scipy.integrate import solve_bvp
from ufl import FacetNormal, SpatialCoordinate, conditional, div, dot, ds, dx, grad, gt, inner, pi, sin, sym

import parcm

pytestmark = pytest.mark.mpi
HELD, SOLVERS = "simply-supported", ["direct", "iterative"]
TORUS = [("xmin", "xmax"), ("ymin", "ymax")]


def laplace(u):
    return div(grad(u))


def middle_of(equation, conditions, order):
    x = np.linspace(0, 1, 201)
    return solve_bvp(equation, conditions, x, np.zeros((order, len(x))), tol=1e-7, max_nodes=10**4).sol(0.5)[0]


@pytest.mark.parametrize(
    ("unit", "solver"), [(1e-6, "direct"), (1e-6, "iterative"), (1e-18, "direct"), (1e9, "direct")]
)
def test_a_component_converges_in_any_unit(unit, solver):
    def form(u, v):
        beam = u[1].dx(0, 0) * v[1].dx(0, 0) + (1e5 * u[1] ** 3 / unit**2 - 10 * unit * u[0]) * v[1]
        return (u[0].dx(0) * v[0].dx(0) + beam) * dx

    space, boundary = parcm.Space(parcm.Mesh.box(1, 12), 1, 8, components=2), [parcm.Condition(HELD, 300), "clamped"]
    u = parcm.Variational(space, form, boundary, solver=solver).solve()
    right = middle_of(lambda x, w: [*w[1:], 3000 - 1e5 * w[0] ** 3], lambda a, b: [*a[:2], *b[:2]], 4)
    assert u([0.5])[1] / unit == pytest.approx(right, rel=1e-6)


def test_an_offset_does_not_hide_the_rest():
    def form(u, v):
        return (u.dx(0) * v.dx(0) + 1e-6 * (50 * ((u - 300) / 1e-6) ** 3 - 20) * v) * dx

    problem = parcm.Variational(parcm.Space(parcm.Mesh.box(1, 8), 0, 6), form, parcm.Condition(HELD, 300))
    right = middle_of(lambda x, w: [w[1], 50 * w[0] ** 3 - 20], lambda a, b: [a[0], b[0]], 2)
    assert (problem.solve(guess=300)([0.5]) - 300) / 1e-6 == pytest.approx(right, rel=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_component_that_is_zero_but_for_rounding_converges(solver):
    mesh = parcm.Mesh.box(1, 5)
    (x,) = SpatialCoordinate(mesh.ufl)

    def form(u, v):
        return (inner(grad(u), grad(v)) - 2 * v[0] + (u[0] - x * (1 - x) + u[1] ** 3) * v[1]) * dx

    u = parcm.Variational(parcm.Space(mesh, components=2), form, HELD, solver=solver).solve()
    assert u([0.3]) == pytest.approx([0.21, 0], abs=1e-13)


def singular_problems(solver):
    square, line = parcm.Mesh.box(2, 3), parcm.Mesh.box(1, 6)
    (x, y), (s,) = SpatialCoordinate(square.ufl), SpatialCoordinate(line.ufl)
    plate, pair = parcm.Space(square), parcm.Space(square, 0, 2, components=2)
    wave = sin(2 * pi * x)

    def posed(*arguments, **options):
        return lambda: parcm.Variational(*arguments, solver=solver, **options)

    return {
        "torus": posed(
            plate, lambda u, v: ((2 + sin(2 * pi * y)) * laplace(u) * laplace(v) - wave * v) * dx, periodic=TORUS
        ),
        "unbalanced": posed(plate, lambda u, v: ((1 + x) * dot(grad(u), grad(v)) - v) * dx, "free"),
        "unloaded": posed(plate, lambda u, v: (1 + x) * dot(grad(u), grad(v)) * dx, "free"),
        "drift": posed(plate, lambda u, v: (dot(grad(u), grad(v)) + (5 * u.dx(1) - wave) * v) * dx, periodic=TORUS),
        "nonlinear": posed(
            plate, lambda u, v: ((1 + dot(grad(u), grad(u))) * dot(grad(u), grad(v)) - wave * v) * dx, periodic=TORUS
        ),
        "turning": posed(
            pair,
            lambda u, v: (inner(sym(grad(u)), grad(v)) - x * v[0] - y * v[1]) * dx,
            {"ymin": [HELD, "free"], "xmin": ["free", HELD], "*": "free"},
        ),
        "small unit": posed(
            pair,
            lambda u, v: (dot(grad(u[0]), grad(v[0])) - v[0] + 1e20 * (1 + y) * dot(grad(u[1]), grad(v[1]))) * dx,
            [HELD, "free"],
        ),
        "hinged beam": posed(
            parcm.Space(line, 0, 3, components=2),
            energy=lambda u: (u[1].dx(0) ** 2 + 100 * (u[0].dx(0) - u[1]) ** 2 - (2 - 3 * s) * u[0]) * dx,
            boundary={"xmin": [HELD, "free"], "xmax": "free"},
        ),
    }


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_singular_system_is_refused(solver):
    for name, make in singular_problems(solver).items():
        with pytest.raises(parcm.SolverError, match="singular"):
            make().solve()
            pytest.fail(name)


def test_a_system_is_tried_again_when_a_constant_changes():
    mesh = parcm.Mesh.box(1, 4)
    (x,), bed = SpatialCoordinate(mesh.ufl), parcm.Constant(mesh, 1e-6)
    problem = parcm.Variational(
        parcm.Space(mesh), lambda u, v: ((1 + x) * u.dx(0) * v.dx(0) + bed.ufl * (u - 1) * v) * dx, "free"
    )
    assert problem.solve()([0.5]) == pytest.approx(1)
    bed.value = 0
    with pytest.raises(parcm.SolverError, match="singular"):
        problem.solve()
    bed.value = 1
    assert problem.solve()([0.5]) == pytest.approx(1)


@pytest.mark.parametrize(("smoothness", "cells", "tip"), [(1, 4000, 1 / 8), (2, 200, 1 / 72)])
def test_a_fine_cantilever_is_not_taken_for_singular(smoothness, cells, tip):
    mesh, axes = parcm.Mesh.box(1, cells), (0,) * (smoothness + 1)
    (x,) = SpatialCoordinate(mesh.ufl)

    def form(u, v):
        return ((1 + x) * u.dx(*axes) - (1 + x) * (1 - x) ** len(axes) / [2, 6][smoothness - 1]) * v.dx(*axes) * dx

    u = parcm.Variational(parcm.Space(mesh, smoothness), form, {"xmin": "clamped", "xmax": "free"}).solve()
    assert u([1.0]) == pytest.approx(tip, rel=1e-5)


def test_a_thin_beam_is_not_taken_for_singular():
    def energy(u):
        return (u[1].dx(0) ** 2 / 2 + 1e8 * (u[0].dx(0) - u[1]) ** 2 / 2 - u[0]) * dx

    space = parcm.Space(parcm.Mesh.box(1, 8), 0, 4, components=2)
    u = parcm.Variational(space, energy=energy, boundary={"xmin": HELD, "xmax": "free"}).solve()
    assert u([1.0])[0] == pytest.approx(1 / 8, rel=1e-5)


def test_a_saddle_point_takes_few_iterations():
    mesh = parcm.Mesh.box(2, 4)
    x, y = SpatialCoordinate(mesh.ufl)

    def energy(u):
        coupling = dot(100 * grad(u[0]) - grad(u[1]) / 2, grad(u[1]))
        return (laplace(u[0]) ** 2 / 2 + coupling - sin(pi * x) * sin(pi * y) * u[0]) * dx

    problem = parcm.Variational(parcm.Space(mesh, 1, 6, components=2), energy=energy, boundary=HELD, solver="direct")
    assert problem.solve()([0.5, 0.5])[0] == pytest.approx(1 / (4 * np.pi**4 + 2e4 * np.pi**2), rel=1e-4)
    assert problem.statistics.iterations <= 4


@pytest.mark.parametrize("kind", ["nitsche", "branch"])
def test_a_form_that_is_not_symmetric_takes_few_iterations(kind):
    mesh = parcm.Mesh.box(2, 4)
    (x, y), n = SpatialCoordinate(mesh.ufl), FacetNormal(mesh.ufl)
    bubble, wind = x * (1 - x) * y * (1 - y), conditional(gt(x, 0.95), 1e4, 0)

    def form(u, v):
        inside = (dot(grad(u), grad(v)) + laplace(bubble) * v) * dx
        if kind == "nitsche":
            return inside + (u * dot(grad(v), n) - dot(grad(u), n) * v + u * v) * ds
        return inside + wind * (u - bubble).dx(1) * v * dx

    problem = parcm.Variational(parcm.Space(mesh, 0, 4), form, "free" if kind == "nitsche" else HELD, solver="direct")
    assert problem.solve()([0.5, 0.5]) == pytest.approx(1 / 16)
    assert problem.statistics.iterations <= 4


def test_a_varying_coefficient_on_a_curved_support_takes_few_iterations():
    mesh = parcm.Mesh.from_arrays(*meshes.disc_arrays(3))
    x, y = SpatialCoordinate(mesh.ufl)
    stiffness, cap = 1 + 5 * x * x, 1 - x * x - y * y

    def form(u, v):
        return (stiffness * dot(grad(u), grad(v)) + div(stiffness * grad(cap)) * v) * dx

    problem = parcm.Variational(parcm.Space(mesh, 0, 3), form, HELD, solver="direct")
    assert problem.solve()([0, 0]) == pytest.approx(1, rel=1e-3)
    assert problem.statistics.iterations <= 4
