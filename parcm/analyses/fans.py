"""A problem's corners: the ridges at which its boundary, its supports or its materials bend, end or meet.

A ridge is a vertex in 2D and an edge in 3D. The cells around it are the wedges of a fan. The ranks sift their own
ridges, and share only the few that are corners.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parcm.analyses.angular import SMOOTH, Ray, Sectors, pencil_of
from parcm.assembly.terms import pairings_at
from parcm.basics.arrays import Bools, Floats, Ints, transposed
from parcm.element.bernstein import bernstein, differentiate
from parcm.element.lattice import contained, faces, lattice, multinomials, opposite
from parcm.element.tensors import symmetric_power
from parcm.errors import InputError
from parcm.expressions.taylor import Taylor
from parcm.mesh.bulges import bent
from parcm.mesh.curves import NOISE_ANGLE
from parcm.mesh.mesh import Mesh
from parcm.problem.conditions import Applied
from parcm.problem.interfaces import facets_of
from parcm.problem.posed import Posed
from parcm.runtime.parallel import agreed, reduce

_CURVE_NOISE = 0.1  # the kinks of an approximate curve, in radians
_LEAST_CURVATURE = 0.1  # over the mesh's extent: an edge with less counts as straight at a corner
_INSIDE = 1e-7  # of the way to a cell's centre: there a coefficient that jumps at the ridge has the cell's own value
_NEGLIGIBLE = 1e-9  # of the data's size anywhere


@dataclass(frozen=True)
class Ridge:
    """One that is a corner."""

    number: int  # global, in the whole mesh
    points: Floats  # (vertex, coordinate) of the ridge
    holders: dict[str, int]  # the dimension of each support that prescribes the value there
    exponent: float  # the least Re λ of its terms r^λ that are no polynomials; infinite if none is known
    unbounded_order: int  # the lowest derivative that loads in general make unbounded there
    order_under_force: int  # the same for a force on the ridge alone
    divisible: bool  # whether the reaction along each of its facets has a finite integral


class _Wedges(NamedTuple):
    """Each has two ends, which are facets of its cell."""

    ridges: Ints  # (wedge,) global numbers
    points: Floats  # (wedge, vertex, coordinate) of the ridge
    on_ridge: Ints  # (wedge,) the condition on the ridge itself, or −1
    pairings: Floats  # W (wedge, γ, γ') in the plane across the ridge
    facets: Ints  # (wedge, end) global numbers
    conditions: Ints  # (wedge, end), or −1
    glued: Ints  # (wedge, end) as in a Ray
    periodic: Bools  # (wedge, end)
    curved: Bools  # (wedge, end)
    directions: Floats  # (wedge, end, coordinate) from the ridge along the facet
    normals: Floats  # (wedge, end, coordinate) out of the cell
    curvatures: Floats  # (wedge, end) of a plate's boundary, towards the normal
    springs: Floats  # (wedge, end) the stiffness against turning
    data: Floats  # (wedge, end, 3) as a Pencil takes it


def leading_order(posed: Posed, part: int) -> int:
    """The highest derivative of a component's test function. Collective."""
    return max(row.order for integrand in posed.split.integrands for row in integrand.stresses() if row.part == part)


def corners_of(posed: Posed, part: int) -> list[Ridge]:
    """Those of one component, the same on all ranks. Collective."""
    mesh, order = posed.whole_mesh, leading_order(posed, part)
    if mesh.dim == 1 or order == 0:
        return []
    chosen, terms = _at_corners(posed, part), posed.split.terms[part]
    with agreed(mesh.comm):
        own = _wedges(posed, part, chosen)
        leading = [term for term in terms if term.order == order]
        cells = np.nonzero(chosen)[0]
        inside = (1 - _INSIDE) * own.points.mean(axis=1) + _INSIDE * mesh.corners[cells].mean(axis=1)
        if leading:
            across = np.flatnonzero(lattice(order, mesh.dim)[:, :2].sum(axis=1) == order)  # solids count as isotropic
            own = own._replace(pairings=pairings_at(leading, cells, inside.T[:, :, None])[:, 0, across][:, :, across])
        else:
            own = own._replace(pairings=np.zeros((len(cells), order + 1, order + 1)))
        size = _data_size(posed, part) if order == 2 else 0.0
    size = float(reduce(mesh.comm, size, "max"))
    wedges = _Wedges(*(np.concatenate(column) for column in zip(*mesh.comm.allgather(own), strict=True)))
    found = []
    for ridge in np.unique(wedges.ridges)[mesh.comm.rank :: mesh.comm.size]:
        fan = _Wedges(*(column[wedges.ridges == ridge] for column in wedges))
        found.append(_corner(posed.conditions[part], order, fan, _NEGLIGIBLE * size))
    every = [corner for some in mesh.comm.allgather(found) for corner in some]
    return sorted(every, key=lambda corner: corner.points.mean(axis=0).tolist())


