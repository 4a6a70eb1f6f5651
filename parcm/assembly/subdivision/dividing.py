"""Simplices divided until no watched function can hide anything from their rules. Nothing here is collective."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from parcm.assembly.subdivision.lines import swept_rule
from parcm.assembly.subdivision.raising import raised_counts
from parcm.assembly.subdivision.shards import Findings, Shards, examine
from parcm.assembly.subdivision.watching import Tracer
from parcm.basics.arrays import Bools, Floats, Ints, chunks, sum_by, unique_rows
from parcm.element.quadrature import quadrature

# Shares of the integral of |f| over this rank's simplices.
_TOLERANCE = 1e-10  # that a cell or a shard may miss
_ALARM = 1e-6  # that all may miss together, once the budget is spent
_UNBOUNDED_MARGIN = 10.0  # on what is sampled of a shard that holds a singularity
_BUDGET = 4_000_000  # points; a mesh with many suspect cells gets more
_MOST_SHARDS = 30_000  # likewise
_MOST_EXACT = 60_000  # shards beyond those, for cuts of tetrahedra along flat switches, which are exact
_PIECES_OF_A_CUT = 6  # the most that a plane makes of a tetrahedron
_SLIVER_COST = 8  # times that of a shard in a cell
_SMOOTH_COUNT = 8  # the least points in each direction, where a function varies
_THINNEST = 1e-13  # shard, over the size of its coordinates
_URGENT = 1e-3  # each round takes the shards whose errors are at least this share of the worst
_POINTS_IN_CHUNK, _EXAMINED_AT_ONCE = 1 << 17, 1 << 13


@dataclass(frozen=True)
class Division:
    tracer: Tracer
    corners: Floats  # (simplex, vertex, coordinate)
    measures: Floats  # (simplex,)
    shards: Shards  # they fill some of the simplices, and the others need no care
    findings: Findings
    scales: Floats  # (function,) about ∫ |f|
    jumped: Bools  # (function,) whether it jumps inside a simplex
    counts: Ints  # (simplex,) the points in each direction that it needs, if it has no shards

    @property
    def divided(self) -> Bools:
        return np.bincount(self.shards.simplices, minlength=len(self.corners)) > 0

    def rules(self, count: int) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Some points' simplices, barycentric coordinates and weights, in place of rules with `count` a direction."""
        counts = _counts_for_polynomials(self.shards.widths, count)
        varying = self.findings.ranges.any(axis=1) | self.findings.curved.any(axis=1)
        least = _SMOOTH_COUNT + 2 * (self.corners.shape[1] <= 3)  # points are cheap on lines and triangles
        counts[varying] = np.clip(counts[varying] + 3, least, max(count + 2, least))
        for rows, points, weights in _rules(self.tracer, self.corners, self.shards, self.findings, counts):
            simplices = self.shards.simplices[rows]
            yield simplices, points, weights * self.measures[simplices]

    def unconverged(self) -> Floats:
        """(function,): a bound on the error over ∫ |f|, or zero if it has converged.

        That is judged by two rules where their samples reach the bounds, and else by the bounds.
        """
        volumes = self.shards.shares * self.measures[self.shards.simplices]
        left = (self.findings.errors * volumes[:, None] > _TOLERANCE * self.scales).any(axis=1)
        shards, findings, volumes = self.shards[left], self.findings[left], volumes[left, None]
        if not ((findings.errors * volumes).sum(axis=0) > _ALARM * self.scales).any():
            return np.zeros(len(self.scales))
        (coarse, _), (fine, seen) = (_sampled(self.tracer, self.corners, shards, findings, count) for count in (4, 5))
        unseen = np.isfinite(findings.ranges) & (4 * seen < findings.ranges)
        errors = np.where(unseen, np.minimum(findings.errors, findings.ranges), np.abs(fine - coarse)) * volumes
        scales = np.maximum(self.scales, (np.abs(fine) * volumes).sum(axis=0))
        # Shards err either way, so their errors mostly cancel.
        alarming = np.linalg.norm(errors, axis=0) > _ALARM * scales
        bounds = np.minimum(findings.errors, findings.ranges)
        unbounded = _UNBOUNDED_MARGIN * (np.abs(fine) + np.abs(fine - coarse))
        worst = (np.where(np.isfinite(bounds), bounds, unbounded) * volumes).sum(axis=0)
        return alarming * np.divide(worst, scales, out=np.ones_like(worst), where=scales > 0)


