"""Interval arithmetic: bounds of any formula written with numpy's operators and functions, over many boxes at once.

The bounds come with what sampling cannot tell: where a step or a kink may lie, and how much of the function is too
sharp for a quadrature rule. They are not rounded outwards. Nothing here is collective.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from parcm.basics.arrays import Bools, Floats
from parcm.expressions.graph import Evaluator, Formula, Symbol
from parcm.expressions.taylor import Part, erf

Key = TypeVar("Key")
_ROUND_OFF = 4 * np.finfo(float).eps
_HALF_DEGREE = 7  # roughness is what polynomials of twice this degree cannot follow
_WIDEST_WAVE, _MOST_BEND = 23.0, 6.0  # of the argument of exp or sin, at which they follow nothing
# The rough shares, before they are cut off at 1, up to which a peak is too broad to slip between a rule's points.
_BROAD_ENTIRE, _BROAD_SINGULAR = 12.0**_HALF_DEGREE, 0.5**_HALF_DEGREE
_NEGLIGIBLE = 1e-6  # one part of a roughness beside another
_VANISHED = -60.0  # the exponent of a bell's tail that counts for nothing
_MULTIPLIED_POWERS = 16  # whole powers up to this are polynomials like any other


class Levels(list[Any]):
    """Those of one evaluation's switches, in the order of the calls.

    With a `branch` of 1 or −1, intervals follow only that side of each kink that lies in them.
    """

    def __init__(self, branch: int = 0) -> None:
        self.branch = branch


class Traceable(np.lib.mixins.NDArrayOperatorsMixin):
    """A number type that users' functions can run on. It notes the level of each switch: where that is 0, it turns."""

    levels: Levels  # shared by all values of one evaluation
    shape, ndim = (), 0  # so that arrays made in its shape are single numbers

    def known(self, values: Part | Bools) -> Traceable:
        """Numbers, one for each box or point, as a value of the same evaluation."""
        raise NotImplementedError

    def apply(self, name: str, *operands: Any) -> Any:
        raise NotImplementedError

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        # `out` comes from += and its kin, which may as well rebind the name.
        if method != "__call__" or set(options) - {"out"} or not isinstance(options.get("out", [self])[0], Traceable):
            return NotImplemented
        return self._call(ufunc.__name__, *inputs)

    def __array_function__(
        self, function: Callable[..., Any], types: Collection[type], arguments: Sequence[Any], options: Any
    ) -> Any:
        return self._call(function.__name__, *arguments, **options)

    def _call(self, name: str, *operands: Any, **options: Any) -> Any:
        with np.errstate(all="ignore"):
            if name in _COMPOSED:
                return _COMPOSED[name](*operands, **options)
            if name not in _RULES or options or any(isinstance(x, np.ndarray) and x.ndim for x in operands):
                raise TypeError(f"numpy.{name} has no rule for intervals")
            return self.apply(name, *operands)

    def astype(self, kind: type) -> Traceable:
        return np.trunc(self) if np.issubdtype(kind, np.integer) else self  # type: ignore[call-overload, no-any-return]

    def __bool__(self) -> bool:
        raise TypeError("an interval has no single truth value")

    def __array__(self, *_: Any, **__: Any) -> Floats:
        raise TypeError("an interval is no array")


class Switch(NamedTuple):
    active: Bools  # where it may turn, and change the value
    jumps: bool  # or else it is a kink


