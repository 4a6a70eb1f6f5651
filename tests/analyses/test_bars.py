"""Error bars and digits, against closed forms. The referee counts them over many more problems."""

import meshes
import numpy as np
import pytest
from ufl import SpatialCoordinate, div, dx, grad, inner, pi, sin

import parcm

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
