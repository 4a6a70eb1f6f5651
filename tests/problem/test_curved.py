import meshes
import numpy as np
import pytest
from convergence import assert_optimal_rates
from scipy import optimize, special

import parcm

pytestmark = pytest.mark.mpi


@pytest.fixture
def disc(comm, folder):
    def make(rings, order):
        return meshes.read_content(comm, folder / "disc.msh", meshes.round_mesh_text(*meshes.disc_arrays(rings), order))

    return make


@pytest.mark.parametrize(("order", "accuracy"), [(1, 1e-6), (2, 5e-5), (4, 1e-8)])
def test_discs_have_their_closed_form_deflections(disc, order, accuracy):
    space = parcm.Space(disc(5, order))
    for kind, centre in (("clamped", 1 / 64), ("simply-supported", 5.3 / 1.3 / 64)):
        u = parcm.Polyharmonic(space, 1, kind, poisson_ratio=0.3).solve()
        assert u([0, 0]) == pytest.approx(centre, rel=accuracy)
    assert u([np.cos(0.1), np.sin(0.1)]) == pytest.approx(0, abs=1e-5)  # outside the polygon
    with pytest.raises(parcm.InputError, match="outside"):
        u([1.02 * np.cos(0.1), 1.02 * np.sin(0.1)])


def test_an_annulus_with_a_free_hole_matches_its_closed_form():
    radii, count, nu = np.linspace(0.4, 1, 5), 32, 0.3
    turns = np.outer(radii, np.exp(2j * np.pi * np.arange(count) / count)).ravel()
    index = np.arange(len(turns)).reshape(5, count)
    a, b, c, d = (x.ravel() for x in (index[:-1], np.roll(index, 1, 1)[:-1], index[1:], np.roll(index, 1, 1)[1:]))
    cells = np.concatenate([np.column_stack([a, b, c]), np.column_stack([b, c, d])])
    mesh = parcm.Mesh.from_arrays(
        np.column_stack([turns.real, turns.imag]), cells, {"hole": np.column_stack([a, b])[:count]}
    )
    u = parcm.Polyharmonic(
        parcm.Space(mesh, 1, 7), 1, {"hole": "free", "*": "simply-supported"}, poisson_ratio=nu
    ).solve()

    def moment(r):  # of the terms r⁴/64, r² log r, r² and log r
        return np.array([(3 + nu) * r**2 / 16, 2 * (1 + nu) * np.log(r) + 3 + nu, 2 * (1 + nu), (nu - 1) / r**2])

    known, rows = np.array([1, -(0.4**2) / 8]), np.array([moment(0.4), moment(1)])  # no shear force at the hole
    square, logarithm = np.linalg.solve(rows[:, 2:], -rows[:, :2] @ known)
    expected = (0.4**4 - 1) / 64 + known[1] * 0.16 * np.log(0.4) + square * (0.16 - 1) + logarithm * np.log(0.4)
    assert u([0.4, 0]) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("smoothness", [0, 1, 2])
@pytest.mark.parametrize("kind", ["clamped", "simply-supported", "sliding", "free"])
def test_each_condition_converges_at_the_optimal_rate_on_a_disc(disc, kind, smoothness, solver):
    rings = 3 if solver == "direct" else 2  # a small loss of order shows late, and with either solver
    assert_optimal_rates(disc(rings, 4), smoothness, kind, solver=solver)


def test_a_simple_support_of_order_six_accounts_for_the_curvature(disc):
    # u = a(1 − r⁶) + b(1 − r⁴) + c(1 − r²) with u_rr = 0, and the energy stationary for the free slope u_r.
    basis = [np.polynomial.Polynomial([1, *[0] * (n - 1), -1]) for n in (2, 4, 6)]
    r, weights = np.polynomial.legendre.leggauss(10)
    r, weights = (r + 1) / 2, weights / 2 * (r + 1) / 2
    third = np.array([[p.deriv(3)(r), 3**0.5 * (p.deriv(2)(r) / r - p.deriv()(r) / r**2)] for p in basis])
    stiffness, load = np.einsum("ikq,jkq,q->ij", third, third, weights), np.array([p(r) @ weights for p in basis])
    constraint = np.array([[p.deriv(2)(1) for p in basis]])
    centre = np.linalg.solve(np.block([[stiffness, constraint.T], [constraint, 0]]), np.append(load, 0))[:3].sum()
    u = parcm.Polyharmonic(parcm.Space(disc(3, 6), 2), 1, "simply-supported").solve()
    assert u([0, 0]) == pytest.approx(centre, rel=1e-6)