@dataclass(frozen=True, eq=False)
class Interval(Traceable):
    """What is known of a function over each of many boxes or simplices."""

    low: Part
    high: Part
    linear: Part  # (vertex, simplex): the function is within `spread` of the affine one with these values
    spread: Part = 0.0
    noise: Part = 0.0  # its round-off
    rough: Part = 0.0  # about how far it is from a polynomial of a quadrature rule's degree, switches aside
    switches: Mapping[int, Switch] = field(default_factory=dict)  # by their place among the `levels`
    levels: Levels = field(default_factory=Levels)
    # Affine functions (vertex, simplex), or NaN: one that it hangs on alone, and one that all that is rough does.
    argument: Part = math.nan
    ridge: Part = math.nan
    hidden: Part = 0.0  # the part of `rough` that may be too narrow for any sample to see

    @classmethod
    def on_simplices(cls, corners: Floats, branch: int = 0) -> list[Interval]:
        """The coordinates over simplices, or other convex hulls, with `corners` (simplex, vertex, coordinate)."""
        levels = Levels(branch)
        return [
            cls(x.min(axis=0), x.max(axis=0), x, noise=_ROUND_OFF * np.abs(x).max(axis=0), levels=levels)
            for x in np.ascontiguousarray(corners.T)
        ]

    @classmethod
    def between(cls, low: Part, high: Part, levels: Levels) -> Interval:
        """A variable. All those of one evaluation share one list of `levels`, which starts empty."""
        low, high = np.asarray(low, dtype=float), np.asarray(high, dtype=float)
        noise = _ROUND_OFF * np.maximum(np.abs(low), np.abs(high))
        return cls(low, high, ((low + high) / 2)[None], (high - low) / 2, noise, levels=levels)

    @property
    def size(self) -> Floats:
        return np.maximum(np.abs(self.low), np.abs(self.high))

    @property
    def switching(self) -> Bools:
        """Where a sign, abs, min, max, floor, comparison or where may turn inside, and change the value."""
        none = np.zeros(np.shape(self.low), dtype=bool)
        return reduce(np.logical_or, (switch.active for switch in self.switches.values()), none)

    def known(self, values: Part | Bools) -> Interval:
        numbers = np.asarray(values, dtype=float)
        return Interval(numbers, numbers, numbers[None], levels=self.levels)

    def lift(self, other: Any) -> Interval:
        if isinstance(other, Interval):
            return other
        number = np.float64(other)
        return Interval(number, number, number, levels=self.levels)

    def apply(self, name: str, *operands: Any) -> Interval:
        return _RULES[name](*map(self.lift, operands))


@dataclass(frozen=True, eq=False)
class Traced(Traceable):
    """Plain values, for the levels of the switches at points. They are noted in the same order as an Interval's."""

    value: Part
    levels: Levels

    def known(self, values: Part | Bools) -> Traced:
        return Traced(np.asarray(values, dtype=float), self.levels)

    def apply(self, name: str, *operands: Any) -> Traced:
        values = [x.value if isinstance(x, Traced) else np.float64(x) for x in operands]
        if name in _LEVELS:
            self.levels.append(_LEVELS[name](*values))
        function = erf if name == "erf" else getattr(np, name)
        return Traced(np.asarray(function(*values), dtype=float), self.levels)


Range: TypeAlias = tuple[Part, Part]


def bounds(formulas: Mapping[Key, Formula], range_of: Callable[[Symbol], Range]) -> dict[Key, Interval]:
    """Of each formula, where each symbol lies in a range (low, high) of numbers or of arrays that broadcast.

    A switch that only touches the end of a range does not count as `switching`.
    """
    model = Interval(0.0, 0.0, 0.0)
    found = Evaluator(formulas)(lambda symbol: Interval.between(*range_of(symbol), model.levels))
    return {key: model.lift(value) for key, value in found.items()}


