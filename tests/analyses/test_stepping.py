from xml.etree import ElementTree

import meshes
import numpy as np
import pytest
from mpi4py import MPI
from ufl import SpatialCoordinate, cos, div, dot, dx, grad, inner, sin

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
