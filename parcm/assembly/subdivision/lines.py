"""Rules on simplices that a curved switch crosses. Nothing here is collective.

A simplex is swept by the lines from the face on one side of the switch to the face on the other. Each line is cut
where it meets a switch, and each stretch gets a Gauss rule. The cuts move smoothly from line to line, so the rule
converges as fast as for a smooth function.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from parcm.assembly.subdivision.watching import Tracer
from parcm.basics.arrays import Bools, Floats, Ints
from parcm.element.quadrature import quadrature

_INSIDE = 1e-12  # of a stretch: its ends are tested this far in, since a level may jump at an earlier cut
_MOST_STEPS = 40
_SAMPLES, _ZOOMS, _MARGIN = 17, 6, 1e-9  # of the search along a line for a switch, and the ends that it leaves out
_UNEVEN = 2.5  # the most by which the rises along one simplex's lines may differ


def cuts_on(tracer: Tracer, simplices: Ints, first: Floats, last: Floats, active: Bools) -> tuple[Floats, Ints]:
    """On lines from `first` to `last` (line, coordinate), for the switches that are `active` (line, switch).

    Returns the cuts (line, cut), which rise from 0 and are filled up with 1; and the switch of each, or −1.
    """

    def level(switch: int, lines: Ints, along: Floats) -> Floats:
        points = first[lines] + along[:, None] * (last[lines] - first[lines])
        return np.broadcast_to(tracer.at(simplices[lines], points)[1][switch], len(lines))

    round_off = _round_off(first, last - first)
    cuts, causes = np.tile([0.0, 1.0], (len(first), 1)), np.full((len(first), 2), -1)
    for switch in np.flatnonzero(active.any(axis=0)).tolist():  # inner ones come first
        lines, stretches = np.nonzero((np.diff(cuts) > 0) & active[:, switch, None])
        low, high = cuts[lines, stretches], cuts[lines, stretches + 1]
        ends = np.array([low + _INSIDE * (high - low), high - _INSIDE * (high - low)])
        values = np.array([level(switch, lines, end) for end in ends])
        crossed = np.sign(values).prod(axis=0) < 0
        lines, stretches, found = lines[crossed], stretches[crossed], np.ones_like(cuts)
        on_lines = partial(level, switch, lines)
        found[lines, stretches] = _roots(on_lines, ends[:, crossed], values[:, crossed], round_off[lines])
        cuts, causes = np.hstack([cuts, found]), np.hstack([causes, np.where(found < 1, switch, -1)])
        order = np.argsort(cuts, axis=1, kind="stable")[:, : (cuts < 1).sum(axis=1).max() + 1]
        cuts, causes = np.take_along_axis(cuts, order, axis=1), np.take_along_axis(causes, order, axis=1)
    return cuts, causes


def _roots(function: Callable[[Floats], Floats], ends: Floats, values: Floats, round_off: Floats) -> Floats:
    """Between `ends` (2, root) whose `values` differ in sign, by the false position of Anderson and Björck."""
    (old, new), (at_old, at_new) = ends, values
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            step = np.nan_to_num((old - new) * at_new / (at_new - at_old))
            if (np.abs(step) < round_off).all():
                return new + step
            at_next = function(new + step)
            passed, shrink = np.sign(at_next) != np.sign(at_new), 1 - at_next / at_new
            old, at_old = (
                np.where(passed, new, old),
                np.where(passed, at_new, at_old * np.where(shrink > 0, shrink, 0.5)),
            )
            new, at_new = new + step, at_next
    return new


def flat_sheets(tracer: Tracer, simplices: Ints, corners: Floats, argument: Floats, switch: int) -> Floats:
    """A level that hangs on one affine `argument` (simplex, vertex) is zero on planes, however it bends.

    Returns the values (simplex, vertex) of one such plane through each simplex, or zeros where none was found.
    """
    rows = np.arange(len(corners))
    first = corners[rows, argument.argmin(axis=1)]
    step = corners[rows, argument.argmax(axis=1)] - first

    def level(along: Floats) -> Floats:
        """(sample, simplex), or (simplex,)"""
        points = (first + along[..., None] * step).reshape(-1, first.shape[1])
        found = tracer.at(np.broadcast_to(simplices, along.shape).ravel(), points)[1][switch]
        return np.broadcast_to(found, along.size).reshape(along.shape)

    ends, off_centre = np.outer([_MARGIN, 1 - _MARGIN], np.ones(len(rows))), np.abs(np.linspace(-1, 1, _SAMPLES - 1))
    for _ in range(_ZOOMS):  # on the change of sign nearest the middle, or else on the level nearest zero
        along = np.linspace(ends[0], ends[1], _SAMPLES)
        values = level(along)
        changes = np.sign(values[:-1]) != np.sign(values[1:])
        central, nearest = np.where(changes, off_centre[:, None], 2).argmin(axis=0), _deepest_dip(np.abs(values))
        crossed = changes.any(axis=0)
        chosen = np.where(crossed, [central, central + 1], np.clip([nearest - 1, nearest + 1], 0, _SAMPLES - 1))
        ends, at_ends = along[chosen, rows], values[chosen, rows]
        if crossed.all():
            break
    ends[1, ~crossed] = ends[0, ~crossed]
    roots = _roots(level, ends, at_ends, _round_off(first, step))
    planes = argument - (argument.min(axis=1) + roots * np.ptp(argument, axis=1))[:, None]
    planes[np.abs(planes) < _INSIDE * np.ptp(argument, axis=1, keepdims=True)] = 0
    return np.where((crossed & (roots > 0) & (roots < 1))[:, None], planes, 0.0)


def _deepest_dip(sizes: Floats) -> Ints:
    """In each column. An end is the last choice, since it may lie on a plane that was found before."""
    inner = sizes[1:-1]
    dips = (inner < sizes[:-2]) & (inner <= sizes[2:])
    return np.where(dips.any(axis=0), 1 + np.where(dips, inner, np.inf).argmin(axis=0), sizes.argmin(axis=0))


def _round_off(first: Floats, step: Floats) -> Floats:
    """Of a place along each line, as a share of it."""
    return 1e-14 + 1e-15 * np.abs(first).max(axis=1) / (np.abs(step).max(axis=1) + np.finfo(float).tiny)


def sides_of(tracer: Tracer, simplices: Ints, corners: Floats, active: Bools) -> tuple[Bools, Floats]:
    """(simplex, vertex): the sides of the first active switch that parts the vertices, and its level.

    If none does, the first vertex is one side, and the level is zero.
    """
    count, vertices, dim = corners.shape
    sides, values = np.tile(np.arange(vertices) == 0, (count, 1)), np.zeros((count, vertices))
    levels = tracer.at(np.repeat(simplices, vertices), corners.reshape(-1, dim))[1]
    for switch in np.flatnonzero(active.any(axis=0))[::-1]:
        level = np.broadcast_to(levels[switch], count * vertices).reshape(count, vertices)
        below = level < 0
        parted = active[:, switch] & below.any(axis=1) & ~below.all(axis=1)
        sides[parted], values[parted] = below[parted], level[parted]
    return sides, values


def trimming_planes(levels: Floats) -> Floats:
    """The values (simplex, vertex) of planes to clip along first, or zeros; from the `levels` of `sides_of`.

    A cut moves smoothly only among lines along which the level rises about equally. So what lies much further from
    the switch than the second nearest vertex is taken off.
    """
    sizes = np.sort(np.abs(levels), axis=1)
    side = np.sign(levels[np.arange(len(levels)), np.abs(levels).argmax(axis=1)])
    planes = levels - (side * sizes[:, 1])[:, None]
    rises = np.where(levels[:, :, None] * levels[:, None] <= 0, np.abs(levels[:, :, None] - levels[:, None]), np.nan)
    rises[rises == 0] = np.nan
    uneven = np.fmax.reduce(rises, axis=(1, 2)) > _UNEVEN * np.fmin.reduce(rises, axis=(1, 2))
    return np.where(uneven[:, None], planes, 0.0)


def in_one_order(tracer: Tracer, simplices: Ints, corners: Floats, active: Bools, sides: Bools) -> Bools:
    """Whether all edges from one side to the other meet the same switches in the same order."""
    owners, first, last = np.nonzero(sides[:, :, None] & ~sides[:, None, :])
    _, causes = cuts_on(tracer, simplices[owners], corners[owners, first], corners[owners, last], active[owners])
    differing = (causes != causes[np.searchsorted(owners, owners)]).any(axis=1)
    return np.bincount(owners, differing, len(corners)) == 0


def swept_rule(
    tracer: Tracer, simplices: Ints, corners: Floats, active: Bools, sides: Bools, count: int
) -> tuple[Ints, Floats, Floats]:
    """For simplices with equally many vertices on their first side.

    Returns each point's simplex, as a row of `corners`; its barycentric coordinates; and its share of the simplex.
    """
    vertices, near = sides.shape[1], int(sides[0].sum())
    far = vertices - near
    (on_near, near_weights), (on_far, far_weights) = quadrature(near - 1, count), quadrature(far - 1, count)
    in_order = np.eye(vertices)[np.argsort(~sides, axis=1, kind="stable")]
    first = np.repeat(on_near, len(on_far), axis=0) @ in_order[:, :near]  # (simplex, line, vertex)
    last = np.tile(on_far, (len(on_near), 1)) @ in_order[:, near:]
    owners = np.repeat(np.arange(len(corners)), first.shape[1])
    line_weights = np.tile(np.outer(near_weights, far_weights).ravel(), len(corners))
    ends = ((end @ corners).reshape(len(owners), -1) for end in (first, last))
    cuts, _ = cuts_on(tracer, simplices[owners], next(ends), next(ends), active[owners])

    lines, stretches = np.nonzero(np.diff(cuts) > 0)
    nodes, node_weights = quadrature(1, count)
    low, high = cuts[lines, stretches, None], cuts[lines, stretches + 1, None]
    along = low + (high - low) * nodes[:, 0]  # (stretch, node)
    density = near * math.comb(vertices - 1, near) * (1 - along) ** (near - 1) * along ** (far - 1)
    weights = line_weights[lines, None] * (high - low) * node_weights * density
    first, last = first.reshape(-1, 1, vertices)[lines], last.reshape(-1, 1, vertices)[lines]
    points = first + along[:, :, None] * (last - first)
    return np.repeat(owners[lines], count), points.reshape(-1, vertices), weights.ravel()