def _times(a: Part, b: Part) -> Floats:
    """Zero times anything is zero."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def _extent(linear: Part) -> Range:
    return (np.min(linear, axis=0), np.max(linear, axis=0)) if np.ndim(linear) else (linear, linear)


def _merged(*operands: Interval) -> dict[int, Switch]:
    merged: dict[int, Switch] = {}
    for operand in operands:
        for place, switch in operand.switches.items():
            merged[place] = switch._replace(active=switch.active | merged[place].active) if place in merged else switch
    return merged


def _only(x: Interval, where: Bools) -> Interval:
    return replace(x, switches={place: Switch(s.active & where, s.jumps) for place, s in x.switches.items()})


def _tidied(x: Interval) -> Interval:
    """With the better of its two bounds, none of them NaN, and no switch where the value is one number."""
    least, most = _extent(x.linear)
    low, high = np.fmax(np.fmax(x.low, least - x.spread), -np.inf), np.fmin(np.fmin(x.high, most + x.spread), np.inf)
    high = np.maximum(low, high)
    rough = np.where(high > low, np.fmin(x.rough, high - low), 0.0)
    noise = np.nan_to_num(x.noise, nan=0.0, posinf=0.0)
    return _only(replace(x, low=low, high=high, rough=rough, hidden=np.fmin(x.hidden, rough), noise=noise), high > low)


def _add(a: Interval, b: Interval) -> Interval:
    noise = a.noise + b.noise + _ROUND_OFF * np.maximum(_from_zero(a), _from_zero(b))
    parts = a.low + b.low, a.high + b.high, a.linear + b.linear, a.spread + b.spread, noise
    directions = _directions(a, b, a.rough, b.rough)
    return _tidied(Interval(*parts, a.rough + b.rough, _merged(a, b), a.levels, *directions, a.hidden + b.hidden))


def _directions(a: Interval, b: Interval, rough_of_a: Part, rough_of_b: Part) -> Range:
    """The argument and the ridge of a sum or a product, whose roughness has these two parts."""
    argument = np.where(b.low == b.high, a.argument, np.where(a.low == a.high, b.argument, np.nan))
    alone = np.minimum(rough_of_a, rough_of_b) < _NEGLIGIBLE * np.maximum(rough_of_a, rough_of_b)
    rougher = np.where(rough_of_a >= rough_of_b, a.ridge, b.ridge)
    return argument, np.where(alone | _are_parallel(a.ridge, b.ridge), rougher, np.nan)


def _are_parallel(a: Any, b: Any) -> Bools | bool:
    """Of affine functions (vertex, simplex), or NaN."""
    if min(np.ndim(a), np.ndim(b)) < 2:
        return False
    rises_a, rises_b = a - a[0], b - b[0]
    factor = (rises_a * rises_b).sum(axis=0) / np.square(rises_b).sum(axis=0)
    return np.abs(rises_a - factor * rises_b).max(axis=0) < _NEGLIGIBLE * np.abs(rises_a).max(axis=0)


def _negative(x: Interval) -> Interval:
    return replace(x, low=-x.high, high=-x.low, linear=-x.linear)


def _multiply(a: Interval, b: Interval) -> Interval:
    if a is b:
        return _power(a, a.lift(2.0))
    for number, other in ((a, b), (b, a)):
        if _is_exact_factor(number):
            return _scaled(other, float(number.low))
    ends = [_times(x, y) for x in (a.low, a.high) for y in (b.low, b.high)]
    (a_middle, a_reach), (b_middle, b_reach) = _middle_and_reach(a), _middle_and_reach(b)
    linear = a_middle * b.linear + b_middle * (a.linear - a_middle)
    spread = np.abs(a_middle) * b.spread + np.abs(b_middle) * a.spread + a_reach * b_reach
    noise, rough = a.size * b.noise + b.size * a.noise, (_times(b.size, a.rough), _times(a.size, b.rough))
    low, high = reduce(np.minimum, ends), reduce(np.maximum, ends)
    directions = _directions(a, b, *rough)
    hidden = _times(b.size, a.hidden) + _times(a.size, b.hidden)
    return _tidied(Interval(low, high, linear, spread, noise, sum(rough), _merged(a, b), a.levels, *directions, hidden))


def _is_exact_factor(x: Interval) -> bool:
    return bool(np.ndim(x.low) == 0 and x.low == x.high and x.noise == 0 and 0 < abs(x.low) < math.inf)


def _scaled(x: Interval, factor: float) -> Interval:
    x, by = x if factor > 0 else _negative(x), abs(factor)
    sizes = (by * part for part in (x.low, x.high, x.linear, x.spread, x.noise, x.rough))
    return Interval(*sizes, x.switches, x.levels, x.argument, x.ridge, by * x.hidden)


def _middle_and_reach(x: Interval) -> Range:
    least, most = _extent(x.linear)
    return (least + most) / 2, (most - least) / 2 + x.spread


def _smooth(
    function: Callable[[Any], Any],
    x: Interval,
    share: Part,
    extremes: Sequence[Part] = (),
    broad: float = _BROAD_SINGULAR,
) -> Interval:
    """A function with at most one inflection in the range, and any `extremes` inside it that are not NaN.

    A `share` of its size is rough, and hidden too unless that share is at most `broad`.
    """
    first, last, width = function(x.low), function(x.high), x.high - x.low
    low, high = reduce(np.fmin, extremes, np.minimum(first, last)), reduce(np.fmax, extremes, np.maximum(first, last))
    slope = np.where(width > 0, (last - first) / width, 0.0)
    # Such a function is never twice as far from its chord as it is at the quarters.
    gaps = [function(x.low + t * width) - first - t * width * slope for t in (0.25, 0.5, 0.75)]
    linear, gap = first + slope * (x.linear - x.low), 2 * reduce(np.maximum, map(np.abs, gaps))
    if function is np.square:  # its gap is known exactly
        linear, gap = linear - width**2 / 8, width**2 / 8
    spread = np.abs(slope) * x.spread + gap
    steepness, size = np.where(width > 0, (high - low) / width, 0.0), np.maximum(np.abs(low), np.abs(high))
    own, inherited = _times(np.fmin(share, 1.0), size), _times(steepness, x.rough)
    affine = (x.spread <= x.noise) & (width > 1e3 * x.noise)
    argument = np.where(affine, np.where(np.abs(x.linear) > 2 * x.noise, x.linear, 0.0), x.argument)
    ridge = np.where(own < _NEGLIGIBLE * inherited, x.ridge, argument)
    noise = steepness * x.noise + _ROUND_OFF * np.minimum(np.abs(low), np.abs(high))
    hidden = np.where(share <= broad, 0.0, own) + _times(steepness, x.hidden)
    return Interval(low, high, linear, spread, noise, own + inherited, x.switches, x.levels, argument, ridge, hidden)


def _entire_share(x: Interval) -> Part:
    """The rough share of exp(x) or sin(x), from the decay of their Chebyshev series."""
    return (((x.high - x.low) / _WIDEST_WAVE) ** 2 + x.spread / _MOST_BEND) ** _HALF_DEGREE


def _singular_share(x: Interval, distance: Part) -> Part:
    """The same for a function with a singularity at this `distance` from the range of x."""
    width = x.high - x.low
    ratio = width / (np.sqrt(distance + width) + np.sqrt(distance)) ** 2
    return np.where(width > 0, (ratio**2 + x.spread / (2 * distance + width)) ** _HALF_DEGREE, 0.0)


def _from_zero(x: Interval) -> Floats:
    return np.maximum(np.maximum(x.low, -x.high), 0.0)


def _inside(x: Interval, point: Part, value: float) -> Floats:
    return np.where((x.low <= point) & (point <= x.high), value, np.nan)


def _within(x: Interval, low: float, high: float) -> Interval:
    return replace(x, low=np.clip(x.low, low, high), high=np.clip(x.high, low, high))


def _unless(x: Interval, lost: Bools, size: float) -> Interval:
    """Where it is `lost`, only its `size` is known."""
    low, high = np.where(lost, -size, x.low), np.where(lost, size, x.high)
    rough, hidden = np.where(lost, size, x.rough), np.where(lost, size, x.hidden)
    return replace(x, low=low, high=high, spread=np.where(lost, np.inf, x.spread), rough=rough, hidden=hidden)


def _power(x: Interval, exponent: Interval) -> Interval:
    if np.ndim(exponent.low) or exponent.low != exponent.high:
        return _exp(_multiply(exponent, _RULES["log"](x)))
    power = float(exponent.low)
    if power in (0, 1):
        return x if power else x.lift(1.0)
    whole = power.is_integer()
    if not whole:
        x = _within(x, 0.0, np.inf)
    share = 0.0 if whole and 0 < power <= _MULTIPLIED_POWERS else _singular_share(x, _from_zero(x))
    if abs(power) > _MULTIPLIED_POWERS:
        share = np.maximum(share, _entire_share(_multiply(exponent, _RULES["log"](_absolute_range(x)))))
        if whole and power > 0:  # the Chebyshev series of t^p on [−1, 1] falls as exp(−n²/2p)
            ceiling = math.exp(-((2 * _HALF_DEGREE + 1) ** 2) / (2 * power))
            share = np.where((x.spread <= x.noise) & (ceiling <= _BROAD_SINGULAR), np.fmin(share, ceiling), share)
    function = np.square if power == 2 else lambda t: np.float_power(t, power)
    found = _smooth(function, x, share, [_inside(x, 0.0, 0.0 if power > 0 else np.inf)])
    return _tidied(_unless(found, (x.low < 0) & (x.high >= 0) & (power < 0), np.inf))


def _absolute_range(x: Interval) -> Interval:
    return replace(x, low=_from_zero(x), high=x.size, linear=np.abs(x.linear))


def _exp(x: Interval) -> Interval:
    return _tidied(_smooth(np.exp, x, np.where(x.high < _VANISHED, 0.0, _entire_share(x)), broad=_BROAD_ENTIRE))


def _wave(function: np.ufunc, crest: float, x: Interval) -> Interval:
    def next_at(phase: float) -> Floats:
        return phase + 2 * np.pi * np.ceil((x.low - phase) / (2 * np.pi))

    extremes = [_inside(x, next_at(crest), 1.0), _inside(x, next_at(crest + np.pi), -1.0)]
    found = _smooth(function, x, _entire_share(x), extremes, _BROAD_ENTIRE)
    found = replace(found, spread=np.where(x.high - x.low > np.pi, np.inf, found.spread), ridge=math.nan)
    return _tidied(_unless(found, ~np.isfinite(x.size), 1.0))


def _sigmoid(function: Callable[[Any], Any], pole: float, x: Interval) -> Interval:
    """A rising function that has singularities at ±i·pole, or is as hard to follow."""
    return _tidied(_smooth(function, x, _singular_share(x, np.hypot(_from_zero(x), pole) * pole / (pole + 1))))


def _on_domain(function: np.ufunc, low: float, high: float, x: Interval) -> Interval:
    """A monotone function that is singular at the ends of its domain."""
    x = _within(x, low, high)
    return _tidied(_smooth(function, x, _singular_share(x, np.fmin(x.low - low, high - x.high))))


def _turning(level: Interval, jumps: bool, where: Bools | bool = True) -> tuple[Bools, dict[int, Switch]]:
    """Where a switch of this level may turn, and all the switches that then count."""
    level.levels.append(level)
    active = (level.low < -level.noise) & (level.high > level.noise) & where
    return active, {**_only(level, active).switches, len(level.levels) - 1: Switch(active, jumps)}


def _plain(low: Part, high: Part, switches: Mapping[int, Switch], model: Interval) -> Interval:
    linear = np.expand_dims((low + high) / 2, 0)
    return Interval(low, high, linear, (high - low) / 2, switches=switches, levels=model.levels)


def _step(function: Callable[[Any], Any], level: Interval) -> Interval:
    """A function of the level's sign alone."""
    active, switches = _turning(level, jumps=True)
    settled, ends = 1.0 * function(level.low + level.high), (1.0 * function(-1.0), 1.0 * function(1.0))
    return _plain(np.where(active, min(ends), settled), np.where(active, max(ends), settled), switches, level)