def _ends(dim: int) -> Ints:
    """(ridge, end): the two vertices of a cell that are not in the ridge. Each is opposite one of its facets."""
    return np.array([opposite(dim, face) for face in faces(dim, dim - 2)])


def _at_corners(posed: Posed, part: int) -> Bools:
    """(cell, ridge): all but those inside a material, or on a straight boundary or line of one tag. Collective."""
    mesh, dim = posed.mesh, posed.mesh.dim
    ridges = posed.whole_mesh.entities[dim - 2]
    drawn = mesh.on_boundary | posed.whole_mesh.between_tags
    cells, faces_of, ends = np.nonzero(drawn[:, dim - _ends(dim)])
    facets, at = dim - _ends(dim)[faces_of, ends], ridges.of_cells[cells, faces_of]
    directions = _frames(mesh, cells, faces_of)[1][np.arange(len(cells)), ends]
    # An inner facet is met from both of its sides.
    counts = np.where(mesh.on_boundary[cells, facets], 1.0, 0.5)
    sums = ridges.combine(at, counts[:, None] * np.column_stack([np.ones(len(at)), directions]))
    marks, top = mesh.marks(dim - 1)[cells, facets], len(mesh.tags.marks)
    kinds = np.column_stack([marks, top - marks, mesh.curved[cells, facets] | mesh.bent[cells, facets]])
    highest, lowest, curved = ridges.combine(at, kinds.astype(np.int64), "max").T
    straight = np.linalg.norm(sums[:, 1:], axis=1) < np.where(curved, _CURVE_NOISE, NOISE_ANGLE)
    plain = (sums[:, 0] == 0) | ((sums[:, 0] == 2) & straight & (highest == top - lowest))
    if dim == 2 and mesh.cells.order > 1:  # where a straight edge runs into a curve
        bends = np.abs(_curvatures(mesh, cells, faces_of)[np.arange(len(cells)), ends])
        flat = ~bent(mesh.cells)[cells, facets]
        bend, length = ridges.combine(at, np.column_stack([bends, flat * mesh.diameters[cells]]), "max").T
        plain &= bend * length < 1e-6  # a shorter facet of the same curve would seem straight too
    held = np.zeros(ridges.of_cells.shape, dtype=np.int64)
    for support in posed.supports(part):
        if support.dim == dim - 2:
            held[support.cells, support.faces] = 1
    return (~plain | (ridges.over_cells(held) > 0))[ridges.of_cells]


def _frames(mesh: Mesh, cells: Ints, ridges: Ints) -> tuple[Floats, Floats]:
    """At the centres of some cells' ridges: the true facets' outward normals and directions (cell, end, coordinate)."""
    centres = contained(mesh.dim, mesh.dim - 2, 0)[ridges] / (mesh.dim - 1)
    gradients, order = mesh.gradients[cells], mesh.cells.order
    slopes = differentiate(transposed(mesh.cells.bulges[cells]), transposed(gradients)[:, None], order, 1)
    jacobians = np.eye(mesh.dim) + np.einsum("cxjb,cb->cxj", slopes, bernstein(centres, order - 1))
    inward = np.take_along_axis(gradients @ np.linalg.inv(jacobians), _ends(mesh.dim)[ridges, :, None], axis=1)
    inward /= np.linalg.norm(inward, axis=2, keepdims=True)
    directions = inward[:, ::-1] - inward.prod(axis=1).sum(axis=1)[:, None, None] * inward
    return -inward, directions / np.linalg.norm(directions, axis=2, keepdims=True)


