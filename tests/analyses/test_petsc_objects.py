"""What users ask of the SNES and the TS is honoured, or refused by name; and neither is spoilt by a failure."""

from contextlib import contextmanager

import numpy as np
import pytest
import ufl
from ufl import SpatialCoordinate, dot, dx, grad, inner

import parcm
from parcm.runtime.parallel import PETSc

pytestmark = pytest.mark.mpi
BUBBLE = "x*(1-x)*y*(1-y)"


@contextmanager
def option(name, value):
    options = PETSc.Options()
    options[name] = value
    try:
        yield
    finally:
        del options[name]


def membrane(term, solver="auto"):
    """−Δu + term(u) = f, whose solution is the bubble."""
    mesh = parcm.Mesh.box(2, 2)
    x, y = SpatialCoordinate(mesh.ufl)
    bubble = x * (1 - x) * y * (1 - y)
    source = -ufl.div(grad(bubble)) + term(bubble)
    return parcm.Variational(
        parcm.Space(mesh),
        lambda u, v: (dot(grad(u), grad(v)) + (term(u) - source) * v) * dx(degree=16),
        "simply-supported",
        solver=solver,
    )


def decay(term=lambda u: u):
    return parcm.Evolution(parcm.Space(parcm.Mesh.box(1, 3)), lambda t, u, rate, v: (rate + term(u)) * v * dx, "free")


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_guess_works_after_a_derivative_that_was_not_finite(solver):
    problem = membrane(lambda u: ufl.sqrt(u * u), solver)
    with pytest.raises(parcm.SolverError, match="Give a guess"):
        problem.solve()
    assert problem.solve(guess=f"2*{BUBBLE}").errors(BUBBLE)[0] < 1e-12


def test_steps_go_on_after_a_derivative_that_was_not_finite():
    evolution = decay(lambda u: ufl.sqrt(u * u) - 1)
    with pytest.raises(parcm.SolverError, match="not finite"):
        list(evolution.steps(0, end=1, step=0.1))
    *_, (_, u) = evolution.steps(2, end=1, step=0.02)
    assert u([0.5]) == pytest.approx(1 + np.exp(-1), rel=1e-3)


def test_a_solve_works_after_an_error_in_a_users_monitor():
    problem, refusals = membrane(lambda u: u**3), [KeyError("mine")]

    def monitor(snes, step, norm):
        if step == 1 and refusals:
            raise refusals.pop()

    problem.snes.setMonitor(monitor)
    with pytest.raises((KeyError, PETSc.Error)):
        problem.solve()
    assert problem.solve().errors(BUBBLE)[0] < 1e-12


def test_a_residual_that_is_not_finite_is_named():
    problem = membrane(lambda u: ufl.ln(1 + u))
    with pytest.raises(parcm.SolverError, match="the residual is not finite"):
        problem.solve(guess=f"-100*{BUBBLE}")


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_one_linear_solve_is_enough_for_a_linear_form(solver):
    with option("snes_type", "ksponly"):
        problem = membrane(lambda u: 5 * u.dx(0), solver)
        assert problem.solve().errors(BUBBLE)[0] < 1e-12
    assert problem.snes.getType() == "ksponly"


def test_a_trust_region_is_honoured():
    with option("snes_type", "newtontr"):
        problem = membrane(lambda u: 1000 * u**3)
        assert problem.solve().errors(BUBBLE)[0] < 1e-12
    assert problem.snes.getType() == "newtontr"


@pytest.mark.parametrize("method", ["ksponly", "qn", "ngmres", "nrichardson"])
def test_a_method_that_cannot_be_trusted_is_refused_by_name(method):
    with option("snes_type", method):
        with pytest.raises(parcm.InputError, match=f"-snes_type {method}"):
            membrane(lambda u: u**3).solve()
        with pytest.raises(parcm.InputError, match=f"-snes_type {method}"):
            next(decay(lambda u: u**3).steps(1, end=1, step=0.1))
    problem = membrane(lambda u: u**3)
    problem.snes.setType(method)
    with pytest.raises(parcm.InputError, match=f"-snes_type {method}"):
        problem.solve()


def test_a_limit_on_the_steps_is_honoured(warnings):
    evolution = decay()
    evolution.ts.setMaxSteps(3)
    assert [time for time, _ in evolution.steps(1, end=1, step=0.1)] == pytest.approx([0.1, 0.2, 0.3])
    assert "the steps end at t = 0.3 and not at 1" in warnings()
    with option("ts_max_steps", 2):
        assert len(list(decay().steps(1, end=1, step=0.1))) == 2


def test_an_implicit_stepper_is_honoured_and_an_explicit_one_refused():
    with option("ts_type", "beuler"):
        *_, (_, u) = decay().steps(1, end=1, step=0.25)
    assert u([0.5]) == pytest.approx(1.25**-4)
    with option("ts_type", "rk"), pytest.raises(parcm.InputError, match="-ts_type rk is explicit"):
        next(decay().steps(1, end=1, step=0.25))
    with option("ts_type", "glle"), pytest.raises(parcm.InputError, match="-ts_type glle cannot step"):
        next(decay().steps(1, end=1, step=0.25))


def test_a_linearly_implicit_stepper_takes_a_nonlinear_form():
    with option("ts_type", "rosw"):
        *_, (_, u) = decay(lambda u: u**2).steps(1, end=1, step=0.05)
    assert u([0.5]) == pytest.approx(1 / 2, rel=1e-4)


def test_newton_ends_where_the_boundary_data_alone_is_the_solution():
    space, held = parcm.Space(parcm.Mesh.box(2, 1)), parcm.Condition("clamped", "x^4/24")
    u = parcm.Variational(space, lambda u, v: (inner(grad(grad(u)), grad(grad(v))) - v) * dx, held).solve()
    assert u.errors("x^4/24")[0] < 1e-15


def test_an_unknown_type_is_named():
    with option("snes_type", "bogus"), pytest.raises(parcm.InputError, match="-snes_type bogus"):
        membrane(lambda u: u).solve()
    with option("ts_type", "bogus"), pytest.raises(parcm.InputError, match="-ts_type bogus"):
        next(decay().steps(1, end=1, step=0.25))


def test_another_end_is_announced(warnings):
    with option("ts_max_time", 0.5):
        assert [time for time, _ in decay().steps(1, end=1, step=0.25)] == [0.25, 0.5]
    assert "-ts_max_time ends the steps at 0.5, not at 1" in warnings()


def test_steps_that_others_have_overtaken_are_refused():
    evolution = decay()
    older, newer = evolution.steps(1, end=1, step=0.25), evolution.steps(2, end=1, step=0.25)
    next(older), next(newer)
    with pytest.raises(parcm.InputError, match="others of the same Evolution"):
        next(older)


def test_steps_start_anew_where_a_constant_jumps():
    space = parcm.Space(parcm.Mesh.box(1, 3))
    speed = parcm.Constant(space.mesh, 1)
    steps = parcm.Evolution(space, lambda t, u, rate, v: (rate - speed.ufl) * v * dx, "free").steps(0, 1, 0.25)
    next(steps), next(steps)
    speed.value = 0
    assert [u([0.5]) for _, u in steps] == pytest.approx([0.5, 0.5])


def test_a_failure_does_not_show_the_residuals_of_the_solve_before():
    problem = membrane(lambda u: ufl.ln(1 + u))
    problem.solve()
    with pytest.raises(parcm.SolverError, match="were: (none that is finite|nan)\\."):
        problem.solve(guess=f"-100*{BUBBLE}")
