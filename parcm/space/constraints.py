"""Conditions on flat facets, lines and points, imposed exactly as strongly as they are stated.

A support prescribes some normal derivatives. At an entity where several meet, the prescribed combinations of
its DoFs of one order are stacked, and the right singular vectors become its new DoFs: the first are fixed,
the others free.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parcm.basics.arrays import Bools, Floats, Ints, first_of_each_row, groups_by_size, transposed
from parcm.element.basis import layer_scale
from parcm.element.decomposition import Layer
from parcm.element.lattice import contained, multinomials
from parcm.element.simplex import qr_normals
from parcm.element.tensors import symmetric_power
from parcm.expressions.taylor import Operand, Taylor
from parcm.mesh.curves import NOISE_ANGLE
from parcm.runtime import report
from parcm.runtime.parallel import Route, agreed, reduce
from parcm.space.full import FullSpace
from parcm.space.interpolation import sample_layer
from parcm.space.supports import BoundaryData, Support, disagreement, incompatible, may_disagree


@dataclass(frozen=True)
class Constraints:
    rotations: list[list[Floats]]  # [dimension][layer] (entity, new DoF, γ)
    rotated: list[Bools]  # [dimension] (entity,)
    fixed: Bools  # a local array, of the new DoFs
    values: Floats  # likewise; zero where free


@dataclass(frozen=True)
class _Contacts:
    """The distinct supports at the owned entities of one dimension."""

    entities: Ints  # (contact,)
    supports: Ints  # (contact,)
    turns: Floats  # (contact, vector, normal) a frame within the entity's, with the support's normals first


@dataclass(frozen=True)
class Misfit:
    """The worst disagreement between supports, in derivatives of one order."""

    order: int
    size: float
    scale: float  # of the data
    where: str


def constrain(space: FullSpace, supports: Sequence[Support]) -> Constraints:
    """The DoFs that the supports fix, and their values. Collective; each entity's owner decides."""
    mesh = space.mesh
    fixed, values = np.zeros(space.layout.size, dtype=bool), np.zeros(space.layout.size)
    fixed_blocks, value_blocks = space.layout.split(fixed), space.layout.split(values)
    rotations, rotated, misfits = [], [], []
    for dim, entities in enumerate(mesh.entities[:-1]):
        contacts = _contacts(space, supports, dim)
        with agreed(mesh.comm):
            solved = [
                _constrain_layer(space, supports, contacts, dim, layer, fixed_blocks[dim], value_blocks[dim])
                for layer in space.element.layers(dim)
            ]
        rotations.append([entities.from_owners(rotation) for rotation, _ in solved])
        rotated.append(entities.from_owners(np.bincount(contacts.entities, minlength=len(entities)) > 0))
        misfits += [misfit for _, misfit in solved]
    if may_disagree(supports):
        report_misfits(space, misfits)
    rotated.append(np.zeros(len(mesh.cells), dtype=bool))
    return Constraints([*rotations, []], rotated, space.from_owners(fixed), space.from_owners(values))


def _contacts(space: FullSpace, supports: Sequence[Support], dim: int) -> _Contacts:
    mesh = space.mesh
    entities = space.mesh.entities[dim]
    records = [(np.zeros((0, 2), dtype=np.int64), np.zeros((0, mesh.dim + 1, mesh.dim)))]
    for number, support in enumerate(supports):
        if support.dim < dim:
            continue
        normals = qr_normals(support.corners(mesh))
        outward = -mesh.gradients[support.cells, (mesh.dim - support.faces) % (mesh.dim + 1)]  # for facets
        geometry = np.concatenate([transposed(normals) @ normals, outward[:, None]], axis=1)
        within = contained(mesh.dim, support.dim, dim)
        face, part = np.nonzero(within[support.faces])
        touched = entities.of_cells[support.cells[face], part]
        records.append((np.column_stack([touched, np.full(len(face), number)]), geometry[face]))
    keys, geometry = (np.concatenate(column) for column in zip(*records, strict=True))
    to_owners = Route(mesh.comm, entities.owners[keys[:, 0]])
    touched = to_owners.send(entities.owner_places[keys[:, 0]])
    numbers = to_owners.send(keys[:, 1])
    geometry = to_owners.send(geometry)

    projectors, planes = merge_planes(touched, geometry[:, :-1])
    kept = first_of_each_row(np.column_stack([touched, numbers, planes]))
    frames = space.frames[dim][touched[kept]]
    turns = transposed(np.linalg.eigh(-frames @ projectors[kept] @ transposed(frames))[1]).copy()
    turns[:, 0] *= np.where(turns[:, :1] @ frames @ geometry[kept, -1, :, None] < 0, -1, 1)[:, 0]
    return _Contacts(touched[kept], numbers[kept], turns)


def merge_planes(entities: Ints, projectors: Floats) -> tuple[Floats, Ints]:
    """Projectors that differ at an entity only by rounding, replaced by their mean; and a label for each."""
    merged = projectors.copy()
    labels = np.zeros(len(entities), dtype=np.int64)
    for _, members in groups_by_size(entities):
        flat = projectors[members].reshape(*members.shape, -1)
        overlaps = flat @ transposed(flat)
        squares = np.einsum("gii->gi", overlaps)
        close = squares[:, :, None] + squares[:, None] - 2 * overlaps < 2 * NOISE_ANGLE**2
        labels[members] = first = close.argmax(axis=2)
        same = first[:, :, None] == first[:, None]
        merged[members] = (same @ flat / same.sum(axis=2, keepdims=True)).reshape(projectors[members].shape)
    return merged, labels


