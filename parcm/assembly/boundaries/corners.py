"""The check that boundary data agrees at the vertices of curved facets, where Nitsche's method would hide it."""

from collections.abc import Sequence

import numpy as np

from parcm.assembly.boundaries.traces import BoundaryBatch
from parcm.basics.arrays import transposed
from parcm.mesh.facets import FacetPoints
from parcm.runtime.parallel import agreed, reduce
from parcm.space.full import FullSpace
from parcm.space.supports import Support, incompatible

# For values and slopes, as shares of the largest. An approximate curve has small kinks, which turn the slopes.
_TOLERANCES = (4e-3, 0.2)


def require_agreement(space: FullSpace, supports: Sequence[Support]) -> None:
    """Refuse values or slopes that no function has, on `supports` of boundary facets. Collective."""
    mesh = space.mesh
    size = 1 + mesh.dim * (space.element.smoothness > 0)
    vertices, rows = [np.zeros(0, dtype=int)], [np.zeros((0, size, size + 1))]
    with agreed(mesh.comm):
        for support in supports:
            for facet in np.unique(support.faces):
                base = FacetPoints(mesh, support.cells[support.faces == facet], facet, np.eye(mesh.dim))
                projector, data = BoundaryBatch(space, base, np.ones(mesh.dim)).prescribed(support)
                vertices.append(mesh.entities[0].of_cells[base.cells][:, base.face].ravel())
                equations = np.concatenate([projector[:, :, :size, :size], data[:, :, :size, None]], axis=3)
                rows.append(equations.reshape(-1, size, size + 1))
    at, equations = np.concatenate(vertices), np.concatenate(rows)
    equations[:, 1:, -1] *= mesh.extent
    sums = mesh.entities[0].combine(at, transposed(equations) @ equations)
    fitted = np.linalg.pinv(sums[:, :-1, :-1], 1e-10, hermitian=True) @ sums[:, :-1, -1:]
    misfits = np.abs((equations[:, :, :-1] @ fitted[at])[:, :, 0] - equations[:, :, -1])
    largest = reduce(mesh.comm, np.abs(equations[:, :, -1]).max(axis=0, initial=0), "max")
    with agreed(mesh.comm):
        for order, part in enumerate([slice(1), slice(1, None)][: min(size, 2)]):
            bad = misfits[:, part].max(axis=1) > _TOLERANCES[order] * largest[part].max() + 1e-6 * largest.max()
            if bad.any():
                raise incompatible(mesh.place(mesh.points[at[bad.argmax()]]), order)
