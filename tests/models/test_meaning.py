"""A form means what it says: its rules, its normal, its smoothness at interfaces, and its data."""

import meshes
import numpy as np
import pytest
import ufl
from scipy import special
from ufl import FacetNormal, SpatialCoordinate, div, dot, ds, dx, grad, inner, split

import parcm
from parcm.readers.nodes import node_order

pytestmark = pytest.mark.mpi
HELD = "simply-supported"


def conduction(u, v):
    return dot(grad(u), grad(v))


def bending(u, v):
    return inner(grad(grad(u)), grad(grad(v)))


def disc(rings):
    return parcm.Mesh.from_arrays(*meshes.disc_arrays(rings))


def test_reduced_integration_frees_a_timoshenko_beam():
    def energy(u):
        w, turn = split(u)
        return turn.dx(0) ** 2 / 2 * dx + 1e4 * (w.dx(0) - turn) ** 2 / 2 * dx(degree=1) - w * ds(mesh.tag("xmax"))

    mesh = parcm.Mesh.box(1, 16)
    space, boundary = parcm.Space(mesh, 0, 1, components=2), {"xmin": HELD, "xmax": "free"}
    tip = parcm.Variational(space, energy=energy, boundary=boundary).solve()([1.0])[0]
    assert tip == pytest.approx(1 / 3 - 1 / (12 * 16**2) + 1e-4, rel=1e-9)  # the element's own closed form


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("varying", [False, True])
def test_a_solution_satisfies_its_form_under_the_chosen_rules(curved, varying):
    mesh = disc(3) if curved else meshes.random_mesh(2, 2, 0)
    x = SpatialCoordinate(mesh.ufl)

    def form(u, v):
        reduced = ((3 + x[0] * varying) * conduction(u, v) + 50 * u * v) * dx(degree=1) + 7 * u * v * ds(degree=1)
        return conduction(u, v) * dx + reduced - x[0] * v * dx(degree=2)

    u = parcm.Variational(parcm.Space(mesh, 0, 2), form, "free").solve()
    v = u.space.interpolate("x*x + x*y - y")
    assert abs(parcm.integrate(form(u.ufl, v.ufl))) < 1e-12


def test_a_reduced_rule_follows_a_curve():
    mesh = disc(3)
    x = SpatialCoordinate(mesh.ufl)
    # The middles of the 18 arcs lie where cos(18 θ) = −1, whose true integral is zero.
    assert parcm.integrate(ufl.cos(18 * ufl.atan2(x[1], x[0])) * ds(degree=1)) == pytest.approx(-2 * np.pi, rel=1e-2)
    assert parcm.integrate(dot(x, x) * dx(degree=1)) < 0.99 * np.pi / 2
    assert parcm.integrate(ufl.exp(x[0]) * dx(degree=9)) == pytest.approx(parcm.integrate(ufl.exp(x[0]) * dx), 1e-11)


@pytest.mark.parametrize(
    ("measure", "words"),
    [
        (dx(scheme="vertex", degree=1), "scheme 'vertex'"),
        (ds(metadata={"quadrature_rule": "GLL"}), "scheme 'GLL'"),
        (dx(metadata={"degree": 2}), "metadata 'degree'"),
        (dx(subdomain_data=[1]), "subdomain_data"),
    ],
)
def test_what_a_measure_says_is_honoured_or_refused(measure, words):
    x = SpatialCoordinate(parcm.Mesh.box(1, 2).ufl)[0]
    with pytest.raises(parcm.InputError, match=words):
        parcm.integrate(x**2 * measure)
    assert parcm.integrate(x**2 * dx(scheme="default", degree=1)) == pytest.approx(5 / 16)


def test_the_normal_has_the_derivatives_of_its_curve(comm, folder):
    mesh = meshes.read_content(comm, folder / "disc.msh", meshes.round_mesh_text(*meshes.disc_arrays(4), 6))
    x, normal = SpatialCoordinate(mesh.ufl), FacetNormal(mesh.ufl)
    for derive in (grad, lambda n: grad(div(n)), lambda n: grad(grad(x[0] * n[1]))):
        misfit = derive(normal) - derive(x / ufl.sqrt(dot(x, x)))
        assert parcm.integrate(inner(misfit, misfit) * ds) < 1e-3**2  # the mesh's own third derivatives are no truer
    assert parcm.integrate((1 + div(FacetNormal(parcm.Mesh.box(2, 1).ufl))) * ds) == pytest.approx(4)