def _compare(function: np.ufunc, a: Interval, b: Interval) -> Interval:
    return _step(lambda level: function(level, 0.0), _add(a, _negative(b)))


def _floor(x: Interval) -> Interval:
    low = np.floor(x.low + x.noise)
    high = np.maximum(low, np.ceil(x.high - x.noise) - 1)
    level = _add(x, x.known(-np.ceil((low + high) / 2)))  # of the middle step
    several_curved = (high - low > 1) & (x.spread > x.noise)
    x.levels.append(replace(level, spread=np.where(several_curved, np.inf, level.spread)))
    return _plain(low, high, {**_only(x, high > low).switches, len(x.levels) - 1: Switch(high > low, True)}, x)


def _either(first: Bools, second: Bools, a: Interval, b: Interval, switches: Mapping[int, Switch]) -> Interval:
    """It may be `a` where `first` and `b` where `second`; `switches` choose."""

    def chosen(of_a: Part, of_b: Part, of_both: Part) -> Floats:
        return np.where(first & second, of_both, np.where(first, of_a, of_b))

    low, high = chosen(a.low, b.low, np.minimum(a.low, b.low)), chosen(a.high, b.high, np.maximum(a.high, b.high))
    linear = chosen(a.linear, b.linear, np.expand_dims((low + high) / 2, 0))
    spread, noise = chosen(a.spread, b.spread, (high - low) / 2), chosen(a.noise, b.noise, a.noise + b.noise)
    merged = _merged(_only(a, first), _only(b, second), replace(a, switches=switches))
    directions = chosen(a.argument, b.argument, np.nan), chosen(a.ridge, b.ridge, np.nan)
    rough, hidden = chosen(a.rough, b.rough, a.rough + b.rough), chosen(a.hidden, b.hidden, a.hidden + b.hidden)
    return Interval(low, high, linear, spread, noise, rough, merged, a.levels, *directions, hidden)


