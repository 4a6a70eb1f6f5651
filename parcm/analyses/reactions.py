"""What each support carries, from the residual of the discrete equations. Everything here is collective.

The residual is tested with 1 and with each coordinate, times weights that add up to one over the supports. These pass
from one support to the next within a cell where the shares have a limit, and otherwise as `sharing` has it.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from parcm.analyses.fans import corners_of, leading_order
from parcm.analyses.reaction import Reaction
from parcm.analyses.sharing import Zone, blended, within, zones_of
from parcm.assembly.boundaries.nitsche import NitschePart
from parcm.assembly.operator import Operator
from parcm.assembly.pointwise.sites import Polynomials
from parcm.assembly.volume import VolumePart
from parcm.basics.arrays import Bools, Floats, Ints, chunks, transposed
from parcm.element.basis import layer_scale, measure_dofs
from parcm.element.bernstein import dual_functionals, lattice_points
from parcm.element.lattice import contained, faces
from parcm.element.simplex import measures
from parcm.mesh.curves import NOISE_ANGLE
from parcm.problem.posed import Posed
from parcm.problem.residual import Residual
from parcm.runtime.parallel import Vec, reduce
from parcm.space.free import FreeSpace
from parcm.space.supports import Support

_GRADED = 1 / 64  # of the largest cell: in smaller ones, the rounding of the solution shows in the residual


def reactions_of(residual: Residual, solution: Vec, further: Polynomials | None) -> list[dict[str, Reaction]]:
    """For each component, by tag, from the Vec of free DoFs that is the solution with these `further` loads."""
    posed, inputs = residual.posed, residual.inputs(solution)
    loads = residual.loads(inputs, further)
    on_curves = [(name, residual.value_of([integral], inputs)) for name, integral in residual.on_supports]
    found = []
    for part, (operator, free) in enumerate(zip(residual.operators, posed.product.split(solution), strict=True)):
        curves = [(name, own.coefficients[part]) for name, own in on_curves]
        local = operator.free.read(free) + operator.free.values
        found.append(_of_component(posed, part, operator, local, loads.coefficients[part], curves))
    return found


def _of_component(
    posed: Posed, part: int, operator: Operator, local: Floats, loads: Floats, on_curves: list[tuple[str, Floats]]
) -> dict[str, Reaction]:
    """From the `local` array of its DoFs, its `loads` (cell, α), and what those have lost to curved supports."""
    mesh, supports = posed.mesh, posed.supports(part)
    counts = reduce(mesh.comm, np.array([len(support.cells) for support in supports], dtype=np.int64))
    supports = [support for support, count in zip(supports, counts, strict=True) if count]
    names = list(dict.fromkeys(support.name for support in supports))
    if not names:
        return {}
    holding = np.isin(names, [support.name for support in supports if 0 in support.orders])
    # The flux of an equation of second order is integrable at every corner.
    may_diverge = holding.sum() > 1 and leading_order(posed, part) > 1
    zones = zones_of(mesh, corners_of(posed, part), names) if may_diverge else []

    left = operator.on_dofs(loads) - operator.action(local, with_data=True)
    sums, sizes = _of_dofs(posed, part, left, names, zones)
    for name, own in on_curves:
        if name in names:
            cells = np.flatnonzero(own.any(axis=1))
            sums += _of_cells(posed, cells, own[cells], np.isin(names, name), zones)
    for support, cells, own in _of_weak_supports(operator, local):
        is_spring = any(support is spring.support for spring in posed.springs[part])
        if support.name in names:
            sums += _of_cells(posed, cells, own, np.isin(names, support.name), [] if is_spring else zones)
    whole = _whole(posed, operator, local, sum((own for _, own in on_curves), loads))
    sums, sizes, whole = (reduce(mesh.comm, own) for own in (sums, sizes, whole))

    # What is missing is rounding, and what the solver left. It goes where the residual is largest, as it arises there.
    missing, sizes = whole - sums.sum(axis=0), holding * (sizes + np.abs(sums[:, 0]))
    if posed.images:  # periodic sides carry couples too
        missing[1:] = 0
    if sizes.any():
        sums += np.outer(sizes / sizes.sum(), missing)
    sums[:, 1:] += np.outer(sums[:, 0], mesh.placement.as_given([0.0] * mesh.dim))
    rows = (sums + 0.0).tolist()  # without negative zeros
    return {
        name: Reaction(force=force, moment=moment, by_convention=any(zone.members[index] for zone in zones))
        for index, (name, (force, *moment)) in enumerate(zip(names, rows, strict=True))
    }


def _whole(posed: Posed, operator: Operator, local: Floats, loads: Floats) -> Floats:
    """This rank's part (1 + coordinate,) of all reactions together. Not collective.

    Terms with second derivatives do no work on a linear function. Leaving them out leaves out their rounding.
    """
    cells, bases = np.arange(len(loads)), operator.free.bases
    whole = _work(posed, cells, loads).sum(axis=0)
    lower = [part for part in operator.form.parts if isinstance(part, VolumePart) and part.order < 2]
    for chunk in chunks(len(cells) if lower else 0, 8 * posed.element.size):
        coefficients = bases.expand(local, bases.packed(cells[chunk])).T[:, :, None]
        for part in lower:
            chosen, own = part.action(coefficients, cells[chunk], False)
            whole -= _work(posed, cells[chunk][chosen], own[:, :, 0].T).sum(axis=0)
    return whole


def _work(posed: Posed, cells: Ints, loads: Floats) -> Floats:
    """That (cell, 1 + coordinate) of `loads` (cell, α) on 1 and on the coordinates. Not collective."""
    at_vertices = loads @ lattice_points(posed.element.degree, posed.mesh.dim)
    return np.column_stack([loads.sum(axis=1), np.einsum("cv,cvx->cx", at_vertices, posed.mesh.corners[cells])])


def _of_weak_supports(operator: Operator, local: Floats) -> Iterator[tuple[Support, Ints, Floats]]:
    """Curves and springs: some of their cells, and the loads (cell, α) that they take there. Not collective."""
    bases = operator.free.bases
    for part in operator.form.parts:
        if isinstance(part, NitschePart):
            cells = np.flatnonzero(part.special)
            coefficients = bases.expand(local, bases.packed(cells)).T[:, :, None]
            _, loads = part.action(coefficients, cells, with_data=True)
            yield part.support, cells, loads[:, :, 0].T


def _of_cells(posed: Posed, cells: Ints, loads: Floats, owner: Bools, zones: Sequence[Zone]) -> Floats:
    """The sums (name, 1 + coordinate) of `loads` (cell, α) that the `owner` (name,) takes. Not collective."""
    own = np.tile(owner.astype(float), (len(cells), 1))
    sums = np.outer(owner, _work(posed, cells, loads).sum(axis=0))
    near = np.flatnonzero(within(zones, own, posed.mesh.corners[cells]))
    for chunk in chunks(len(near), posed.element.size * sums.size):
        some = near[chunk]
        sums += np.einsum("ca,canx->nx", loads[some], _change(posed, cells[some], zones, own[some], own[some]))
    return sums


def _change(posed: Posed, cells: Ints, zones: Sequence[Zone], own: Floats, base: Floats) -> Floats:
    """The coefficients (cell, α, name, 1 + coordinate) of what the test functions have beyond constant weights.

    The cells belong to `own` (cell, name), and the constants are the `base` (cell, name). Not collective.
    """
    degree, dim = posed.element.degree, posed.mesh.dim
    points = lattice_points(degree, dim) @ posed.mesh.corners[cells]
    weights = transposed(blended(zones, own, points) - base[:, None])
    linear = np.insert(transposed(points), 0, 1, axis=1)
    return np.moveaxis(dual_functionals(weights[:, :, None] * linear[:, None], degree, dim), -1, 1)


def _of_dofs(posed: Posed, part: int, left: Floats, names: list[str], zones: Sequence[Zone]) -> tuple[Floats, Floats]:
    """This rank's sums (name, 1 + coordinate) of the local array of loads `left`; and of their sizes (name,).

    Among tiny cells, rounding leaves large loads on the free DoFs too. They balance those on the fixed DoFs nearby, and
    so they count for the nearest support.
    """
    mesh, free = posed.mesh, posed.product.frees[part]
    sums, sizes = np.zeros((len(names), 1 + mesh.dim)), np.zeros(len(names))
    conditions = [applied for applied in posed.conditions[part] if applied.support.orders]
    conditions = [applied for applied in conditions if applied.support.name in names]
    flat = [applied.where(~applied.curved) for applied in conditions]
    tiny = (mesh.diameters < _GRADED * mesh.h) & (len(names) > 1 and not posed.images)
    anchors, anchor_shares = _anchors(posed, tiny, [applied.support for applied in conditions], names)
    for dim, block in enumerate(free.space.layout.split(left)):
        if not block.shape[1]:
            continue
        held, forces, couples = _shares(posed, dim, flat, names)
        if len(anchors):
            loose = np.setdiff1d(np.flatnonzero(_touched(posed, dim, tiny)), held)
            nearest = anchor_shares[_nearest(anchors, mesh.entity_corners(dim, loose).mean(axis=1))]
            held, forces, couples = np.append(held, loose), np.vstack([forces, nearest]), np.vstack([couples, nearest])
        if zones:
            corners = mesh.entity_corners(dim, held)
            near = within(zones, forces, corners)
            central = blended(zones, forces[near], corners[near].mean(axis=1, keepdims=True))[:, 0]
            sums += _of_varying_weights(posed, free, dim, block, held[near], zones, forces[near], central)
            forces[near] = couples[near] = central
        values, slopes = ((dofs @ block[held, :, None])[:, :, 0] for dofs in _linear_dofs(free, dim, held))
        sums += forces.T @ values + couples.T @ slopes
        sizes += forces.T @ np.abs(values[:, 0])
    return sums, sizes


def _of_varying_weights(
    posed: Posed, free: FreeSpace, dim: int, left: Floats, near: Ints, zones: Sequence[Zone], own: Floats, base: Floats
) -> Floats:
    """This rank's sums (name, 1 + coordinate) for the `_change` at the entities `near`, from the loads `left` there.

    The DoFs of a test function are the mean of those of its interpolants in the entity's cells.
    """
    space, entities = free.space, posed.mesh.entities[dim]
    sums = np.zeros((own.shape[1], 1 + posed.mesh.dim))
    loads = entities.combine(near, left[near]) / entities.over_cells(np.ones((1, 1)))[:, None]
    slots = np.full(len(entities), -1)
    slots[near] = np.arange(len(near))
    for face, at_face in zip(faces(posed.mesh.dim, dim), entities.of_cells.T, strict=True):
        chosen = np.flatnonzero(slots[at_face] >= 0)
        for chunk in chunks(len(chosen), space.element.size * sums.size):
            cells, some = chosen[chunk], at_face[chosen[chunk]]
            change = _change(posed, cells, zones, own[slots[some]], base[slots[some]])
            columns = change.reshape(len(cells), -1, sums.size)
            dofs = transposed(measure_dofs(space.element, face, space.directions(face, cells), columns)).copy()
            free.turn(dim, some, dofs)
            sums += np.einsum("cnd,cd->n", dofs, loads[some]).reshape(sums.shape)
    return sums


def _shares(posed: Posed, dim: int, supports: Sequence[Support], names: list[str]) -> tuple[Ints, Floats, Floats]:
    """The held entities, on whichever side of a cut; and the shares (entity, name) of their forces and couples.

    A force goes to the smallest of the supports that prescribe the value, so a tagged corner takes its own. A
    couple goes to the largest.
    """
    top, whole, parted = posed.mesh.dim, posed.whole_mesh.entities[dim], posed.mesh.entities[dim]
    claims = np.zeros((len(whole), 2, len(names)), dtype=np.int8)
    for support in supports:
        if support.dim >= dim:
            touched = whole.of_cells[support.cells][contained(top, support.dim, dim)[support.faces]]
            claims[touched, :, names.index(support.name)] = (top - support.dim) * (0 in support.orders), 1 + support.dim
    some = np.flatnonzero(claims.any(axis=(1, 2)))
    claims = whole.combine(some, claims[some], "max")
    in_whole = np.empty(len(parted), dtype=np.int64)
    in_whole[parted.of_cells] = whole.of_cells
    held = np.flatnonzero(claims.any(axis=(1, 2))[in_whole])
    claims = claims[in_whole[held]]
    winners = (claims > 0) & (claims == claims.max(axis=2, keepdims=True))
    weights = winners.astype(float)
    if len(names) > 1 and dim < top - 1:
        weights *= _extents(posed, dim, supports, names, in_whole[held])[:, None]
    shares = weights / np.maximum(weights.sum(axis=2, keepdims=True), 1e-300)
    return held, shares[:, 0], shares[:, 1]


def _extents(posed: Posed, dim: int, supports: Sequence[Support], names: list[str], entities: Ints) -> Floats:
    """(entity, name): at `entities` of the whole mesh where all facets lie in one plane, their measures; else ones.

    There is no corner's force there, only a distributed one, which each facet gives in proportion to its size.
    """
    mesh, whole = posed.mesh, posed.whole_mesh.entities[dim]
    touched, rows = [np.zeros(0, dtype=np.int64)], [np.zeros((0, len(names) + mesh.dim**2))]
    for support in supports:
        if support.dim == mesh.dim - 1:
            facets, within_facet = np.nonzero(contained(mesh.dim, support.dim, dim)[support.faces])
            inward = mesh.gradients[support.cells, mesh.dim - support.faces]
            planes = (inward[:, :, None] * inward[:, None]).reshape(-1, mesh.dim**2) / (inward**2).sum(1, keepdims=True)
            own = np.hstack([np.tile(np.isin(names, support.name), (len(planes), 1)), planes])
            touched.append(whole.of_cells[support.cells[facets], within_facet])
            rows.append((measures(support.corners(mesh))[:, None] * own)[facets])
    sizes, planes = np.hsplit(whole.combine(np.concatenate(touched), np.vstack(rows))[entities], [len(names)])
    coplanar = np.linalg.norm(planes, axis=1) > (1 - NOISE_ANGLE**2 / 4) * sizes.sum(axis=1)
    return np.where(coplanar[:, None] & (sizes > 0), sizes, 1.0)


def _touched(posed: Posed, dim: int, cells: Bools) -> Bools:
    """(entity,): those of the `cells` (cell,) on any rank, on whichever side of a cut."""
    whole, parted = posed.whole_mesh.entities[dim], posed.mesh.entities[dim]
    found = np.zeros(len(parted), dtype=bool)
    found[parted.of_cells] = whole.over_cells(cells[:, None].astype(np.int64), "max")[whole.of_cells] > 0
    return found


def _anchors(posed: Posed, tiny: Bools, supports: Sequence[Support], names: list[str]) -> tuple[Floats, Floats]:
    """All ranks' vertices (vertex, coordinate) of `tiny` cells at which the value is held; and their shares."""
    mesh = posed.mesh
    if not reduce(mesh.comm, tiny.any(), "max"):
        return np.zeros((0, mesh.dim)), np.zeros((0, len(names)))
    held, shares, _ = _shares(posed, 0, supports, names)
    chosen = _touched(posed, 0, tiny)[held] & shares.any(axis=1)
    rows = np.unique(np.vstack(mesh.comm.allgather(np.hstack([mesh.points[held], shares])[chosen])), axis=0)
    return rows[:, : mesh.dim], rows[:, mesh.dim :]


def _nearest(anchors: Floats, points: Floats) -> Ints:
    from scipy.spatial import cKDTree

    return cKDTree(anchors).query(points)[1]


def _linear_dofs(free: FreeSpace, dim: int, entities: Ints) -> list[Floats]:
    """The constrained DoFs (entity, function, DoF) of 1 and of the coordinates: their values, and their slopes."""
    space, element = free.space, free.space.element
    values, slopes = np.zeros((2, len(entities), 1 + element.dim, element.entity_dofs[dim]))
    for layer in element.layers(dim):
        if layer.order == 0:
            values[:, 0, layer.rows] = 1
            points = layer.tangential / element.degree @ space.mesh.entity_corners(dim, entities)
            values[:, 1:, layer.rows] = points.swapaxes(1, 2)
        elif layer.order == 1:
            directions = space.scaled_frames(dim, entities).swapaxes(1, 2) * layer_scale(element, layer)
            slopes[:, 1:, layer.rows] = np.tile(directions, len(layer.tangential))
    for dofs in (values, slopes):
        free.turn(dim, entities, dofs)
    return [values, slopes]
