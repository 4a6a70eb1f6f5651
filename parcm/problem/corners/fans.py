"""The vertices at which a plate may be singular, with the cells around them. Calls are collective."""

from dataclasses import dataclass

import numpy as np

from parcm.assembly.terms import pairings_at
from parcm.basics.arrays import Bools, Floats, Ints
from parcm.element.tensors import symmetric_power
from parcm.mesh.curves import NOISE_ANGLE
from parcm.problem.corners.wedge import Eigenfunction, shapes_of
from parcm.problem.interfaces import facets_of
from parcm.problem.posed import Posed
from parcm.runtime.parallel import Comm, agreed, share

_CURVE_KINK = 0.1  # radians: an approximate curve has smaller ones between its cells
# A singular corner's next exponents are built in too, up to this, since they would set the order of convergence.
# Where there are many corners, that would cost more than the solve.
_HIGHEST, _FEW_CORNERS = 3.9, 32
_OTHERS = np.array([[1, 2], [0, 2], [0, 1]])  # (vertex, end): the far vertex of each edge at a vertex
_FACETS = np.array([[0, 1], [0, 2], [1, 2]])  # (vertex, end): that edge
NUMBER, VALUE, SLOPE, HINGED, PERIODIC, OUTER, PLAIN, CURVED = range(8)  # the columns of a table of facets


@dataclass(frozen=True)
class Fan:
    """The cells at one vertex, each a wedge that turns anticlockwise from its first end to its second."""

    origin: Floats  # (coordinate,)
    vertices: Ints  # the global numbers of its own vertex, and of the neighbours
    facets: Ints  # (wedge, end, column)
    directions: Floats  # (wedge, end, coordinate) unit tangents of the true edges
    pairings: Floats  # (wedge, 3, 3) W

    @property
    def angles(self) -> Floats:
        """(wedge,)"""
        first, second = np.moveaxis(self.directions @ [1, 1j], 1, 0)
        return np.angle(second / first)

    def pairings_along(self, ray: Floats) -> Floats:
        """W in a frame whose x is the `ray`, and in a unit of its own. It is rounded, so that like fans are equal."""
        turn = symmetric_power(_frame(ray).T, 2)
        pairings = turn.T @ self.pairings @ turn
        return np.round(pairings / pairings.max(), 12) + 0.0

    @property
    def is_plain(self) -> bool:
        """Whether it is one wedge of one material, between two straight edges without springs."""
        return bool(self.facets[:, :, OUTER].sum() == 2 and self.facets[:, :, PLAIN].all())


@dataclass(frozen=True)
class Corner:
    """A plain fan that is singular."""

    fan: Fan
    angle: float
    rays: Floats  # (end, coordinate) along its two edges
    shapes: tuple[Eigenfunction, ...]

    @property
    def frame(self) -> Floats:
        """(axis, coordinate): the wedge's own x and y."""
        return _frame(self.rays[0])


@dataclass(frozen=True)
class Survey:
    """All ranks have the same fans, in an order that depends on their places alone."""

    corners: list[Corner]
    others: list[Fan]  # those that are not plain, and may be singular or not
    inner: Bools  # (vertex,) of the whole mesh: no edge, support, interface or curved cell touches it
    on_edges: Bools  # (vertex,) two straight facets of the boundary touch it, without springs, and nothing else does
    straight: Bools  # (vertex,) those of them within one edge of one kind


def is_plate(posed: Posed) -> bool:
    """Not collective."""
    return posed.form.definite and (posed.mesh.dim, posed.element.smoothness, posed.components) == (2, 1, 1)


def survey(posed: Posed) -> Survey:
    mesh, vertices = posed.mesh, posed.whole_mesh.entities[0]
    table, special = _facet_table(posed)
    cells, corner, end = np.nonzero(special[:, _FACETS])
    own = table[cells, _FACETS[corner, end]]
    kinds = own[:, VALUE:PLAIN] @ 2 ** np.arange(PLAIN - VALUE)
    # An inner facet is seen from both of its cells.
    halves = np.where(own[:, OUTER], 1.0, 0.5)[:, None]
    tangents = _tangents(posed, cells, corner)[np.arange(len(cells)), end]
    rows = np.column_stack(
        [np.ones(len(cells)), kinds, kinds**2, own[:, CURVED], own[:, OUTER] & own[:, PLAIN], tangents]
    )
    sums = vertices.combine(vertices.of_cells[cells, corner], rows * halves)
    count, kind, square, bent, plain = sums[:, :5].T
    kinks = np.linalg.norm(sums[:, 5:], axis=1)
    smooth = (count == 2) & (kind**2 == 2 * square) & (kinks < np.where(bent, _CURVE_KINK, NOISE_ANGLE))
    by_curve = vertices.over_cells(mesh.curved.any(axis=1).astype(np.int64)[:, None], "max") > 0

    fans = _fans(posed, table, (count > 0) & ~smooth)
    corners = _singular(mesh.comm, [fan for fan in fans if fan.is_plain], 2)
    if 0 < len(corners) <= _FEW_CORNERS:
        corners = _singular(mesh.comm, [corner.fan for corner in corners], _HIGHEST)
    others = [fan for fan in fans if not fan.is_plain and not fan.facets[:, :, PERIODIC].any()]
    on_edges = (count == 2) & (plain == 2) & ~by_curve
    return Survey(corners, others, (count == 0) & ~by_curve, on_edges, smooth & on_edges)


