"""The singular functions at a plate's corners, against closed forms, published values and other methods."""

import zipfile
from pathlib import Path

import meshes
import numpy as np
import pytest
from meshes import box_arrays, facets_where, halves, l_shape, renumbered, rotation
from scipy.integrate import quad
from scipy.optimize import brentq

import parcm
from parcm.models.plate.corners import corners_of
from parcm.problem.corners.wedge import shapes_of
from parcm.space.transfer import carried

pytestmark = pytest.mark.mpi

NU = 0.3
SUPPORTED = "simply-supported"
HELD = {"clamped": (True, True), SUPPORTED: (True, False), "sliding": (False, True), "free": (False, False)}
RADIUS = "sqrt(x**2 + y**2)"
ANGLE = "(3*pi/4 + atan2(-x - y, y - x))"  # its jump lies in the quarter that the L lacks
HEXAGON = 7.155339133926  # the least eigenvalue of −Δ on the regular hexagon of side one
SPECIMEN = Path(__file__).parent / "saved" / "singular.sol"


def notched(side=4, half=False):
    """(−1, 1)² without its lower right quarter or its lower half. `first` and `second` are the edges at the origin."""
    points, cells = box_arrays(2, side)
    points = 2 * points - 1
    centres = points[cells].mean(axis=1)
    cells = cells[(centres[:, 1] > 0) | ((centres[:, 0] < 0) & (not half))]
    along = 0 if half else 1
    tags = {
        "first": facets_where(points, cells, lambda x: (x[..., 1] == 0) & (x[..., 0] >= 0)),
        "second": facets_where(points, cells, lambda x: (x[..., 1 - along] == 0) & (x[..., along] <= 0)),
    }
    return parcm.Mesh.from_arrays(*renumbered(points, cells, tags, 1))


def polygon(sides):
    angles, numbers = 2 * np.pi * np.arange(sides) / sides, np.arange(sides)
    points = np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), [0, 0]])
    cells = np.column_stack([numbers, np.roll(numbers, 1), np.full(sides, sides)])
    return parcm.Mesh.from_arrays(points, cells, feature_angle=0)


def kinked(degrees, side=4):
    """The unit square, whose lower edge bends outward by so much at its middle."""
    points, cells = box_arrays(2, side)
    points[:, 1] -= np.tan(np.radians(degrees / 2)) * (0.5 - np.abs(points[:, 0] - 0.5)) * (1 - points[:, 1])
    return parcm.Mesh.from_arrays(points, cells, feature_angle=0)


def corner_at_origin(u):
    (found,) = (corner for corner in corners_of(u.origin.answer) if corner["at"] == [0, 0])
    return found


def exponents(degrees, first, second):
    pairing = (1, 0, NU, 0, 2 * (1 - NU), 0, NU, 0, 1)
    return [shape.exponent for shape in shapes_of(np.radians(degrees), HELD[first] + HELD[second], pairing, 3.9)]


@pytest.mark.parametrize("degrees", [90.5, 120, 179.85, 180.15, 181, 270, 271, 359, 360])
def test_a_simply_supported_wedge_has_the_exponents_of_its_sines(degrees):
    waves = np.arange(1, 9) * 180 / degrees
    every = np.sort([*waves, *(2 + waves), *(2 - waves)])
    wanted = every[(every > 1) & (every < 3.9) & (every % 1 != 0)]
    assert exponents(degrees, SUPPORTED, SUPPORTED) == pytest.approx(wanted, abs=1e-10)


@pytest.mark.parametrize("first", HELD)
@pytest.mark.parametrize("second", HELD)
def test_right_angles_and_their_rounded_likes_get_nothing(first, second):
    assert exponents(90, first, second) == exponents(90.05, first, second) == exponents(89.95, first, second) == []


def test_a_rectangle_is_all_polynomials():
    u = parcm.Polyharmonic(parcm.Space(parcm.Mesh.box(2, 2)), 1, {"xmin": "clamped", "*": "free"}).solve()
    assert u.scalar.singular is None and corners_of(u.origin.answer) == []


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_two_functions_of_one_exponent_have_their_intensities(solver):
    exact = f"{RADIUS}**(4/3) * (3*sin(2*{ANGLE}/3) - 2*sin(4*{ANGLE}/3))"
    boundary = {"first": SUPPORTED, "second": SUPPORTED, "*": parcm.Condition("clamped", exact)}
    u = parcm.Polyharmonic(parcm.Space(notched(8), 1, 7), 0, boundary, poisson_ratio=NU, solver=solver).solve()
    corner = corner_at_origin(u)
    assert corner["exponents"] == pytest.approx([4 / 3, 4 / 3], abs=1e-11)
    assert corner["intensities"] == pytest.approx([3, -2], rel=1e-6)
    assert u.errors(exact)[2] < 1e-4 * u.norms()[2]
    near = np.array([-1e-6, 1e-6])  # where both sines are at 135°
    assert u(near) == pytest.approx(3 * np.linalg.norm(near) ** (4 / 3), rel=1e-5, abs=0)
    assert np.isfinite([u([0, 0], order).sum() for order in (1, 2, 3)]).all() and np.abs(u([0, 0], 2)).max() < 1


