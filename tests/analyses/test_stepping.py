from xml.etree import ElementTree

import meshes
import numpy as np
import pytest
from mpi4py import MPI
from ufl import And, SpatialCoordinate, conditional, cos, div, dot, dx, exp, grad, gt, inner, lt, sin, sqrt, tanh

import parcm

pytestmark = pytest.mark.mpi
SHAPE = "16*(x*(1-x)*y*(1-y))^2"


def forced(mesh, solver="auto"):
    """Its solution, cos(3t) times the shape, lies in the space, so that all error is the steps'."""
    x, y = SpatialCoordinate(mesh.ufl)
    shape = 16 * (x * (1 - x) * y * (1 - y)) ** 2

    def form(t, u, rate, v):
        exact = cos(3 * t) * shape
        source = -3 * sin(3 * t) * shape + div(grad(div(grad(exact)))) / 500 + 100 * exact**3
        return ((rate + 100 * u**3 - source) * v + inner(grad(grad(u)), grad(grad(v))) / 500) * dx

    return parcm.Evolution(parcm.Space(mesh, 1, 8), form, solver=solver)


def error_at_the_end(steps):
    *_, (time, u) = steps
    return u.errors(f"cos(3*{time})*{SHAPE}")[0] / u.norms()[0]


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_steps_are_of_second_order(solver):
    evolution = forced(meshes.random_mesh(2, 2, 0), solver)
    coarse, fine = (error_at_the_end(evolution.steps(SHAPE, end=1, step=step)) for step in (1 / 8, 1 / 16))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.15)


def test_steps_adapt_to_the_tolerance_and_end_on_time():
    evolution = forced(meshes.random_mesh(2, 2, 0))
    loose, tight = (list(evolution.steps(SHAPE, end=0.9, step=1e-3, tolerance=tolerance)) for tolerance in (1e-3, 1e-5))
    assert loose[-1][0] == tight[-1][0] == 0.9 and len(loose) < 30 and 3 < len(tight) / len(loose) < 6
    assert error_at_the_end(tight) < min(1e-3, error_at_the_end(loose) / 10)
    assert [time for time, _ in evolution.steps(SHAPE, end=0.1, step=5)] == [0.1]


def test_a_run_restarts_on_another_rank_count_and_goes_on_with_its_series(comm, folder):
    for time, u in forced(meshes.random_mesh(2, 2, 0)).steps(SHAPE, end=0.4, step=0.025):
        u.write(folder / "run.pvd")
        if time == pytest.approx(0.2):
            u.save(folder / "half.sol")
    if comm.rank == 0:
        state = parcm.Function.load(folder / "half.sol", comm=MPI.COMM_SELF)
        steps = list(forced(state.space.mesh).steps(state, end=0.3, step=0.05))
        for _, later in steps:
            later.write(folder / "run.pvd")
        assert error_at_the_end(steps) < 1e-2
        listed = [entry.attrib for entry in ElementTree.parse(folder / "run.pvd").iter("DataSet")]
        assert [float(entry["timestep"]) for entry in listed] == pytest.approx([*np.arange(1, 10) / 40, 0.25, 0.3])
        assert all((folder / entry["file"]).exists() for entry in listed)
    comm.Barrier()


@pytest.mark.parametrize("tolerance", [None, 1e-3])
def test_a_disc_warms_from_rest_to_its_steady_state_and_follows_its_constants(tolerance):
    mesh = parcm.Mesh.from_arrays(*meshes.disc_arrays(3))
    heat = parcm.Constant(mesh, 4)
    warming = parcm.Evolution(
        parcm.Space(mesh, 0, 3), lambda t, u, rate, v: ((rate - heat.ufl) * v + dot(grad(u), grad(v))) * dx
    )
    for time, u in warming.steps(0, end=12, step=0.5, tolerance=tolerance):
        if time > 2 and heat.value == 4:
            assert u([0, 0]) == pytest.approx(1, abs=1e-2)
            heat.value = 8
    assert u([0, 0]) == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize(("tolerance", "words"), [(None, "shorter steps"), (1e-2, "blow up")])
