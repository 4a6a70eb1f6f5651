"""Error bars and digits, against closed forms. The referee counts them over many more problems."""

import meshes
import numpy as np
import pytest
from ufl import SpatialCoordinate, conditional, div, ds, dx, grad, inner, pi, sin

import parcm
from parcm.expressions.fields import Field
from parcm.expressions.placement import Placement

pytestmark = pytest.mark.mpi
NAVIER_CENTRE = 4.062352660675e-3  # of the unit square, simply supported under a unit load
WAVE = "sin(pi*x)*sin(pi*y)"


def wave(side=3, degree=None):
    return parcm.Polyharmonic(
        parcm.Space(meshes.random_mesh(2, side, 0), 1, degree), f"4*pi^4*{WAVE}", "simply-supported"
    )


def test_bars_hold_at_many_points_and_are_not_wide():
    points = np.random.default_rng(0).random((20, 10, 2))
    u, (s, t), (c, d) = (
        wave().solve(),
        np.moveaxis(np.sin(np.pi * points), -1, 0),
        np.moveaxis(np.cos(np.pi * points), -1, 0),
    )
    for order, true in enumerate([(s * t)[..., None], np.pi * np.stack([c * t, s * d], axis=-1)]):
        errors = np.abs(u(points, order).reshape(true.shape) - true).max(axis=-1)
        ratios = u.uncertainty(points, order) / errors
        assert ratios.min() > 1 and np.median(ratios) < 15


def test_a_solution_in_the_space_has_bars_at_round_off():
    u = parcm.Polyharmonic(parcm.Space(parcm.Mesh.box(2, 2)), exact="x^2 + x*y").solve()
    (probe,) = u.probes([[0.3, 0.4]])
    assert np.abs(probe["shear"]).max() <= probe["uncertainty"]["shear"] < 1e-9
    assert abs(probe["value"] - 0.21) <= probe["uncertainty"]["value"] < 1e-11


def test_one_symmetric_cell_is_not_taken_for_exact():
    """The next degree is odd, and adds nothing to an even solution."""
    u = parcm.Polyharmonic(parcm.Space(parcm.Mesh.box(1, 1), 1, 4), "pi^4*sin(pi*x)", "simply-supported").solve()
    assert 1e-4 < abs(u(0.5) - 1) < u.uncertainty(0.5) < 0.01


def test_a_locked_beam_has_no_bars_and_a_large_estimate():
    mesh = parcm.Mesh.box(1, 8)

    def energy(u):
        return (u[1].dx(0) ** 2 / 2 + 1e6 * (u[0].dx(0) - u[1]) ** 2 / 2 - u[0]) * dx

    beam = parcm.Variational(parcm.Space(mesh, 0, 1, components=2), energy=energy, boundary={"xmax": "free"})
    u = beam.solve()
    assert u([1.0])[0] < 0.01 / 8 and beam.estimate(u) > 0.9 and np.isnan(u.uncertainty([1.0])).all()


def test_a_small_component_is_measured_against_its_own_size():
    def estimate(unit):
        mesh = parcm.Mesh.box(1, 4)
        (x,) = SpatialCoordinate(mesh.ufl)
        problem = parcm.Variational(
            parcm.Space(mesh, 0, 2, components=2),
            lambda u, v: (inner(grad(u), grad(v)) - v[0] - unit * pi**2 * sin(pi * x) * v[1]) * dx,
        )
        u = problem.solve()
        true = u.components[1].errors(f"{unit}*sin(pi*x)")[1] / u.components[1].norms()[1]
        return problem.estimate(u) / true

    assert 1 < estimate(1e-8) == pytest.approx(estimate(1.0)) and estimate(1.0) < 2


def test_a_component_that_is_zero_does_not_spoil_the_estimate():
    mesh = parcm.Mesh.box(2, 2)
    problem = parcm.Variational(
        parcm.Space(mesh, 1, 6, components=2), lambda u, v: (inner(grad(u), grad(v)) - v[0]) * dx, "simply-supported"
    )
    alone = parcm.Variational(
        parcm.Space(mesh, 1, 6), lambda u, v: (inner(grad(u), grad(v)) - v) * dx, "simply-supported"
    )
    assert problem.estimate(problem.solve()) == pytest.approx(alone.estimate(alone.solve()))


def test_a_form_allows_for_its_obtuse_corners():
    """A higher degree sees a fifth of the error of Morley's skew plate."""
    points, cells = meshes.box_arrays(2, 4)
    mesh = parcm.Mesh.from_arrays(points @ [[1, 0], [np.cos(np.pi / 6), 0.5]], cells)

    def plate(u, v):
        return (0.7 * inner(grad(grad(u)), grad(grad(v))) + 0.3 * div(grad(u)) * div(grad(v)) - v) * dx

    u, centre = parcm.Variational(parcm.Space(mesh), plate, "simply-supported").solve(), [0.5 + np.sqrt(3) / 4, 0.25]
    error = abs(u(centre) - 4.07844983096e-4)
    assert 4e-5 < error < u.uncertainty(centre) < 10 * error