def test_a_clamped_notch_has_the_intensity_of_williams_function():
    alpha = 1.5 * np.pi
    z = brentq(lambda z: np.sin(z * alpha) + z * np.sin(alpha), 0.5, 0.6)
    a, b = np.cos((z - 1) * alpha / 2), np.cos((z + 1) * alpha / 2)
    exact = f"{RADIUS}**{1 + z} * ({a}*cos({z + 1}*({ANGLE} - 3*pi/4)) - ({b})*cos({z - 1}*({ANGLE} - 3*pi/4)))"
    square = quad(lambda t: (a * np.cos((z + 1) * t) - b * np.cos((z - 1) * t)) ** 2, -alpha / 2, alpha / 2)[0]
    u = parcm.Polyharmonic(parcm.Space(notched(8), 1, 7), boundary=_clamped_by(exact)).solve()
    corner = corner_at_origin(u)
    assert corner["exponents"] == pytest.approx([1 + z, 1.9085291898], abs=1e-9)
    assert corner["intensities"] == pytest.approx([np.sqrt(2 * square / alpha), 0], abs=1e-5)


def _clamped_by(data, second="clamped"):
    return {"first": "clamped", "second": second, "*": parcm.Condition("clamped", data)}


def test_the_end_of_a_clamp_has_a_complex_intensity():
    exponent, intensity = 1.5 + 1j * np.log((3 + NU) / (1 - NU)) / (2 * np.pi), 0.7 - 0.4j
    waves = np.array([exponent, -exponent, exponent - 2, 2 - exponent])  # F = Σ c exp(i wave θ)
    moments = (exponent + NU * exponent * (exponent - 1) - waves**2) * np.exp(1j * np.pi * waves)
    amounts = np.linalg.solve([np.ones(4), waves, moments, -(waves**2)], [0, 0, 0, 1])  # F''(0) = 1
    amounts /= np.sqrt(2 * quad(lambda t: abs(amounts @ np.exp(1j * waves * t)) ** 2, 0, np.pi)[0] / np.pi)
    exact = " + ".join(
        f"{abs(c)} * {RADIUS}**1.5 * exp(({-wave.imag})*{ANGLE})"
        f" * cos(({np.angle(c)}) + {exponent.imag}*log({RADIUS}) + ({wave.real})*{ANGLE})"
        for c, wave in zip(intensity * amounts, waves, strict=True)
    )
    space = parcm.Space(notched(8, half=True), 1, 7)
    u = parcm.Polyharmonic(space, boundary=_clamped_by(exact, "free"), poisson_ratio=NU).solve()
    corner = corner_at_origin(u)
    assert corner["exponents"] == [pytest.approx([1.5, exponent.imag], abs=1e-10)]
    assert corner["intensities"] == [pytest.approx([0.7, -0.4], abs=1e-5)]


def test_an_anisotropic_plate_has_the_singular_function_of_its_roots():
    """At the tip of a clamped slit, every material has Re Σ c (x + μ y)^(3/2), with Re Σ c = Re Σ c μ = 0."""
    d11, d22, d12, d66, d16, d26 = stiffness = (4.0, 1.0, 0.4, 0.5, 0.6, 0.2)
    roots = np.roots([d22, 4 * d26, 2 * d12 + 4 * d66, 4 * d16, d11])
    roots = roots[roots.imag > 0]
    amounts = np.linalg.solve([np.ones(2), roots], [1j, 2j])
    terms = []
    for c, root in zip(amounts, roots, strict=True):
        real, imaginary = f"(x + ({root.real})*y)", f"({root.imag}*y)"
        angle = f"(pi + atan2(-{imaginary}, -{real}))"
        terms.append(f"{abs(c)} * ({real}**2 + {imaginary}**2)**0.75 * cos(({np.angle(c)}) + 1.5*{angle})")
    exact = " + ".join(terms)
    points, cells = box_arrays(2, 8)
    points = 2 * points - 1
    below = np.flatnonzero((points[:, 1] == 0) & (points[:, 0] > 0))
    copies = np.arange(len(points))
    copies[below] = len(points) + np.arange(len(below))
    cells = np.where(points[cells].mean(axis=1)[:, 1:] < 0, copies[cells], cells)
    points = np.vstack([points, points[below] * [1, 0] - np.outer(points[below, 0], [0, 1e-9])])
    points[below, 1] = 1e-9 * points[below, 0]
    slit = facets_where(points, cells, lambda x: (np.abs(x[..., 1]) < 1e-8) & (x[..., 0] >= 0))
    mesh = parcm.Mesh.from_arrays(points, cells, {"slit": slit})
    boundary = {"slit": "clamped", "*": parcm.Condition("clamped", exact)}
    u = parcm.Polyharmonic(parcm.Space(mesh, 1, 7), boundary=boundary, stiffness=stiffness).solve()
    assert corner_at_origin(u)["exponents"][:2] == pytest.approx([1.5, 1.5], abs=1e-7)
    assert u.errors(exact)[2] < 1e-4 * u.norms()[2]


