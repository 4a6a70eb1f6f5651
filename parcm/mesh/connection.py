"""Connected components of graphs that are spread over the ranks. Everything here is collective."""

from collections.abc import Callable

import numpy as np

from parcm.basics.arrays import Bools, Ints
from parcm.element.lattice import faces
from parcm.mesh.bulges import touching
from parcm.mesh.curves import components
from parcm.mesh.topology import Entities
from parcm.runtime.parallel import Comm, offset, reduce


def settle(comm: Comm, labels: Ints, step: Callable[[Ints], Ints]) -> Ints:
    """Repeat a collective `step`, which hands the largest labels on, until it changes nothing."""
    while True:
        before = labels
        labels = step(before)
        if not reduce(comm, (labels != before).any(), "max"):
            return labels


def sides(comm: Comm, facets: Entities, dim: int, cuts: Bools, chosen: Bools) -> Ints:
    """A label (cell, face) that the `chosen` faces of one entity share if their cells hang together.

    Cells do so through facets that contain the entity and are not among the `cuts` (cell, facet). The faces
    have dimension `dim`; for −1, the empty face, the labels are those of the mesh's connected parts.
    """
    top = cuts.shape[1] - 1
    local_faces = faces(top, dim)
    facet_faces = faces(top - 1, dim)
    within = np.empty((top + 1, len(facet_faces)), dtype=np.int64)  # (facet, slot): the cell's faces in each facet
    for row, vertices in enumerate(faces(top, top - 1)):
        within[row] = [local_faces.index(tuple(vertices[i] for i in face)) for face in facet_faces]
    items = (np.cumsum(chosen.ravel()) - 1).reshape(chosen.shape)
    cell, facet, slot = np.nonzero(chosen[:, within] & ~cuts[:, :, None])
    item = items[cell, within[facet, slot]]
    joint = facets.of_cells[cell, facet]
    count = int(chosen.sum())
    joints, index = np.unique(joint * len(facet_faces) + slot, return_inverse=True)
    parts = components(count + len(joints) + 1, item, count + index)[:count]

    def step(labels: Ints) -> Ints:
        offered = np.zeros((len(item), len(facet_faces)), dtype=np.int64)
        offered[np.arange(len(item)), slot] = labels[parts[item]]
        result = labels.copy()
        np.maximum.at(result, parts[item], facets.combine(joint, offered, "max")[joint, slot])
        return result

    result = np.zeros(chosen.shape, dtype=np.int64)
    result[chosen] = settle(comm, 1 + offset(comm, count) + np.arange(count), step)[parts]
    return result


def split_entities(comm: Comm, cell_vertices: Ints, entities: list[Entities], cuts: Bools) -> list[Entities]:
    """The entities, with a copy for each side of those that lie in the `cuts` (cell, facet)."""
    split = []
    for dim, whole in enumerate(entities[:-1]):
        labels = sides(comm, entities[-2], dim, cuts, touching(whole, dim, cuts))
        split.append(Entities(comm, cell_vertices, dim, labels))
    return [*split, entities[-1]]
