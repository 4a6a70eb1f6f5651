"""Rebuilding a smooth boundary through the vertices of one that only samples it. One rank does this.

Each curved edge becomes a cubic, with tangents that are exact for circles and spheres. Flat parts are
recognised first and stay flat, so that a polygon with shallow corners remains a polygon.
"""

import numpy as np

from parcm.basics.arrays import Bools, Floats, Ints, find_rows, first_of_each_row, sum_by, unique_rows
from parcm.element.lattice import faces, lattice, lattice_index
from parcm.mesh.checks import Surface

# Kinks below this angle, in radians, are the rounding of coordinates in a file, not corners.
NOISE_ANGLE = 2e-3
_LEAST_SAMPLES = 3  # fewer facets between corners are a chamfer, not plainly a curve


def rebuild(points: Floats, cells: Ints, surfaces: list[Surface], feature_angle: float) -> Floats | None:
    """Cubic bulges (cell, α, coordinate) for `cells` with ascending vertices, or None if all is flat.

    Where `surfaces` share an edge, the last one shapes it.
    """
    dim = points.shape[1]
    limit = np.radians(feature_angle) - 1e-6
    if dim == 2:
        found = [(surface.facets, _polyline_tangents(points, surface.facets, limit)) for surface in surfaces]
    elif dim == 3:
        found = [_surface_tangents(points, surface, limit) for surface in surfaces if surface.oriented]
    else:
        return None
    # Reversed, so that the last surface's copy of an edge comes first.
    edges, tangents = (np.concatenate(column)[::-1] for column in zip(*found, strict=True))
    kept = first_of_each_row(edges)
    edges = edges[kept]
    tangents = tangents[kept]
    chords, lengths = _chords(points, edges)
    cosines = (tangents * chords).sum(axis=2, keepdims=True)
    # This length of handle makes the cubic pass through the middle of a circular arc.
    handles = lengths[:, None, None] / 3 * (2 * tangents / (1 + cosines) - chords)
    handles[(cosines > np.cos(NOISE_ANGLE / 4)).all(axis=(1, 2))] = 0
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
    return bulges


def _unit(vectors: Floats) -> Floats:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def _angle(first: Floats, second: Floats) -> Floats:
    return np.arccos(np.clip((first * second).sum(axis=-1), -1, 1))


def _chords(points: Floats, edges: Ints) -> tuple[Floats, Floats]:
    """Unit vectors (edge, end, coordinate) from each end to the other, and the lengths."""
    vectors = points[edges[:, ::-1]] - points[edges]
    return _unit(vectors), np.linalg.norm(vectors[:, 0], axis=1)


def components(count: int, first: Ints, second: Ints) -> Ints:
    """The connected component (node,) of each node of the graph with the links (first, second)."""
    from scipy.sparse import coo_matrix, csgraph

    graph = coo_matrix((np.ones(len(first)), (first, second)), shape=(count, count))
    return csgraph.connected_components(graph, directed=False)[1].astype(np.int64)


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


def _polyline_tangents(points: Floats, edges: Ints, limit: float) -> Floats:
    """The unit tangents (edge, end, coordinate) that point into each edge of a set of polylines."""
    chords, lengths = _chords(points, edges)
    leaving = chords.reshape(-1, points.shape[1])
    edge = np.arange(edges.size) // 2
    partner = _partners(edges.ravel())
    turns = _angle(leaving, -leaving[partner])  # π where there is no partner
    flat = _any_in(edge, turns < NOISE_ANGLE)
    smooth = turns < limit
    linked = smooth & ~flat & ~flat[partner]
    run = components(len(edges), edge[linked], edge[partner[linked]])
    flat |= (np.bincount(run)[run] < _LEAST_SAMPLES)[edge]
    pull = leaving / lengths[edge, None]
    tangents = np.where(flat[partner, None], -leaving[partner], _unit(pull - pull[partner]))
    tangents = np.where((smooth & ~flat)[:, None], tangents, leaving)
    return _mirrored(tangents.reshape(chords.shape), (smooth | flat).reshape(-1, 2), chords)


def _surface_tangents(points: Floats, surface: Surface, limit: float) -> tuple[Ints, Floats]:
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
        tangents[creases] = _polyline_tangents(points, edges[creases], limit)
    return edges, tangents