def test_a_solution_that_blows_up_is_an_error(tolerance, words):
    space = parcm.Space(parcm.Mesh.box(1, 3), 0, 1)
    growth = parcm.Evolution(space, lambda t, u, rate, v: (rate - u**2) * v * dx, "free")
    with pytest.raises(parcm.SolverError, match=f"at t = (0.[6-9]|1).*{words}"):
        list(growth.steps(1, end=2, step=0.1, tolerance=tolerance))
    with pytest.raises(parcm.InputError, match="later end"):
        growth.steps(1, end=0, step=0.1)


def line(cells=3, *element, **options):
    return parcm.Space(parcm.Mesh.box(1, cells), *element, **options)


def at_the_end(steps, x=0.5):
    *_, (_, u) = steps
    return u([x])


@pytest.mark.parametrize(("load", "total"), [(lambda t: conditional(gt(t, 0.5), 1, 0), 0.5), (lambda t: t**3, 0.25)])
@pytest.mark.parametrize("offset", [0, 300])
def test_steps_start_from_rest_at_any_offset(load, total, offset):
    heating = parcm.Evolution(line(), lambda t, u, rate, v: (rate - 1e-3 * load(t)) * v * dx, "free")
    assert at_the_end(heating.steps(offset, 1, 0.01, 1e-4)) - offset == pytest.approx(1e-3 * total, rel=1e-2)


def test_steps_start_from_rest_when_a_constant_is_switched_on():
    space = line(2, 1, 4)
    load = parcm.Constant(space.mesh, 0)
    beam = parcm.Evolution(space, lambda t, u, rate, v: ((rate - load.ufl) * v + u.dx(0, 0) * v.dx(0, 0)) * dx)
    steps = beam.steps(0, 1, 0.01, 1e-2)
    assert next(steps)[1]([0.5]) == 0
    load.value = 1
    assert at_the_end(steps) == pytest.approx(1 / 384, rel=1e-2)


def test_a_small_bump_keeps_its_accuracy_in_a_large_mesh():
    def left(cells):
        space = line(cells, 0, 1)
        decay = parcm.Evolution(space, lambda t, u, rate, v: (rate + u) * v * dx, "free")
        return at_the_end(decay.steps(space.interpolate(f"exp(-({cells}*(x-0.5))^2)"), 2, 1e-2, 1e-3))

    assert left(1024) == pytest.approx(left(8), rel=1e-6) == pytest.approx(np.exp(-2), rel=2e-2)


def test_each_component_is_stepped_to_its_own_size():
    def form(t, u, rate, v):
        return ((rate[0] - 1) * v[0] + (rate[1] + 1e9 * u[1] ** 2) * v[1]) * dx

    pair = parcm.Evolution(line(components=2), form, "free")
    assert at_the_end(pair.steps([300, 1e-8], 1, 0.1, 1e-4))[1] * 1e8 == pytest.approx(1 / 11, rel=1e-2)


def test_a_component_that_is_zero_but_for_rounding_does_not_hold_the_steps_up():
    def form(t, u, rate, v):
        return ((rate[0] - 0.3) * v[0] + (rate[1] + u[0] - 0.3 * t) * v[1]) * dx

    steps = list(parcm.Evolution(line(components=2), form, "free").steps(0, 1, 0.01, 1e-4))
    assert len(steps) < 40 and at_the_end(steps) == pytest.approx([0.3, 0], abs=1e-3)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_first_state_that_misses_the_supports_is_projected(solver):
    def form(t, u, rate, v):
        return (rate * v + u.dx(0) * v.dx(0)) * dx

    heat = parcm.Evolution(line(4), form, parcm.Condition("simply-supported", 1), solver=solver)
    fourier = 1 - 4 / np.pi * (np.exp(-(np.pi**2) / 10) - np.exp(-9 * np.pi**2 / 10) / 3)
    assert at_the_end(heat.steps(0, 0.1, 2e-3)) == pytest.approx(fourier, abs=3e-4)


