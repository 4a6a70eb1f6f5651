"""One tangent for the curved cells that meet on a smooth curve, and the error of curved surfaces. One rank does this.

Cells have ascending vertices here, and so have the `drawn` facets (facet, vertex).
"""

from dataclasses import replace

import numpy as np

from parcm.basics.arrays import Bools, Floats, Ints, find_rows, transposed, unique_rows
from parcm.element.bernstein import bernstein, bernstein_derivatives, dual_functionals, lattice_points
from parcm.element.lattice import extend, faces, lattice, lattice_index
from parcm.element.simplex import diameters
from parcm.mesh.cells import Cells
from parcm.mesh.chains import CORNER, angle, cross, straightest_partners, unit
from parcm.mesh.contour import Contour

_NO_KINK = 1e-8  # radians


def _columns(order: int, facet: tuple[int, ...], dim: int) -> Ints:
    """The places of a facet's coefficients among its cell's."""
    return lattice_index(extend(lattice(order, dim), facet, dim))


def _facet_bulges(cells: Cells, drawn: Ints) -> tuple[Floats, Floats]:
    """The bulges (facet, α, coordinate) and the corners (facet, vertex, coordinate)."""
    dim = cells.dim
    bulges = np.empty((len(drawn), len(lattice(cells.order, dim)), dim))
    corners = np.empty((len(drawn), dim, dim))
    for facet in faces(dim, dim - 1):
        rows = find_rows(cells.vertices[:, facet], drawn)
        bulges[rows[rows >= 0]] = cells.bulges[rows >= 0][:, _columns(cells.order, facet, dim)]
        corners[rows[rows >= 0]] = cells.corners[rows >= 0][:, facet]
    return bulges, corners


def smoothed(cells: Cells, nodes: Floats, drawn: Ints, reach: Floats, on_curve: Bools) -> tuple[Cells, float, float]:
    """Triangles without false kinks; how far they may be from the true curves; and the largest kink that they had.

    The edges keep their `nodes` (edge, node, coordinate), and take two more degrees for the tangents at their ends.
    Rounding has moved the nodes by `reach` (edge, node), and some are known to lie `on_curve` (edge, node).
    """
    order = cells.order
    given, corners = _facet_bulges(cells, drawn)
    chords = corners[:, 1] - corners[:, 0]
    lengths = np.linalg.norm(chords, axis=1)
    heights = np.abs(cross(unit(chords)[:, None], nodes - corners[:, :1])).max(axis=1)
    slack = reach.max(axis=1)
    is_bent = given.any(axis=(1, 2)) & (heights > 2 * slack + 1e-9 * lengths)
    # At an inflection an edge bends too little to be told from a straight one, but its neighbours tell.
    between_bent = (np.bincount(drawn[is_bent].ravel(), minlength=drawn.max() + 1)[drawn] > 0).all(axis=1)
    flat = ~(is_bent | on_curve[:, 1:-1].any(axis=1) | (between_bent & (heights > 2 * slack + 1e-9 * lengths)))
    contour = Contour(nodes, drawn, flat, slack, CORNER)

    offsets = (nodes - lattice_points(order, 1) @ corners) * ~flat[:, None, None]
    bulges = transposed(dual_functionals(transposed(offsets), order, 1))
    speeds = _end_derivatives(bulges, chords)
    turns = angle(unit(_end_derivatives(given, chords)), contour.tangents)
    if turns.max() < _NO_KINK:
        return cells, contour.error(given), 0.0

    # The correction is linear in t, times the polynomial that vanishes at the nodes.
    changes = (np.linalg.norm(speeds, axis=2, keepdims=True) * contour.tangents - speeds) * ~flat[:, None, None]
    at_nodes, places = np.linspace(0, 1, order + 1), lattice_points(order + 2, 1)
    vanishing = (places[:, 1, None] - at_nodes).prod(axis=1)
    inward_slopes = np.array([np.prod(-at_nodes[1:]), -np.prod(1 - at_nodes[:-1])])
    offsets = bernstein(places, order) @ bulges + (vanishing[:, None] * places / inward_slopes) @ changes
    bulges = transposed(dual_functionals(transposed(offsets), order + 2, 1))
    bulges[:, [0, -1]] = 0

    of_cells = np.zeros((len(cells), len(lattice(order + 2, 3)), 2))
    for edge in faces(2, 1):
        rows = find_rows(cells.vertices[:, edge], drawn)
        of_cells[np.ix_(rows >= 0, _columns(order + 2, edge, 2))] = bulges[rows[rows >= 0]]
    kink = np.bincount(drawn.ravel(), turns.ravel()).max()
    return replace(cells, bulges=of_cells), contour.error(bulges), float(kink)


def _end_derivatives(bulges: Floats, chords: Floats) -> Floats:
    """The derivatives (edge, end, coordinate) of curved edges, from each end towards the other."""
    order = bulges.shape[1] - 1
    return np.stack([chords, -chords], axis=1) + order * (bulges[:, [1, -2]] - bulges[:, [0, -1]])


def surface_error(cells: Cells, drawn: Ints, order: int) -> float:
    """How far the curved facets of tetrahedra may be from the true surface, which they have from nodes of this `order`.

    Their errors differ, so they meet at kinks. A facet's error is about such a kink times the distance between nodes.
    """
    bulges, corners = _facet_bulges(cells, drawn)
    curved = bulges.any(axis=(1, 2))
    bulges, corners, drawn = bulges[curved], corners[curved], drawn[curved]
    along = np.linspace([1, 0], [0, 1], 5)
    inward = np.stack([_inward(bulges, corners, cells.order, extend(along, side, 2)) for side in faces(2, 1)], axis=1)
    inward = inward.reshape(3 * len(drawn), len(along), 3)
    edges = unique_rows(drawn[:, np.array(faces(2, 1))].reshape(-1, 2))[1]
    partners = straightest_partners(edges, inward[:, len(along) // 2], CORNER)
    kinks = np.where(partners == np.arange(len(edges)), 0, angle(inward, -inward[partners]).max(axis=1))
    sizes = diameters(corners)
    by_kinks = 0.25 / order**3 * kinks.reshape(-1, 3).max(axis=1)
    # On a very regular mesh the errors are alike, and make no kinks. A sphere shows how large they are then.
    relative_bulges = np.linalg.norm(bulges, axis=2).max(axis=1) / sizes
    power = 3 if order < 4 else 2 * (order // 2) + 1
    return float((sizes * (by_kinks + 2 * relative_bulges**power)).max(initial=0))


def _inward(bulges: Floats, corners: Floats, order: int, places: Floats) -> Floats:
    """Unit vectors (facet, point, coordinate) in curved triangles, across the side that the `places` run along."""
    directions = np.array([places[-1] - places[0], 1 / 3 - places.mean(axis=0)])  # barycentric
    slopes = bernstein_derivatives(places, directions, order, 1)
    derivatives = (directions @ corners)[:, None] + slopes @ bulges[:, None]
    along, across = unit(derivatives[:, :, 0]), derivatives[:, :, 1]
    return unit(across - (across * along).sum(axis=-1, keepdims=True) * along)