def test_eigenvalues_extremes_and_reactions_have_bars():
    plate = wave()
    modes = plate.eigenmodes(3)
    errors = np.abs(np.array(modes.eigenvalues) - np.pi**4 * np.array([4, 25, 25]))
    assert (errors < modes.uncertainties).all() and (modes.uncertainties < 10 * errors).all()
    u = plate.solve()
    assert plate.extremes(u)["u"]["uncertainty"] is None
    plate.estimate(u)
    extremes, (reaction,) = plate.extremes(u), plate.reactions(u).values()
    assert abs(extremes["u"]["max"] - 1) < extremes["u"]["uncertainty"] < 0.01
    assert abs(extremes["moment"]["max"] - np.pi**2) < extremes["moment"]["uncertainty"] < 1
    assert abs(reaction["force"] - 16 * np.pi**2) < reaction["uncertainty"] < 1e-5


def test_a_function_that_no_problem_found_has_no_bars():
    with pytest.raises(parcm.InputError, match="only what solve"):
        parcm.Space(parcm.Mesh.box(1, 2)).interpolate("x").uncertainty(0.5)


@pytest.mark.parametrize("degree", [None, 6])
def test_digits_are_delivered_and_a_chosen_degree_is_kept(degree):
    plate = parcm.Polyharmonic(parcm.Space(parcm.Mesh.box(2, 2), 1, degree), 1, "simply-supported")
    u = plate.solve(digits=7, probes=[[0.5, 0.5], [0, 0.3]])
    assert abs(u([0.5, 0.5]) - NAVIER_CENTRE) < u.uncertainty([0.5, 0.5]) < 5e-10
    assert u.space.element.degree == (degree or 8) and plate.accuracy(u)["shortfall"] is None


def test_without_probes_the_digits_are_those_of_the_extremes_or_the_eigenvalues():
    plate = parcm.Polyharmonic(parcm.Space(parcm.Mesh.box(2, 2)), 1, "simply-supported")
    assert plate.extremes(plate.solve(digits=6))["u"]["max"] == pytest.approx(NAVIER_CENTRE, abs=5e-9)
    free = parcm.Polyharmonic(parcm.Space(parcm.Mesh.box(1, 2)), boundary="free").eigenmodes(3, digits=9)
    assert free.eigenvalues == pytest.approx([0, 0, 4.730040744862704**4], abs=5e-7)


def test_digits_beyond_the_budget_are_reported(warnings):
    wave(2).solve(digits=10, max_dofs=500)
    assert "the goal of 10 digits was not reached" in warnings()
    with pytest.raises(parcm.InputError, match="number of digits must be a whole number from 1 to 11"):
        wave(2).solve(digits=16)


def holds(bar, error):
    """No bar is a true statement too."""
    return not error > bar


@pytest.mark.parametrize(
    "rigidity",
    ["where(abs(x - 0.31) < 0.001, 0.001, 1)", "1 - 0.7*exp(-((x - 0.31)/0.02)^2)", "where(x < 0.51, 1, 100)"],
)
def test_a_stiffness_that_varies_inside_a_cell_is_in_the_bars(rigidity):
    x = (np.arange(10**6) + 0.5) / 10**6
    values = Field(rigidity, "", Placement.identity(1)).values(x[None])
    beam = parcm.Polyharmonic(parcm.Space(parcm.Mesh.box(1, 4), 1, 5), 1, {"xmax": "free"}, rigidity=rigidity)
    true, u = np.mean((1 - x) ** 3 / 2 / values), beam.solve()
    assert abs(u(1) - true) > 1e-4 and holds(u.uncertainty(1), abs(u(1) - true))
    u = beam.solve(digits=3, probes=[1])
    assert abs(u(1) - true) < u.uncertainty(1) < 5e-4


def test_a_thin_insulating_layer_of_a_form_is_found():
    mesh = parcm.Mesh.box(1, 4)
    conductivity = conditional(abs(SpatialCoordinate(mesh.ufl)[0] - 0.31) < 0.001, 1e-3, 1)
    tip = ds(mesh.tag("xmax"))
    rod = parcm.Variational(
        parcm.Space(mesh, 0, 3), lambda u, v: conductivity * u.dx(0) * v.dx(0) * dx - v * tip, {"xmax": "free"}
    )
    assert np.isnan(rod.solve().uncertainty(1))
    u = rod.solve(accuracy=0.03)
    assert abs(u(1) - 2.998) < u.uncertainty(1) < 0.03


