"""Which vertices share a patch.

A flat cell ties the vertices on its two sides so stiffly that neither can be relaxed alone, and a few such cells
multiply the iterations. So those vertices are paired, and then the pairs.
"""

import numpy as np

from parcm.basics.arrays import Floats, Ints, hashed, transposed
from parcm.element.lattice import faces
from parcm.mesh.mesh import Mesh
from parcm.runtime.parallel import reduce
from parcm.space.free import FreeSpace

STRONG = 0.8  # of the `strengths`
_STRONGER = 1.1  # for joining two pairs, as across the layers of a thin part
_ROUNDS = 4


def strengths(mesh: Mesh) -> Floats:
    """(edge,): how the Laplacian of linear elements couples its ends, on a scale where a box has 1/2. Collective."""
    stiffness = mesh.gradients @ transposed(mesh.gradients) * mesh.volumes[:, None, None]
    first, second = np.array(faces(mesh.dim, 1)).T
    own = np.sqrt(mesh.entities[0].over_cells(np.einsum("cii->ci", stiffness)))
    couplings = np.abs(mesh.entities[1].over_cells(stiffness[:, first, second]))
    return mesh.dim * couplings / own[mesh.entity_vertices(1)].prod(axis=1)


def patch_names(free: FreeSpace) -> Ints:
    """(vertex,): the place of its patch on the rank that owns it, times the rank count, plus that rank. Collective."""
    mesh = free.space.mesh
    vertices = free.space.mesh.entities[0]
    names = vertices.owner_places * mesh.comm.size + vertices.owners
    single = np.ones(len(vertices), dtype=bool)
    if free.glued:  # the copies of a vertex have one patch
        copies = free.glued[0]
        names[copies.entities] = copies.clusters
        single[copies.entities] = False
    if mesh.dim == 1:  # no cell is flat
        return names
    ends = mesh.entity_vertices(1)
    strength = strengths(mesh)
    # Equal strengths are told apart by lot, in the same way on any rank count.
    lots = (hashed(mesh.entities[1].vertices) >> np.uint64(32)).astype(np.int64)
    scores = (np.round(strength * 1000).astype(np.int64) << 32) + lots

    def largest(edges: Ints, values: Ints, pairs: Ints) -> Ints:
        """(vertex,) of the `values` on the `edges` at it, or at the other vertex of its pair."""
        own = vertices.combine(edges.ravel(), np.repeat(values, 2), "max")
        return np.maximum(own, vertices.combine(pairs.ravel(), own[pairs[:, ::-1]].ravel(), "max"))

    for least in (STRONG, _STRONGER):
        waiting = single
        inside = names[ends[:, 0]] == names[ends[:, 1]]
        strong = (strength > least) & ~inside
        edges = ends[strong]
        pairs = ends[inside & single[ends[:, 0]]]
        if not reduce(mesh.comm, strong.any(), "max"):
            continue
        for _ in range(_ROUNDS):
            offers = scores[strong] * waiting[edges].all(axis=1)
            chosen = edges[(offers > 0) & (largest(edges, offers, pairs)[edges] == offers[:, None]).all(axis=1)]
            common = largest(chosen, names[chosen[:, 0]] + 1, pairs) - 1
            names = np.where(common < 0, names, common)
            waiting = waiting & (common < 0)
    return names
