"""What forms may hold, and what is refused."""

import meshes
import numpy as np
import pytest
import ufl
from scipy import integrate, special
from ufl import FacetNormal, SpatialCoordinate, div, dot, dS, ds, dx, grad, inner

import parcm

pytestmark = pytest.mark.mpi

FUNCTIONS = {
    **{name: getattr(np, name) for name in ("exp", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{"ln": np.log, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "erf": special.erf},
}
CASES = {name: (getattr(ufl, name), function) for name, function in FUNCTIONS.items()} | {
    "powers": (lambda t: t**t + 2**t + t**-1.5 + 1 / t, lambda t: t**t + 2**t + t**-1.5 + 1 / t),
    "atan2": (lambda t: ufl.atan2(t, t * t - 1), lambda t: np.arctan2(t, t * t - 1)),
    "abs": (lambda t: abs(t - 1) + ufl.sign(t) * t, lambda t: 1 + 0 * t),
    "extremes": (lambda t: ufl.max_value(t, t * t) + 2 * ufl.min_value(t, t * t), lambda t: t + 2 * t * t),
    "conditional": (
        lambda t: ufl.conditional(ufl.And(ufl.ge(t, 0), ufl.Not(ufl.Or(t > 1, ufl.eq(t, 2)))), t**3, ufl.ln(-t)),
        lambda t: t**3,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_each_function_has_its_value_and_its_derivative(name):
    (ours, theirs), mesh = CASES[name], parcm.Mesh.box(1, 8)
    x, shift = SpatialCoordinate(mesh.ufl)[0], parcm.Constant(mesh, 0.2)
    value = integrate.quad(lambda x: theirs(0.2 + x / 2), 0, 1)[0]
    assert parcm.integrate(ours(shift.ufl + x / 2) * dx) == pytest.approx(value, rel=1e-11)
    problem = parcm.Variational(parcm.Space(mesh, 0, 1), lambda u, v: (u - shift.ufl - x / 2) * v * dx, "free")
    problem.solve()
    slope = problem.sensitivity(lambda u: ours(u) * dx, shift)
    assert slope == pytest.approx(2 * (theirs(0.7) - theirs(0.2)), rel=1e-10, abs=1e-13)


def test_tensor_algebra_is_numpys():
    mesh, random = parcm.Mesh.box(3, 1), np.random.default_rng(0)
    a, b, p, q = (random.standard_normal(shape) for shape in ((3, 3), (3, 3), 3, 3))
    A, B, P, Q = (parcm.Constant(mesh, value).ufl for value in (a, b, p, q))
    i, j, k = ufl.indices(3)
    variable = ufl.variable(A)
    for ours, theirs in (
        (ufl.det(A) + ufl.inv(A)[0, 2], np.linalg.det(a) + np.linalg.inv(a)[0, 2]),
        (dot(ufl.cross(P, Q), A * B.T * P), np.cross(p, q) @ a @ b.T @ p),
        (inner(ufl.dev(A) + ufl.skew(B), ufl.outer(P, Q)), p @ (a - np.trace(a) / 3 * np.eye(3) + (b - b.T) / 2) @ q),
        (ufl.as_tensor(A[j, i] * B[k, j], (k, i))[0, 1], (b @ a)[0, 1]),
        (ufl.as_vector([A[i, 0], B[1, i]])[1] * P[i], b[1] @ p),
        (ufl.PermutationSymbol(3)[i, j, k] * P[i] * A[j, k], p @ (a - a.T)[[1, 2, 0], [2, 0, 1]]),
        (ufl.diff(ufl.det(variable), variable)[0, 1], np.linalg.det(a) * np.linalg.inv(a)[1, 0]),
        (ufl.curl(A * SpatialCoordinate(mesh.ufl))[2], a[1, 0] - a[0, 1]),
    ):
        assert parcm.integrate(ours * dx) == pytest.approx(theirs, rel=1e-12)


def test_integrals_follow_tags_and_true_curves():
    mesh = meshes.boss()
    x, normal, one = SpatialCoordinate(mesh.ufl), FacetNormal(mesh.ufl), parcm.Constant(mesh, 1).ufl
    boss = dx(mesh.tag("boss"))
    assert parcm.integrate(one * boss) == pytest.approx(np.pi / 4, rel=2e-5)  # the polygon's is 4.5% less
    assert parcm.integrate(dot(x, normal) * ds) == pytest.approx(2 * parcm.integrate(one * dx), rel=1e-13)
    box = parcm.Mesh.box(2, 2)
    x = SpatialCoordinate(box.ufl)
    assert parcm.integrate(x[0] ** 9 * ds((box.tag("ymax"), box.tag("xmax"))) + x[1] * ds(1)) == pytest.approx(
        1.6, rel=1e-13
    )
    assert parcm.integrate(ufl.CellVolume(box.ufl) / ufl.CellDiameter(box.ufl) ** 2 * dx) == pytest.approx(1 / 4)
    assert parcm.integrate(x[0] ** 2 * dx(degree=1)) == pytest.approx((1 + 4 + 16 + 25) / 144)  # at the centroids


def plate(u, v):
    return inner(grad(grad(u)), grad(grad(v))) * dx


@pytest.mark.parametrize(
    ("form", "words"),
    [
        (lambda u, v: div(grad(div(grad(u)))) * v * dx, "too many derivatives: of order 4 on u"),
        (lambda u, v: plate(u, v) + u("+") * v("+") * dS, "integral in dS"),
        (lambda u, v: plate(u, v) + ufl.bessel_J(1, u) * v * dx, "BesselJ"),
        (lambda u, v: plate(u, v) + ufl.Circumradius(ufl.domain.extract_unique_domain(u)) * v * dx, "Circumradius"),
        (lambda u, v: plate(u, v) + FacetNormal(ufl.domain.extract_unique_domain(u))[0] * v * dx, "FacetNormal in dx"),
        (lambda u, v: grad(u) * v * dx, r"scalar expressions.*shape \(\)"),
        (lambda u, v: inner(grad(u), v) * dx, "Shapes do not match"),
        (lambda u, v: plate(u, v) + u * dx, "linear in v"),
        (lambda u, v: plate(u, v) + v * v * dx, "linear in v"),
        (lambda u, v: plate(u, v) + ufl.Coefficient(u.ufl_function_space()) * v * dx, "parcm did not make"),
        (
            lambda u, v: (
                plate(u, v) + parcm.Constant(parcm.Mesh.box(2, 1), 1).ufl * v * dx(ufl.domain.extract_unique_domain(u))
            ),
            "another mesh",
        ),
        (lambda u, v: u * v, "not an integrand"),
        (lambda u, v: v * dx, "does not determine the unknown"),
        (lambda u: u * dx, "lambda u, v"),
    ],
)
def test_a_form_that_cannot_be_taken_is_refused_by_name(form, words):
    with pytest.raises(parcm.InputError, match=words):
        parcm.Variational(parcm.Space(meshes.halves(2, 2)[0]), form)


def test_other_bad_input_is_refused(warnings):
    mesh = parcm.Mesh.box(2, 2)
    space, pair, load = parcm.Space(mesh), parcm.Space(mesh, components=2), parcm.Constant(mesh, 1)
    problem = parcm.Variational(space, lambda u, v: plate(u, v) - load.ufl * v * dx)
    disc = parcm.Space(parcm.Mesh.from_arrays(*meshes.disc_arrays(3)))
    for action, words in (
        (lambda: parcm.Variational(space), "either a residual or an energy"),
        (lambda: parcm.Variational(pair, plate, ["free"] * 3), "3 conditions are listed for 2"),
        (lambda: parcm.Variational(pair, lambda u, v: plate(u[0], v[0])), "component 1"),
        (lambda: parcm.Variational(space, lambda u, v: plate(u, v) - v * dx, "free").solve(), "not held"),
        (lambda: parcm.Variational(disc, lambda u, v: u.dx(0, 0) * v.dx(1, 1) * dx).solve(), "positive energy"),
        (lambda: parcm.Polyharmonic(pair), "scalar equation"),
        (lambda: pair.interpolate("x"), "list of 2"),
        (lambda: problem.solve(pair.interpolate(0)), "number of components"),
        (lambda: problem.sensitivity(lambda u: u * dx, load), "solve"),
        (lambda: problem.solve() and problem.sensitivity(lambda u: u * dx, parcm.Constant(mesh, 1)), "neither"),
        (lambda: setattr(load, "value", [1, 2]), "shape"),
        (lambda: parcm.Constant(mesh, "1"), "finite real number"),
    ):
        with pytest.raises(parcm.InputError, match=words):
            action()
    parcm.Variational(space, lambda u, v: dot(grad(u), grad(v)) * dx)
    assert "Make it simply-supported" in warnings()


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_newtons_failure_gives_its_history(solver):
    space = parcm.Space(parcm.Mesh.box(2, 2), 0, 2)
    bratu = parcm.Variational(space, lambda u, v: (dot(grad(u), grad(v)) - 8 * ufl.exp(u) * v) * dx, solver=solver)
    with pytest.raises(
        parcm.SolverError, match=r"Newton's method failed.*norms were: \d.*, \d"
    ):  # past its fold at 6.81
        bratu.solve()
    floating = parcm.Variational(
        space, lambda u, v: (u.dx(0) * v + dot(grad(u), grad(v)) - v) * dx, "free", solver=solver
    )
    with pytest.raises(parcm.SolverError, match="the system is singular"):
        floating.solve()
    with pytest.raises(parcm.SolverError, match="not finite"):
        parcm.Variational(
            space, lambda u, v: (dot(grad(u), grad(v)) + (ufl.sqrt(u) - 1) * v) * dx, solver=solver
        ).solve()
