"""What each support carries, from the residual of the discrete equations. Everything here is collective.

The residual is tested with 1 and with each coordinate. It vanishes on the free DoFs, so the shares of the fixed DoFs,
of the curved supports and of the springs add up to the loads exactly.
"""

from collections.abc import Sequence

import numpy as np

from parcm.analyses.answer import Reaction
from parcm.assembly.boundaries.nitsche import NitschePart
from parcm.assembly.operator import Operator
from parcm.assembly.pointwise.sites import Polynomials
from parcm.basics.arrays import Floats, Ints
from parcm.element.basis import layer_scale
from parcm.element.bernstein import lattice_points
from parcm.element.lattice import contained
from parcm.problem.posed import Posed
from parcm.problem.residual import Residual
from parcm.runtime.parallel import Vec, reduce
from parcm.space.free import FreeSpace
from parcm.space.supports import Support


def reactions_of(residual: Residual, solution: Vec, further: Polynomials | None) -> list[dict[str, Reaction]]:
    """For each component, by tag, from the Vec of free DoFs that is the solution with these `further` loads."""
    posed, inputs = residual.posed, residual.inputs(solution)
    loads, all_cells = residual.loads(inputs, further), np.arange(len(posed.mesh.cells))
    on_curves = [(name, residual.value_of([integral], inputs)) for name, integral in residual.on_supports]
    found = []
    for part, (operator, free) in enumerate(zip(residual.operators, posed.product.split(solution), strict=True)):
        supports = posed.supports(part)
        counts = reduce(posed.mesh.comm, np.array([len(support.cells) for support in supports], dtype=np.int64))
        names = list(dict.fromkeys(support.name for support, count in zip(supports, counts, strict=True) if count))
        local = operator.free.read(free) + operator.free.values
        left = operator.on_dofs(loads.coefficients[part]) - operator.action(local, with_data=True)
        sums = _of_flat_supports(posed, part, left, names) + _of_weak_supports(posed, operator, local, names)
        for name, own in on_curves:
            if name in names:
                sums[names.index(name)] += _resultant(posed, all_cells, own.coefficients[part])
        sums = reduce(posed.mesh.comm, sums) + 0.0  # without negative zeros
        rows = zip(names, sums.tolist(), strict=True)
        found.append({name: Reaction(force=force, moment=moment) for name, (force, *moment) in rows})
    return found


def _resultant(posed: Posed, cells: Ints, loads: Floats) -> Floats:
    """The work (1 + coordinate,) of `loads` (cell, α) on 1 and on the coordinates. Not collective."""
    points = lattice_points(posed.element.degree, posed.mesh.dim) @ posed.mesh.corners[cells]
    return np.array([loads.sum(), *np.einsum("ca,cax->x", loads, points)])


def _of_flat_supports(posed: Posed, part: int, left: Floats, names: list[str]) -> Floats:
    """This rank's sums (name, 1 + coordinate), from the local array of loads that a component has `left`."""
    free, sums = posed.product.frees[part], np.zeros((len(names), 1 + posed.mesh.dim))
    flat = [applied.where(~applied.curved) for applied in posed.conditions[part] if applied.support.name in names]
    # A value is held only by the supports that prescribe it, and the derivatives by all.
    holding = [support for support in flat if 0 in support.orders], [support for support in flat if support.orders]
    for dim, block in enumerate(free.space.layout.split(left)[:-1]):
        shares = [_shares(posed, dim, supports, names) for supports in holding]
        held = np.flatnonzero(shares[1].any(axis=1))
        for share, dofs in zip(shares, _linear_dofs(free, dim, held), strict=True):
            sums += share[held].T @ (dofs @ block[held, :, None])[:, :, 0]
    return sums


def _of_weak_supports(posed: Posed, operator: Operator, local: Floats, names: list[str]) -> Floats:
    """The same for curves and springs, from the `local` array of the solution's DoFs. Not collective."""
    bases, sums = operator.free.bases, np.zeros((len(names), 1 + posed.mesh.dim))
    for part in operator.form.parts:
        if isinstance(part, NitschePart) and part.support.name in names:
            cells = np.flatnonzero(part.special)
            coefficients = bases.expand(local, bases.packed(cells)).T[:, :, None]
            _, loads = part.action(coefficients, cells, with_data=True)
            sums[names.index(part.support.name)] += _resultant(posed, cells, loads[:, :, 0].T)
    return sums


def _shares(posed: Posed, dim: int, supports: Sequence[Support], names: list[str]) -> Floats:
    """(entity, name): equal among the supports that meet at each entity, on whichever side of a cut."""
    whole, parted = posed.whole_mesh.entities[dim], posed.mesh.entities[dim]
    touched = np.zeros((len(whole), len(names)))
    for support in supports:
        if support.dim >= dim:
            within = contained(posed.mesh.dim, support.dim, dim)
            touched[whole.of_cells[support.cells][within[support.faces]], names.index(support.name)] = 1
    some = np.flatnonzero(touched.any(axis=1))
    touched = whole.combine(some, touched[some], "max")
    touched /= np.maximum(touched.sum(axis=1, keepdims=True), 1)
    shares = np.zeros((len(parted), len(names)))
    shares[parted.of_cells] = touched[whole.of_cells]
    return shares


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
