"""The geometry that a whole mesh was meant to have, without the kinks that its file has added. One rank does this.

Here a `RawMesh` has its own coordinates, and distinct cells. Both public functions return cells with ascending
vertices, and add to the `notes` what they did.
"""

from dataclasses import replace

import numpy as np

from parcm.basics.arrays import Bools, Floats, Ints, find_rows, transposed, unique_rows
from parcm.element.bernstein import dual_functionals, lattice_points
from parcm.element.lattice import faces, lattice, lattice_index
from parcm.element.simplex import diameters, edge_vectors, orthonormal_frames
from parcm.mesh import curves, smoothing
from parcm.mesh.cells import Cells
from parcm.mesh.checks import Surface
from parcm.mesh.lines import lines_and_arcs
from parcm.mesh.planes import planes
from parcm.mesh.shapes import ROUND_OFF, Shapes, fit, moved_onto
from parcm.readers.raw import RawMesh

_COARSEST = 1 / 16  # the slack over the facets' usual size, beyond which the numbers are a grid's and not rounded
_TURN_OFF = "--as-drawn keeps the file's"


def as_drawn(raw: RawMesh, surfaces: list[Surface], notes: list[str]) -> Cells:
    drawn = np.concatenate([surface.facets for surface in surfaces])
    return _cells(raw, drawn, np.zeros(len(raw.points)), notes)


def as_meant(
    raw: RawMesh, slack: Floats, surfaces: list[Surface], feature_angle: float, notes: list[str]
) -> tuple[Cells, float]:
    """The cells, and how far their `surfaces` may still be from those that were meant.

    `slack` (point, coordinate) is how far rounding may have moved the points.
    """
    dim = raw.points.shape[1]
    if dim not in (2, 3):
        return as_drawn(raw, surfaces, notes), 0.0
    drawn = unique_rows(np.concatenate([surface.facets for surface in surfaces]))[0]
    facets = drawn if raw.nodes is None else _facet_nodes(raw.cells, raw.nodes, drawn)
    sizes = diameters(raw.points[drawn])
    if np.median(slack[drawn].max(axis=(1, 2)) / sizes) > _COARSEST:
        slack = np.zeros_like(slack)
    reach = np.linalg.norm(slack, axis=1)
    straight = _drawn_straight(raw, reach, drawn, facets)

    shapes = Shapes()
    if reach[drawn].max() > ROUND_OFF * np.ptp(raw.points[drawn], axis=(0, 1)).max():
        if dim == 2:
            shapes = lines_and_arcs(raw.points, slack, facets, straight)
        else:
            shapes = planes(raw.points, slack, facets, drawn)
    if feature_angle == 0 and raw.nodes is None:
        shapes = Shapes(flats=shapes.flats)
    points, error = _unrounded(raw, slack, shapes, notes)
    if points is not raw.points:
        raw = replace(raw, points=points)
        surfaces = [_on_points(surface, points) for surface in surfaces]
    on_curve = np.zeros(len(points), dtype=bool)
    for members in shapes.arcs + shapes.curves:
        on_curve[members] = True

    cells = _cells(raw, drawn, reach, notes)
    curve_error = None
    if cells.bulges.any() and dim == 2:
        cells, curve_error, kink = smoothing.smoothed(cells, points[facets], drawn, reach[facets], on_curve[facets])
        if kink:
            notes.append(
                f"the curved cells meet at kinks of up to {np.degrees(kink):.1g}° where the curve is smooth, "
                f"so they are given one tangent there ({_TURN_OFF} cells)"
            )
    elif cells.bulges.any():
        curve_error = smoothing.surface_error(cells, drawn, cells.order)
    elif feature_angle > 0:
        rebuilt = curves.rebuild(
            points, cells.vertices, surfaces, feature_angle, curves.Known(drawn[straight], on_curve, reach)
        )
        if rebuilt is not None:
            cells = replace(cells, bulges=rebuilt[0])
            curve_error = rebuilt[1] if dim == 2 else smoothing.surface_error(cells, drawn, 1)
            what = "the boundary or an interface" if len(surfaces) > 1 else "the boundary"
            notes.append(
                f"{what} samples a curve, so it is rebuilt smooth between "
                f"kinks of {feature_angle:g}° or more (--feature-angle 0 keeps the polygon)"
            )
    if curve_error is not None:
        error = curve_error + max(error, 1.5 * float(reach[facets].max()))
    return cells, error


