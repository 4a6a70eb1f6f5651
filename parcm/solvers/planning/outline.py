"""The few facts about a problem and its mesh that its cost hangs on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from parcm.element.lattice import faces
from parcm.element.simplex import measures
from parcm.mesh.counts import refined_counts
from parcm.mesh.mesh import Mesh
from parcm.runtime.parallel import reduce
from parcm.solvers.patches.pairs import STRONG, strengths
from parcm.space.congruence import CLOSE, shape_keys


@dataclass(frozen=True)
class Outline:
    """With its defaults, a clamped box of one material."""

    counts: Sequence[int]  # of vertices, edges, …, cells
    regular: bool = True  # whether the cells are translates of a few
    thinness: float = 1.0  # the thickness over the width of a square slab with the body's volume and surface
    paired: float = 0.0  # the share of vertices that share a patch
    curved: int = 0  # facets
    held: bool = True  # whether supports fix most of the boundary
    varying: int = 0  # terms whose coefficients vary within cells
    components: int = 1
    symmetric: bool = True
    pointwise: bool = False  # whether the Jacobian is held at the quadrature points

    @classmethod
    def of(cls, mesh: Mesh) -> "Outline":
        """Collective."""
        comm, dim = mesh.comm, mesh.dim
        shapes = reduce(comm, len(np.unique(shape_keys(mesh, CLOSE))), "max")
        strong = mesh.entity_vertices(1)[strengths(mesh) > STRONG].ravel()
        paired = (mesh.entities[0].combine(strong, np.ones(len(strong)))[mesh.entities[0].owned] > 0).sum() * (dim > 1)
        cell, facet = np.nonzero(mesh.on_boundary)
        surface = measures(mesh.corners[cell[:, None], np.array(faces(dim, dim - 1))[facet]] / mesh.extent).sum()
        volume, curved = (mesh.volumes / mesh.extent**dim).sum(), (mesh.curved | mesh.bent).sum()
        volume, surface, paired, curved = reduce(comm, [volume, surface, paired, curved])
        thin = np.geomspace(1, 1e-4, 200)
        surfaces = 2 * (1 + (dim - 1) * thin) * (volume / thin) ** (1 - 1 / dim)
        thinness = float(thin[np.abs(surfaces - surface).argmin()])
        regular = shapes <= 2 * math.factorial(dim)
        if regular and thinness == 1 and not curved:  # a dry run takes a box for this, without making it
            return cls(mesh.counts)
        return cls(mesh.counts, regular, thinness, paired / mesh.counts[0], int(curved))

    def refined(self, times: int) -> "Outline":
        """Refinement numbers the vertices in another order, which hides part of the congruence."""
        counts, dim = refined_counts(self.counts, times), len(self.counts) - 1
        return replace(self, counts=counts, regular=self.regular and not times, curved=self.curved << times * (dim - 1))

    @property
    def plain(self) -> bool:
        """Whether it is what the cycle was made for. Otherwise that sees each component's positive part alone."""
        return self.components == 1 and self.symmetric and not self.pointwise

    @property
    def shared(self) -> bool:
        """Whether most cells and patches are held once for many."""
        return self.regular and not self.varying
