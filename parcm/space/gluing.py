"""Gluing the copies of entities across joins, exactly as smoothly as is stated. Everything here is collective.

The copies that joins connect form a cluster, which meets at one rank, its home. Each flat facet gives the rows
that a support would give, once for each side and with opposite signs. The null space of all rows, within what
the supports leave free, becomes the cluster's unknowns. Across a curved facet only the values at vertices are
glued; `assembly.boundaries.links` does the rest.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parcm.basics.arrays import (
    Array,
    Bools,
    Floats,
    Ints,
    find_rows,
    first_of_each_row,
    starts,
    transposed,
    unique_rows,
)
from parcm.element.basis import layer_scale
from parcm.element.decomposition import Layer
from parcm.element.lattice import faces, lattice_index
from parcm.mesh.cells import face_bits, heights
from parcm.mesh.connection import settle
from parcm.mesh.curves import NOISE_ANGLE
from parcm.mesh.joins import Joins
from parcm.runtime.parallel import Route, reduce
from parcm.space.constraints import Constraints, Misfit, merge_planes, report_misfits, turned_dofs
from parcm.space.full import FullSpace

_VALUE_ONLY = -1  # in place of the highest glued order


@dataclass(frozen=True)
class Glued:
    """The local entities of one dimension that belong to clusters. Their DoFs are maps · unknowns + values."""

    entities: Ints  # (glued,)
    clusters: Ints  # (glued,) the index of one copy at its owner, times the rank count, plus that owner: the home
    maps: Floats  # (glued, DoF, unknown), padded with zeros; over a cluster, the columns are orthonormal
    values: Floats  # (glued, DoF)
    firsts: Ints  # (glued,) the first unknown, among those of this dimension at the home
    counts: Ints  # (glued,)
    owned: int  # the unknowns whose home is this rank


def glue(space: FullSpace, constraints: Constraints, joins: Joins, orders: Ints) -> list[Glued]:
    """For each dimension of entities. Normal derivatives up to `orders` (half,) are continuous across the `joins`."""
    comm = space.mesh.comm
    if not reduce(comm, len(joins.cells)):
        return []
    misfits: list[Misfit] = []
    glued = [_glue_entities(space, constraints, joins, orders, dim, misfits) for dim in range(space.mesh.dim)]
    if reduce(comm, constraints.values.any(), "max"):
        report_misfits(space, misfits)
    return glued


def _entities_in(joins: Joins, dim: int) -> Ints:
    """(half, part): the local entities in each facet, in an order that both halves share."""
    mesh = joins.mesh
    indices = np.zeros(2 << mesh.dim, dtype=np.int64)
    indices[[face_bits(face) for face in faces(mesh.dim, dim)]] = np.arange(len(faces(mesh.dim, dim)))
    bits = (1 << joins.vertices[:, np.array(faces(mesh.dim - 1, dim))]).sum(axis=2)
    return mesh.entities[dim].of_cells[joins.cells[:, None], indices[bits]]


@dataclass(frozen=True)
class _Meeting:
    """What the clusters at this rank are made of. Copies are sorted by cluster, and so are contacts."""

    cluster_of_copy: Ints
    lengths: Floats  # (copy,)
    cluster_of_contact: Ints
    copies: Ints  # (contact, side)
    orders: Ints  # (contact,)
    turns: Floats  # (contact, side, vector, normal): one frame in each copy's, with the facet's normal first


def _glue_entities(
    space: FullSpace, constraints: Constraints, joins: Joins, orders: Ints, dim: int, misfits: list[Misfit]
) -> Glued:
    mesh = space.mesh
    entities = space.mesh.entities[dim]
    comm = space.mesh.comm
    names = entities.owner_places * comm.size + entities.owners
    inside = _entities_in(joins, dim)
    others = joins.across(names[inside])
    binding = (others != names[inside]) & (~joins.curved[:, None] | (dim == 0))

    def step(labels: Ints) -> Ints:
        return np.maximum(labels, entities.combine(inside[binding], joins.across(labels[inside])[binding], "max"))

    clusters = settle(comm, names, step)
    glued = np.flatnonzero(entities.combine(inside[binding], np.ones(binding.sum(), dtype=np.int64)))
    to_homes = Route(comm, clusters[glued] % comm.size)
    copies, arrived = unique_rows(to_homes.send(np.column_stack([clusters, names])[glued]))
    sources = np.unique(arrived, return_index=True)[1]

    def at_home(values: Array) -> Array:
        return to_homes.send(values)[sources]

    half, part = np.nonzero(binding & (names[inside] < others))
    touched = inside[half, part]
    route = Route(comm, clusters[touched] % comm.size)
    keys = [clusters[touched], names[touched], others[half, part], np.where(joins.curved, _VALUE_ONLY, orders)[half]]
    meeting = _meet(
        copies,
        at_home(space.frames[dim][glued]),
        at_home(space.lengths[dim][glued]),
        route.send(np.column_stack(keys)),
        route.send(joins.normals[half]),
    )

    fixed, values = (space.layout.split(local)[dim][glued] for local in (constraints.fixed, constraints.values))
    ranking = np.argsort(heights(mesh.entity_corners(dim, glued), joins.attempt), axis=1, kind="stable")
    blocks = []
    counts = np.zeros(len(glued), dtype=np.int64)
    for layer, rotations in zip(space.element.layers(dim), constraints.rotations[dim], strict=True):
        shape = (len(glued), len(layer.tangential), len(layer.normal))
        places = _shared_places(layer, ranking)
        data = np.take_along_axis(values[:, layer.rows].reshape(shape), np.argsort(places)[:, :, None], axis=1)
        held = fixed[:, layer.rows].reshape(shape)[:, 0]
        solved = _null_spaces(meeting, layer, at_home(rotations[glued]), at_home(held), at_home(data))
        padding = reduce(comm, solved.bases.shape[2], "max") - solved.bases.shape[2]
        solved = solved._replace(bases=np.pad(solved.bases, ((0, 0), (0, 0), (0, padding))))
        bases, sizes, changes, residuals = (to_homes.reply(array[arrived]) for array in solved)
        changes = np.take_along_axis(changes, places[:, :, None], axis=1)
        values[:, layer.rows] += changes.reshape(values[:, layer.rows].shape)
        blocks.append((layer, bases, counts[:, None] + places * sizes[:, None]))
        counts = counts + len(layer.tangential) * sizes
        units = (mesh.extent / space.lengths[dim][glued]) ** layer.order / layer_scale(space.element, layer)[0]
        where = mesh.place(mesh.entity_corners(dim, glued[[(residuals * units).argmax()]])) if len(glued) else ""
        scale = (np.abs(data).max(axis=(1, 2), initial=0) * units).max(initial=0)
        misfits.append(Misfit(layer.order, float((residuals * units).max(initial=0)), float(scale), where))

    width = reduce(comm, counts.max(initial=0), "max")
    widest_basis = max((bases.shape[2] for _, bases, _ in blocks), default=0)
    maps = np.zeros((len(glued), values.shape[1], width + widest_basis))
    for layer, bases, firsts in blocks:
        rows = np.arange(layer.rows.start, layer.rows.stop).reshape(len(layer.tangential), -1, 1)
        columns = firsts[:, :, None, None] + np.arange(bases.shape[2])
        maps[np.arange(len(glued))[:, None, None, None], rows, columns] = bases[:, None]
    by_cluster = at_home(counts)[np.unique(meeting.cluster_of_copy, return_index=True)[1]]
    firsts = to_homes.reply(starts(by_cluster)[meeting.cluster_of_copy][arrived])
    return Glued(glued, clusters[glued], maps[:, :, :width], values, firsts, counts, int(by_cluster.sum()))


def _shared_places(layer: Layer, ranking: Ints) -> Ints:
    """The place (entity, α_f) of each point along an entity, if its vertices are listed as `ranking` says."""
    own = lattice_index(layer.tangential)
    turned = lattice_index(layer.tangential.T[ranking].swapaxes(1, 2))
    return np.searchsorted(own, turned)


def _meet(copies: Ints, frames: Floats, lengths: Floats, contacts: Ints, normals: Floats) -> _Meeting:
    """`copies` has the rows (cluster, name), and `contacts` (cluster, name, other name, order). Not collective."""
    cluster_of_copy = np.unique(copies[:, 0], return_inverse=True)[1]
    pairs = np.column_stack([find_rows(contacts[:, [0, side]], copies) for side in (1, 2)])
    clusters = cluster_of_copy[pairs[:, 0]]
    projectors, planes = merge_planes(clusters, normals[:, :, None] * normals[:, None])
    kept = first_of_each_row(np.column_stack([clusters, contacts[:, 1:], planes]))
    first = frames[pairs[kept, 0]]
    vectors = transposed(np.linalg.eigh(-first @ projectors[kept] @ transposed(first))[1]) @ first
    turns = vectors[:, None] @ transposed(frames[pairs[kept]])
    return _Meeting(cluster_of_copy, lengths, clusters[kept], pairs[kept], contacts[kept, 3], turns)


class _NullSpaces(NamedTuple):
    """What each copy gets of one layer of its cluster."""

    bases: Floats  # (copy, γ, unknown) its part of a basis
    sizes: Ints  # (copy,) of that basis
    changes: Floats  # (copy, α_f, γ) what to add to its data
    residuals: Floats  # (copy,) by how much the cluster's data then still disagree


def _null_spaces(meeting: _Meeting, layer: Layer, rotations: Floats, fixed: Bools, data: Floats) -> _NullSpaces:
    """One layer of the clusters at this rank, whose copies have these constraints. Not collective."""
    size, points = len(layer.normal), len(layer.tangential)
    glued = np.where(
        meeting.orders[:, None] == _VALUE_ONLY, layer.order == 0, layer.normal[:, 0] <= meeting.orders[:, None]
    )
    lengths = meeting.lengths[meeting.copies]
    weights = (lengths.min(axis=1, keepdims=True) / lengths) ** layer.order * [1, -1]
    rows = turned_dofs(meeting.turns, layer.order) @ transposed(rotations[meeting.copies])
    rows *= weights[:, :, None, None] * glued[:, None, :, None]

    members = np.bincount(meeting.cluster_of_copy)
    contacts = np.bincount(meeting.cluster_of_contact)
    bases = np.zeros((len(fixed), size, size * members.max(initial=0)))
    sizes = np.zeros(len(fixed), dtype=np.int64)
    changes = np.zeros_like(data)
    residuals = np.zeros(len(fixed))
    for count, touches in unique_rows(np.column_stack([members, contacts]))[0].tolist():
        alike = np.flatnonzero((members == count) & (contacts == touches))
        copy = starts(members)[alike, None] + np.arange(count)
        contact = starts(contacts)[alike, None] + np.arange(touches)
        stacked = np.zeros((len(alike), touches, count, size, size))
        slots = meeting.copies[contact] - copy[:, :1, None]
        stacked[np.arange(len(alike))[:, None, None], np.arange(touches)[:, None], slots] = rows[contact]
        stacked = stacked.swapaxes(2, 3).reshape(len(alike), touches * size, count * size)
        held = fixed[copy].reshape(len(alike), -1)
        wanted = -stacked @ data[copy].swapaxes(2, 3).reshape(len(alike), count * size, points)
        free_rows = stacked * ~held[:, None]
        left, singular, right = np.linalg.svd(
            np.concatenate([free_rows, held[:, None] * np.eye(count * size)], axis=1), full_matrices=False
        )
        # The supports on two sides have their planes from different facets, which rounding may have tilted.
        binds = singular > np.where(held.any(axis=1), NOISE_ANGLE, 1e-9)[:, None]
        inverse = transposed(right) * (binds / np.where(binds, singular, 1))[:, None]
        change = inverse @ transposed(left[:, : touches * size]) @ wanted * ~held[:, :, None]
        null = transposed((right * ~binds[:, :, None])[:, ::-1]) * ~held[:, :, None]
        bases[copy, :, : count * size] = null.reshape(len(alike), count, size, -1)
        sizes[copy] = (~binds).sum(axis=1, keepdims=True)
        changes[copy] = change.reshape(len(alike), count, size, points).swapaxes(2, 3)
        residuals[copy] = np.abs(free_rows @ change - wanted).max(axis=(1, 2))[:, None]
    return _NullSpaces(bases, sizes, changes, residuals)