def _order(nodes: Ints, dim: int) -> int:
    return next(order for order in range(nodes.shape[1]) if len(lattice(order, dim + 1)) == nodes.shape[1])


def _facet_nodes(vertices: Ints, nodes: Ints, drawn: Ints) -> Ints:
    """The nodes (facet, α) of the `drawn` facets (facet, vertex), from those of the cells."""
    dim = drawn.shape[1]
    on_facet = lattice(_order(nodes, dim), dim)
    found = np.empty((len(drawn), len(on_facet)), dtype=np.int64)
    ascending = np.argsort(vertices, axis=1)
    for facet in faces(dim, dim - 1):
        local = ascending[:, facet]
        rows = find_rows(np.take_along_axis(vertices, local, axis=1), drawn)
        cells = np.flatnonzero(rows >= 0)
        found[rows[cells]] = nodes[cells[:, None], lattice_index(on_facet @ np.eye(dim + 1, dtype=int)[local[cells]])]
    return found


def _drawn_straight(raw: RawMesh, reach: Floats, drawn: Ints, facets: Ints) -> Bools:
    """(facet,): those in a side of the drawing that is flat as a whole, as a line that holds a single facet is."""
    dim = drawn.shape[1]
    straight = np.zeros(len(drawn), dtype=bool)
    if raw.drawn_points is not None:
        straight = np.isin(drawn, raw.drawn_points).all(axis=1)
    straight |= _in_flat_sets(raw.points, reach, drawn, raw.drawn_sides)
    # Many formats keep the sides only as tags. But one short tag alone may be a part of a curve.
    tagged = _in_flat_sets(raw.points, reach, drawn, [rows for tag, rows in raw.groups.items() if tag.dim == dim - 1])
    straight |= tagged & (_count_at(drawn, tagged) > 1)
    heights = _heights(raw.points[facets], raw.points[drawn])
    return straight & (heights <= 2 * reach[facets].max(axis=1) + 1e-9 * diameters(raw.points[drawn]))


def _count_at(drawn: Ints, chosen: Bools) -> Ints:
    """For each facet, the most `chosen` facets that meet at one of its vertices."""
    return np.bincount(drawn[chosen].ravel(), minlength=drawn.max() + 1)[drawn].max(axis=1)


def _heights(nodes: Floats, corners: Floats) -> Floats:
    """How far (facet,) the `nodes` (facet, node, coordinate) lie off the plane of each facet's `corners`."""
    return np.abs((nodes - corners[:, :1]) @ orthonormal_frames(corners)[:, -1, :, None]).max(axis=(1, 2))


def _in_flat_sets(points: Floats, reach: Floats, drawn: Ints, sets: list[Ints]) -> Bools:
    """(facet,): those that belong to one of the `sets` (facet, vertex) whose vertices lie in one plane."""
    found = np.zeros(len(drawn), dtype=bool)
    if not sets:
        return found
    rows = find_rows(np.sort(np.concatenate(sets), axis=1), drawn)
    owners = np.repeat(np.arange(len(sets)), [len(members) for members in sets])[rows >= 0]
    rows = rows[rows >= 0]
    if len(rows) == 0:
        return found
    owners = np.unique(owners, return_inverse=True)[1]
    shape, point = unique_rows(np.column_stack([np.repeat(owners, drawn.shape[1]), drawn[rows].ravel()]))[0].T
    off = fit(points[point], shape, np.zeros(owners.max() + 1, dtype=bool))[0]
    bent = np.bincount(shape, np.abs(off) > 2 * reach[point] + 1e-9 * np.ptp(points[point], axis=0).max()) > 0
    if drawn.shape[1] == 2:  # a few rounded facets of a curve may seem in line
        bent |= np.bincount(shape) > 2
    found[rows[~bent[owners]]] = True
    return found