def _curvatures(mesh: Mesh, cells: Ints, ridges: Ints) -> Floats:
    """(cell, end): roughly those of a plate's boundary at some cells' vertices, towards the outward normal."""
    found, order = np.zeros((len(cells), 2)), mesh.cells.order
    if mesh.dim != 2 or order == 1:
        return found
    normals, directions = _frames(mesh, cells, ridges)
    along = (directions @ transposed(mesh.gradients[cells]))[:, :, None]
    offsets = normals @ transposed(mesh.cells.bulges[cells])
    found = np.einsum(
        "ceb,cb->ce", differentiate(offsets, along, order, 2)[:, :, 0], bernstein(np.eye(3)[ridges], order - 2)
    )
    on_curve = (mesh.on_boundary & bent(mesh.cells))[cells[:, None], 2 - _ends(2)[ridges]]
    return np.where(on_curve & (np.abs(found) * mesh.extent > _LEAST_CURVATURE), found, 0)


def _conditions_on(posed: Posed, part: int, dim: int) -> Ints:
    """(cell, face): the number of the condition on each face of a dimension, or −1."""
    numbers = np.full(posed.mesh.entities[dim].of_cells.shape, -1)
    for number, applied in enumerate(posed.conditions[part]):
        if applied.support.dim == dim:
            numbers[applied.support.cells, applied.support.faces] = number
    return numbers


def _wedges(posed: Posed, part: int, chosen: Bools) -> _Wedges:
    """The local ones at the `chosen` ridges (cell, ridge), as yet without their pairings."""
    mesh, dim, (cells, ridges) = posed.mesh, posed.mesh.dim, np.nonzero(chosen)
    entities, ends = posed.whole_mesh.entities[dim - 2], (cells[:, None], dim - _ends(dim)[ridges])
    points = mesh.corners[cells[:, None], np.array(faces(dim, dim - 2))[ridges]]
    normals, directions = _frames(mesh, cells, ridges)
    conditions, curved = _conditions_on(posed, part, dim - 1)[ends], mesh.curved[ends]
    data = np.zeros((len(cells), 2, 3))
    for number, applied in enumerate(posed.conditions[part] if posed.exact is None else []):
        wedge, end = np.nonzero(conditions == number)
        if len(wedge):
            found = _data(applied, points[wedge].mean(axis=1), normals[wedge, end], directions[wedge, end])
            data[wedge, end] = np.column_stack([found[:, 0] / 2, found[:, 1], found[:, 2]])
            if applied.support.data.traces:  # along a curve, their derivatives are not those of a straight ray
                data[(conditions == number) & curved] = np.nan
    curvatures, springs = _curvatures(mesh, cells, ridges), np.zeros(mesh.on_boundary.shape)
    for spring in posed.springs[part]:
        if spring.support.dim == dim - 1:
            springs[spring.support.cells, spring.support.faces] += spring.stiffnesses[:, 1]
    stated = posed.exact is None  # an exact solution brings the data that suits it
    glued = np.where(posed.interfaces[part].hinges[ends], 0, posed.element.smoothness)
    return _Wedges(
        ridges=entities.numbers[entities.of_cells[cells, ridges]],
        points=points,
        on_ridge=_conditions_on(posed, part, dim - 2)[cells, ridges],
        pairings=np.zeros(0),
        facets=mesh.whole_facets.numbers[mesh.whole_facets.of_cells[ends]],
        conditions=conditions,
        glued=np.where(mesh.on_boundary[ends], -1, glued),
        periodic=facets_of(mesh, [image.tag for image in posed.images])[ends],
        curved=curved,
        directions=directions,
        normals=normals,
        curvatures=curvatures * stated,
        springs=springs[ends] * stated,
        data=data,
    )