def test_a_paraboloid_has_its_mean_curvature(comm, folder):
    points, cells = meshes.box_arrays(3, 1)
    nodes, rows = np.unique((node_order("gmsh", 3, 3) @ points[cells]).reshape(-1, 3), axis=0, return_inverse=True)
    nodes = nodes / 3
    nodes[:, 2] *= 1 - (nodes[:, 0] ** 2 + 2 * nodes[:, 1] ** 2) / 20
    text = meshes.gmsh2_text(nodes, [(3, 29, 1, "body", rows.reshape(len(cells), -1))])
    mesh = meshes.read_content(comm, folder / "dome.msh", text)
    x, normal = SpatialCoordinate(mesh.ufl), FacetNormal(mesh.ufl)
    upward = ufl.as_vector([x[0] / 10, x[1] / 5, 1])
    wanted = ufl.conditional(normal[2] > 0.5, div(upward / ufl.sqrt(dot(upward, upward))), 0)
    assert parcm.integrate((div(normal) - wanted) ** 2 * ds) < 1e-20 < 0.2 < parcm.integrate(wanted * ds)


def test_a_plate_may_have_its_poisson_ratio_in_the_curvature_of_its_edge():
    mesh = disc(4)
    n = FacetNormal(mesh.ufl)

    def energy(u):
        return (div(grad(u)) ** 2 / 2 - u) * dx - 0.7 * div(n) * dot(grad(u), n) ** 2 / 2 * ds

    u = parcm.Variational(parcm.Space(mesh), energy=energy, boundary=HELD).solve()
    assert u([0, 0]) == pytest.approx(5.3 / 1.3 / 64, rel=1e-3)


@pytest.mark.parametrize(
    ("dim", "smoothness", "solver"), [(1, 1, "direct"), (1, 2, "direct"), (2, 1, "iterative"), (2, 2, "direct")]
)
def test_the_slope_jumps_between_two_conductors(dim, smoothness, solver):
    mesh, axes = meshes.halves(dim, 2, turned=dim > 1)
    boundary = {"left": HELD, "right": parcm.Condition(HELD, 1), "*": "free"}

    def form(u, v):
        return conduction(u, v) * dx + 7 * conduction(u, v) * dx(mesh.tag("thick"))

    u = parcm.Variational(parcm.Space(mesh, smoothness), form, boundary, solver=solver).solve()
    points = np.array([[0.49, 0.3], [0.51, 0.3]])[:, :dim] @ axes
    assert u(points, 1) @ axes[0] == pytest.approx([2 / 9, 16 / 9], rel=1e-9)


def test_each_component_has_its_own_smoothness_at_an_interface():
    mesh = meshes.halves(2, 2)[0]

    def form(u, v):
        each = bending(u[0], v[0]) + conduction(u[1], v[1]) + u[2] * v[2]
        return (each - v[2]) * dx + each * dx(mesh.tag("thick")) - (v[0] + v[1]) * ds(mesh.tag("right"))

    boundary = {"left": ["clamped", HELD, "free"], "*": "free"}
    u = parcm.Variational(parcm.Space(mesh, components=3), form, boundary).solve()
    assert u([1, 0.3]) == pytest.approx([7 / 48 + 1 / 24, 3 / 4, 1], rel=1e-10)
    assert u([0.499, 0.3])[2] == pytest.approx(1 / 2, rel=1e-10)


