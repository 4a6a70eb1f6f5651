"""Which vertices share a patch.

A flat cell ties the vertices on its two sides so stiffly that neither can be relaxed alone, and a few such cells
multiply the iterations. So those vertices are paired.
"""

import numpy as np

from parcm.basics.arrays import Floats, Ints, hashed, transposed
from parcm.element.lattice import faces
from parcm.mesh.mesh import Mesh
from parcm.space.free import FreeSpace

STRONG = 0.8  # of the `strengths`
_ROUNDS = 4


def strengths(mesh: Mesh) -> Floats:
    """(edge,): how the Laplacian of linear elements couples its ends, on a scale where a box has 1/2. Collective."""
    stiffness = mesh.gradients @ transposed(mesh.gradients) * mesh.volumes[:, None, None]
    first, second = np.array(faces(mesh.dim, 1)).T
    own = np.sqrt(mesh.entities[0].over_cells(np.einsum("cii->ci", stiffness)))
    return (
        mesh.dim
        * np.abs(mesh.entities[1].over_cells(stiffness[:, first, second]))
        / own[mesh.entity_vertices(1)].prod(axis=1)
    )


def patch_names(free: FreeSpace) -> Ints:
    """(vertex,): the place of its patch on the rank that owns it, times the rank count, plus that rank. Collective."""
    mesh, vertices = free.space.mesh, free.space.mesh.entities[0]
    names, single = vertices.owner_places * mesh.comm.size + vertices.owners, np.ones(len(vertices), dtype=bool)
    for part in free.glued[:1]:  # the copies of a vertex have one patch
        names[part.entities], single[part.entities] = part.clusters, False
    ends, strength = mesh.entity_vertices(1), strengths(mesh)
    strong = np.flatnonzero((strength > STRONG) & (mesh.dim > 1))
    # Equal strengths are told apart by lot, in the same way on any rank count.
    lots = (hashed(mesh.entities[1].vertices[strong]) >> np.uint64(32)).astype(np.int64)
    ends, scores = ends[strong], (np.round(strength[strong] * 1000).astype(np.int64) << 32) + lots
    for _ in range(_ROUNDS):
        offers = scores * single[ends].all(axis=1)
        best = vertices.combine(ends.ravel(), np.repeat(offers, 2), "max")
        pairs = ends[(offers > 0) & (best[ends] == offers[:, None]).all(axis=1)]
        common = vertices.combine(pairs.ravel(), np.repeat(names[pairs[:, 0]] + 1, 2), "max") - 1
        names, single = np.where(common < 0, names, common), single & (common < 0)
    return names
