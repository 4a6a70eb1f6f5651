"""From a whole mesh as its source gives it to checked cells that can be shared out. One rank does this."""

from dataclasses import dataclass, replace

import numpy as np

from parcm.basics.arrays import Floats, Ints, classes, find_rows, first_of_each_row, unique_rows
from parcm.element.lattice import faces
from parcm.element.simplex import barycentric_gradients
from parcm.errors import InputError, place
from parcm.expressions.placement import Placement, far_centre
from parcm.mesh import checks, mending
from parcm.mesh.cells import Cells, face_bits
from parcm.mesh.chains import components
from parcm.mesh.rounding import uncertainties
from parcm.mesh.tags import Tags
from parcm.readers.raw import RawMesh, Tag


@dataclass(frozen=True)
class Prepared:
    cells: Cells
    tags: Tags
    placement: Placement
    curve_error: float
    notes: list[str]
    warnings: list[str]


def prepare(raw: RawMesh, feature_angle: float, *, as_drawn: bool = False) -> Prepared:
    if not 0 <= feature_angle < 90:
        raise InputError(f"the feature angle must be at least 0 and below 90 degrees, not {feature_angle}.")
    points, slack, placement = _own_coordinates(raw)
    dim = points.shape[1]
    # A cell that is in two groups is listed twice in some formats.
    kept = np.sort(first_of_each_row(np.sort(raw.cells, axis=1)))
    vertices = np.sort(raw.cells[kept], axis=1)
    surface, warnings = checks.check_cells(points, vertices, placement)
    notes = list(raw.notes)
    warnings = warnings + raw.warnings
    if not np.array_equal(placement.axes, np.eye(len(placement.origin))[:dim]):
        notes.append(
            f"the mesh is flat, along the axes {' and '.join(map(place, np.round(placement.axes, 6)))}; "
            f"derivatives, and points given by {dim} coordinates, refer to these"
        )

    groups = _with_point_sets(raw, surface)
    tags, marks = _marks(vertices, groups)
    surfaces = [*_interfaces(points, vertices, marks), surface]
    raw = replace(raw, points=points, cells=raw.cells[kept], groups=groups)
    if raw.nodes is not None:
        raw = replace(raw, nodes=raw.nodes[kept])
    if as_drawn:
        cells, error = mending.as_drawn(raw, surfaces, notes), 0.0
    else:
        cells, error = mending.as_meant(raw, slack, surfaces, feature_angle, notes)
    error /= float(np.ptp(cells.corners, axis=(0, 1)).max())
    joined = components(len(points), np.repeat(vertices[:, 0], dim), vertices[:, 1:].ravel())
    pieces = np.unique(joined[vertices[:, 0]], return_inverse=True)[1]
    return Prepared(replace(cells, marks=marks, pieces=pieces), tags, placement, error, notes, warnings)


def _own_coordinates(raw: RawMesh) -> tuple[Floats, Floats, Placement]:
    """The points in as many coordinates as the cells have dimensions, and how far rounding may have moved each.

    Unused points count for nothing.
    """
    used = np.unique(raw.cells if raw.nodes is None else raw.nodes)
    if used[0] < 0 or used[-1] >= len(raw.points):
        raise InputError("a cell refers to a point that the mesh does not have. Export the mesh again.")
    finite = np.isfinite(raw.points[used]).all(axis=1)
    if not finite.all():
        bad = used[finite.argmin()]
        raise InputError(
            f"point {bad + 1} of the mesh (counting from 1), {place(raw.points[bad])}, is not finite. Correct it."
        )
    dim = raw.cells.shape[1] - 1
    given = raw.points[used]
    rounding = uncertainties(given, raw.points[used[used < len(raw.points) - raw.added_points]])
    flat, placement = checks.flatten(given, dim, float(np.linalg.norm(rounding, axis=1).max()))
    centre = far_centre(flat.min(axis=0), flat.max(axis=0))
    points, slack = np.zeros((2, len(raw.points), dim))
    points[used] = flat - centre
    slack[used] = rounding @ np.abs(placement.axes).T
    return points, slack, placement.centred(centre)


