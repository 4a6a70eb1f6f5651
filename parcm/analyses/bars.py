"""Error bars for single numbers, from their change in a higher degree. Everything here is collective.

A bar is one absolute number for all entries of a quantity. It is NaN where the quantity is not resolved.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parcm.analyses.answer import Answer
from parcm.analyses.estimate import estimates_of
from parcm.analyses.modes import shifted
from parcm.analyses.reaction import Reaction
from parcm.analyses.unseen import seen_share
from parcm.basics.arrays import Bools, Floats, Ints, split_evenly
from parcm.element.bernstein import lattice_points
from parcm.mesh.locate import Located
from parcm.runtime.parallel import agreed, reduce
from parcm.space.piecewise import Piecewise

_LOCAL = 2.0  # times the largest change in a cell. At one point the change may vanish by chance
_COMMON_GAP = 0.5  # that of a crack, or of the end of a support. Any problem may have one
_MARGIN = 1.5  # over what a singularity leaves unseen
_UNRESOLVED = 0.5  # of a quantity's size. No factor on a larger change is safe
_ROUGHEST = 0.7  # the estimate that such a change gives
_ROUNDING = 16 * np.finfo(float).eps  # of a Bernstein coefficient
_SOLVER = 1e-12  # of a quantity's size: what the solvers leave
_GEOMETRY = 4.0  # a quantity changes by at most so many times the boundary's shift, for each order of the equation
_NODES_IN_A_CELL = 200
_NODES_IN_ALL = 100_000


@dataclass(frozen=True)
class Reading:
    """A quantity that is linear in a function, or nearly."""

    order: int  # of the highest derivative in it
    # Its values (cell, point, entry) in some cells, at barycentric coordinates and their points.
    values: Callable[[Piecewise, Ints, Floats, Floats], Floats]

    def __call__(self, u: Piecewise, cells: Ints, barycentric: Floats, points: Floats) -> Floats:
        return self.values(u, cells, barycentric, points)


def derivative(order: int) -> Reading:
    return Reading(order, lambda u, cells, barycentric, _: u.derivatives(cells, barycentric, order).swapaxes(1, 2))


def extra(name: str, order: int) -> Reading:
    """One of `Piecewise.extras`."""

    def read(u: Piecewise, cells: Ints, barycentric: Floats, points: Floats) -> Floats:
        values = u.extras(cells, barycentric, points)[name]
        return values.reshape(*values.shape[:2], -1)

    return Reading(order, read)


class _Sampled(NamedTuple):
    """Each is (cell,)."""

    change: Floats  # the largest, in the higher degree
    drift: Floats  # the mean change
    noise: Floats
    ripple: Floats  # from what the load hides
    low: Floats  # of the quantity's entries
    high: Floats

    @property
    def size(self) -> Floats:
        return np.maximum(self.high, -self.low)


class Bars:
    """Those of an answer. It is estimated first, if it was not yet."""

    def __init__(self, answer: Answer) -> None:
        self._answer, self._mesh, self._estimates = answer, answer.posed.mesh, estimates_of(answer)
        element = answer.posed.element
        self._geometry = _GEOMETRY * 2 * (element.smoothness + 1) * self._mesh.curve_error
        self._global = _LOCAL
        self._local, self._slow = np.full(len(self._mesh.cells), _LOCAL), False
        if answer.richer is not None and answer.blind is not None:
            degrees = element.degree, answer.richer.posed.element.degree
            self._global = max(_LOCAL, _MARGIN / seen_share(min(_COMMON_GAP, answer.blind.gap), *degrees))
            self._slow = answer.blind.gap < _COMMON_GAP
            # Beside the singularity itself, the error falls only like the root of its squared energy.
            gaps = np.where(answer.blind.gaps < 1, answer.blind.gaps, np.inf)
            self._local = np.maximum(_LOCAL, _MARGIN / seen_share(gaps / 2, *degrees))

    def _resolved(self, number: int) -> Answer | None:
        """The richer answer, unless it has little in common with that function."""
        estimate = self._estimates[number]
        return self._answer.richer if estimate.relative < _ROUGHEST and estimate.hidden < 1 else None

    def _caution(self, number: int) -> float:
        """A rough answer may not yet converge at its rate."""
        return 1 / (1 - min(self._estimates[number].relative, _ROUGHEST))

    def _shared(self, number: int) -> float:
        """The relative error of every quantity that the higher degree has too."""
        return self._geometry + self._estimates[number].hidden

    def _sharp(self, reading: Reading, part: int) -> Bools:
        """(cell,): those whose data is too fine for this quantity."""
        assert self._answer.blind is not None
        hidden = self._answer.blind.hidden[part]
        return hidden.sharp & (reading.order >= max(hidden.order, 1))

    def mixing(self, number: int) -> float:
        """The angle by which a mode may be turned towards those of near eigenvalues; zero for a solution."""
        values = self._answer.eigenvalues
        if values is None:
            return 0.0
        bars = np.nan_to_num(self._eigenvalue_bars, nan=np.inf)
        others = [*zip(values, bars, strict=True), (self._answer.following, bars.max())]
        del others[number]
        near = [(abs(value - values[number]), bar) for value, bar in others if np.isfinite(value)]
        # An unresolved neighbour counts only if it is near.
        couplings = [(np.sqrt(bars[number] * min(bar, 100 * bars[number])), distance) for distance, bar in near]
        return max((coupling / (distance or 1e-300) for coupling, distance in couplings), default=0.0)

    def at(self, located: Located, reading: Reading, number: int = 0, part: int = 0) -> Floats:
        """(point,), for a component of one of the answer's functions."""
        richer = self._resolved(number)
        if richer is None or self.mixing(number) > _UNRESOLVED:
            return np.full(len(located.points), np.nan)
        pair = self._answer.functions[number][part], richer.functions[number][part]
        cells, of_pair = np.unique(located.cells, return_inverse=True)
        sampled = self._sample(*pair, reading, part, cells, self._nodes(_NODES_IN_A_CELL))
        bars = self._from(sampled, cells, self._means(*pair, reading), reading, number, part)[of_pair]
        if len(cells):
            at_points = located.cells, located.barycentric[:, None], located.points[located.point].T[:, :, None]
            change = reading(pair[1], *at_points) - reading(pair[0], *at_points)
            bars = np.maximum(bars, _LOCAL * np.abs(change).max(axis=(1, 2)))
        found = np.zeros(len(located.points))
        np.maximum.at(found, located.point, bars)
        return _nan_for_infinite(reduce(self._mesh.comm, found, "max"))

    def of_extremes(self, reading: Reading, part: int = 0) -> tuple[float, float]:
        """For both the least and the greatest entry over the body; and roughly the larger of their sizes."""
        comm, richer, u = self._mesh.comm, self._resolved(0), self._answer.functions[0][part]
        if richer is None:
            return math.nan, math.nan
        better, nodes = richer.functions[0][part], self._nodes(_NODES_IN_ALL / self._mesh.counts[-1])
        cells = np.arange(len(self._mesh.cells))
        sampled = self._sample(u, better, reading, part, cells, nodes)
        spread = sampled.high - sampled.low
        bars = self._from(sampled, cells, self._means(u, better, reading), reading, 0, part)
        bars += 1e-9 * spread  # the search ends that near
        reach = _LOCAL * sampled.change + sampled.noise + sampled.ripple
        rivals = self._sharp(reading, part).copy()  # the cells that may hold an extreme
        for top in (sampled.high, -sampled.low):
            rivals |= top + reach + spread / 10 >= reduce(comm, (top - reach).max(initial=-np.inf), "max")
        bar, size = reduce(comm, [bars[rivals].max(initial=0), sampled.size.max(initial=0)], "max")
        return float(_nan_for_infinite(bar)), float(size)

    def of_eigenvalues(self) -> list[float]:
        """One for each."""
        return self._eigenvalue_bars

    @cached_property
    def _eigenvalue_bars(self) -> list[float]:
        answer, bars = self._answer, []
        assert answer.eigenvalues is not None
        _, shift = shifted(answer.posed)
        for number, value in enumerate(answer.eigenvalues):
            richer, size = self._resolved(number), abs(value) + shift
            change = math.nan if richer is None or not richer.eigenvalues else abs(richer.eigenvalues[number] - value)
            bar = self._global * self._caution(number) * change + _SOLVER * size + self._shared(number) * abs(value)
            bars.append(bar if change < _UNRESOLVED * size else math.nan)
        return bars

    def of_reactions(self, part: int = 0) -> dict[str, tuple[float, float]]:
        """For each supporting tag, that of its force and that of its moment about the users' origin."""
        reactions, richer, mesh = self._answer.reactions[part], self._resolved(0), self._mesh
        if richer is None:
            return dict.fromkeys(reactions, (math.nan, math.nan))
        centre = np.array(mesh.placement.as_given(list(mesh.bounds.mean(axis=0))), dtype=float)

        def about_centre(own: Reaction) -> Floats:
            """The force, and then the moment over the body's extent."""
            return np.array([own["force"], *((own["moment"] - own["force"] * centre) / mesh.extent)])

        changes = {
            tag: np.abs(about_centre(richer.reactions[part][tag]) - about_centre(own)) for tag, own in reactions.items()
        }
        size = sum(np.linalg.norm(about_centre(own)) for own in reactions.values())
        floor = (100 * _SOLVER + self._shared(0)) * size
        # One tag's change may vanish by chance, as at one point.
        least = np.max([np.zeros(mesh.dim + 1), *changes.values()], axis=0) / 2
        found = {}
        for tag, change in changes.items():
            force, *moment = self._global * self._caution(0) * np.maximum(change, least) + floor
            found[tag] = float(force), float(max(moment) * mesh.extent + force * np.abs(centre).max())
        return found

    def _nodes(self, most: float) -> Floats:
        """(point, vertex): about so many in a cell, just inside it, since a singular part is infinite at a vertex."""
        dim, degree = self._mesh.dim, self._answer.posed.element.degree
        order = max([3, *(n for n in range(2 * degree + 5) if math.comb(n + dim, dim) <= most)])
        return 0.99 * lattice_points(order, dim) + 0.01 / (dim + 1)

    def _where(self, cells: Ints, nodes: Floats) -> tuple[Ints, Floats, Floats]:
        points, barycentric = self._mesh.true_points(cells, nodes)
        return cells, barycentric, np.moveaxis(points, -1, 0)

    def _sample(
        self, u: Piecewise, better: Piecewise, reading: Reading, part: int, cells: Ints, nodes: Floats
    ) -> _Sampled:
        largest = reduce(self._mesh.comm, np.abs(u.coefficients).max(initial=0), "max")
        assert self._answer.blind is not None
        ripples = self._answer.blind.hidden[part].ripples
        pattern = np.random.default_rng(0).choice([-1.0, 1.0], u.element.size)
        wave = Piecewise(u.mesh, u.element, np.broadcast_to(pattern, u.coefficients.shape), u.derived)
        found = np.empty((len(_Sampled._fields), len(cells)))
        with agreed(self._mesh.comm):
            for chunk in split_evenly(np.arange(len(cells)), len(nodes), _NODES_IN_ALL // 4):
                where = self._where(cells[chunk], nodes)
                values = reading(better, *where)
                change = values - reading(u, *where)
                of_wave = np.abs(reading(wave, *self._where(cells[chunk], nodes[:: len(nodes) // 4 + 1]))).max(
                    axis=(1, 2)
                )
                found[:, chunk] = _Sampled(
                    change=np.abs(change).max(axis=(1, 2)),
                    drift=np.abs(change.mean(axis=1)).max(axis=1),
                    noise=_ROUNDING * largest * of_wave,
                    ripple=ripples[cells[chunk]] * of_wave,
                    low=values.min(axis=(1, 2)),
                    high=values.max(axis=(1, 2)),
                )
        return _Sampled(*found)

    def _means(self, u: Piecewise, better: Piecewise, reading: Reading) -> tuple[float, float]:
        """Over the body: the size of a quantity, and that of its change if a strong singularity spreads that."""
        mesh, size, change = self._mesh, 0.0, 0.0
        node = np.arange(2.0, mesh.dim + 3)[None]  # off the centre, where symmetry might put a zero
        with agreed(mesh.comm):
            for cells in split_evenly(np.arange(len(mesh.cells)), 1, _NODES_IN_ALL // 4):
                where = self._where(cells, node / node.sum())
                values = reading(better, *where)
                size += np.abs(values).max(axis=(1, 2)) @ mesh.volumes[cells]
                if self._slow:
                    change += np.abs(values - reading(u, *where)).max(axis=(1, 2)) @ mesh.volumes[cells]
        size, change, volume = reduce(mesh.comm, [size, change, mesh.volumes.sum()])
        return size / volume, change / volume

    def _from(
        self, sampled: _Sampled, cells: Ints, means: tuple[float, float], reading: Reading, number: int, part: int
    ) -> Floats:
        """The bars (cell,), infinite where the quantity is not resolved."""
        mean_size, mean_change = means
        size, drift = np.maximum(sampled.size, mean_size), np.maximum(sampled.drift, mean_change / 2)
        # A singularity elsewhere shifts the whole cell, and the higher degree sees only part of that.
        bars = self._local[cells] * sampled.change + (self._global - _LOCAL) * drift
        bars *= self._caution(number)
        bars += (
            sampled.noise
            + sampled.ripple
            + (_SOLVER + self._shared(number)) * size
            + _LOCAL * self.mixing(number) * size
        )
        unresolved = sampled.change + sampled.ripple > np.maximum(_UNRESOLVED * size, 1e4 * sampled.noise)
        return np.where(unresolved | self._sharp(reading, part)[cells], np.inf, bars)


def _nan_for_infinite(bars: Floats) -> Floats:
    return np.where(np.isinf(bars), np.nan, bars)


def or_none(bar: float) -> float | None:
    """As records hold it."""
    return None if math.isnan(bar) else float(bar)
