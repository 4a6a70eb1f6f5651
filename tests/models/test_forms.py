"""Stationary forms, against Polyharmonic, closed forms and manufactured solutions."""

import meshes
import numpy as np
import pytest
import ufl
from ufl import FacetNormal, SpatialCoordinate, as_vector, cos, div, dot, ds, dx, grad, inner, sin, sym, tr

import parcm

pytestmark = pytest.mark.mpi
SOLVERS = ["direct", "iterative"]


def hessian(u):
    return grad(grad(u))


def bending(u, v, nu=0.3):
    return (1 - nu) * inner(hessian(u), hessian(v)) + nu * div(grad(u)) * div(grad(v))


def distance(u, other):
    return u.errors(other)[0] / u.norms()[0]


@pytest.fixture
def disc(comm, folder):
    return meshes.read_content(comm, folder / "disc.msh", meshes.round_mesh_text(*meshes.disc_arrays(2), 6))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_plate_as_a_form_is_polyharmonics(dim, solver):
    mesh = meshes.random_mesh(dim, {1: 8, 2: 5, 3: 1}[dim], 0)
    space, x = parcm.Space(mesh), SpatialCoordinate(mesh.ufl)
    boundary = {"wall": parcm.Condition("clamped", "0.01*y"), "tip": parcm.Condition("free", force=2), "*": "free"}
    boundary = boundary if dim > 1 else "simply-supported"
    u = parcm.Variational(
        space, lambda u, v: (bending(u, v) + 3 * u * v - x[0] * v) * dx, boundary, solver=solver
    ).solve()
    assert distance(u, parcm.Polyharmonic(space, "x", boundary, poisson_ratio=0.3, foundation=3).solve()) < 1e-10


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("solver", SOLVERS)
def test_the_simply_supported_disc_has_its_closed_form(solver, sign):
    space = parcm.Space(parcm.Mesh.from_arrays(*meshes.disc_arrays(6)))
    plate = parcm.Variational(space, lambda u, v: sign * (bending(u, v) - v) * dx, "simply-supported", solver=solver)
    assert plate.solve()([0, 0]) == pytest.approx(5.3 / 1.3 / 64, rel=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_tags_make_interfaces_flat_and_curved(solver):
    for mesh, tag, options in (
        (meshes.halves(2, 4, turned=True)[0], "thick", {"hinge": "stub"}),
        (meshes.boss(4), "boss", {}),
    ):
        space, stiff = parcm.Space(mesh), dx(mesh.tag(tag))
        plate = parcm.Variational(
            space,
            energy=lambda u, stiff=stiff: (bending(u, u) / 2 - u) * dx + 4 * bending(u, u) * stiff,
            solver=solver,
            **options,
        )
        wanted = parcm.Polyharmonic(
            parcm.Space(mesh), 1, rigidity={tag: 9, "*": 1}, poisson_ratio=0.3, **options
        ).solve()
        assert distance(plate.solve(), wanted) < 1e-10 and space.dofs == wanted.space.dofs


def test_varying_coefficients_keep_their_order_across_a_curved_interface():
    errors = []
    for rings in (4, 8):
        mesh = meshes.boss(rings)
        space, x, boss = parcm.Space(mesh), SpatialCoordinate(mesh.ufl), dx(mesh.tag("boss"))
        u = parcm.Variational(
            space,
            lambda u, v, x=x, boss=boss: ((2 + x[0]) * bending(u, v) - v) * dx + (3 + x[1]) * bending(u, v) * boss,
        ).solve()
        wanted = parcm.Polyharmonic(space, 1, rigidity={"boss": "5+x+y", "*": "2+x"}, poisson_ratio=0.3).solve()
        errors.append(distance(u, wanted))
    assert errors[1] < min(1e-7, errors[0] / 20)


def rates(mesh, solve, exact):
    errors = [solve(level).errors(exact) for level in (mesh, mesh.refine())]
    return np.log2(np.divide(*errors))


def first_level(disc, curved, solver):
    """A small loss of order on a curve shows late, and with either solver, so the quicker one takes the finer disc."""
    if not curved:
        return meshes.random_mesh(2, 4, 1)
    return disc.refine() if solver == "direct" else disc


def quasilinear(mesh, solver="direct", degree=5):
    """Nonlinear in its leading term, and not symmetric."""
    x, y = SpatialCoordinate(mesh.ufl)
    u = sin(2 * x + 1) * cos(3 * y)
    source = div(div((1 + u**2) * hessian(u))) + 20 * u * u.dx(0) + ufl.exp(u)

    def residual(u, v):
        return ((1 + u**2) * inner(hessian(u), hessian(v)) + (20 * u * u.dx(0) + ufl.exp(u) - source) * v) * dx

    boundary = parcm.Condition("clamped", "sin(2*x+1)*cos(3*y)")
    return parcm.Variational(parcm.Space(mesh, 1, degree), residual, boundary, solver=solver)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("curved", [False, True])
def test_a_nonlinear_solution_converges_at_the_optimal_rate(disc, curved, solver):
    mesh = first_level(disc, curved, solver)
    found = rates(mesh, lambda level: quasilinear(level, solver).solve(), "sin(2*x+1)*cos(3*y)")
    assert (found > [5.5, 4.5, 3.5]).all(), found


@pytest.mark.parametrize("curved", [False, True])
def test_newton_converges_quadratically(disc, curved):
    x = SpatialCoordinate((mesh := disc if curved else meshes.random_mesh(2, 3, 1)).ufl)
    load = 100 if curved else 2000
    problem = parcm.Variational(
        parcm.Space(mesh),
        lambda u, v: (bending(u, v) + 100 * dot(grad(u), grad(u)) * dot(grad(u), grad(v)) - load * (1 + x[0]) * v) * dx,
    )
    problem.solve()
    before, last = problem.statistics.corrections[-2:]
    assert len(problem.statistics.corrections) > 4 and before < 1e-2 and last < 5 * before**2


def strain_gradient(mesh, exact, texts, solver, degree=None):
    def stress(u):
        return 2 * sym(grad(u)) + 3 * tr(grad(u)) * ufl.Identity(mesh.dim)

    force = -div(stress(exact) - div(grad(stress(exact))) / 10) + dot(exact, exact) * exact

    def residual(u, v):
        return (
            inner(stress(u), grad(v)) + inner(grad(stress(u)), hessian(v)) / 10 + dot(dot(u, u) * u - force, v)
        ) * dx

    space = parcm.Space(mesh, 1, degree, components=mesh.dim)
    return parcm.Variational(space, residual, [parcm.Condition("clamped", text) for text in texts], solver=solver)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("curved", [False, True])
def test_a_vector_solution_converges_at_the_optimal_rate(disc, curved, solver):
    texts = ["sin(2*x+y)", "x*cos(3*y)"]

    def solve(mesh):
        x, y = SpatialCoordinate(mesh.ufl)
        return strain_gradient(mesh, as_vector([sin(2 * x + y), x * cos(3 * y)]), texts, solver).solve()

    found = rates(first_level(disc, curved, solver), solve, texts)
    assert (found > [5.5, 4.5, 3.5]).all(), found


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_curved_solid_reproduces_a_polynomial(comm, folder, solver):
    """It does so only with the slivers' fins. The boundary integral must do no work on the support."""
    points, cells = meshes.ball_arrays()
    points[-1] = 0.2, 0.1, -0.15  # from the centre, every fin would lie in a facet
    mesh = meshes.read_content(comm, folder / "ball.msh", meshes.round_mesh_text(points, cells, 2))
    x, y, z = SpatialCoordinate(mesh.ufl)
    source = -div((2 + x) * grad(x * y + z**2)) + (x * y + z**2) ** 2
    problem = parcm.Variational(
        parcm.Space(mesh, 0, 3),
        lambda u, v: ((2 + x) * dot(grad(u), grad(v)) + (u**2 - source) * v) * dx(degree=12) + 5 * v * ds,
        parcm.Condition("clamped", "x*y + z^2"),
        solver=solver,
    )
    built_in = parcm.Polyharmonic(problem.space, exact="x*y + z^2", rigidity="2 + x").solve()
    assert problem.solve().errors("x*y + z^2")[0] < 2 * built_in.errors("x*y + z^2")[0] < 1e-7  # the fins' quadrature


def test_natural_conditions_use_the_true_normal(disc):
    x, normal = SpatialCoordinate(disc.ufl), FacetNormal(disc.ufl)
    exact = x[0] ** 3 - x[0] * x[1]

    def residual(u, v):
        return (dot(grad(u), grad(v)) + div(grad(exact)) * v) * dx + (u - exact - dot(grad(exact), normal)) * v * ds

    assert parcm.Variational(parcm.Space(disc), residual, "free").solve().errors("x^3 - x*y")[0] < 1e-11


def test_periodic_sides_and_conditions_by_component():
    mesh = parcm.Mesh.box(2, 6)
    x, y = SpatialCoordinate(mesh.ufl)
    wave = sin(2 * ufl.pi * x + 1)
    exact = as_vector([wave * (y - y**2) ** 2, wave * (y - y**2)])
    first, second = div(div(hessian(exact[0]))) + exact[1], -div(grad(exact[1])) + exact[0].dx(0)

    def residual(u, v):
        plate = inner(hessian(u[0]), hessian(v[0])) + (u[1] - first) * v[0]
        return (plate + dot(grad(u[1]), grad(v[1])) + (u[0].dx(0) - second) * v[1]) * dx

    boundary = {"*": ["clamped", "simply-supported"]}
    u = parcm.Variational(
        parcm.Space(mesh, 1, 8, components=2), residual, boundary, periodic=[("xmin", "xmax")]
    ).solve()
    assert u.errors(["sin(2*pi*x+1)*(y-y^2)^2", "sin(2*pi*x+1)*(y-y^2)"])[0] < 1e-8


def test_a_form_of_order_six():
    mesh = meshes.random_mesh(2, 2, 0)
    space = parcm.Space(mesh, 2)
    u = parcm.Variational(space, energy=lambda u: (inner(grad(hessian(u)), grad(hessian(u))) / 2 - u) * dx).solve()
    assert distance(u, parcm.Polyharmonic(space, 1).solve()) < 1e-10


def test_constants_change_between_solves_and_solutions_are_coefficients():
    mesh = meshes.random_mesh(2, 3, 0)
    space, load, rigidity = parcm.Space(mesh), parcm.Constant(mesh, 0.0), parcm.Constant(mesh, 1)
    bed = parcm.Space(mesh, 0, 2).interpolate("100*x*y")
    plate = parcm.Variational(space, lambda u, v: (rigidity.ufl * bending(u, v) + (bed.ufl * u - load.ufl) * v) * dx)
    snes = plate.snes
    assert plate.solve().norms()[0] == 0
    for load.value, rigidity.value in ((2, 1), (3, 1), (3, 0.01)):
        wanted = parcm.Polyharmonic(space, load.value, rigidity=rigidity.value, poisson_ratio=0.3, foundation="100*x*y")
        assert distance(plate.solve(), wanted.solve()) < 1e-10
    assert plate.snes is snes


def test_damped_steps_take_over_where_whole_ones_diverge():
    space = parcm.Space(parcm.Mesh.box(1, 4))
    problem = parcm.Variational(space, lambda u, v: (u.dx(0) * v.dx(0) + ufl.atan(u - 5) * v) * dx, "free")
    assert problem.solve().errors(5)[0] < 1e-11
    problem.solve(guess="5 + x/100")
    assert len(problem.statistics.corrections) <= 3


def test_refinement_to_an_accuracy_reaches_the_l_shapes_energy():
    plate = parcm.Variational(parcm.Space(meshes.l_shape()), energy=lambda u: (bending(u, u, 0) / 2 - u) * dx)
    u = plate.solve(accuracy=2e-3)
    assert plate.estimate(u) <= 2e-3
    assert 1 / 3 < plate.estimate(u) / np.sqrt(1 - parcm.integrate(u.ufl * dx) / 3.57857007e-3) < 3


@pytest.mark.parametrize("curved", [False, True])
def test_the_estimate_of_a_nonlinear_problem_is_sharp(disc, curved):
    problem = quasilinear(disc if curved else meshes.random_mesh(2, 3, 1))
    for accuracy in (None, 2e-5):
        u = problem.solve(accuracy=accuracy)
        assert 1 / 3 < problem.estimate(u) / (u.errors("sin(2*x+1)*cos(3*y)")[-1] / u.norms()[-1]) < 3
    assert problem.estimate(u) <= 2e-5