def _where(test: Interval, a: Interval, b: Interval) -> Interval:
    return _tidied(_either(test.size > 0, _from_zero(test) == 0, a, b, test.switches))


def _larger(level: Interval, a: Interval, b: Interval) -> Interval:
    """`a` where the level is positive."""
    active, switches = _turning(level, jumps=False)
    first = level.low + level.high > 0
    if level.levels.branch:
        first = np.where(active, level.levels.branch > 0, first)
        return _either(first, ~first, a, b, switches)
    found = _either(active | first, active | ~first, a, b, switches)
    return replace(found, low=np.maximum(a.low, b.low))


def _maximum(a: Interval, b: Interval) -> Interval:
    return _tidied(_larger(_add(a, _negative(b)), a, b))


def _absolute(x: Interval) -> Interval:
    found = _larger(x, x, _negative(x))
    return _tidied(found if x.levels.branch else replace(found, low=_from_zero(x)))


def _arctan2(y: Interval, x: Interval) -> Interval:
    active, switches = _turning(y, jumps=True, where=x.low < 0)
    side = np.where(y.low + y.high < 0, -1.0, 1.0)
    corners = [side * np.arctan2(np.abs(b), a) for a in (x.low, x.high) for b in (y.low, y.high)]
    across = (y.low < -y.noise) & (y.high > y.noise)
    corners = [np.where(across, np.arctan2(b, x.low), c) for b, c in zip((y.low, y.high) * 2, corners, strict=True)]
    low, high = reduce(np.minimum, corners), reduce(np.maximum, corners)
    switches = _merged(x, y, replace(x, switches=switches))
    found = _plain(np.where(active, -np.pi, low), np.where(active, np.pi, high), switches, x)
    width, distance = np.hypot(x.high - x.low, y.high - y.low), np.hypot(_from_zero(x), _from_zero(y))
    rough = _singular_share(Interval(0.0, width, 0.0), distance)
    return _tidied(replace(found, rough=rough, hidden=rough))