def divide(
    tracer: Tracer,
    corners: Floats,
    measures: Floats,
    elsewhere: Floats | float = 0.0,
    together: Ints | None = None,
    count: int = 0,
) -> Division:
    """Shards are clipped along flat switches and ridges, and else bisected, the worst first, while the budget lasts.

    `elsewhere` is ∫ |f| beyond these simplices. Those with the same number in `together` make one sliver, and get
    shards all or none. Given the `count` of the plain rule, simplices that hide nothing get a larger one instead.
    """
    dim = corners.shape[1] - 1

    def volumes(shards: Shards) -> Floats:
        return (shards.shares * measures[shards.simplices])[:, None]

    def with_kin(shards: Shards, chosen: Bools) -> Bools:
        groups = shards.simplices if together is None else together[shards.simplices]
        return np.isin(groups, groups[chosen])

    shards = Shards.whole(np.arange(len(corners)), dim + 1)
    findings = _examined(tracer, shards, corners)
    masses = findings.masses * volumes(shards)
    allowed = _TOLERANCE * (elsewhere + masses.sum(axis=0))
    suspect = with_kin(shards, _switched(findings) | (findings.errors * volumes(shards) > allowed).any(axis=1))
    counts = np.full(len(corners), count)
    if count > 1 and dim > 1:  # a single point only probes for shards, and on lines they are cheap
        seen = ~_switched(findings) & (findings.hidden * volumes(shards) <= allowed).all(axis=1)
        broad = np.flatnonzero(suspect & seen)
        # A manufactured load need only be far better than the cell's polynomials are for its solution.
        tolerances = _TOLERANCE * np.array([own.gain for own in tracer.watched])
        known = elsewhere + np.delete(masses, broad, axis=0).sum(axis=0)
        raised, sampled = raised_counts(tracer, broad, corners, measures, count, known, tolerances)
        done = broad[raised > 0]
        counts[done], masses[done], suspect[done] = raised[raised > 0], sampled[raised > 0], False
    settled, shards, findings = elsewhere + masses[~suspect].sum(axis=0), shards[suspect], findings[suspect]
    least = min(_BUDGET // _SMOOTH_COUNT**dim, _MOST_SHARDS) // (1 if together is None else _SLIVER_COST)
    budget = least + len(shards) + min(16 * len(shards), 2 * len(corners))
    thinnest = _THINNEST * np.abs(corners).max(axis=(1, 2)) / np.ptp(corners, axis=1).max(axis=1)
    jumped, spare = findings.jumps.any(axis=0), _MOST_EXACT if dim == 3 and together is None else 0
    while True:
        scales = settled + (findings.masses * volumes(shards)).sum(axis=0)
        errors = findings.errors * volumes(shards)
        errors[errors <= _TOLERANCE * scales] = 0
        flat = findings.plane.any(axis=1)
        divisible = np.where(findings.across.any(axis=1), shards.shares, shards.widths) > thinnest[shards.simplices]
        chosen = _most_urgent(errors, flat, divisible, (budget - len(shards)) // 2, budget // 16)
        if not chosen.any():
            break
        planes = (findings.plane + findings.across)[chosen]  # no shard has both
        clipped = planes.any(axis=1)
        parts = [shards[chosen][clipped].clipped(planes[clipped]), shards[chosen][~clipped].bisected(corners)]
        children = Shards.joined(parts)
        granted = min(spare, _PIECES_OF_A_CUT * int(flat[chosen].sum()))
        budget, spare = budget + granted, spare - granted
        shards = Shards.joined([shards[~chosen], children])
        findings = Findings.joined([findings[~chosen], _examined(tracer, children, corners)])
        jumped |= findings.jumps.any(axis=0)
    needed = with_kin(shards, (shards.shares < 1) | _switched(findings) | errors.any(axis=1))
    return Division(tracer, corners, measures, shards[needed], findings[needed], scales, jumped, counts)


def _switched(findings: Findings) -> Bools:
    return findings.plane.any(axis=1) | findings.curved.any(axis=1)


def _examined(tracer: Tracer, shards: Shards, corners: Floats) -> Findings:
    parts = []
    for chunk in chunks(len(shards), 1, _EXAMINED_AT_ONCE):
        own, found = shards[chunk], examine(tracer, shards[chunk], corners)
        # Bounds give no mass to a thin ring, so one line through each crossed shard is sampled.
        crossed = found.curved.any(axis=1) & (found.errors < found.ranges).any(axis=1)
        found.masses[crossed] = np.abs(_sampled(tracer, corners, own[crossed], found[crossed], 1)[0])
        parts.append(found)
    return Findings.joined(parts)


def _most_urgent(errors: Floats, flat: Bools, divisible: Bools, room: int, most_unbounded: int) -> Bools:
    """At most `room` shards. Unbounded ones may never end, so if there are many they wait for all others."""
    errors = np.where(divisible[:, None], errors, 0.0)
    unbounded = np.isinf(errors).any(axis=1)
    errors[np.isinf(errors)] = 0
    urgency = (errors / np.maximum(errors.max(axis=0, initial=0), np.finfo(float).tiny)).max(axis=1)
    urgency[flat & divisible] += 1
    if unbounded.sum() <= most_unbounded or not urgency.any():
        urgency[unbounded] = 1
    chosen = np.zeros(len(errors), dtype=bool)
    chosen[np.argsort(-urgency, kind="stable")[: max(room, 0)]] = True
    return chosen & (urgency >= _URGENT)


def _counts_for_polynomials(widths: Floats, count: int) -> Ints:
    """On a small shard, a polynomial of degree 2·count − 1 is to round-off one of lower degree."""
    fewer = np.arange(1, count)
    next_terms = np.array([math.comb(2 * count, 2 * n) for n in fewer]) * (widths[:, None] / 4) ** (2 * fewer)
    return 1 + (next_terms > 1e-14).sum(axis=1)


def _rules(
    tracer: Tracer, corners: Floats, shards: Shards, findings: Findings, counts: Ints
) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Some points' shards, their barycentric coordinates in the simplices, and their shares of those."""
    if not len(shards):
        return
    dim, by_simplex = corners.shape[1] - 1, np.argsort(shards.simplices, kind="stable")
    kinds, kind = unique_rows(np.column_stack([counts, findings.sides.sum(axis=1)]))
    for index, (count, near) in enumerate(kinds.tolist()):
        alike = by_simplex[kind[by_simplex] == index]
        for chunk in chunks(len(alike), count**dim, _POINTS_IN_CHUNK):
            rows, own = alike[chunk], shards[alike[chunk]]
            if near:
                placed = own.inside @ corners[own.simplices]
                switches = findings.curved[rows], findings.sides[rows]
                owners, local, weights = swept_rule(tracer, own.simplices, placed, *switches, count)
                yield rows[owners], (local[:, None] @ own.inside[owners])[:, 0], weights * own.shares[owners]
            else:
                local, weights = quadrature(dim, count)
                points = (local @ own.inside).reshape(-1, dim + 1)
                yield np.repeat(rows, len(weights)), points, np.outer(own.shares, weights).ravel()


def _sampled(tracer: Tracer, corners: Floats, shards: Shards, findings: Findings, count: int) -> tuple[Floats, Floats]:
    """The means (shard, function) by rules with `count` points a direction, and the ranges of the samples."""
    means = np.zeros_like(findings.ranges)
    least, most = means + np.inf, means - np.inf
    for rows, points, weights in _rules(tracer, corners, shards, findings, np.full(len(shards), count)):
        simplices = shards.simplices[rows]
        values = np.nan_to_num(
            tracer.at(simplices, (points[:, None] @ corners[simplices])[:, 0])[0], posinf=0, neginf=0
        )
        means += sum_by(rows, values * (weights / shards.shares[rows])[:, None], len(shards))
        first = np.flatnonzero(np.diff(rows, prepend=-1))
        least[rows[first]], most[rows[first]] = np.minimum.reduceat(values, first), np.maximum.reduceat(values, first)
    return means, most - least
