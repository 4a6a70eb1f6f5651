"""Taylor arithmetic: exact derivatives of any formula written with numpy's operators and functions."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cache
from typing import TypeAlias

import numpy as np

from parcm.basics.arrays import Bools, Floats, Ints

Index = tuple[int, ...]
Part: TypeAlias = Floats | float  # one derivative: its values at the points, or the one value that they share
_MULTIPLIED_POWERS = 16  # whole powers up to this are multiplied out


class Taylor(np.lib.mixins.NDArrayOperatorsMixin):
    """The partial derivatives, up to `order`, of a function at many points.

    `parts` maps a multi-index to an array or a number. Derivatives that vanish identically are left out,
    which makes separable functions cheap.
    """

    def __init__(self, parts: dict[Index, Part], variables: int, order: int) -> None:
        self.parts = parts
        self.variables = variables
        self.order = order

    @classmethod
    def variable(cls, value: Part, axis: int, variables: int, order: int) -> Taylor:
        """The coordinate number `axis`, at the points where it equals `value`."""
        parts = {(0,) * variables: value}
        if order > 0:
            parts[tuple(int(i == axis) for i in range(variables))] = 1.0
        return cls(parts, variables, order)

    @property
    def value(self) -> Part:
        return self.parts.get((0,) * self.variables, 0.0)

    def lift(self, other: Operand) -> Taylor:
        """`other` as a series in the same variables."""
        return other if isinstance(other, Taylor) else self._with({(0,) * self.variables: other})

    def derivative(self, index: Sequence[int]) -> Taylor:
        """The series of ∂^index of the function."""
        shifted = {tuple(a - b for a, b in zip(key, index, strict=True)): p for key, p in self.parts.items()}
        parts = {key: part for key, part in shifted.items() if min(key) >= 0}
        return Taylor(parts, self.variables, self.order - sum(index))

    def truncated(self, order: int) -> Taylor:
        return Taylor({k: p for k, p in self.parts.items() if sum(k) <= order}, self.variables, order)

    def stacked(self, indices: Ints, shape: tuple[int, ...]) -> Floats:
        """The derivatives (index, *shape) for the multi-indices (index, variable)."""
        result = np.empty((len(indices), *shape))
        for row, index in enumerate(indices):
            result[row] = self.parts.get(tuple(index), 0.0)
        return result

    def compose(self, derivatives: Sequence[Part]) -> Taylor:
        """f(self), from f and its derivatives at self.value."""
        step = self._with({key: part for key, part in self.parts.items() if any(key)})
        result = self.lift(derivatives[0])
        power = step
        for n in range(1, len(derivatives)):
            result = _add(result, _multiply(power, derivatives[n]))
            if n + 1 < len(derivatives):
                power = _multiply(power, _multiply(step, 1 / (n + 1)))
        return result

    def _with(self, parts: dict[Index, Part]) -> Taylor:
        return Taylor(parts, self.variables, self.order)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Operand, **options: tuple[object, ...]) -> Operand:
        # `out` comes from += and its kin, which may as well rebind the name.
        if method != "__call__" or set(options) - {"out"} or ufunc.__name__ not in _RULES:
            return NotImplemented
        if "out" in options and not isinstance(options["out"][0], Taylor):
            return NotImplemented
        return _RULES[ufunc.__name__](*inputs)

    def __array_function__(
        self,
        function: Callable[..., Part],
        types: Collection[type],
        arguments: Sequence[Operand],
        options: Mapping[str, object],
    ) -> Operand:
        if function is np.where:
            return _where(*arguments)
        if function in (np.ones_like, np.zeros_like, np.full_like, np.shape):
            return function(*map(value_of, arguments), **options)
        return NotImplemented

    def __bool__(self) -> bool:
        raise TypeError("a function of the coordinates has no single truth value; use numpy.where")


Operand: TypeAlias = Taylor | Part  # what formulas take and give


def value_of(x: Operand) -> Part:
    """The value of a series, or `x` itself if it is a constant."""
    return x.value if isinstance(x, Taylor) else x


def _is(part: Part, number: float) -> bool:
    return isinstance(part, float | int) and part == number


def _both(a: Operand, b: Operand) -> tuple[Taylor, Taylor]:
    model = a if isinstance(a, Taylor) else b
    if not isinstance(model, Taylor):
        raise TypeError("neither operand depends on the coordinates")
    order = min(model.lift(a).order, model.lift(b).order)
    return model.lift(a).truncated(order), model.lift(b).truncated(order)


def _add(a: Operand, b: Operand) -> Taylor:
    a, b = _both(a, b)
    for key, part in b.parts.items():
        if not _is(part, 0):
            a.parts[key] = a.parts[key] + part if key in a.parts else part
    return a


@cache
def _leibniz(left: Index, right: Index) -> tuple[Index, int, float]:
    index = tuple(a + b for a, b in zip(left, right, strict=True))
    return index, sum(index), float(math.prod(map(math.comb, index, left)))


def _times(a: Part, b: Part) -> Part:
    if _is(b, 1):
        return a
    if _is(a, 1):
        return b
    return a * b


def _multiply(a: Operand, b: Operand) -> Taylor:
    a, b = _both(a, b)
    parts: dict[Index, Part] = {}
    for left, x in a.parts.items():
        for right, y in b.parts.items():
            index, order, binomial = _leibniz(left, right)
            if order <= a.order and not _is(x, 0) and not _is(y, 0):
                term = _times(x, _times(y, binomial))
                parts[index] = parts[index] + term if index in parts else term
    return Taylor(parts, a.variables, a.order)


def _power(base: Taylor, exponent: Operand) -> Taylor:
    if isinstance(exponent, Taylor):
        return np.exp(exponent * np.log(base))
    if np.ndim(exponent) == 0 and exponent == np.round(exponent) and 0 <= exponent <= _MULTIPLIED_POWERS:
        whole = int(exponent)
        if whole == 0:
            return base.lift(1.0)
        if whole == 1:
            return base
        half = _power(base, whole // 2)
        return half * half * base if whole % 2 else half * half
    derivatives = []
    factor = 1.0
    for n in range(base.order + 1):
        derivatives.append(factor * np.float_power(base.value, exponent - n) if np.any(factor) else 0.0)
        factor = factor * (exponent - n)
    return base.compose(derivatives)


def _divide(a: Operand, b: Operand) -> Taylor:
    return _multiply(a, _power(b, -1.0) if isinstance(b, Taylor) else np.divide(1.0, b))


def _oscillating(
    function: Callable[[Part], Part], slope: Callable[[Part], Part], sign: float
) -> Callable[[Taylor], Taylor]:
    """The rule for a function whose second derivative is `sign` times itself."""

    def rule(x: Taylor) -> Taylor:
        derivatives = [function(x.value)]
        if x.order > 0:
            derivatives.append(slope(x.value))
        while len(derivatives) <= x.order:
            derivatives.append(_times(derivatives[-2], sign))
        return x.compose(derivatives)

    return rule


def _antiderivative(function: Callable[[Part], Part], slope: Callable[[Taylor], Operand]) -> Callable[[Taylor], Taylor]:
    """The rule for a function whose first derivative is a formula that has rules already."""

    def rule(x: Taylor) -> Taylor:
        if x.order == 0:
            return x.lift(function(x.value))
        variable = Taylor.variable(x.value, 0, 1, x.order - 1)
        slopes = variable.lift(slope(variable))
        return x.compose([function(x.value)] + [slopes.parts.get((n,), 0.0) for n in range(x.order)])

    return rule


def _arctan2(y: Operand, x: Operand) -> Taylor:
    y, x = _both(y, x)
    if x.order == 0:
        return x.lift(np.arctan2(y.value, x.value))
    turn = np.arctan((x.value * y - y.value * x) / (x.value * x + y.value * y))
    turn.parts[(0,) * x.variables] = np.arctan2(y.value, x.value)
    return turn


def _where(condition: Bools, a: Operand, b: Operand) -> Taylor:
    a, b = _both(a, b)
    keys = {**a.parts, **b.parts}
    parts = {key: np.where(condition, a.parts.get(key, 0.0), b.parts.get(key, 0.0)) for key in keys}
    return Taylor(parts, a.variables, a.order)


def _on_values(function: np.ufunc) -> Callable[..., Part]:
    return lambda *inputs: function(*map(value_of, inputs))


def erf(x: Operand) -> Operand:
    """The error function; scipy.special is slow to import and seldom needed."""
    from scipy import special

    return special.erf(x)


_RULES: dict[str, Callable[..., Operand]] = {
    "add": _add,
    "subtract": lambda a, b: _add(a, -b),
    "multiply": _multiply,
    "divide": _divide,
    "power": _power,
    "float_power": _power,
    "negative": lambda x: _multiply(x, -1.0),
    "positive": lambda x: x,
    "square": lambda x: x * x,
    "reciprocal": lambda x: x**-1.0,
    "sqrt": lambda x: x**0.5,
    "cbrt": _antiderivative(np.cbrt, lambda t: (t * t) ** (-1 / 3) / 3),
    "hypot": lambda a, b: (a * a + b * b) ** 0.5,
    "exp": lambda x: x.compose([np.exp(x.value)] * (x.order + 1)),
    "log": _antiderivative(np.log, lambda t: 1 / t),
    "log2": lambda x: np.log(x) / math.log(2),
    "log10": lambda x: np.log(x) / math.log(10),
    "sin": _oscillating(np.sin, np.cos, -1.0),
    "cos": _oscillating(np.cos, lambda t: -np.sin(t), -1.0),
    "sinh": _oscillating(np.sinh, np.cosh, 1.0),
    "cosh": _oscillating(np.cosh, np.sinh, 1.0),
    "tan": lambda x: np.sin(x) / np.cos(x),
    "tanh": _antiderivative(np.tanh, lambda t: 1 - np.tanh(t) ** 2),
    "arcsin": _antiderivative(np.arcsin, lambda t: (1 - t * t) ** -0.5),
    "arccos": _antiderivative(np.arccos, lambda t: -((1 - t * t) ** -0.5)),
    "arctan": _antiderivative(np.arctan, lambda t: 1 / (1 + t * t)),
    "arcsinh": _antiderivative(np.arcsinh, lambda t: (t * t + 1) ** -0.5),
    "arccosh": _antiderivative(np.arccosh, lambda t: (t * t - 1) ** -0.5),
    "arctanh": _antiderivative(np.arctanh, lambda t: 1 / (1 - t * t)),
    "arctan2": _arctan2,
    "erf": _antiderivative(erf, lambda t: 2 / math.sqrt(math.pi) * np.exp(-t * t)),
    "absolute": lambda x: x * np.where(np.less(x.value, 0), -1.0, 1.0),
    "maximum": lambda a, b: _where(np.isnan(value_of(a)) | (a >= b), a, b),
    "minimum": lambda a, b: _where(np.isnan(value_of(a)) | (a <= b), a, b),
    **{
        name: _on_values(getattr(np, name))
        for name in ("sign", "heaviside", "less", "less_equal", "greater", "greater_equal")
    },
}
