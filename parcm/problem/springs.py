"""Springs as users state them, and the faces of the mesh that each one holds. Everything here is collective."""

import numbers
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from parcm.assembly.boundaries.springs import Spring
from parcm.basics.arrays import Bools
from parcm.basics.names import ELSEWHERE
from parcm.errors import InputError
from parcm.mesh.mesh import Mesh
from parcm.mesh.tags import TagKey
from parcm.problem.conditions import Applied, BoundaryLike
from parcm.problem.interfaces import facets_of
from parcm.space.supports import BoundaryData, Support

SpringsLike: TypeAlias = Mapping[TagKey, float | Sequence[float]]  # K, or K and C


def _tags(mesh: Mesh, springs: SpringsLike) -> list[int]:
    if not isinstance(springs, Mapping):
        raise InputError(f"springs are given by tag, as {{'edge': 100}} or {{'edge': (100, 4)}}, not {springs!r}.")
    return [mesh.tags.find(key, range(mesh.dim), "tag for a spring") for key in springs]


def freed(mesh: Mesh, boundary: BoundaryLike, springs: SpringsLike) -> BoundaryLike:
    """The conditions, with those facets free that have a spring and no condition by their own tag."""
    given = dict(boundary) if isinstance(boundary, Mapping) else {ELSEWHERE: boundary}
    named = [mesh.tags.find(key, range(mesh.dim), "tag") for key in given if key != ELSEWHERE]
    pairs = zip(springs, _tags(mesh, springs), strict=True)
    return given | {key: "free" for key, tag in pairs if tag not in named and mesh.tags.tags[tag].dim == mesh.dim - 1}


def inner_facets(mesh: Mesh, springs: SpringsLike) -> Bools:
    """(cell, facet): those with a spring, across which the shear or the moment jumps."""
    tags = [tag for tag in _tags(mesh, springs) if mesh.tags.tags[tag].dim == mesh.dim - 1]
    return facets_of(mesh, tags) & ~mesh.on_boundary


def apply_springs(mesh: Mesh, smoothness: int, springs: SpringsLike, conditions: Sequence[Applied]) -> list[Spring]:
    """On a whole mesh. What a support prescribes, no spring acts on."""
    found = []
    for (key, given), tag in zip(springs.items(), _tags(mesh, springs), strict=True):
        values, dim = list(given) if isinstance(given, list | tuple) else [given], mesh.tags.tags[tag].dim
        if len(values) not in (1, 2) or not all(isinstance(x, numbers.Real) and 0 <= float(x) < np.inf for x in values):
            raise InputError(
                f"the spring '{key}' is K or K,C, with finite numbers that are not negative; not {given!r}."
            )
        if any(values[1:]) and (dim < mesh.dim - 1 or smoothness == 0):
            raise InputError(f"the spring '{key}' has no slope along a normal for its C to resist. Give K alone.")
        cells, faces = np.nonzero(mesh.tags.carrying(tag)[mesh.marks(dim)])
        entities, stiffnesses = mesh.entities[dim], np.array([*values, 0.0][:2], dtype=float)
        holders = entities.over_cells(np.ones((1, 1)))[entities.of_cells[cells, faces]]
        acting = np.ones((*entities.of_cells.shape, 2))
        for support in (applied.support for applied in conditions if applied.support.dim == dim):
            acting[support.cells, support.faces] = ~np.isin([0, 1], support.orders)
        support = Support(tuple(np.flatnonzero(stiffnesses).tolist()), BoundaryData(), dim, cells, faces, str(key))
        found.append(Spring(support, stiffnesses * acting[cells, faces] / holders[:, None]))
    return found