def turned_dofs(turns: Floats, order: int) -> Floats:
    """The map (any, γ', γ) from scaled DoFs of one order to those in frames (any, vector, normal) within theirs."""
    weights = np.sqrt(multinomials(order, turns.shape[-1]))
    return weights[:, None] * symmetric_power(turns, order) / weights


def _has_lowest_orders(support: Support) -> bool:
    return support.orders == tuple(range(len(support.orders)))


def _constrain_layer(
    space: FullSpace,
    supports: Sequence[Support],
    contacts: _Contacts,
    dim: int,
    layer: Layer,
    fixed: Bools,
    values: Floats,
) -> tuple[Floats, Misfit]:
    """Fill in one layer of `fixed` and `values` (entity, DoF), and return its rotations."""
    mesh = space.mesh
    size = len(layer.normal)
    by_support = np.zeros((len(supports), size), dtype=bool)
    for number, support in enumerate(supports):
        normal_orders = layer.normal[:, : mesh.dim - support.dim].sum(axis=1)
        by_support[number] = np.isin(normal_orders, support.orders)
    prescribed = by_support[contacts.supports]
    rows = turned_dofs(contacts.turns, layer.order) * prescribed[:, :, None]
    data = _sample_data(space, supports, contacts, dim, layer) * prescribed[:, :, None]
    # With the lowest orders on facets, the rank does not depend on the angles, so small singular values
    # are real. Other conditions lose rank at special angles, which a rounded file only nearly has.
    generic = np.array([_has_lowest_orders(support) and support.dim == mesh.dim - 1 for support in supports], bool)

    rotations = np.tile(np.eye(size), (len(fixed), 1, 1))
    residuals = np.zeros(len(fixed))
    for entities, members in groups_by_size(contacts.entities):
        stacked = rows[members].reshape(len(entities), -1, size)
        wanted = data[members].reshape(len(entities), stacked.shape[1], -1)
        left, singular, right = np.linalg.svd(stacked, full_matrices=False)
        if size == 1:  # nothing to rotate, and faces without derivative DoFs have no block to hold a sign
            left = left * right
            right = np.ones_like(right)
        held = singular > np.where(generic[contacts.supports[members]].all(axis=1), 1e-9, NOISE_ANGLE)[:, None]
        solution = transposed(left) @ wanted * (held / np.where(held, singular, 1))[:, :, None]
        rotations[entities] = right
        fixed[entities, layer.rows] = np.tile(held, len(layer.tangential))
        values[entities, layer.rows] = transposed(solution).reshape(len(entities), -1)
        residuals[entities] = np.abs(stacked @ transposed(right) @ solution - wanted).max(axis=(1, 2))

    # In units of the whole mesh, so that all orders can be compared.
    units = (mesh.extent / space.lengths[dim]) ** layer.order / layer_scale(space.element, layer)[0]
    scale = (np.abs(data).max(axis=(1, 2), initial=0) * units[contacts.entities]).max(initial=0)
    misfits = residuals * units
    where = mesh.place(mesh.entity_corners(dim, misfits.argmax(keepdims=True))) if len(misfits) else ""
    return rotations, Misfit(layer.order, float(misfits.max(initial=0)), float(scale), where)


def _sample_data(space: FullSpace, supports: Sequence[Support], contacts: _Contacts, dim: int, layer: Layer) -> Floats:
    """The DoFs (contact, γ, α_f) of each support's data, in the contact's own frame."""
    data = np.zeros((len(contacts.entities), len(layer.normal), len(layer.tangential)))
    for number, support in enumerate(supports):
        chosen = np.flatnonzero(contacts.supports == number)
        if not support.data or not len(chosen) or (dim == support.dim and layer.order not in support.orders):
            continue
        entities = contacts.entities[chosen]
        frames = contacts.turns[chosen] @ space.scaled_frames(dim, entities)
        sampler = _DataSampler(support.data, frames[:, 0])
        corners = space.mesh.entity_corners(dim, entities)
        data[chosen] = transposed(sample_layer(space.element, layer, corners, frames, sampler))
    return data


@dataclass(frozen=True)
class _DataSampler:
    data: BoundaryData
    outward: Floats  # (entity, coordinate): the first direction of the series

    def __call__(self, point: list[Taylor], chunk: slice) -> Operand:
        length = np.linalg.norm(self.outward[chunk], axis=1, keepdims=True)
        distance = Taylor.variable(0.0, 0, point[0].variables, point[0].order) * length
        return self.data(point, list((self.outward[chunk] / length).T[:, :, None]), distance)


def report_misfits(space: FullSpace, local: list[Misfit]) -> None:
    """Refuse data that no function of finite energy has, and warn of lesser faults. Collective."""
    comm = space.mesh.comm
    orders = np.array([misfit.order for misfit in local])
    sizes, scales = reduce(comm, np.array([[m.size, m.scale] for m in local]), "max").T
    same_order = np.array([scales[orders == order].max() for order in orders])
    serious = np.flatnonzero(sizes > 2 * NOISE_ANGLE * same_order + 1e-10 * scales.max())
    if not len(serious):
        return
    first = serious[orders[serious].argmin()]
    _, where = max(comm.allgather((local[first].size, local[first].where)))
    if orders[first] <= space.element.smoothness:
        raise incompatible(where, orders[first])
    fitted = "They are fitted by least squares, and convergence is slower there."
    report.warn(comm, f"{disagreement(where, orders[first])}. {fitted}")
