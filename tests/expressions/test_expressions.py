import math

import numpy as np
import pytest

from parcm import InputError
from parcm.expressions.fields import Field
from parcm.expressions.parsing import parse
from parcm.expressions.placement import Placement

PLANE = Placement.identity(2)


def random_formula(rng, depth):
    """The text of a formula, and its value at x = 0.3, y = 0.7 worked out independently."""
    if depth == 0:
        return [("x", 0.3), ("y", 0.7), ("pi", math.pi), ("2", 2.0), ("1.5e-1", 0.15)][rng.integers(5)]
    (a, p), (b, q) = random_formula(rng, depth - 1), random_formula(rng, rng.integers(depth))
    return [
        (f"({a}+{b})", p + q),
        (f"({a} - {b})", p - q),
        (f"({a}*{b})", p * q),
        (f"({a}/(1+({b})^2))", p / (1 + q**2)),
        (f"(-({a})**2)", -(p**2)),
        (f"sin({a})", math.sin(p)),
        (f"atan2({a}, 2+cos({b}))", math.atan2(p, 2 + math.cos(q))),
        (f"max({a}, {b})", max(p, q)),
    ][rng.integers(8)]


@pytest.mark.parametrize("seed", range(30))
def test_random_formulas_have_their_values(seed):
    text, value = random_formula(np.random.default_rng(seed), 4)
    assert parse(text, "xy").evaluate({"x": 0.3, "y": 0.7}) == pytest.approx(value)


def test_random_text_is_refused_or_else_is_arithmetic():
    rng = np.random.default_rng(0)
    pieces = [*"xy()+-*/^.,_ 019e'[]#\\\0é\n", "**", "sin", "lambda", "if", "not", "1j", "True", "__import__"]
    accepted = 0
    for _ in range(4000):
        try:
            expression = parse("".join(rng.choice(pieces, rng.integers(1, 7))), "xy")
        except InputError:
            continue
        with np.errstate(all="ignore"):
            assert isinstance(expression.evaluate({"x": 0.3, "y": 0.7}), float)
        accepted += 1
    assert 50 < accepted < 1000


def test_a_caret_binds_like_a_power_and_typeset_signs_are_read():
    assert parse("−2×3^2 + π", "").constant == -18 + math.pi


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("__import__('os').system('touch owned')", "not allowed"),
        ("x.real", "only numbers"),
        ("sine(x)", "Did you mean 'sin'"),
        ("z", "unknown name 'z'"),
        ("2x", "products as 2\\*x"),
        ("x == 1", "but in <= and >="),
        ("x < 1 and y < 1", "Multiply the tests"),
        ("where(x, 1)", "takes 3 arguments"),
        ("1,5", "decimals with a point"),
        ("sin(x, y)", "takes 1 argument"),
        ("9**9**9", "exponent"),
        ("1/0", "not finite"),
        ("1" * 400, "not finite"),
        ("(" * 300 + "x" + ")" * 300, "nested too deeply"),
        ("-" * 5000 + "x", "nested too deeply"),
        ("x+" * 6000 + "x", "longer than"),
        ("", "not a formula"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_expressions_name_their_fault(text, words):
    with pytest.raises(InputError, match=words):
        parse(text, "xy")


FUNCTIONS = "sin cos tan sinh cosh tanh exp log log2 log10 sqrt cbrt abs asin acos atan asinh atanh erf"
OTHERS = ["acosh(2+x*y)", "atan2(y, x-1)", "hypot(x, y)", "x^y", "2^x/y", "(x*y)^-2.5", "(x-y)^7", "min(x*y, y^2)"]


@pytest.mark.parametrize("text", [*(f"{name}(x*y + x/2)" for name in FUNCTIONS.split()), *OTHERS])
def test_each_derivative_is_the_slope_of_the_one_below(text):
    field, point = Field(text, "f", PLANE), np.array([[0.4], [0.7]])
    series = field.series(point, 4)
    for axis, step in enumerate(np.eye(2, dtype=int)):
        ahead, behind = (field.series(point + s * step[:, None], 3) for s in (1e-6, -1e-6))
        for index in np.ndindex(4, 4):
            if sum(index) <= 3:
                slope = (ahead.parts.get(index, 0) - behind.parts.get(index, 0)) / 2e-6
                assert series.parts.get(tuple(index + step), 0) == pytest.approx(slope, rel=1e-6, abs=1e-6), (
                    index,
                    axis,
                )
    assert series.value == pytest.approx(field.values(point))


def test_numpy_functions_are_differentiated_too():
    field = Field(lambda x, y: np.where(x > 0, np.exp(2 * x) * y, 0.0), "f", PLANE)
    assert field.series(np.array([[0.5, -1], [3, 3]]), 3).parts[2, 1] == pytest.approx([4 * math.e, 0])
    with pytest.raises(InputError, match="cannot be differentiated"):
        Field(lambda x, y: math.sin(x), "f", PLANE).series(np.ones((2, 1)), 1)
    with pytest.raises(InputError, match="must take 2 arguments"):
        Field(lambda x: x, "f", PLANE)


def test_a_singular_derivative_is_reported_with_its_point():
    with pytest.raises(InputError, match=r"order 2 of f is not finite at \(1, 0.5\)"):
        Field("(1-x)^1.5", "f", PLANE).series(np.array([[0.0, 1], [0, 0.5]]), 2)


def test_a_comparison_is_one_or_zero_and_where_chooses():
    points = np.array([[0.0, 0.5, 1.0], [1.0, 1.0, 1.0]])
    assert Field("(x<0.5) + (x<=0.5) - 4*(x>=y) - (x>y)", "f", PLANE).values(points).tolist() == [2, 1, -4]
    assert Field("-(0 < x ≤ 0.5)", "f", PLANE).values(points).tolist() == [0, -1, 0]
    series = Field("where(x > 0, x*log(x), 3) + where(x, 1, 2) + (x > 0.7)*y", "f", PLANE).series(points, 1)
    assert series.value == pytest.approx([5, 1 + math.log(0.5) / 2, 2])
    assert series.parts[1, 0] == pytest.approx([0, 1 + math.log(0.5), 1])
    assert parse("where(1 < 2, 3, 4)", "").constant == 3


def test_a_function_of_time_is_not_taken_for_one_of_the_normal():
    line = Placement.identity(1)
    with pytest.raises(InputError, match=r"function of \(x, t\).*outward normal.*name its components nx"):
        Field(lambda x, t: t, "g", line, with_normal=True)
    assert Field(lambda x, n: n, "g", line, with_normal=True)([0.0], [-1.0]) == -1