def test_a_rough_first_state_keeps_its_heat_in_any_material():
    mesh = parcm.Mesh.box(2, 2)
    capacity = conditional(gt(SpatialCoordinate(mesh.ufl)[0], 0.5), 9, 1)
    heat = parcm.Evolution(
        parcm.Space(mesh), lambda t, u, rate, v: (capacity * rate * v + dot(grad(u), grad(v))) * dx, "free"
    )
    fine = parcm.Space(mesh, 0, 1)
    roof = fine.interpolate("1 - abs(2*x - 1)*x")
    *_, (_, u) = heat.steps(roof, 0.01, 0.01)
    assert parcm.integrate(capacity * u.ufl * dx) == pytest.approx(1 / 2 + 9 / 4)


@pytest.mark.parametrize(
    ("first", "heat"), [("(1 - sign(x - 0.37))/2", 0.37), ("exp(-((x - 0.41)*1e3)^2)", np.pi**0.5 / 1e3)]
)
def test_a_rough_expression_keeps_its_heat(first, heat):
    rod = parcm.Evolution(line(), lambda t, u, rate, v: (rate * v + u.dx(0) * v.dx(0)) * dx, "free")
    assert next(rod.steps(first, 1, 0.01))[1].integral() == pytest.approx(heat, rel=1e-6)


def test_a_first_state_of_the_space_stays_as_it_is():
    still = parcm.Evolution(line(3, 1, 4), lambda t, u, rate, v: rate * v * dx, "free")
    *_, (_, u) = still.steps("(x*(1-x))^2", 1, 1)
    assert u.errors("(x*(1-x))^2")[0] < 1e-15


PULSES = {  # each gives 1 in all
    "box": lambda t, x: conditional(And(gt(t, 0.5), lt(t, 0.6)), 10, 0),
    "instant": lambda t, x: (conditional(gt(t, 0.37), 1, 0) - conditional(gt(t, 0.37 + 1e-9), 1, 0)) * 1e9,
    "bell": lambda t, x: exp(-(((t - 0.37) / 1e-6) ** 2)) / 1e-6 / sqrt(np.pi),
    "bell in one exponent with the place": lambda t, x: exp(x / 1e4 - ((t - 0.37) / 1e-4) ** 2) / 1e-4 / sqrt(np.pi),
    "long tails": lambda t, x: 1e-5 / np.pi / (1e-10 + (t - 0.61) ** 2),
    "smoothed box": lambda t, x: (tanh((t - 0.37) / 1e-5) - tanh((t - 0.3701) / 1e-5)) / 2e-4,
}


def test_a_pulse_in_a_small_spot_is_announced(warnings):
    next(struck(lambda t, x: exp(-(((t - 0.37) / 1e-4) ** 2) - ((x - 0.5) / 1e-3) ** 2)).steps(0, 1, 0.25))
    assert "a pulse near t = 0.3" in warnings()


def test_steps_that_leave_a_constant_open_are_refused():
    flow = parcm.Evolution(line(), lambda t, u, rate, v: (rate + u).dx(0) * v.dx(0) * dx, "free")
    with pytest.raises(parcm.SolverError, match="singular"):
        next(flow.steps("x", 1, 0.1))


def struck(pulse):
    space = line(2, 0, 1)
    (x,) = SpatialCoordinate(space.mesh.ufl)
    return parcm.Evolution(space, lambda t, u, rate, v: (rate - pulse(t, x)) * v * dx, "free")


@pytest.mark.parametrize(("name", "first"), [*((name, 1) for name in PULSES), ("bell", 0)])
def test_steps_that_adapt_miss_no_pulse(name, first):
    steps = list(struck(PULSES[name]).steps(first, 1, 0.3, 1e-3))
    assert at_the_end(steps) - first == pytest.approx(1, rel=3e-2)
    assert steps[-1][0] == 1 and len(steps) < 300


def test_fixed_steps_warn_of_a_pulse_that_is_shorter_than_they(warnings):
    next(struck(PULSES["box"]).steps(0, 1, 0.05))
    next(struck(lambda t, x: sin(10 * t) + conditional(gt(t, 0.5), x, 0)).steps(0, 1, 0.05))
    assert "pulse" not in warnings()
    for pulse in PULSES.values():
        earlier = warnings().count("that steps of 0.25 cannot follow")
        next(struck(pulse).steps(0, 1, 0.25))
        assert warnings().count("that steps of 0.25 cannot follow") > earlier
