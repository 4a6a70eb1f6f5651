"""Finding the lines and arcs that rounded points in the plane came from. One rank does this."""

from bisect import bisect_left
from itertools import groupby

import numpy as np

from parcm.basics.arrays import Bools, Floats, Ints
from parcm.mesh.chains import CORNER, angle, chains, cross, straightest_partners, unit
from parcm.mesh.shapes import Shapes, fit

_PLAINLY = 5  # times the slack: the bulge that a line would have, if it were part of the curve that it lies in


def lines_and_arcs(points: Floats, slack: Floats, facets: Ints, straight: Bools) -> Shapes:
    """The shapes that the `facets` (facet, node) lie on, but for rounding. Some (facet,) are `straight`."""
    pieces = np.stack([facets[:, :-1], facets[:, 1:]], axis=2).reshape(-1, 2)
    straight = np.repeat(straight, facets.shape[1] - 1)
    leaving = unit(points[pieces[:, ::-1]] - points[pieces]).reshape(-1, 2)
    partners = straightest_partners(pieces.ravel(), leaving, CORNER)
    turns = angle(leaving, -leaving[partners])
    is_vertex = np.isin(np.arange(len(points)), facets[:, [0, -1]])
    shapes = Shapes()
    for ends in chains(partners, turns):
        nodes = pieces.ravel()[np.append(ends, ends[-1] ^ 1)]
        if len(nodes) > 2:
            _add_chain(
                shapes, nodes, points[nodes] - points[nodes[0]], slack[nodes], straight[ends // 2], is_vertex[nodes]
            )
    return shapes


def _add_chain(shapes: Shapes, nodes: Ints, points: Floats, slack: Floats, straight: Bools, is_vertex: Bools) -> None:
    breaks = _breaks(points, slack)
    chords = np.diff(points[breaks], axis=0)
    lengths = np.linalg.norm(chords, axis=1)
    curvatures = 2 * angle(unit(chords[1:]), unit(chords[:-1])) / (lengths[1:] + lengths[:-1])
    least_curvatures = np.minimum(np.append(np.inf, curvatures), np.append(curvatures, np.inf))
    widths = np.maximum.reduceat(slack.max(axis=1), breaks[:-1])
    plain = (np.diff(breaks) > 1) & (least_curvatures * lengths**2 / 8 > _PLAINLY * widths)
    plain |= np.logical_and.reduceat(straight, breaks[:-1])

    is_line = plain.copy()
    for is_plain, members in groupby(range(len(plain)), key=plain.__getitem__):
        stretch = list(members)
        if is_plain:
            continue
        part = slice(breaks[stretch[0]], breaks[stretch[-1] + 1] + 1)
        off_circle, normals = _off_circle(points[part])
        round_enough = (np.abs(off_circle) <= 1.6 * (np.abs(normals) * slack[part]).sum(axis=1)).all()
        if len(stretch) == 2 and round_enough:  # or one slight kink
            round_enough = off_circle @ off_circle < _best_kink(points[part], np.arange(1, len(off_circle) - 1))[1]
        if round_enough and len(stretch) > 1 and len(off_circle) > 4:
            shapes.arcs.append(nodes[part])
        elif len(stretch) > 2:
            shapes.curves.append(nodes[part])
        else:
            is_line[stretch] = True

    for index in np.flatnonzero(is_line[:-1] & is_line[1:]):
        # The first of two lines has run on past a slight kink, for as long as rounding could explain that.
        first, middle, last = breaks[index : index + 3]
        earliest = middle
        while earliest > first + 1 and _in_line(points[earliest - 1 : last + 1], slack[earliest - 1 : last + 1]):
            earliest -= 1
        candidates = earliest - first + np.flatnonzero(is_vertex[earliest : middle + 1])
        if earliest < middle and len(candidates):
            breaks[index + 1] = first + _best_kink(points[first : last + 1], candidates)[0]
    lines = np.flatnonzero(is_line & (np.diff(breaks) > 1))
    shapes.flats += [nodes[breaks[line] : breaks[line + 1] + 1] for line in lines]


def _breaks(points: Floats, slack: Floats) -> Ints:
    """The places in a chain, with its two ends, between which it is as long in line as it can be."""
    across = unit(points[2:] - points[:-2])
    reach = (np.abs(across[:, ::-1]) * (slack[1:-1] + np.maximum(slack[2:], slack[:-2]))).sum(axis=1)
    kinked = np.abs(cross(across, points[1:-1] - points[:-2])) > 1.1 * reach
    certain = np.flatnonzero(np.concatenate([[True], kinked, [True]]))
    further = []

    def longest_line(first: int, last: int) -> int:
        def fails(end: int) -> bool:
            return not _in_line(points[first : end + 1], slack[first : end + 1])

        if not fails(last):
            return last
        return first + 1 + bisect_left(range(first + 2, last), True, key=fails)

    for run in np.flatnonzero(np.diff(certain) > 1):
        first, last = certain[run : run + 2].tolist()
        while (first := longest_line(first, last)) < last:
            further.append(first)
    return np.union1d(certain, further).astype(np.int64)


def _in_line(points: Floats, slack: Floats) -> bool:
    """Whether some line passes within the slack of all the points."""
    offsets = points - points[0]
    length = np.linalg.norm(offsets[-1])
    if length == 0:
        return False
    # Rounding keeps the order of numbers. So a coarse step out and back again was meant.
    beyond = np.maximum(offsets - np.maximum(offsets[-1], 0), np.minimum(offsets[-1], 0) - offsets)
    if (beyond > np.maximum(1.9 * slack, 1e-3 * length / len(points))).any():
        return False
    along = offsets[-1] / length
    heights, widths = cross(along, offsets), slack @ np.abs(along[::-1])
    widths = 1.05 * widths + 0.05 * widths.mean() + 1e-14 * length
    if np.abs(heights).max() > 2 * widths.max():
        return False
    slopes = np.linspace(-1, 1, 65) * (widths[0] + widths[-1]) / length
    tilted = heights - np.outer(slopes, offsets @ along)
    return bool(((tilted - widths).max(axis=1) <= (tilted + widths).min(axis=1)).any())


def _best_kink(points: Floats, candidates: Ints) -> tuple[int, float]:
    """The point at which two lines that meet there fit nearly straight `points` best, and their squared misfit."""
    along = unit(points[-1] - points[0])
    x, y = (points - points[0]) @ along, cross(along, points - points[0])
    misfits = []
    for kink in candidates:
        basis = np.column_stack([np.ones(len(x)), x, np.abs(x - x[kink])])
        misfits.append(float(((basis @ np.linalg.lstsq(basis, y, rcond=None)[0] - y) ** 2).sum()))
    return int(candidates[np.argmin(misfits)]), min(misfits)


def _off_circle(points: Floats) -> tuple[Floats, Floats]:
    """The distances (point,) from the best circle, and its normals (point, coordinate)."""
    return fit(points, np.zeros(len(points), dtype=np.int64), np.ones(1, dtype=bool))[:2]
