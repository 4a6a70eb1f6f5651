"""What each support carries, from the residual of the discrete equations. Everything here is collective.

The residual is tested with 1 and with each coordinate. It vanishes on the free DoFs, so the shares of the fixed DoFs,
of the curved supports and of the springs add up to the loads exactly.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from parcm.assembly.boundaries.nitsche import NitschePart
from parcm.assembly.boundaries.springs import Spring
from parcm.basics.arrays import Floats
from parcm.element.basis import layer_scale
from parcm.element.bernstein import lattice_points
from parcm.element.lattice import contained
from parcm.mesh.mesh import Mesh
from parcm.problem.conditions import Applied
from parcm.problem.equations import Equations
from parcm.runtime.parallel import reduce
from parcm.space.free import FreeSpace
from parcm.space.supports import Support


def reactions_of(
    whole: Mesh,
    equations: Equations,
    conditions: Sequence[Applied],
    springs: Sequence[Spring],
    loads: Floats,
    solution: Any,
) -> dict[str, dict[str, Any]]:
    """By tag, for `loads` (cell, α) and the Vec of free DoFs that solves for them. `whole` is the uncut mesh."""
    free, operator, mesh = equations.free, equations.operator, equations.space.mesh
    supports = [applied.support for applied in conditions] + [spring.support for spring in springs]
    present = reduce(mesh.comm, [len(support.cells) * len(support.orders) for support in supports])
    names = list(dict.fromkeys(support.name for support, count in zip(supports, present, strict=True) if count))
    sums, local = np.zeros((len(names), 1 + mesh.dim)), free.read(solution) + free.values
    if equations.seams:
        loads = loads + equations.seams.loads(free.coefficients(solution))
    residual = operator.on_dofs(loads) - operator.action(local, with_data=True)
    flat = [applied.where(~applied.curved) for applied in conditions if applied.support.name in names]
    for dim, block in enumerate(free.space.layout.split(residual)[:-1]):
        # A value is held only by the supports that prescribe it, and the derivatives by all.
        shares = [
            _shares(whole, mesh, dim, [s for s in flat if order in s.orders or (order and s.orders)], names)
            for order in (0, 1)
        ]
        held = np.flatnonzero(shares[1].any(axis=1))
        for share, dofs in zip(shares, _linear_dofs(free, dim, held), strict=True):
            sums += share[held].T @ (dofs @ block[held, :, None])[:, :, 0]
    nodes = lattice_points(free.space.element.degree, mesh.dim)
    for part in (part for part in operator.form.parts if isinstance(part, NitschePart) and part.support.name in names):
        cells = np.flatnonzero(part.special)
        found = part.action(free.bases.expand(local, free.bases.packed(cells)).T[:, :, None], cells, True)[1][:, :, 0]
        sums[names.index(part.support.name)] += [
            found.sum(),
            *np.einsum("ac,cax->x", found, nodes @ mesh.corners[cells]),
        ]
    sums = reduce(mesh.comm, sums) + 0.0
    return {
        name: {"force": force, "moment": moment} for name, (force, *moment) in zip(names, sums.tolist(), strict=True)
    }


def _shares(whole: Mesh, mesh: Mesh, dim: int, supports: Sequence[Support], names: list[str]) -> Floats:
    """(entity, name): equal among the supports that meet at each entity, on whichever side of a cut."""
    entities, touched = whole.entities[dim], np.zeros((len(whole.entities[dim]), len(names)))
    for support in (support for support in supports if support.dim >= dim):
        within = contained(mesh.dim, support.dim, dim)
        touched[entities.of_cells[support.cells][within[support.faces]], names.index(support.name)] = 1
    some = np.flatnonzero(touched.any(axis=1))
    touched = entities.combine(some, touched[some], "max")
    shares = np.zeros((len(mesh.entities[dim]), len(names)))
    shares[mesh.entities[dim].of_cells] = (touched / np.maximum(touched.sum(axis=1, keepdims=True), 1))[
        entities.of_cells
    ]
    return shares


def _linear_dofs(free: FreeSpace, dim: int, entities: np.ndarray) -> list[Floats]:
    """The constrained DoFs (entity, function, DoF) of 1 and of the coordinates: their values, and their slopes."""
    space, element = free.space, free.space.element
    values, slopes = np.zeros((2, len(entities), 1 + element.dim, element.entity_dofs[dim]))
    for layer in element.layers(dim):
        if layer.order == 0:
            values[:, 0, layer.rows] = 1
            values[:, 1:, layer.rows] = (
                layer.tangential / element.degree @ space.mesh.entity_corners(dim, entities)
            ).swapaxes(1, 2)
        elif layer.order == 1:
            directions = space.scaled_frames(dim, entities).swapaxes(1, 2) * layer_scale(element, layer)
            slopes[:, 1:, layer.rows] = np.tile(directions, len(layer.tangential))
    for dofs in (values, slopes):
        free.turn(dim, entities, dofs)
    return [values, slopes]
