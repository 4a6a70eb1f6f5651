"""What makes a whole mesh unusable or suspect. One rank does this."""

from dataclasses import dataclass

import numpy as np

from parcm.basics.arrays import Floats, Ints, transposed, unique_rows
from parcm.element.lattice import faces
from parcm.element.simplex import barycentric_gradients, diameters, edge_vectors, measures
from parcm.errors import InputError, place
from parcm.expressions.placement import Placement
from parcm.mesh.search import points_in_balls

_FLAT = 1e-9  # a cell's least height over its diameter
_THIN = 1e-2
_TOUCHING = 1e-4  # a distance over the facet's diameter: above the rounding of coordinates in files
_WITHIN_CELL = 0.05  # the same over the height of a thin cell nearby, if that is less


@dataclass(frozen=True)
class Surface:
    """The boundary of a whole mesh, or an interface in it."""

    facets: Ints  # (facet, vertex), ascending
    normals: Floats  # (facet, coordinate), outward
    oriented: bool = True  # without an inside, each normal may point either way


def flatten(points: Floats, dim: int, rounding: float) -> tuple[Floats, Placement]:
    """Coordinates (point, dim) within the line or plane that holds `points`, and where that lies.

    `rounding` is how far that may have moved a point.
    """
    if points.shape[1] == dim:
        return points, Placement.identity(dim)
    if points.shape[1] < dim:
        raise InputError(f"the cells have {dim + 1} vertices, but the points have fewer than {dim} coordinates.")
    centre = points.mean(axis=0)
    extents = np.ptp(points, axis=0)
    tolerance = max(1e-5 * extents.max(), min(2 * rounding, 1e-3 * extents.max()))
    identity = np.eye(points.shape[1])
    kept = np.sort(np.argsort(-extents, kind="stable")[:dim])
    if np.delete(extents, kept).max() <= 1e-5 * extents.max():
        axes = identity[kept]
        origin = np.where(identity[kept].any(axis=0), 0.0, points[0])
    else:
        span = np.linalg.svd(points - centre, full_matrices=False)[2][:dim]
        heights = np.linalg.norm(points - centre - (points - centre) @ span.T @ span, axis=1)
        if heights.max() > tolerance:
            cure = (
                "it holds only lines, and no triangle. In Gmsh, add a physical group for the surface"
                if dim == 1
                else "it is a curved surface, and parcm solves on flat ones. For a solid, add a physical "
                "group for the volume in Gmsh"
            )
            raise InputError(f"the mesh is not flat at {place(points[heights.argmax()])}: {cure}.")
        # The shadows of the coordinate axes do not depend on the points, unlike singular vectors.
        nearest = np.sort(np.argsort(-(span**2).sum(axis=0).round(4), kind="stable")[:dim])
        shadows, triangle = np.linalg.qr(span.T @ span[:, nearest])
        axes = (shadows * np.sign(np.diag(triangle))).T
        origin = centre - centre @ axes.T @ axes
    return (points - origin) @ axes.T, Placement(tuple(origin.tolist()), tuple(map(tuple, axes.tolist())))


def check_cells(points: Floats, cells: Ints, placement: Placement) -> tuple[Surface, list[str]]:
    """The boundary and any warnings, for distinct `cells` (cell, vertex) with ascending vertices."""

    def at(vertices: Ints) -> str:
        return placement.describe(points[vertices])

    dim = points.shape[1]
    corners = points[cells]
    sizes = diameters(corners)
    largest_facets = measures(corners[:, np.array(faces(dim, dim - 1))]).max(axis=1)
    shapes = dim * measures(corners) / np.maximum(largest_facets * sizes, 1e-300)
    worst = cells[shapes.argmin()]
    if shapes.min() < _FLAT:
        raise InputError(f"the cell at {at(worst)} is flat: it has no volume. Remove it, or mesh again.")
    warnings = []
    if shapes.min() < _THIN:
        warnings.append(
            f"{(shapes < _THIN).sum()} cells are very thin, which costs accuracy; the worst, at {at(worst)}, "
            f"is {1 / shapes.min():.3g} times as long as it is high."
        )

    facets, inverse = unique_rows(cells[:, np.array(faces(dim, dim - 1))].reshape(-1, dim))
    counts = np.bincount(inverse)
    if counts.max() > 2:
        raise InputError(
            f"{counts.max()} cells share the facet at {at(facets[counts.argmax()])}, where at most two may. "
            "Remove the cells that overlap."
        )
    outward = -barycentric_gradients(corners)[:, ::-1].reshape(-1, dim)
    normals = np.zeros((len(facets), dim))
    np.add.at(normals, inverse, outward / np.linalg.norm(outward, axis=1, keepdims=True))
    folded = np.linalg.norm(normals, axis=1) > 1.5
    if folded.any():
        raise InputError(f"two cells overlap at {at(facets[folded.argmax()])}: the mesh is folded. Mesh again.")
    surface = Surface(facets[counts == 1], normals[counts == 1])

    spacings = np.full(len(points), np.inf)
    np.minimum.at(spacings, cells, (shapes * sizes)[:, None])
    hanging = _hanging(points, surface, spacings) if dim > 1 else None
    if hanging is not None:
        raise InputError(
            f"the mesh has a hanging node at {at(hanging)}: cells touch there without sharing a facet. "
            "Make it conforming (in Gmsh, with Coherence or BooleanFragments)."
        )
    twins = _twins(points, np.unique(surface.facets), _TOUCHING * (shapes * sizes).min())
    if len(twins):
        warnings.append(
            f"{len(twins)} pairs of points coincide, the first at {at(twins[0])}, so the mesh is cut there. "
            "Merge the duplicate points unless a slit is meant."
        )
    return surface, warnings


def _twins(points: Floats, vertices: Ints, distance: float) -> Ints:
    first, second = points_in_balls(points[vertices], points[vertices], np.full(len(vertices), distance))
    return vertices[np.column_stack([first, second])[first < second]]


def _hanging(points: Floats, surface: Surface, spacings: Floats) -> Ints | None:
    """A vertex inside a boundary facet; or a facet whose centre is inside another, off that one's centre.

    `spacings` (point,) are the least heights of the cells at each: what lies a cell away does not touch.
    """
    corners = points[surface.facets]
    dim = points.shape[1]
    centres = corners.mean(axis=1)
    sizes = diameters(corners)
    vertices = np.unique(surface.facets)
    suspects = np.concatenate([np.repeat(vertices[:, None], dim, axis=1), surface.facets])
    positions = np.concatenate([points[vertices], centres])
    facet, suspect = points_in_balls(positions, centres, sizes)
    offsets = positions[suspect] - corners[facet, 0]
    nearest = np.minimum(spacings[surface.facets].min(axis=1)[facet], spacings[suspects].min(axis=1)[suspect])
    reach = np.minimum(_TOUCHING * sizes[facet], _WITHIN_CELL * nearest)
    touching = np.abs((offsets * surface.normals[facet]).sum(axis=1)) < reach
    margins = (reach / sizes[facet])[touching]
    facet = facet[touching]
    suspect = suspect[touching]
    offsets = offsets[touching]
    along = (transposed(np.linalg.pinv(edge_vectors(corners)))[facet] @ offsets[:, :, None])[:, :, 0]
    weights = np.column_stack([1 - along.sum(axis=1), along])
    is_vertex = suspect < len(vertices)
    inside = weights.min(axis=1) > -margins
    apart = np.where(is_vertex, 1 - weights.max(axis=1), np.ptp(weights, axis=1)) > 10 * _TOUCHING
    found = suspect[inside & apart]
    return suspects[found.min()] if len(found) else None