def _data(applied: Applied, points: Floats, normals: Floats, directions: Floats) -> Floats:
    """(point, 4): what a condition gives for u_tt, u_nt, the moment and u_nn; NaN where that is not finite."""
    found, support = np.zeros((4, len(points))), applied.support
    try:
        if applied.moment is not None:
            found[2] = applied.moment(list(points.T), list(normals.T))
        if support.data and support.orders:
            across, along = (Taylor.variable(np.zeros(len(points)), axis, 2, 2) for axis in range(2))
            moved = [across * n + along * t + x for x, n, t in zip(points.T, normals.T, directions.T, strict=True)]
            series = across.lift(support.data(moved, list(normals.T), across))
            found[[0, 1, 3]] = series.stacked(np.array([[0, 2], [1, 1], [2, 0]]), (len(points),))
    except InputError:  # the solve may never have needed it at these points
        found[:] = np.nan
    return found.T


def _data_size(posed: Posed, part: int) -> float:
    """The largest of the `_data` on this rank's facets, beside which rounding does not count."""
    mesh, size = posed.mesh, 0.0
    for applied in posed.conditions[part]:
        support = applied.support
        if support.dim == mesh.dim - 1 and (support.data or applied.moment) and len(support.cells):
            corners, inward = support.corners(mesh), mesh.gradients[support.cells, mesh.dim - support.faces]
            frame = [x / np.linalg.norm(x, axis=1, keepdims=True) for x in (-inward, corners[:, 1] - corners[:, 0])]
            size = max(size, np.nan_to_num(np.abs(_data(applied, corners.mean(axis=1), *frame))).max())
    return size


def _corner(conditions: list[Applied], order: int, fan: _Wedges, negligible: float) -> Ridge:
    supports = [conditions[number].support for number in np.union1d(fan.conditions, fan.on_ridge) if number >= 0]
    holders = {support.name: support.dim for support in supports if 0 in support.orders}
    exponent, unbounded, under_force, divisible = np.inf, SMOOTH, SMOOTH, True
    if fan.periodic.any():  # the fan goes on elsewhere
        under_force = SMOOTH if fan.points.shape[2] - 1 in holders.values() else 2 * order - 2
    else:
        for chain in _chains(fan):
            merged, bounds, stiffness = _merged(conditions, order, fan, chain)
            pencil, from_data = pencil_of(merged), SMOOTH
            for data in _all_data(merged, fan, bounds, negligible) if order == 2 else []:
                if data.any():
                    from_data = min(from_data, pencil.order_under_data(data / [1, 1, stiffness]))
            exponent = min(exponent, float(pencil.exponents.real.min(initial=np.inf)))
            unbounded = min(unbounded, pencil.unbounded_order, from_data)
            under_force = min(under_force, pencil.order_under_force())
            divisible &= pencil.unbounded_order > 2 * order - 2 and from_data == SMOOTH
    return Ridge(int(fan.ridges[0]), fan.points[0], holders, exponent, unbounded, under_force, divisible)


def _chains(fan: _Wedges) -> Iterator[list[tuple[int, int]]]:
    """The wedges in their order around the ridge, each with the end that comes first. Bodies may only touch there."""
    left = set(range(len(fan.facets)))
    while left:
        ends = [(wedge, end) for wedge in sorted(left) for end in range(2)]
        chain, following = [], [min(ends, key=lambda at: (fan.glued[at] >= 0, fan.conditions[at] < 0))]
        while following:
            wedge, end = following[0]
            chain.append((wedge, end))
            left.remove(wedge)
            following = [at for at in ends if at[0] in left and fan.facets[at] == fan.facets[wedge, 1 - end]]
        yield chain


