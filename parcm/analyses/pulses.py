"""When a form's data changes sharply, found from its bounds over spans of time. Steps alone could pass over that.

A *signal* is a part of the form that hangs on the time, and perhaps on the place, but on nothing else. Only
`Schedule.of` is collective.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from parcm.assembly.pointwise.stresses import TIME
from parcm.basics.arrays import Bools, Floats
from parcm.expressions.graph import POSITION, Evaluator, Formula, Node, Symbol, call, combination, symbols, terms
from parcm.expressions.intervals import bounds
from parcm.mesh.mesh import Mesh
from parcm.problem.posed import Posed
from parcm.runtime import report
from parcm.runtime.parallel import on_root, reduce

_PLACES = 16  # at which signals are watched
_SHARP = 0.5  # of a signal's range: no span holds more
_ACTIVE = 0.1  # of its range: spans that hold less limit no step
_MOST_SPANS = 1 << 14  # of one length
_LAST_BITS = 32  # roundings, within which two times are the same
_NEGLIGIBLE = 1e-12  # a range, over the signal's size


class _Signals:
    """Results are (signal, place, time)."""

    def __init__(self, formulas: Sequence[Formula], places: Floats) -> None:
        """`places` is (coordinate, place)."""
        self._formulas, self._places = dict(enumerate(formulas)), places[:, :, None]
        self._evaluate = Evaluator(self._formulas)

    def at(self, times: Floats) -> Floats:
        """NaN where they are not finite, as in a branch that is not taken."""
        found = self._evaluate(lambda symbol: times if symbol.name == TIME else self._places[symbol.part])
        shape = self._places.shape[1], len(times)
        values = np.array([np.broadcast_to(own, shape) for own in found.values()], dtype=float)
        return np.where(np.isfinite(values), values, np.nan)

    def over(self, starts: Floats, ends: Floats) -> tuple[Floats, Floats]:
        """Lower and upper bounds."""
        shape = self._places.shape[1], len(starts)

        def range_of(symbol: Symbol) -> tuple[Floats, Floats]:
            low, high = (starts, ends) if symbol.name == TIME else (self._places[symbol.part],) * 2
            return np.broadcast_to(low, shape).ravel(), np.broadcast_to(high, shape).ravel()

        found = bounds(self._formulas, range_of).values()
        lows, highs = [np.resize(x.low, shape) for x in found], [np.resize(x.high, shape) for x in found]
        return np.array(lows), np.array(highs)


@dataclass(frozen=True)
class Schedule:
    """The spans of time in which some signal changes by much of its range. Those of no length hold a jump."""

    starts: Floats
    ends: Floats
    resolution: float  # the shortest time that counts
    functions: frozenset[Node] = frozenset()  # the signals that it follows
    wholes: _Signals | None = None

    @classmethod
    def of(cls, posed: Posed, start: float, end: float, before: "Schedule | None" = None) -> "Schedule":
        """At the constants' present values. It is the one from `before` if those have not changed its signals."""
        comm, resolution = posed.mesh.comm, _LAST_BITS * float(np.spacing(max(abs(start), abs(end))))
        functions, wholes = _signals_in(stress for own in posed.split.integrands for stress in own.stresses().values())
        if before is not None and reduce(comm, before.functions == set(functions), "min"):
            return before
        if not functions:
            return cls(np.zeros(0), np.zeros(0), resolution)
        placed = any(len(signal.symbols) > 1 for signal in wholes)
        places = _places(posed.mesh) if placed else np.zeros((0, 1))
        signals = _Signals(functions, places)
        starts, ends, complete = on_root(comm, lambda: _active_spans(signals, start, end, resolution))
        if not complete:
            report.warn(comm, "the form changes too often in time for all its pulses to be found. Take shorter runs.")
        return cls(starts, ends, resolution, frozenset(functions), _Signals(wholes, places))

    @property
    def _jumps(self) -> Bools:
        return self.ends - self.starts <= self.resolution

    def past_jumps(self, time: float) -> float:
        """The same time, but after any jumps that are due."""
        due = self._jumps & (self.ends > time)
        for start, end in zip(self.starts[due].tolist(), self.ends[due].tolist(), strict=True):
            if start > time + self.resolution:
                break
            time = end
        return time

    def next_jump(self, time: float) -> float:
        """The last time before it."""
        return float(self.starts[self._jumps & (self.starts > time)].min(initial=np.inf))

    def longest_step(self, time: float) -> float:
        """Steps shrink as they near a span, so that none starts long before a pulse and ends in it."""
        ahead = ~self._jumps & (self.ends > time)
        starts, ends = self.starts[ahead], self.ends[ahead]
        return float(np.maximum(ends - starts, (starts - time) / 2).min(initial=np.inf))

    def unresolved(self, start: float, end: float, step: float) -> float | None:
        """The time of a pulse that fits between steps of this length, if any does."""
        if self.wholes is None or not len(self.starts):
            return None
        times = np.unique([self.starts, self.ends])
        values = self.wholes.at(times)
        # Whether a step happens to end in the pulse does not matter, since it would give it a wrong weight.
        before, after = (self.wholes.at(np.clip(times + way * step / 2, start, end)) for way in (-1, 1))
        excess = np.fmax(values - np.fmax(before, after), np.fmin(before, after) - values)
        missed = (excess > _SHARP * _ranges(np.concatenate([values, before, after], axis=2))).any(axis=(0, 1))
        return float(times[missed.argmax()]) if missed.any() else None