def _interfaces(points: Floats, vertices: Ints, marks: Ints) -> list[checks.Surface]:
    """The tagged inner facets within a region; then those of each region towards the later ones."""
    dim = points.shape[1]
    local = faces(dim, dim - 1)
    regions = marks[:, -1:]
    facets, inverse = unique_rows(vertices[:, np.array(local)].reshape(-1, dim))
    inverse = inverse.reshape(vertices.shape)
    inner = np.bincount(inverse.ravel())[inverse] == 2
    others = np.bincount(inverse.ravel(), np.repeat(regions, dim + 1))[inverse] - regions
    tagged = inner & (others == regions) & (marks[:, [face_bits(face) for face in local]] > 0)
    lower = np.flatnonzero(inner & (regions < others))
    by_region = [lower[chosen] for chosen in classes(regions[lower // (dim + 1), 0], 1)[0]]
    surfaces = []
    for index, chosen in enumerate([np.flatnonzero(tagged), *by_region]):
        cell, facet = np.divmod(chosen, dim + 1)
        kept, first = np.unique(inverse[cell, facet], return_index=True)
        inward = barycentric_gradients(points[vertices[cell[first]]])[np.arange(len(kept)), dim - facet[first]]
        normals = -inward / np.linalg.norm(inward, axis=1, keepdims=True)
        if len(kept):
            surfaces.append(checks.Surface(facets[kept], normals, oriented=index > 0))
    return surfaces


def _with_point_sets(raw: RawMesh, surface: checks.Surface) -> dict[Tag, Ints]:
    """The groups, and each set of points as the boundary facets that it covers, or else as points."""
    groups = dict(raw.groups)
    for name, chosen in raw.point_sets.items():
        if len(chosen) and not any(tag.name == name for tag in groups):
            covered = surface.facets[np.isin(surface.facets, chosen).all(axis=1)]
            covers_facets = np.isin(chosen, raw.cells).sum() == len(np.unique(covered))
            members = covered if covers_facets else chosen[:, None]
            groups[Tag(members.shape[1] - 1, None, name)] = members
    return groups


def _marks(vertices: Ints, groups: dict[Tag, Ints]) -> tuple[Tags, Ints]:
    dim = vertices.shape[1] - 1
    marks = np.zeros((len(vertices), 1 << (dim + 1)), dtype=np.int32)
    tags: list[Tag] = []
    table: list[tuple[int, ...]] = [()]
    for tag_dim in sorted({tag.dim for tag in groups}):
        local_faces = faces(dim, tag_dim)
        entities, inverse = unique_rows(vertices[:, np.array(local_faces)].reshape(-1, tag_dim + 1))
        chosen = {tag: np.sort(rows, axis=1) for tag, rows in groups.items() if tag.dim == tag_dim}
        found = find_rows(np.concatenate(list(chosen.values())), entities)
        entity_marks = np.zeros(len(entities), dtype=np.int32)
        ends = np.cumsum([len(rows) for rows in chosen.values()])
        for tag, members in zip(chosen, np.split(found, ends[:-1]), strict=True):
            old, which = np.unique(entity_marks[members[members >= 0]], return_inverse=True)
            entity_marks[members[members >= 0]] = len(table) + which
            table += [(*table[mark], len(tags)) for mark in old]
            tags.append(replace(tag, loose=int((members < 0).sum())))
        marks[:, [face_bits(face) for face in local_faces]] = entity_marks[inverse].reshape(len(vertices), -1)
    # Marks that were all replaced by larger ones would make a tag seem to reach further than it does.
    used = np.union1d([0], marks)
    return Tags(tuple(tags), tuple(table[mark] for mark in used)), np.searchsorted(used, marks).astype(np.int32)