def test_a_kink_of_one_degree_agrees_with_two_membranes():
    """On a convex polygon, a simply supported plate is −Δ solved twice."""
    mesh = kinked(1, 8)
    space = parcm.Space(mesh, 0, 8)
    moment = parcm.Polyharmonic(space, 1).solve()
    wanted = parcm.Polyharmonic(space).solve([parcm.Load(lambda m: m, moment)])([0.5, 0.5])
    u = parcm.Polyharmonic(parcm.Space(mesh), 1, SUPPORTED, poisson_ratio=NU).solve()
    assert u([0.5, 0.5]) == pytest.approx(wanted, rel=2e-6)


@pytest.mark.parametrize("degrees", [0.12, -0.12])
def test_a_kink_that_fades_leaves_the_square(degrees):
    """Its exponents are all near whole numbers. The change from Navier's value is linear in it."""
    spaces = [parcm.Space(kinked(angle), 1, 9) for angle in (degrees, 2 * degrees)]
    once, twice = (parcm.Polyharmonic(space, 1, SUPPORTED).solve()([0.5, 0.5]) for space in spaces)
    assert 2 * once - twice == pytest.approx(4.06235266e-3, rel=1e-5)


def test_a_hexagon_vibrates_and_buckles_like_its_membrane():
    plate = parcm.Polyharmonic(parcm.Space(polygon(6).refine(1), 1, 7), boundary=SUPPORTED)
    modes = plate.eigenmodes(1)
    assert modes.eigenvalues == pytest.approx([HEXAGON**2], rel=1e-6)
    assert modes.shapes[0].norms()[0] == pytest.approx(1, rel=1e-9)
    assert plate.eigenmodes(1, buckling=True).eigenvalues == pytest.approx([HEXAGON], rel=1e-6)


def test_a_high_degree_comes_to_the_published_eigenvalue_from_above():
    (value,) = parcm.Polyharmonic(parcm.Space(l_shape(), 1, 12)).eigenmodes(1).eigenvalues
    assert 418.9752928 < value < 418.9753


def test_a_polygon_with_one_facet_a_side_is_near_its_refinement():
    coarse, fine = (parcm.Polyharmonic(parcm.Space(polygon(12).refine(n)), 1, SUPPORTED).solve() for n in (0, 1))
    assert coarse([0, 0]) == pytest.approx(fine([0, 0]), rel=1e-2)


def test_a_mode_is_the_deflection_under_its_own_inertia_and_its_own_moments():
    plate = parcm.Polyharmonic(parcm.Space(l_shape()), boundary=SUPPORTED)
    modes = plate.eigenmodes(1)
    (value,), (shape,) = modes.eigenvalues, modes.shapes
    for load in (parcm.Load(lambda u: value * u, shape), parcm.Load(lambda u: u, shape, 2)):
        assert plate.solve([load]).errors(shape)[2] < 1e-7 * np.sqrt(value)


def test_sources_point_loads_and_edge_loads_are_reciprocal():
    space, point = parcm.Space(notched()), (0.1, 0.07)

    def solved(source=0, point_loads=(), **on_edge):
        boundary = {"first": parcm.Condition("free", **on_edge), "second": SUPPORTED}
        return parcm.Polyharmonic(space, source, boundary, point_loads=point_loads, poisson_ratio=NU).solve()

    green = solved(point_loads=[(point, 1.0)])
    assert solved(1)(point) == pytest.approx(green.integral(), rel=1e-9)
    nodes, weights = np.polynomial.legendre.leggauss(30)
    t, weights = np.append(nodes + 1, nodes + 3) / 4, np.tile(weights, 2) / 4
    stretched = t < 0.5  # the edge's first facet is singular at its start
    x = np.where(stretched, 0.5 * (2 * t) ** 6, t)
    points, weights = np.column_stack([x, 0 * x]), weights * np.where(stretched, 6 * (2 * t) ** 5, 1)
    assert solved(force="1 + x")(point) == pytest.approx(green(points) * (1 + x) @ weights, rel=1e-8)
    assert solved(moment=1)(point) == pytest.approx(-green(points, 1)[:, 1] @ weights, rel=1e-8)