_COMPARISONS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")
# For each rule that notes a level, that level from plain values.
_LEVELS: dict[str, Callable[..., Part]] = {
    **dict.fromkeys((*_COMPARISONS, "maximum"), np.subtract),
    **dict.fromkeys(("sign", "absolute", "heaviside", "arctan2"), lambda level, *_: level),
    "floor": lambda x: np.sin(np.pi * x),
}
_RULES: dict[str, Callable[..., Interval]] = {
    "add": _add,
    "negative": _negative,
    "multiply": _multiply,
    "float_power": _power,
    "exp": _exp,
    "log": partial(_on_domain, np.log, 0.0, np.inf),
    "sin": partial(_wave, np.sin, np.pi / 2),
    "cos": partial(_wave, np.cos, 0.0),
    "arcsin": partial(_on_domain, np.arcsin, -1.0, 1.0),
    "arccos": partial(_on_domain, np.arccos, -1.0, 1.0),
    "arctanh": partial(_on_domain, np.arctanh, -1.0, 1.0),
    "arccosh": partial(_on_domain, np.arccosh, 1.0, np.inf),
    "tanh": partial(_sigmoid, np.tanh, math.pi / 2),
    "arctan": partial(_sigmoid, np.arctan, 1.0),
    "arcsinh": partial(_sigmoid, np.arcsinh, 1.0),
    "erf": partial(_sigmoid, erf, 2.0),
    "sinh": lambda x: _tidied(_smooth(np.sinh, x, _entire_share(x), broad=_BROAD_ENTIRE)),
    "cosh": lambda x: _tidied(_smooth(np.cosh, x, _entire_share(x), [_inside(x, 0.0, 1.0)], _BROAD_ENTIRE)),
    "arctan2": _arctan2,
    "where": _where,
    "absolute": _absolute,
    "maximum": _maximum,
    "floor": _floor,
    "sign": partial(_step, np.sign),
    "heaviside": lambda x, middle: _step(lambda level: np.heaviside(level, middle.low), x),
    **{name: partial(_compare, getattr(np, name)) for name in _COMPARISONS},
}


