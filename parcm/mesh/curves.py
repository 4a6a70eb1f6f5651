"""Rebuilding a smooth boundary through the vertices of one that only samples it. One rank does this.

Each curved edge becomes a cubic, with tangents that are exact for circles and spheres. Flat parts are
recognised first and stay flat, so that a polygon with shallow corners remains a polygon.
"""

from dataclasses import dataclass

import numpy as np

from parcm.basics.arrays import Bools, Floats, Ints, find_rows, first_of_each_row, sum_by, unique_rows
from parcm.element.lattice import faces, lattice, lattice_index
from parcm.mesh.chains import components
from parcm.mesh.checks import Surface
from parcm.mesh.contour import Contour

# Kinks below this angle, in radians, are the rounding of coordinates in a file, not corners.
NOISE_ANGLE = 2e-3
_LEAST_SAMPLES = 3  # fewer facets between corners are a chamfer, not plainly a curve


@dataclass(frozen=True)
class Known:
    """What the drawing and the rounding tell of the facets."""

    straight: Ints  # (facet, vertex) those that were drawn so
    on_curve: Bools  # (point,) whether it lies on a curve, even if rounding has put it in line with its neighbours
    slack: Floats  # (point,) how far rounding may have moved it


def rebuild(
    points: Floats, cells: Ints, surfaces: list[Surface], feature_angle: float, known: Known
) -> tuple[Floats, float] | None:
    """Cubic bulges (cell, α, coordinate) for `cells` with ascending vertices, or None if all is flat.

    With them comes, in the plane, how far they may be from the true curves. Where `surfaces` share an edge, the last
    one shapes it.
    """
    dim = points.shape[1]
    limit = np.radians(feature_angle) - 1e-6
    error = 0.0
    if dim == 2:
        found = []
        for surface in surfaces:
            tangents, own_error = _contour_tangents(points, surface.facets, limit, known)
            found.append((surface.facets, tangents))
            error = max(error, own_error)
    elif dim == 3:
        found = [_surface_tangents(points, surface, limit, known) for surface in surfaces if surface.oriented]
    else:
        return None
    # Reversed, so that the last surface's copy of an edge comes first.
    edges, tangents = (np.concatenate(column)[::-1] for column in zip(*found, strict=True))
    kept = first_of_each_row(edges)
    edges = edges[kept]
    tangents = tangents[kept]
    handles = _handles(points, edges, tangents)
    if not handles.any():
        return None
    bulges = np.zeros((len(cells), len(lattice(3, dim + 1)), dim))
    unit = np.eye(dim + 1, dtype=int)
    for edge in faces(dim, 1):
        rows = find_rows(cells[:, edge], edges)
        for end, (near, far) in enumerate([edge, edge[::-1]]):
            control = np.where(rows[:, None] >= 0, handles[rows, end], 0)
            bulges[:, lattice_index(2 * unit[near] + unit[far])] = control
            for third in set(range(dim + 1)) - set(edge):  # a face's centre, as a quadratic would have it
                bulges[:, lattice_index(unit[near] + unit[far] + unit[third])] += control / 4
    return bulges, error


def _handles(points: Floats, edges: Ints, tangents: Floats) -> Floats:
    """The cubics' inner control points (edge, end, coordinate), from those of the straight edges."""
    chords, lengths = _chords(points, edges)
    cosines = (tangents * chords).sum(axis=2, keepdims=True)
    # This length of handle makes the cubic pass through the middle of a circular arc.
    handles = lengths[:, None, None] / 3 * (2 * tangents / (1 + cosines) - chords)
    if points.shape[1] == 2:  # there the flat edges are known, and have their chords for tangents
        handles[(np.abs(tangents - chords) < 1e-12).all(axis=(1, 2))] = 0
    else:
        handles[(cosines > np.cos(NOISE_ANGLE / 4)).all(axis=(1, 2))] = 0
    return handles


def _unit(vectors: Floats) -> Floats:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def _angle(first: Floats, second: Floats) -> Floats:
    return np.arccos(np.clip((first * second).sum(axis=-1), -1, 1))


def _chords(points: Floats, edges: Ints) -> tuple[Floats, Floats]:
    """Unit vectors (edge, end, coordinate) from each end to the other, and the lengths."""
    vectors = points[edges[:, ::-1]] - points[edges]
    return _unit(vectors), np.linalg.norm(vectors[:, 0], axis=1)


def _any_in(groups: Ints, flags: Bools) -> Bools:
    """For each item, whether any item of its group is flagged."""
    return np.bincount(groups, flags)[groups] > 0


def _partners(keys: Ints) -> Ints:
    """For each item, the one other item with its key; itself if there is not exactly one."""
    items = np.arange(len(keys))
    return np.where(np.bincount(keys)[keys] == 2, np.bincount(keys, items)[keys] - items, items).astype(int)


def _mirrored(tangents: Floats, known: Bools, chords: Floats) -> Floats:
    """Where only the other end of an edge has a known tangent, its mirror image: a circular arc."""
    other = tangents[:, ::-1]
    images = other - 2 * (other * chords).sum(axis=2, keepdims=True) * chords
    return np.where((~known & known[:, ::-1])[:, :, None], images, tangents)


def _contour_tangents(points: Floats, edges: Ints, limit: float, known: Known) -> tuple[Floats, float]:
    """The tangents of polylines in the plane, and how far the cubics with them may be from the true curves."""
    drawn_straight = find_rows(edges, known.straight) >= 0
    nearest, flat = _polyline_tangents(points, edges, limit, drawn_straight, known.on_curve[edges].all(axis=1))
    if flat.all():
        return nearest, 0.0
    contour = Contour(points[edges], edges, flat, known.slack[edges].max(axis=1), limit)
    # On circles the nearest vertices give the tangents exactly, and with the least round-off.
    exact = np.linalg.norm(contour.tangents - nearest, axis=2, keepdims=True) < 1e-9
    tangents = np.where(exact, nearest, contour.tangents)
    return tangents, contour.error(np.pad(_handles(points, edges, tangents), ((0, 0), (1, 1), (0, 0))))


