"""Which faces of the cells are curved. `facets` is always a mask (cell, facet)."""

from collections.abc import Sequence

import numpy as np

from parcm.basics.arrays import Bools, Floats
from parcm.element.lattice import contained, faces, lattice
from parcm.element.simplex import barycentric_gradients, diameters
from parcm.mesh.cells import Cells, face_bits
from parcm.mesh.topology import Entities

_PLANE = 1e-9  # of a cell's size


def _on_facets(cells: Cells) -> Bools:
    """(α, facet); facet j lacks the vertex d − j."""
    return lattice(cells.order, cells.dim + 1)[:, ::-1] == 0


def bulging(cells: Cells) -> Bools:
    """(cell, facet): the facets that differ from their straight ones."""
    return cells.bulges.any(axis=2) @ _on_facets(cells)


def bent(cells: Cells) -> Bools:
    """(cell, facet): the facets that leave their planes."""
    result = np.zeros(cells.vertices.shape, dtype=bool)
    chosen = cells.bulges.any(axis=(1, 2))
    normals = barycentric_gradients(cells.corners[chosen])[:, ::-1]
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    offsets = np.abs(cells.bulges[chosen] @ normals.swapaxes(1, 2)) * _on_facets(cells)
    result[chosen] = offsets.max(axis=1) > _PLANE * diameters(cells.corners[chosen])[:, None]
    return result


def touching(entities: Entities, dim: int, facets: Bools) -> Bools:
    """(cell, face): the faces of dimension `dim` that lie in one of the `facets` of any cell. Collective."""
    top = facets.shape[1] - 1
    within = contained(top, top - 1, dim)
    return entities.over_cells(facets @ within.astype(np.int64), "max")[entities.of_cells] > 0


def bulges_on(cells: Cells, entities: Sequence[Entities], facets: Bools) -> Floats:
    """The bulges, kept only on the `facets` and their edges. Collective."""
    bulges = np.zeros_like(cells.bulges)
    carriers = (lattice(cells.order, cells.dim + 1) > 0) @ (1 << np.arange(cells.dim + 1))
    for dim in range(1, min(cells.dim, cells.order)):
        for face, chosen in zip(faces(cells.dim, dim), touching(entities[dim], dim, facets).T, strict=True):
            kept = np.ix_(chosen, carriers == face_bits(face))
            bulges[kept] = cells.bulges[kept]
    bulges[np.linalg.norm(bulges, axis=2) < 1e-13 * diameters(cells.corners)[:, None]] = 0
    return bulges