def _select(tests: Sequence[Any], choices: Sequence[Any], default: Any = 0.0) -> Any:
    for test, choice in reversed(list(zip(tests, choices, strict=True))):
        default = np.where(test, choice, default)
    return default


def _clip(x: Any, low: Any, high: Any) -> Any:
    x = x if low is None else np.maximum(x, low)
    return x if high is None else np.minimum(x, high)


# Functions that are formulas of the others. A truth is 1 or 0.
_COMPOSED: dict[str, Callable[..., Any]] = {
    "subtract": lambda a, b: a + np.negative(b),
    "divide": lambda a, b: a * np.float_power(b, -1.0),
    "power": np.float_power,
    "positive": lambda x: x,
    "square": lambda x: x**2,
    "reciprocal": lambda x: x**-1,
    "sqrt": lambda x: x**0.5,
    "cbrt": lambda x: np.sign(x) * abs(x) ** (1 / 3),
    "hypot": lambda a, b: (a * a + b * b) ** 0.5,
    "exp2": lambda x: np.exp(x * math.log(2)),
    "expm1": lambda x: np.exp(x) - 1,
    "log1p": lambda x: np.log(1 + x),
    "log2": lambda x: np.log(x) / math.log(2),
    "log10": lambda x: np.log(x) / math.log(10),
    "tan": lambda x: np.sin(x) / np.cos(x),
    "erfc": lambda x: 1 - erf(x),
    "fabs": abs,
    "minimum": lambda a, b: -np.maximum(np.negative(a), np.negative(b)),
    "clip": _clip,
    "select": _select,
    "ceil": lambda x: -np.floor(-x),
    "trunc": lambda x: np.sign(x) * np.floor(abs(x)),
    "floor_divide": lambda a, b: np.floor(a / b),
    "remainder": lambda a, b: a - b * np.floor(a / b),
    **dict.fromkeys(("rint", "round", "around"), lambda x: np.floor(x + 0.5)),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda a, b: np.where(a, np.where(b, 1.0, 0.0), 0.0)),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda a, b: np.where(a, 1.0, np.where(b, 1.0, 0.0))),
    **dict.fromkeys(("logical_xor", "bitwise_xor"), lambda a, b: np.where(a, np.where(b, 0.0, 1.0), b)),
    **dict.fromkeys(("logical_not", "invert"), lambda a: np.where(a, 0.0, 1.0)),
    "shape": lambda x: (),
    "zeros_like": lambda x, dtype=float: x * 0.0,
    "ones_like": lambda x, dtype=float: x * 0.0 + 1.0,
    "full_like": lambda x, value, dtype=float: x * 0.0 + value,
}