def _polyline_tangents(
    points: Floats, edges: Ints, limit: float, straight: Bools, curved: Bools
) -> tuple[Floats, Bools]:
    """The unit tangents (edge, end, coordinate) that point into each edge of some polylines, and the flat edges.

    Some edges (edge,) are known to be `straight`, and some to be `curved`.
    """
    chords, lengths = _chords(points, edges)
    leaving = chords.reshape(-1, points.shape[1])
    edge = np.arange(edges.size) // 2
    partner = _partners(edges.ravel())
    turns = _angle(leaving, -leaving[partner])  # π where there is no partner
    flat = (_any_in(edge, turns < NOISE_ANGLE) & ~curved[edge]) | straight[edge]
    smooth = turns < limit
    linked = smooth & ~flat & ~flat[partner]
    run = components(len(edges), edge[linked], edge[partner[linked]])
    flat |= (np.bincount(run)[run] < _LEAST_SAMPLES)[edge]
    pull = leaving / lengths[edge, None]
    tangents = np.where(flat[partner, None], -leaving[partner], _unit(pull - pull[partner]))
    tangents = np.where((smooth & ~flat)[:, None], tangents, leaving)
    return _mirrored(tangents.reshape(chords.shape), (smooth | flat).reshape(-1, 2), chords), flat[::2]


def _surface_tangents(points: Floats, surface: Surface, limit: float, told: Known) -> tuple[Ints, Floats]:
    """The edges (edge, end) of a surface of triangles, and the unit tangents that point into them."""
    count = len(surface.facets)
    normals = surface.normals
    local_ends = np.array(faces(2, 1))
    edges, edge = unique_rows(surface.facets[:, local_ends].reshape(-1, 2))
    facet = np.arange(3 * count) // 3  # of each side, and also of each corner
    corners = (3 * np.arange(count)[:, None, None] + local_ends).reshape(-1, 2)  # (side, end)
    partner = _partners(edge)
    bends = np.where(partner == np.arange(3 * count), np.pi, _angle(normals[facet], normals[facet[partner]]))

    def join_facets(sides: Bools) -> Ints:
        return components(count, facet[sides], facet[partner[sides]])

    def join_corners(sides: Bools) -> Ints:
        return components(3 * count, corners[sides].ravel(), corners[partner[sides]].ravel())

    def at_corners(sides: Bools) -> Bools:
        return np.bincount(corners[sides].ravel(), minlength=3 * count) > 0

    # A plane is flat if some vertex has nothing else around it, up to the nearest creases.
    level, smooth = bends < NOISE_ANGLE, bends < limit
    plane = join_facets(level)
    fan = join_corners(smooth)
    # But the last strip of an extruded curve is plane too: its crease runs along its bend.
    directions = _chords(points, edges)[0][edge, 0]
    along = directions[:, :, None] * directions[:, None]
    bend_lines = sum_by(plane[facet], along * (smooth & ~level)[:, None, None], count)[plane[facet]]
    parallel = ~smooth & ((along * bend_lines).sum(axis=(1, 2)) > 0.99 * np.einsum("sii->s", bend_lines) + 1e-9)
    flat_fan = ~_any_in(fan, at_corners((smooth & ~level) | parallel)) & (np.bincount(fan)[fan] >= 3)
    flat = _any_in(plane, flat_fan.reshape(count, 3).any(axis=1))
    flat |= find_rows(surface.facets, told.straight) >= 0
    patch = join_facets(smooth & ~flat[facet] & ~flat[facet[partner]])
    planes_in_patch = np.bincount(unique_rows(np.column_stack([patch, plane]))[0][:, 0])
    flat |= planes_in_patch[patch] < _LEAST_SAMPLES
    smooth &= level | ~(flat[facet] & flat[facet[partner]])

    fan = join_corners(smooth)
    triangles = points[surface.facets]
    first, second = (np.roll(triangles, shift, axis=1) - triangles for shift in (1, 2))
    weights = np.linalg.norm(np.cross(first, second), axis=2) / (first**2).sum(axis=2) / (second**2).sum(axis=2)
    beside_flat = _any_in(fan, flat[facet])
    weights = weights.ravel() * (flat[facet] | ~beside_flat)
    fan_normals = _unit(sum_by(fan, weights[:, None] * normals[facet], fan.max() + 1))[fan]
    known = beside_flat | ~_any_in(fan, at_corners(~smooth))

    side = np.empty(len(edges), dtype=np.int64)
    side[edge] = np.arange(3 * count)
    chords = _chords(points, edges)[0]
    end_normals = fan_normals[corners[side]]
    tangents = _unit(chords - (chords * end_normals).sum(axis=2, keepdims=True) * end_normals)
    tangents = _mirrored(tangents, known[corners[side]], chords)
    straight = _any_in(edge, flat[facet])[side]
    tangents[straight] = chords[straight]
    creases = ~smooth[side]
    if creases.any():
        # Between two flat facets that are not in one plane, an edge is straight.
        between_flats = (flat[facet] & flat[facet[partner]] & (partner != np.arange(3 * count)))[side][creases]
        unknown = np.zeros_like(between_flats)
        tangents[creases] = _polyline_tangents(points, edges[creases], limit, between_flats, unknown)[0]
    return edges, tangents
