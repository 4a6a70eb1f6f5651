"""Shards: the small simplices that cells are divided into, and what bounds say of each. Nothing here is collective."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from parcm.assembly.subdivision.lines import cuts_on, flat_sheets, in_one_order, sides_of, trimming_planes
from parcm.assembly.subdivision.watching import Tracer
from parcm.basics.arrays import Bools, Floats, Ints
from parcm.expressions.intervals import Interval

# A level is nearly flat if all vertices but one are this many times its spread away from zero. Shards of three
# dimensions and more are dear, and make do with less.
_CLEARANCE, _LEAST_CLEARANCE = 10.0, 5.0
_BESIDE = 1e-7  # how far from a switch a jump is looked for, as a share of the shard
_SWITCH_WEIGHT = 10.0  # roughness is a generous estimate of an error, and an unresolved switch's bound is not


@dataclass(frozen=True)
class _Rows:
    """Arrays that all have a row for each shard."""

    def __getitem__(self, rows: Ints | Bools | slice) -> Self:
        return type(self)(*(getattr(self, own.name)[rows] for own in fields(self)))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(part, own.name) for part in parts]) for own in fields(cls)))


@dataclass(frozen=True)
class Shards(_Rows):
    simplices: Ints  # those that they lie in
    inside: Floats  # (shard, vertex, simplex's vertex) barycentric coordinates
    shares: Floats  # of their simplices' measure

    @classmethod
    def whole(cls, simplices: Ints, vertices: int) -> "Shards":
        return cls(simplices, np.tile(np.eye(vertices), (len(simplices), 1, 1)), np.ones(len(simplices)))

    def __len__(self) -> int:
        return len(self.simplices)

    @property
    def widths(self) -> Floats:
        """Over those of their simplices."""
        return np.ptp(self.inside, axis=1).max(axis=1)

    def split(self, first: Ints, second: Ints, along: Floats) -> "Shards":
        """At a point `along` the edge from one vertex to another. The shards that lose their `first` come first."""
        rows, without_first, without_second = np.arange(len(self)), self.inside.copy(), self.inside.copy()
        point = self.inside[rows, first] + along[:, None] * (self.inside[rows, second] - self.inside[rows, first])
        without_first[rows, first] = without_second[rows, second] = point
        shares = np.concatenate([self.shares * (1 - along), self.shares * along])
        return Shards(np.tile(self.simplices, 2), np.concatenate([without_first, without_second]), shares)

    def bisected(self, corners: Floats) -> "Shards":
        """At their longest edges, in simplices with these `corners`."""
        own, (first, second) = self.inside @ corners[self.simplices], np.triu_indices(self.inside.shape[1], 1)
        longest = np.square(own[:, first] - own[:, second]).sum(axis=2).argmax(axis=1)
        return self.split(first[longest], second[longest], np.full(len(self), 0.5))

    def clipped(self, levels: Floats) -> "Shards":
        """Divided along the planes where the affine functions with these values (shard, vertex) are zero."""
        shards, done = self, [self[:0]]
        while len(shards):
            crossed = (levels.min(axis=1) < 0) & (levels.max(axis=1) > 0)
            done.append(shards[~crossed])
            shards, levels = shards[crossed], levels[crossed]
            rows, first, second = np.arange(len(shards)), levels.argmin(axis=1), levels.argmax(axis=1)
            shards = shards.split(first, second, levels[rows, first] / (levels[rows, first] - levels[rows, second]))
            levels = np.tile(levels, (2, 1))
            levels[rows, first] = levels[rows + len(rows), second] = 0
        return Shards.joined(done)


@dataclass(frozen=True)
class Findings(_Rows):
    """On each shard. Errors and masses are means over it."""

    errors: Floats  # (shard, function): what its rule may miss
    hidden: Floats  # (shard, function): the part of the errors that samples might not reveal, switches aside
    masses: Floats  # (shard, function): about the least that |f| can be
    ranges: Floats  # (shard, function): between the bounds
    jumps: Bools  # (shard, function): whether it is a stiffness, and surely jumps inside
    plane: Floats  # (shard, vertex): the values of a plane on which a switch crosses it, or zeros
    across: Floats  # (shard, vertex): the same for a plane that divides it better than bisection does
    curved: Bools  # (shard, switch): the curved ones that may cross it
    sides: Bools  # (shard, vertex): for sweeping it, if there are any


def examine(tracer: Tracer, shards: Shards, corners: Floats) -> Findings:
    """In simplices with these `corners`."""
    count, own = len(shards), shards.inside @ corners[shards.simplices]
    found = tracer.bounds(shards.simplices, own)
    levels = found[0].levels

    def by_function(values: Sequence[object]) -> Floats:
        return np.stack([np.broadcast_to(np.asarray(value), count) for value in values], axis=1)

    active, kinked = np.zeros((count, len(levels)), dtype=bool), np.zeros(count, dtype=bool)
    for interval in found:
        for place, switch in interval.switches.items():
            active[:, place] |= switch.active
            kinked |= switch.active & (not switch.jumps)
    plane, curved = _planes(levels, active, own.shape[1])
    flat_cut, bent = plane.any(axis=1), curved.any(axis=1)
    sides, followed = np.zeros(own.shape[:2], dtype=bool), np.zeros(count, dtype=bool)
    trimming = np.zeros(own.shape[:2])
    if bent.any():
        sides[bent], trimming[bent] = sides_of(tracer, shards.simplices[bent], own[bent], curved[bent])
        tried = bent & ~flat_cut
        followed[tried] = _are_nearly_flat(levels, curved, own.shape[1])[tried]
        _retry_by_branch(tracer, shards.simplices, own, curved, tried & kinked & ~followed, followed)
        trimming = trimming_planes(trimming * followed[:, None])
        followed &= ~trimming.any(axis=1)
        several = followed & (curved.sum(axis=1) > 1)
        followed[several] = in_one_order(
            tracer, shards.simplices[several], own[several], curved[several], sides[several]
        )

    with np.errstate(all="ignore"):
        low, high = by_function([x.low for x in found]), by_function([x.high for x in found])
        rough, switching = by_function([x.rough for x in found]), by_function([x.switching for x in found])
        ranges, lost = np.nan_to_num(high - low, nan=np.inf, posinf=np.inf), flat_cut | (bent & ~followed)
        slack = np.outer(shards.shares == 1, [own.slack for own in tracer.watched])
        rough = np.where(rough <= slack * np.nan_to_num(np.maximum(-low, high)), 0.0, rough)
        errors = np.where(
            switching & lost[:, None], _SWITCH_WEIGHT * ranges, rough * [own.gain for own in tracer.watched]
        )
        hidden = np.fmin(rough, by_function([x.hidden for x in found])) * [own.gain for own in tracer.watched]
        smooth = ~switching & (rough < 1e-3 * ranges)
        masses = np.where(smooth, (np.abs(low) + np.abs(high)) / 2, np.maximum(np.maximum(low, -high), 0))
        across = np.where(lost[:, None], trimming, _across_ridges(found, errors, own.shape[1]))
    for place in np.flatnonzero(curved.any(axis=0) & (own.shape[1] > 2))[::-1].tolist():
        argument = np.broadcast_to(levels[place].argument, own.shape[1::-1]).T
        rows = np.flatnonzero(curved[:, place] & lost & ~flat_cut & np.isfinite(argument).all(axis=1))
        if len(rows):
            sheets = flat_sheets(tracer, shards.simplices[rows], own[rows], argument[rows], place)
            crossed = (sheets.min(axis=1) < 0) & (sheets.max(axis=1) > 0)
            plane[rows[crossed]], across[rows[crossed]] = sheets[crossed], 0
    jumps = _jumps(tracer, shards.simplices, own, active, ranges)
    return Findings(errors, hidden, np.nan_to_num(masses, posinf=0), ranges, jumps, plane, across, curved, sides)


def _across_ridges(found: Sequence[Interval], errors: Floats, vertices: int) -> Floats:
    """For the worst function of each shard: the plane along its ridge, or one that closes in on it from beside."""
    count = len(errors)
    ridges = np.stack([np.broadcast_to(x.ridge, (vertices, count)).T for x in found])
    ridge = ridges[errors.argmax(axis=1), np.arange(count)]
    least, most = ridge.min(axis=1), ridge.max(axis=1)
    near, far = np.sort(np.abs([least, most]), axis=0)
    level = np.where(least * most < 0, 0.0, np.sign(least + most) * np.maximum(np.sqrt(near * far), far / 4))
    return np.where(((least < level) & (level < most))[:, None], ridge - level[:, None], 0.0)


def _jumps(tracer: Tracer, simplices: Ints, corners: Floats, active: Bools, ranges: Floats) -> Bools:
    """(shard, function): whether a stiffness differs on the two sides of a switch, on the way to some vertex."""
    stiffness = np.array([own.stiffness for own in tracer.watched])
    rows = np.repeat(np.flatnonzero(active.any(axis=1) & stiffness.any()), corners.shape[1])
    jumps = np.zeros(ranges.shape, dtype=bool)
    if len(rows):
        first, last = corners[rows].mean(axis=1), corners[rows, np.arange(len(rows)) % corners.shape[1]]
        cuts, causes = cuts_on(tracer, simplices[rows], first, last, active[rows])
        lines, which = np.nonzero((causes >= 0) & (cuts < 1 - 2 * _BESIDE))
        rows, first, step, along = rows[lines], first[lines], (last - first)[lines], cuts[lines, which, None]
        before, after = (tracer.at(simplices[rows], first + (along + s) * step)[0] for s in (-_BESIDE, _BESIDE))
        np.logical_or.at(jumps, rows, np.abs(after - before) > 1e3 * _BESIDE * ranges[rows])
    return jumps & stiffness


def _at_vertices(level: Interval, count: int, vertices: int) -> Floats:
    return np.broadcast_to(level.linear, (vertices, count)).T


def _planes(levels: Sequence[Interval], active: Bools, vertices: int) -> tuple[Floats, Bools]:
    """The values of the first flat level that crosses each shard, and the active switches that are not flat."""
    plane, curved = np.zeros((len(active), vertices)), active.copy()
    for place in np.flatnonzero(active.any(axis=0))[::-1]:
        level = levels[place]
        flat, values = active[:, place] & (level.spread <= level.noise), _at_vertices(level, len(active), vertices)
        values = np.where(np.abs(values) > 2 * np.reshape(level.noise, (-1, 1)), values, 0.0)
        crossed = flat & (values.min(axis=1) < 0) & (values.max(axis=1) > 0)
        plane[crossed] = values[crossed]
        curved[:, place] &= ~flat
    return plane, curved


def _are_nearly_flat(levels: Sequence[Interval], curved: Bools, vertices: int) -> Bools:
    """Whether each `curved` switch crosses each edge at most once, and steeply."""
    result, clearance = np.ones(len(curved), dtype=bool), _CLEARANCE if vertices <= 3 else _LEAST_CLEARANCE
    for place in np.flatnonzero(curved.any(axis=0)):
        level = levels[place]
        second = np.sort(np.abs(_at_vertices(level, len(curved), vertices)), axis=1)[:, 1]
        result &= ~curved[:, place] | (second > clearance * level.spread) | (level.low > 0) | (level.high < 0)
    return result


def _retry_by_branch(
    tracer: Tracer, simplices: Ints, corners: Floats, curved: Bools, tried: Bools, followed: Bools
) -> None:
    """A level with a kink, such as a ring's |r − 1| − w, is `followed` if each of its branches is nearly flat."""
    if tried.any():
        branches = (tracer.bounds(simplices[tried], corners[tried], branch)[0].levels for branch in (1, -1))
        verdicts = [_are_nearly_flat(levels, curved[tried], corners.shape[1]) for levels in branches]
        followed[tried] = np.logical_and(*verdicts)