def test_a_string_may_kink_where_it_meets_a_beam():
    mesh = meshes.halves(1, 2)[0]

    def form(u, v):
        return (conduction(u, v) - v) * dx + (bending(u, v) - conduction(u, v) + v) * dx(mesh.tag("thick"))

    u = parcm.Variational(parcm.Space(mesh), form, {"left": "clamped", "right": "free"}).solve()
    assert u([1.0]) == pytest.approx(1 / 48 + 1 / 8, rel=1e-10)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_the_slope_jumps_across_a_curve(solver):
    mesh = meshes.boss()

    def form(u, v):
        return (conduction(u, v) - 4 * v) * dx + 7 * conduction(u, v) * dx(mesh.tag("boss"))

    u = parcm.Variational(parcm.Space(mesh), form, HELD, solver=solver).solve()
    assert u([0, 0]) == pytest.approx(3 / 4 + 1 / 32, rel=1e-4)
    assert u([[0.49, 0], [0.51, 0]], 1)[:, 0] == pytest.approx([-0.49 / 4, -1.02], rel=2e-3)


@pytest.mark.parametrize("dim", [1, 2])
def test_periodic_sides_are_an_interface_only_where_the_form_jumps(dim):
    mesh = meshes.halves(1, 4)[0] if dim == 1 else parcm.Mesh.box(2, (4, 1))
    x, sides = SpatialCoordinate(mesh.ufl)[0], [("left", "right") if dim == 1 else ("xmin", "xmax")]
    ends = np.array([[1e-12, 0.3], [1 - 1e-12, 0.3]])[:, :dim]

    def slopes(conductivity, more=lambda u, v: u * v * dx):
        def form(u, v):
            return (conductivity * conduction(u, v) + (u - ufl.sin(2 * ufl.pi * x)) * v) * dx + more(u, v)

        return parcm.Variational(parcm.Space(mesh, 1, 7), form, "free", periodic=sides).solve()(ends, 1)[:, 0]

    assert np.divide(*slopes(2 + ufl.sin(2 * ufl.pi * x))) == pytest.approx(1, rel=1e-9)
    assert np.divide(*slopes(1 + x)) == pytest.approx(2, rel=1e-4)
    if dim == 1:
        layers = slopes(1, lambda u, v: 3 * conduction(u, v) * dx(mesh.tag("thick")))
        assert np.divide(*layers) == pytest.approx(1 / 4, rel=1e-4)


def test_a_projection_keeps_a_jump_across_a_curve():
    mesh = meshes.boss()
    step = parcm.Variational(parcm.Space(mesh), lambda w, v: w * v * dx - v * dx(mesh.tag("boss")), "free").solve()
    again = parcm.Variational(parcm.Space(mesh, 0, 2), lambda w, v: (w - step.ufl) * v * dx, "free").solve()
    assert again([[0.49, 0.01], [0.51, 0.01]]) == pytest.approx([1, 0], abs=1e-10)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_flow_on_a_disc_decays_as_its_buckling_mode(solver):
    """The rate has derivatives, and so a flux on the curve."""
    root, step = special.jn_zeros(1, 1)[0], 1e-3
    series = "+".join(f"({(-(root**2) / 4) ** n / special.factorial(n) ** 2:.17e})*(x*x+y*y)^{n}" for n in range(14))

    def form(t, u, rate, v):
        return (conduction(rate, v) + 1e-2 * bending(u, v)) * dx

    flow = parcm.Evolution(parcm.Space(disc(3)), form, solver=solver)
    *_, (time, u) = flow.steps(f"{series} + {-special.j0(root):.17f}", 4 * step, step)
    assert np.log(u([0, 0]) / (1 - special.j0(root))) / time == pytest.approx(-1e-2 * root**2, rel=1e-2)


def test_a_flow_on_a_disc_loses_energy_under_a_method_that_damps_nothing():
    flow = parcm.Evolution(
        parcm.Space(disc(3)), lambda t, u, rate, v: (conduction(rate, v) + 1e-3 * bending(u, v)) * dx, HELD
    )
    flow.ts.setType("cn")
    energies = [u.norms()[2] for _, u in flow.steps("(1-x*x-y*y)^2 * cos(5*x+y)", 45, 1)]
    assert (np.diff(energies) < 0).all()