def _singular(comm: Comm, fans: list[Fan], highest: float) -> list[Corner]:
    found = [_corner(fans[index], highest) for index in share(comm, len(fans))]
    return [corner for some in comm.allgather([own for own in found if own.shapes]) for corner in some]


def _facet_table(posed: Posed) -> tuple[Ints, Bools]:
    """(cell, facet, column); and the facets (cell, facet) that are more than the border between two cells."""
    mesh, interfaces, facets = posed.mesh, posed.interfaces[0], posed.mesh.whole_facets
    periodic = facets_of(mesh, [image.tag for image in posed.images])
    sprung = np.zeros_like(periodic)
    for support in (spring.support for spring in posed.springs[0] if spring.support.dim == 1):
        sprung[support.cells, support.faces] = True
    outer = mesh.on_boundary
    inside = ~outer & (mesh.cuts | interfaces.fixed.any(axis=2) | sprung)
    plain = ~(inside | periodic | sprung | mesh.curved.any(axis=1, keepdims=True))
    columns = [facets.numbers[facets.of_cells], interfaces.fixed, interfaces.hinges, periodic, outer, plain]
    return np.dstack([*columns, mesh.curved]), outer | inside


def _tangents(posed: Posed, cells: Ints, corner: Ints) -> Floats:
    """The unit tangents (cell, end, coordinate) of the true edges that leave one `corner` of each cell."""
    mesh, step, unit = posed.mesh, 1e-7, np.eye(3)
    found = mesh.corners[cells[:, None], _OTHERS[corner]] - mesh.corners[cells, corner][:, None]
    curved = mesh.curved[cells[:, None], _FACETS[corner]]
    if curved.any():
        near = (1 - step) * unit[corner][:, None] + step * unit[_OTHERS[corner]]
        found = found + curved[:, :, None] * mesh.offsets(cells, near) / step
    return found / np.linalg.norm(found, axis=2, keepdims=True)


def _fans(posed: Posed, table: Ints, chosen: Bools) -> list[Fan]:
    """At the `chosen` vertices (vertex,). Not all ranks need have a part in them."""
    mesh, vertices = posed.mesh, posed.whole_mesh.entities[0]
    cells, corner = np.nonzero(chosen[vertices.of_cells])
    origins, directions = mesh.corners[cells, corner], _tangents(posed, cells, corner)
    facets = table[cells[:, None], _FACETS[corner]]
    clockwise = np.linalg.det(directions) < 0
    directions[clockwise], facets[clockwise] = directions[clockwise, ::-1], facets[clockwise, ::-1]
    near = origins + 1e-9 * (mesh.corners[cells].mean(axis=1) - origins)
    with agreed(mesh.comm):
        pairings = pairings_at([term for term in posed.split.terms[0] if term.order == 2], cells, near.T[:, :, None])
    numbers = vertices.numbers[vertices.of_cells[cells[:, None], np.column_stack([corner, _OTHERS[corner]])]]
    gathered = mesh.comm.allgather((origins, numbers, facets, directions, pairings[:, 0]))
    origins, numbers, facets, directions, pairings = (np.concatenate(column) for column in zip(*gathered, strict=True))
    order = np.lexsort((*directions[:, 0].T, numbers[:, 0], *origins.T[::-1]))
    groups = np.split(order, np.flatnonzero(np.diff(numbers[order, 0])) + 1) if len(order) else []
    return [
        Fan(origins[own[0]], np.unique(numbers[own]), facets[own], directions[own], pairings[own]) for own in groups
    ]


def _frame(ray: Floats) -> Floats:
    return np.array([ray, [-ray[1], ray[0]]])


def _corner(fan: Fan, highest: float) -> Corner:
    """Not collective."""
    outermost = fan.facets[:, :, OUTER].argmax(axis=0), np.arange(2)
    rays, held = fan.directions[outermost], fan.facets[outermost][:, [VALUE, SLOPE]]
    angle, pairing = round(float(fan.angles.sum()), 13), fan.pairings_along(rays[0])[outermost[0][0]]
    return Corner(
        fan, angle, rays, shapes_of(angle, tuple(map(bool, held.ravel())), tuple(pairing.ravel().tolist()), highest)
    )
