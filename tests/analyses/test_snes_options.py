"""PETSc's options for Newton's method work on problems at round-off, or are named when they stand in the way."""

import numpy as np
import pytest
from ufl import dot, dx, grad

import parcm
from parcm.runtime.parallel import PETSc

pytestmark = pytest.mark.mpi


@pytest.fixture
def options():
    database = PETSc.Options()
    before = set(database.getAll())
    yield database
    for name in set(database.getAll()) - before:
        del database[name]


def space():
    return parcm.Space(parcm.Mesh.box(1, 4), degree=5)


def last_of_heat(initial="sin(pi*x)", source=0.0):
    def form(t, u, rate, v):
        return ((rate - source) * v + 0.1 * dot(grad(u), grad(v))) * dx

    *_, (_, u) = parcm.Evolution(space(), form, "simply-supported").steps(initial, end=1, step=0.1)
    return u([0.5])


def cubic():
    return parcm.Variational(space(), lambda u, v: (dot(grad(u), grad(v)) + (u**3 - 30) * v) * dx, "simply-supported")


def test_a_trust_region_ends_where_the_residual_is_rounding(options):
    plain = last_of_heat()
    assert plain == pytest.approx(np.exp(-0.1 * np.pi**2), rel=1e-2)
    options["snes_type"] = "newtontr"
    assert last_of_heat() == pytest.approx(plain, rel=1e-10)
    assert last_of_heat("x*(1-x)", source=0.2) == pytest.approx(0.25, rel=1e-10)


def test_an_operator_by_differences_is_refused_by_name(options):
    name = "snes_mf_operator"
    options[name] = None
    for run in (last_of_heat, lambda: cubic().solve()):
        with pytest.raises(parcm.InputError, match=f"-{name},"):
            run()


def test_a_users_limit_on_the_steps_is_named(options):
    options["snes_max_it"] = 2
    with pytest.raises(parcm.SolverError, match=r"-snes_max_it allows 2\..*Raise that limit"):
        cubic().solve()