def test_a_varying_term_of_lower_order_may_dominate_on_a_curve():
    mesh = disc(3)
    x = SpatialCoordinate(mesh.ufl)

    def form(u, v):
        return (1e-6 * bending(u, v) + (2 + x[0]) * conduction(u, v) - source * v) * dx

    exact = ufl.sin(2 * x[0] + x[1])
    source = 1e-6 * div(grad(div(grad(exact)))) - div((2 + x[0]) * grad(exact))
    problem = parcm.Variational(parcm.Space(mesh), form, parcm.Condition("clamped", "sin(2*x+y)"), solver="iterative")
    assert problem.solve().errors("sin(2*x+y)")[0] < 1e-4


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("kind", ["flat", "curved", "joined"])
def test_boundary_data_is_read_at_each_solve_and_the_solver_is_kept(kind, solver, monkeypatch):
    mesh, slope = disc(3) if kind == "curved" else meshes.halves(2, 2)[0], [0.0]
    stiffer = dx(mesh.tag("thick")) if kind == "joined" else dx
    boundary = parcm.Condition("clamped", lambda x, y: slope[0] * (x + 2 * y + 1))
    plate = parcm.Variational(parcm.Space(mesh), lambda u, v: bending(u, v) * (dx + stiffer), boundary, solver=solver)
    snes = plate.snes
    assert plate.solve().norms()[0] == 0
    slope[0] = 1.0
    assert plate.solve()([0.2, 0.3]) == pytest.approx(1.8, rel=1e-9)
    monkeypatch.delattr("parcm.solvers.krylov.LinearSolver.set_up")
    slope[0] = -3.0
    assert plate.solve()([0.2, 0.3]) == pytest.approx(-5.4, rel=1e-9) and plate.snes is snes


def test_edge_loads_are_read_at_each_solve_and_each_run_of_steps():
    space, force = parcm.Space(parcm.Mesh.box(1, 2)), [3.0]
    ends = {"xmin": "clamped", "xmax": parcm.Condition("free", force=lambda x: force[0] + 0 * x)}
    beam = parcm.Variational(space, lambda u, v: bending(u, v) * dx, ends)
    creep = parcm.Evolution(space, lambda t, u, rate, v: (1e-9 * rate * v + bending(u, v)) * dx, ends)
    for force[0] in (3.0, 6.0):
        *_, (_, settled) = creep.steps(0, 3, 1)
        assert [beam.solve()([1.0]), settled([1.0])] == pytest.approx([force[0] / 3] * 2)


@pytest.mark.parametrize(
    ("kind", "term"),
    [
        ("Constant", lambda u, v, c, f, mesh: c * v * dx),
        ("Constant", lambda u, v, c, f, mesh: u * (1 - c) * v * dx),
        ("Constant", lambda u, v, c, f, mesh: inner(c, v) * dx),
        ("Constant", lambda u, v, c, f, mesh: c[0] * v * dx),
        ("Function", lambda u, v, c, f, mesh: (u - f) * v * dx),
        ("Function", lambda u, v, c, f, mesh: f**2 * v * dx),
        ("Function", lambda u, v, c, f, mesh: -f * v * dx),
        ("Function", lambda u, v, c, f, mesh: f.dx(0) * v * dx),
        ("Function", lambda u, v, c, f, mesh: conduction(f, v) * dx),
        ("Function", lambda u, v, c, f, mesh: ufl.sin(f) * v * dx),
        ("Mesh", lambda u, v, c, f, mesh: SpatialCoordinate(mesh)[0] * v * dx),
        ("Mesh", lambda u, v, c, f, mesh: v * dx(mesh)),
        ("Mesh", lambda u, v, c, f, mesh: v * dx(domain=mesh)),
    ],
)
def test_a_forgotten_ufl_is_named(kind, term):
    space = parcm.Space(mesh := parcm.Mesh.box(1, 2))
    given = parcm.Constant(mesh, 1), space.interpolate(1), mesh
    with pytest.raises(parcm.InputError, match=rf"parcm\.{kind} .* write its \.ufl"):
        parcm.Variational(space, lambda u, v: bending(u, v) * dx + term(u, v, *given))