@pytest.mark.parametrize("load", [{"point_loads": [(0.002, 6)]}, {"source": "3000*(0.001 < x < 0.003)"}])
def test_a_load_just_beside_a_support_leaves_no_bar_on_the_shear_there(load):
    beam = parcm.Polyharmonic(parcm.Space(parcm.Mesh.box(1, 4, size=6), 1, 5), boundary={"xmax": "free"}, **load)
    (probe,) = beam.solve().probes([0])
    assert abs(probe["shear"][0]) < 3 and probe["uncertainty"]["shear"] is probe["uncertainty"]["moment"] is None


def test_a_tiny_patch_on_a_uniform_load_leaves_no_bar_on_the_moment_under_it():
    source = "1 + 2500*(max(abs(x - 0.31), abs(y - 0.57)) < 0.001)"
    plate = parcm.Polyharmonic(parcm.Space(parcm.Mesh.box(2, 4), 1, 7), source, "simply-supported")
    under, away = (probe["uncertainty"] for probe in plate.solve().probes([[0.31, 0.57], [0.8, 0.1]]))
    assert under["moment"] is None and under["value"] < 2e-4 and away["moment"] < 1e-4


def test_the_moment_under_a_patch_gets_its_bar_once_the_mesh_resolves_it():
    """By Navier's series."""
    patch = "100*(abs(x - 2.5) < 0.05)*(abs(y - 3.3) < 0.05)"
    plate = parcm.Polyharmonic(parcm.Space(parcm.Mesh.box(2, 4, size=6)), patch, "simply-supported", poisson_ratio=0.3)
    u = plate.solve(accuracy=1e-3)
    (probe,) = u.probes([[2.5, 3.3]])
    assert abs(probe["moment"][0][0] - 0.467087) < probe["uncertainty"]["moment"] < 0.05
    assert plate.extremes(u)["moment"]["uncertainty"] < 0.05


def test_a_peak_in_the_boundary_data_is_not_missed():
    membrane = parcm.Polyharmonic(
        parcm.Space(parcm.Mesh.box(2, 4), 0, 4), boundary_data="sin(pi*x)*sinh(pi*y) + 20*y*exp(-((x - 0.405)/0.002)^2)"
    )
    true = 20 + np.sin(0.405 * np.pi) * np.sinh(np.pi)
    u = membrane.solve()
    assert abs(u([0.405, 1]) - true) > 10 and np.isnan(u.uncertainty([0.405, 1]))
    u = membrane.solve(accuracy=0.03)
    assert abs(u([0.405, 1]) - true) < u.uncertainty([0.405, 1]) < 2


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("length", [1.1, 1.001, 1.00001])
def test_a_modes_bar_holds_its_mixing_with_a_near_one(length, count):
    plate = parcm.Polyharmonic(parcm.Space(parcm.Mesh.box(2, 4, size=[length, 1])), boundary="simply-supported")
    shape = plate.eigenmodes(count).shapes[1]
    true = 2 / np.sqrt(length) * np.sin(0.6 * np.pi / length) * np.sin(0.2 * np.pi)
    bar = shape.uncertainty([0.3, 0.2])
    assert holds(bar, abs(abs(shape([0.3, 0.2])) - true)) and (length < 1.1 or bar < 0.02)


def test_a_stiff_foundation_does_not_hide_an_eigenvalues_error():
    plate = parcm.Polyharmonic(parcm.Space(parcm.Mesh.box(2, 3)), boundary="simply-supported", foundation=1e8)
    modes = plate.eigenmodes(3)
    assert 0.1 < modes.eigenvalues[1] - 1e8 - 25 * np.pi**4 < modes.uncertainties[1] < 10


def test_a_bar_holds_beside_the_end_of_a_support_in_a_high_degree():
    points = [[0, 0], [1, 0], [1, 1], [0, 1], [-1, 1], [-1, 0.0]]
    mesh = parcm.Mesh.from_arrays(points, [[0, i, i + 1] for i in range(1, 5)], {"N": [[0, 1]], "D": [[0, 5]]})
    boundary = {"N": "free", "D": "clamped", "*": parcm.Condition("clamped", ["sqrt(abs(hypot(x, y) + x)/2)"])}
    u = parcm.Polyharmonic(parcm.Space(mesh, 0, 9), 0, boundary).solve()
    assert 0.01 < abs(u([0.01, 0.01]) - np.sqrt((np.sqrt(2) + 1) / 200)) < u.uncertainty([0.01, 0.01])


def test_a_forces_bar_does_not_grow_far_from_the_origin():
    found = []
    for origin in (0, [512345, 5412345]):
        plate = parcm.Polyharmonic(
            parcm.Space(parcm.Mesh.box(2, 2, origin=origin)), 1, {"xmin": "clamped", "*": "free"}
        )
        plate.estimate(u := plate.solve())
        wall = plate.reactions(u)["xmin"]
        assert np.abs(wall["moment"] - np.add(origin, [0.5, 0.5])).max() < wall["moment_uncertainty"] < 1e-2
        found.append(wall["uncertainty"])
    assert found[1] == pytest.approx(found[0], rel=0.1)