def test_a_polynomial_is_found_exactly_with_any_terms():
    exact = "x**4*y - 2*x*y**2 + y + 1"
    plate = parcm.Polyharmonic(
        parcm.Space(notched()),
        boundary={"first": "free", "second": SUPPORTED},
        exact=exact,
        rigidity="2 + x*y",
        poisson_ratio=NU,
        tension="1 + x",
        foundation=5,
    )
    u = plate.solve()
    assert u.scalar.singular is not None and u.errors(exact)[2] < 1e-8


def test_the_reactions_balance_the_load():
    plate = parcm.Polyharmonic(parcm.Space(notched()), 1, {"first": SUPPORTED, "second": "free"}, poisson_ratio=NU)
    reactions = plate.reactions(plate.solve()).values()
    assert sum(own["force"] for own in reactions) == pytest.approx(3, rel=1e-10)
    assert np.sum([own["moment"] for own in reactions], axis=0) == pytest.approx([-0.5, 0.5], rel=1e-10)


def test_units_and_a_turn_change_nothing():
    points, cells = box_arrays(2, 4)
    points = points @ [[1, 0], [0.8, 0.6]]
    values = []
    for scale, angle in ((1, 0), (1e-6, 2), (1e5, 4)):
        mesh = parcm.Mesh.from_arrays((points + 3) @ rotation(angle) * scale, cells)
        u = parcm.Polyharmonic(parcm.Space(mesh), 1, SUPPORTED).solve()
        values.append(u(np.array([3.9, 3.3]) @ rotation(angle) * scale) / scale**4)
    assert values[1:] == pytest.approx([values[0]] * 2, rel=1e-9)


def test_the_error_falls_at_the_order_of_the_next_exponent_and_is_estimated():
    """Without the functions, it would fall like h^(1/3)."""
    solutions = [parcm.Polyharmonic(parcm.Space(l_shape().refine(n)), 1, SUPPORTED).solve() for n in (0, 1)]
    best = parcm.Polyharmonic(parcm.Space(l_shape().refine(1), 1, 9), 1, SUPPORTED).solve()
    errors = [best.errors(u)[2] / best.norms()[2] for u in solutions]
    assert errors[1] < errors[0] / 3.5
    estimate = parcm.Polyharmonic(solutions[1].space, 1, SUPPORTED).estimate(solutions[1])
    assert errors[1] < estimate < 3 * errors[1]


def test_a_refinement_and_a_file_hold_the_whole_function(folder):
    u = parcm.Polyharmonic(parcm.Space(notched()), 1, {"second": "free"}).solve()
    u.save(folder / "u.sol")
    u.write(folder / "u.vtu")
    points = np.array([[0.01, 0.02], [-0.3, -0.11], [-0.4, 0.7]])
    for other in (parcm.Function.load(folder / "u.sol").scalar, carried(u.scalar, u.space.mesh.refine(2))):
        for order in range(4):
            assert other(points, order) == pytest.approx(u(points, order), rel=1e-8)


def test_only_a_function_with_singular_parts_is_saved_in_version_3(folder):
    parcm.Space(l_shape()).interpolate("x*y").save(folder / "plain.sol")
    with zipfile.ZipFile(folder / "plain.sol") as archive:
        assert b'"format": 2' in archive.read("header.json")
    # The specimen has r^(4/3) sin(2θ/3) as its boundary data, on a coarse mesh.
    near = np.array([-1e-9, 1e-9])
    assert parcm.Function.load(SPECIMEN)(near) == pytest.approx(np.linalg.norm(near) ** (4 / 3), rel=1e-2, abs=0)


def test_a_fan_with_an_interface_is_reported_and_left_plain():
    """The end of a clamped line inside a plate is the tip of a clamped slit."""
    u = parcm.Polyharmonic(parcm.Space(halves(2, 4)[0]), 1, {"stub": "clamped"}).solve()
    (corner,) = corners_of(u.origin.answer)
    assert u.scalar.singular is None and corner["intensities"] is None
    assert corner["at"] == [0.5, 0.5] and corner["exponents"] == pytest.approx([1.5, 1.5], abs=1e-3)


def test_a_form_that_takes_a_singular_solution_is_warned_of(warnings):
    u = parcm.Polyharmonic(parcm.Space(meshes.l_shape()), 1, "simply-supported").solve()
    assert u.ufl.ufl_shape == ()
    assert "only as polynomials interpolate" in warnings()
