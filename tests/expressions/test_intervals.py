"""Bounds hold every sample, and switches are found where they are and nowhere else."""

import numpy as np
import pytest

from parcm.expressions import graph
from parcm.expressions.intervals import Interval, Levels, Traced, bounds
from parcm.expressions.parsing import parse

FORMULAS = [
    "x*y - x^2 + y^3",
    "sin(5*x)*cos(9*y) + tan(x*y)",
    "exp(-50*((x-0.3)^2 + y^2)) / (1 + x^2)",
    "1/x + y^-2",
    "tanh(40*(x-y)) + erf(9*x) + atan(30*y) + asinh(x)",
    "sqrt(abs(x)) + log(2 + y) + cbrt(x) + hypot(x, y)",
    "atan2(y, x)",
    "sign(0.3 - max(abs(x), abs(y))) + min(x, y^2)",
    "cosh(3*x) - sinh(y) + asin(x/2) + acos(y/2) + 2^x + x^20",
]


@pytest.mark.parametrize("text", FORMULAS)
@pytest.mark.parametrize("size", [0.5, 0.01])
def test_bounds_hold_all_samples(text, size):
    random, formula = np.random.default_rng(1), parse(text, ["x", "y"])
    corners = random.uniform(-1, 1, (300, 1, 2)) + random.uniform(-size, size, (300, 3, 2))
    points = np.moveaxis(random.dirichlet([0.3] * 3, 200) @ corners, -1, 0)
    variables, levels = Interval.on_simplices(corners), Levels()
    found = formula.evaluate(dict(zip("xy", variables, strict=True)))
    values = formula.evaluate(dict(zip("xy", points, strict=True)))
    slack = 1e-12 * (1 + np.abs(values).max(axis=1))
    assert (found.low - slack <= values.min(axis=1)).all() and (values.max(axis=1) <= found.high + slack).all()
    if size < 0.1:  # bounds tighten as the simplices shrink
        assert np.median(found.high - found.low) <= 3 * np.median(np.ptp(values, axis=1))
    traced = formula.evaluate({name: Traced(x, levels) for name, x in zip("xy", points, strict=True)})
    assert np.allclose(traced.value, values) and len(levels) == len(found.levels)


def test_a_pulse_switches_only_in_the_steps_that_hold_its_ends():
    t, x = graph.leaf(graph.Symbol("t")), graph.leaf(graph.Symbol("x"))
    test = graph.call("logical_and", graph.call("greater", t, 0.52), graph.call("less", t, 0.5201))
    formulas = {"pulse": graph.call("where", test, x, 0.0), "bell": graph.call("exp", -1e8 * graph.power(t - 0.7, 2))}
    ranges = {"t": (np.array([0.0, 0.5, 0.52, 0.6]), np.array([0.5, 0.6, 0.5201, 1.0])), "x": (1.0, 2.0)}
    found = bounds({**formulas, "constant": 3.0}, lambda symbol: ranges[symbol.name])
    assert found["pulse"].switching.tolist() == [False, True, False, False]
    assert found["pulse"].low.tolist() == [0, 0, 1, 0] and found["pulse"].high.tolist() == [0, 2, 2, 0]
    assert found["bell"].high.tolist() == found["bell"].rough.tolist() == [0, 0, 0, 1]
    assert found["constant"].low == 3 and not found["constant"].switching
    assert bounds(formulas, lambda symbol: (0.1, 0.9))["pulse"].switching