def _unrounded(raw: RawMesh, slack: Floats, shapes: Shapes, notes: list[str]) -> tuple[Floats, float]:
    """The points on their shapes, and how far they may still be from their true places; zero if no rounding shows."""
    points = moved_onto(raw.points, slack, shapes)
    if points is raw.points:
        return points, 0.0
    moves = np.linalg.norm(points - raw.points, axis=1)
    reach = float(np.linalg.norm(slack[moves > 0], axis=1).max(initial=0))
    touched = raw.cells[(moves[raw.cells] > 0).any(axis=1)]
    before, after = (np.linalg.det(edge_vectors(own[touched])) for own in (raw.points, points))
    rounding = f"the coordinates are rounded, by up to {slack[moves > 0].max(initial=0):.1g}"
    if not moves.max() <= 4 * reach or (after / before < 0.25).any():
        notes.append(f"{rounding}, which kinks the edges too much to mend. Save the mesh with more digits")
        return raw.points, reach
    kinds = "planes" if points.shape[1] == 3 else "straight lines and arcs"
    notes.append(
        f"{rounding}, which makes false kinks; {np.count_nonzero(moves):,} points are moved back onto their {kinds}, "
        f"by at most {moves.max():.1g} ({_TURN_OFF} points)"
    )
    return points, max(reach, float(moves.max()))


def _on_points(surface: Surface, points: Floats) -> Surface:
    """With the normals that its facets have at these `points`."""
    normals = orthonormal_frames(points[surface.facets])[:, -1]
    return replace(surface, normals=normals * np.sign((normals * surface.normals).sum(axis=1, keepdims=True)))


def _cells(raw: RawMesh, drawn: Ints, reach: Floats, notes: list[str]) -> Cells:
    cells = Cells.straight(raw.cells, raw.points[raw.cells])
    if raw.nodes is not None:
        cells = replace(cells, bulges=_file_bulges(raw.points, raw.nodes, cells, drawn, reach, notes))
    return cells.sorted_by(cells.vertices)


def _file_bulges(points: Floats, nodes: Ints, cells: Cells, drawn: Ints, reach: Floats, notes: list[str]) -> Floats:
    """Bulges from high-order nodes. Only the `drawn` facets (facet, vertex) get any, unless flat but for rounding."""
    dim = cells.dim
    order = _order(nodes, dim)
    origins = cells.corners[:, :1]
    offsets = points[nodes] - origins - lattice_points(order, dim) @ (cells.corners - origins)
    least = np.maximum(curves.NOISE_ANGLE / 8 * diameters(cells.corners), 2.5 * reach[nodes].max(axis=1))
    bent = np.linalg.norm(offsets, axis=2) > least[:, None]
    curved, outer = np.zeros((2, len(points)), dtype=bool)
    for facet in faces(dim, dim - 1):
        on_facet = lattice(order, dim + 1)[:, facet].sum(axis=1) == order
        is_drawn = find_rows(np.sort(cells.vertices[:, facet], axis=1), drawn) >= 0
        curved[nodes[is_drawn & bent[:, on_facet].any(axis=1)][:, on_facet]] = True
        outer[nodes[is_drawn][:, on_facet]] = True
    on_edges = np.count_nonzero(lattice(order, dim + 1), axis=1) == 2
    if dim > 1 and (bent & ~outer[nodes] & on_edges).any():
        notes.append(
            "curved edges inside the mesh are taken as straight, except on tagged facets and between tagged cells"
        )
    return transposed(dual_functionals(transposed(offsets * curved[nodes, None]), order, dim))