def test_traces_on_a_curve_use_the_true_normal(disc):
    condition = parcm.Condition("clamped", ["x^3*y", "3*x^2*y*nx + x^3*ny", "6*x*y*nx^2 + 6*x^2*nx*ny"])
    assert parcm.Polyharmonic(parcm.Space(disc(2, 3), 2), 0, condition).solve().errors("x^3*y")[0] < 1e-10


def test_incompatible_data_is_reported_where_arcs_meet():
    points, cells = meshes.disc_arrays(3)
    on_top = meshes.facets_where(points, cells, lambda x: (np.linalg.norm(x, axis=-1) > 0.99) & (x[..., 1] > -1e-9))
    space = parcm.Space(parcm.Mesh.from_arrays(points, cells, {"top": on_top}))
    for data, words in ((["1+x", 0], "values"), ([0, "1+x"], "derivatives of order 1")):
        with pytest.raises(parcm.InputError, match=rf"incompatible at \(1, 0\).* different {words}"):
            parcm.Polyharmonic(space, 0, {"top": parcm.Condition("clamped", data)}).solve()
    u = parcm.Polyharmonic(space, 0, {"top": parcm.Condition("clamped", ["y^4", "y^3"])}).solve()
    assert u([0, 1]) == pytest.approx(1, abs=1e-3)


def test_a_ball_has_its_closed_form_and_reproduces_polynomials(comm, folder):
    space = parcm.Space(
        meshes.read_content(comm, folder / "ball.msh", meshes.round_mesh_text(*meshes.ball_arrays(), 4))
    )
    exact = "(1 - x^2 - y^2 - z^2)^2/120 + x*y^3*z/50"
    assert parcm.Polyharmonic(space, exact=exact).solve().errors(exact)[0] < 1e-11
    assert parcm.Polyharmonic(space, 1).solve()([0, 0, 0]) == pytest.approx(1 / 120, rel=3e-3)


@pytest.mark.parametrize("kind", ["clamped", "free"])
def test_a_solid_may_have_a_coarsely_meshed_hollow(kind):
    points, cells = meshes.box_arrays(3, 2)
    radii, angles = 0.5 + points[:, 0] / 2, 1.35 * points[:, 1]
    bent = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), points[:, 2] / 2])
    mesh = parcm.Mesh.from_arrays(np.vstack([bent, bent * [1, -1, 1]]), both_halves(points, cells), feature_angle=45)
    assert meshes.volume(mesh) == pytest.approx(1.35 * 0.75 / 2, rel=1e-2)  # the polyhedron is 7% short
    exact = "sin(2*x+y)*cos(z)"
    assert parcm.Polyharmonic(parcm.Space(mesh), None, kind, exact=exact, foundation=10).solve().errors(exact)[0] < 1e-6


def both_halves(points, cells):
    """The cells and their mirror images in y = 0, which share the points on that plane."""
    return np.vstack([cells, np.where(points[cells, 1] == 0, cells, cells + len(points))])


def test_the_clamped_disc_vibrates_at_the_bessel_root(disc):
    root = optimize.brentq(lambda k: special.j0(k) * special.i1(k) + special.i0(k) * special.j1(k), 3, 3.5, xtol=1e-14)
    modes = parcm.Polyharmonic(parcm.Space(disc(4, 4), 1, 6)).eigenmodes(3)
    assert modes.eigenvalues[0] == pytest.approx(root**4, rel=1e-7)
    assert modes.eigenvalues[1] == pytest.approx(modes.eigenvalues[2], rel=1e-6)


def test_a_mode_of_a_ball_solves_the_equations_with_their_fins(comm, folder):
    points, cells = meshes.ball_arrays()
    points[-1] = 0.2, 0.1, -0.15  # from the centre, every fin would lie in a facet
    mesh = meshes.read_content(comm, folder / "ball.msh", meshes.round_mesh_text(points, cells, 2))
    ball = parcm.Polyharmonic(parcm.Space(mesh, 0, 4))
    modes = ball.eigenmodes(1)
    (value,), (shape,) = modes.eigenvalues, modes.shapes
    assert ball.solve([parcm.Load(lambda u: value * u, shape)]).errors(shape)[0] < 1e-5  # 5e-5 without them
    assert value == pytest.approx(np.pi**2 * (meshes.volume(mesh) / (4 * np.pi / 3)) ** (-2 / 3), rel=1e-3)
