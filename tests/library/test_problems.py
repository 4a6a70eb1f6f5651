"""What plates and forms share in the library, and what the commands call."""

import meshio
import numpy as np
import pytest
from ufl import SpatialCoordinate, dx, grad, inner, pi, sin

import parcm

pytestmark = pytest.mark.mpi
WAVE = "sin(pi*x)*sin(pi*y)"


def wave(kind, side=3, load=None):
    mesh = parcm.Mesh.box(2, side)
    if kind == "plate":
        return parcm.Polyharmonic(parcm.Space(mesh), f"4*pi^4*{WAVE}", "simply-supported")
    x, y = SpatialCoordinate(mesh.ufl)
    source = 4 * pi**4 * sin(pi * x) * sin(pi * y) * (1 if load is None else load(mesh).ufl)
    return parcm.Variational(
        parcm.Space(mesh), lambda u, v: (inner(grad(grad(u)), grad(grad(v))) - source * v) * dx, "simply-supported"
    )


def true_error(u):
    return u.errors(WAVE)[2] / np.pi**2


def test_a_plate_and_its_form_have_one_estimate():
    plate, form = wave("plate"), wave("form")
    u = plate.solve()
    assert form.estimate(form.solve()) == pytest.approx(plate.estimate(u), rel=1e-8)
    assert 1 < plate.estimate(u) / true_error(u) < 2


@pytest.mark.parametrize("kind", ["plate", "form"])
def test_another_function_is_measured_against_the_solution(kind):
    """Its error is smooth, which a correction in the next degree alone would miss."""
    problem = wave(kind)
    for mesh in (problem.space.mesh, parcm.Mesh.box(2, 4)):
        assert problem.estimate(parcm.Space(mesh).interpolate(f"1.1*{WAVE}")) == pytest.approx(0.1, rel=0.01)


def test_a_solution_is_estimated_for_the_constants_that_it_had():
    loads = []
    problem = wave("form", load=lambda mesh: loads.append(parcm.Constant(mesh, 1.0)) or loads[0])
    u = problem.solve()
    loads[0].value = 5.0
    assert 1 < problem.estimate(u) / true_error(u) < 2


@pytest.mark.parametrize("kind", ["plate", "form"])
def test_a_missed_accuracy_can_be_read(kind, warnings):
    problem = wave(kind, 2)
    u = problem.solve(accuracy=1e-9, max_dofs=400)
    found = problem.accuracy(u)
    assert found["adapted"][0]["dofs"] == problem.space.dofs
    assert found["adapted"][-1] == {"dofs": u.space.dofs, "estimate": found["estimate"]}
    assert "budget of 400" in found["shortfall"] and found["shortfall"] in warnings()
    with pytest.raises(parcm.InputError, match="did not find"):
        wave(kind).accuracy(u)


@pytest.mark.parametrize("kind", ["plate", "form"])
def test_a_released_problem_solves_again(kind):
    problem = wave(kind)
    u = problem.solve()
    problem.release()
    assert problem.solve().errors(u)[0] < 1e-13


def test_probes_hold_the_derivatives_and_the_moments():
    (probe,) = wave("plate", 6).solve().probes([[0.5, 0.5]])
    assert probe["point"] == [0.5, 0.5] and probe["value"] == pytest.approx(1, rel=1e-5) and not probe["unbounded"]
    assert np.array(probe["moment"]) == pytest.approx(np.pi**2 * np.eye(2), abs=0.01)
    with pytest.raises(parcm.InputError, match="the probe .* is outside"):
        wave("plate", 1).solve().probes([[2, 0]])


def test_modes_are_written_together(comm, folder):
    plate = wave("plate")
    modes = plate.eigenmodes(2)
    assert plate.accuracy(modes)["estimate"] == plate.estimate(modes.shapes[1]) > plate.estimate(modes.shapes[0])
    modes.write(folder / "modes.vtu")
    comm.barrier()
    grid = meshio.read(folder / "modes.vtu")
    x, y, _ = grid.points.T
    assert grid.point_data["mode_1"].ravel() == pytest.approx(2 * np.sin(np.pi * x) * np.sin(np.pi * y), abs=1e-3)
    assert "mode_2" in grid.point_data and "estimate" in grid.cell_data