def _merged(
    conditions: list[Applied], order: int, fan: _Wedges, chain: list[tuple[int, int]]
) -> tuple[Sectors, Ints, float]:
    """A chain as few wedges, in the frame of its first ray and in units of its stiffness.

    Beside it: the old wedge and end (wedge, end, 2) that each new end is, and that stiffness.
    """

    def ray(at: tuple[int, int]) -> Ray:
        fixed = conditions[fan.conditions[at]].support.orders if fan.conditions[at] >= 0 else ()
        return Ray(tuple(j for j in fixed if j < order), min(int(fan.glued[at]), order - 1))

    pairings = _elliptic(fan.pairings, order)
    stiffness = np.abs(pairings).max()
    if fan.points.shape[2] == 2:
        first, second = fan.directions[chain[0]], fan.directions[chain[0][0], 1 - chain[0][1]]
        across = second - (first @ second) * first
        turn = symmetric_power(np.column_stack([first, across / np.linalg.norm(across)])[None], order)[0]
        pairings = turn.T @ pairings @ turn
    runs: list[list[tuple[int, int]]] = []
    for at in chain:
        before = pairings[runs[-1][0][0]] if runs else None
        alike = before is not None and np.abs(pairings[at[0]] - before).max() < 1e-4 * np.abs(before).max()
        if alike and ray(at) == Ray((), order - 1):
            runs[-1].append(at)
        else:
            runs.append([at])
    bounds = [(run[0], (run[-1][0], 1 - run[-1][1])) for run in runs]
    of_wedges = np.arccos(np.clip(fan.directions.prod(axis=1).sum(axis=1), -1, 1))
    angles = np.array([_as_meant(sum(of_wedges[wedge] for wedge, _ in run), fan.curved.any()) for run in runs])
    rays = [ray(first) for first, _ in bounds]
    if rays[0].glued < 0:
        rays.append(ray(bounds[-1][1]))
    else:
        angles *= 2 * np.pi / angles.sum()
    entries = [tuple((pairings[run[0][0]] / stiffness).round(14).ravel().tolist()) for run in runs]
    return Sectors(order, tuple(angles.round(12).tolist()), tuple(entries), tuple(rays)), np.array(bounds), stiffness


def _all_data(merged: Sectors, fan: _Wedges, bounds: Ints, negligible: float) -> Iterator[Floats]:
    """What the edges ask of the terms in r² (wedge, end, 3): as it is stated, and for each slope that is free.

    A slope meets a moment from a spring, and it leaves a curved support.
    """
    ends = bounds[:, :, 0], bounds[:, :, 1]
    stated, directions, normals, curvatures = (x[ends] for x in (fan.data, fan.directions, fan.normals, fan.curvatures))
    if np.isfinite(stated).all():
        yield np.where(np.abs(stated) > negligible, stated, 0)
    if curvatures[0, 0] and curvatures[-1, 1] and abs(sum(merged.angles) - np.pi) < _CURVE_NOISE:
        curvatures = np.zeros_like(curvatures)  # one smooth curve, whose pieces are only approximate
    if not (curvatures.any() or fan.springs.any()):
        return
    rays = np.add.outer(np.arange(len(bounds)), [0, 1]) % len(merged.rays)
    fixed = np.array([[0 in ray.fixed, 1 in ray.fixed] for ray in merged.rays])[rays]
    held = np.vstack([directions[fixed[:, :, 0]], normals[fixed[:, :, 1]]])
    sizes, slopes = np.linalg.eigh(held.T @ held)
    noise = _CURVE_NOISE if fan.curved.any() else NOISE_ANGLE
    for slope in slopes.T[sizes < noise**2]:
        along, across = (np.where(np.abs(x @ slope) > noise, x @ slope, 0) for x in (directions, normals))
        yield np.stack([-curvatures * across / 2, curvatures * along, -fan.springs[ends] * across], axis=2)


def _elliptic(pairings: Floats, order: int) -> Floats:
    """The `pairings` made positive; or those of ∇^p u : ∇^p v if they do not say what the form is like."""
    pairings = pairings * np.sign(pairings[0].trace())
    if (pairings[:, [0, -1], [0, -1]] > 1e-10 * np.abs(pairings).max()).all():
        return pairings
    return np.broadcast_to(np.diag(multinomials(order, 2)).astype(float), pairings.shape)


def _as_meant(angle: float, curved: bool) -> float:
    """Right and straight angles have exponents of their own, which rounding must not take from them."""
    quarters = max(round(2 * angle / np.pi), 1)
    noise = _CURVE_NOISE / (1 if quarters == 2 else 5) if curved else NOISE_ANGLE
    return quarters * np.pi / 2 if abs(angle - quarters * np.pi / 2) < noise else angle