def _is_signal(formula: Formula) -> bool:
    names = {symbol.name for symbol in symbols(formula)}
    return TIME in names and names <= {TIME, POSITION}


def _signals_in(formulas: Iterable[Formula]) -> tuple[list[Node], list[Node]]:
    """Those that are no sums or products, so that no large one hides a small; and those that are part of no other."""
    waiting = [formula for formula in formulas if isinstance(formula, Node)]
    wholes = [node for node in waiting if _is_signal(node)]
    seen: dict[Node, None] = {}  # in order
    while waiting:
        node = waiting.pop()
        if node in seen or Symbol(TIME) not in node.symbols:
            continue
        seen[node] = None
        operands = [operand for operand in node.operands if isinstance(operand, Node)]
        waiting += operands
        if node.operation == "sum" and not _is_signal(node):
            together = combination({term: weight for term, weight in terms(node).items() if _is_signal(term)})
            wholes += [together] if isinstance(together, Node) else []
        elif not _is_signal(node):
            wholes += filter(_is_signal, operands)
    functions = [node for node in seen if _is_signal(node) and node.operation not in ("leaf", "sum", "multiply")]
    # A pulse in a small patch is zero at every place that is watched.
    timed = [node for node in seen if node.symbols == {Symbol(TIME)}]
    centred = [own for own in map(_without_place, functions) if isinstance(own, Node)]
    return list(dict.fromkeys([*functions, *centred])), list(dict.fromkeys([*wholes, *timed, *centred]))


def _without_place(function: Node) -> Formula:
    """Without the terms of its arguments that hang on the place, as exp(−t²) is the most of exp(−t² − x²)."""

    def timed(operand: Formula) -> Formula:
        return combination({term: weight for term, weight in terms(operand).items() if symbols(term) <= {Symbol(TIME)}})

    return call(function.operation, *map(timed, function.operands))


def _places(mesh: Mesh) -> Floats:
    """The centres (coordinate, place) of some cells, the same on all ranks. Collective."""

    def spread(points: Floats) -> Floats:
        return points[np.linspace(0, len(points) - 1, min(_PLACES, len(points))).astype(int)]

    centres = spread(np.concatenate(mesh.comm.allgather(spread(mesh.corners.mean(axis=1)))))
    return np.array(mesh.placement.as_given(centres.T))


def _ranges(values: Floats) -> Floats:
    """(signal, place, 1), from the `values` at some times; infinite if they are all the same."""
    low, high = np.fmin.reduce(values, axis=2, keepdims=True), np.fmax.reduce(values, axis=2, keepdims=True)
    return np.where(high - low > _NEGLIGIBLE * np.fmax(high, -low), high - low, np.inf)


def _active_spans(signals: _Signals, start: float, end: float, resolution: float) -> tuple[Floats, Floats, bool]:
    """Their starts and ends, in order; and whether those are all.

    Spans are halved while their bounds are wide beside the range of all values seen so far.
    """
    starts, ends, times = np.array([start], dtype=float), np.array([end], dtype=float), [np.array([end], dtype=float)]
    low = high = signals.at(ends)
    while 0 < len(starts) <= _MOST_SPANS:
        first, last = signals.at(starts), signals.at(ends)
        low, high = (
            np.fmin(low, np.fmin.reduce(first, 2)[..., None]),
            np.fmax(high, np.fmax.reduce(first, 2)[..., None]),
        )
        below, above = signals.over(starts, ends)
        with np.errstate(invalid="ignore"):
            widths = np.fmax(above, np.fmax(first, last)) - np.fmin(below, np.fmin(first, last))
        allowed = np.fmax(_SHARP * (high - low), _NEGLIGIBLE * np.fmax(high, -low))
        wide = ((widths > allowed) & ~np.isnan(np.fmin(first, last))).any(axis=(0, 1)) & (ends - starts > resolution)
        times.append(starts)
        middles = (starts[wide] + ends[wide]) / 2
        starts, ends = np.concatenate([starts[wide], middles]), np.concatenate([middles, ends[wide]])
    edges = np.unique(np.concatenate(times))
    values = signals.at(edges)
    active = (np.abs(np.diff(values)) > _ACTIVE * _ranges(values)).any(axis=(0, 1))
    return edges[:-1][active], edges[1:][active], len(starts) == 0
