"""The fins between the slivers of a curved boundary, in three dimensions or more.

Neighbouring slivers meet along a thin fin that stands on their common edge. Their polynomials agree to high
order on that edge but not on the fin, so integration by parts leaves the small term ∫_fin F(u)·[jet v].
Without it the error stalls far above the element's order. It is not symmetric.
"""

from collections.abc import Iterator

import numpy as np

from parcm.assembly.integration import Batch, facet_rule, height_rule
from parcm.basics.arrays import Floats, Ints, chunks
from parcm.element.lattice import extend, faces
from parcm.element.simplex import measures
from parcm.mesh.facets import FacetPoints
from parcm.mesh.mesh import Mesh
from parcm.runtime.parallel import reduce
from parcm.space.full import FullSpace


def has_fins(mesh: Mesh) -> bool:
    """Collective."""
    return mesh.dim > 2 and reduce(mesh.comm, mesh.curved.sum()) > 0


class Fins:
    """This rank's sides of the fins. Construction and calls are collective."""

    def __init__(self, space: FullSpace) -> None:
        found, self._entities = list(_fins(space)), space.mesh.entities[-3]
        self._ridges = np.concatenate([np.zeros(0, dtype=int), *(ridge for _, _, ridge in found)])
        self.count, self.points = len(self._ridges), len(_rule(space)[1]) * len(_heights(space)[1])
        slots = np.split(np.arange(self.count), np.cumsum([len(ridge) for _, _, ridge in found]))
        # Each has its outward area vectors (coordinate, cell, point), and its places among all sides.
        self.batches = [(batch, areas, own) for (batch, areas, _), own in zip(found, slots, strict=False)]
        # A fin with one sliver lies in a flat interface, whose two sides agree on it.
        self._paired = self._entities.combine(self._ridges, np.ones(self.count))[self._ridges] > 1

    def means(self, fluxes: Floats) -> Floats:
        """`fluxes` (side, any, point), averaged over both sides."""
        # The two sides have opposite normals, so half their sum is how far each is from the mean.
        return (fluxes - self._entities.combine(self._ridges, fluxes)[self._ridges] / 2) * self._paired[:, None, None]


def _rule(space: FullSpace) -> tuple[Floats, Floats]:
    return facet_rule(space.mesh, space.element.degree + 1, space.mesh.dim - 2)


def _heights(space: FullSpace) -> tuple[Floats, Floats]:
    return height_rule(space.element.degree)


def _fins(space: FullSpace) -> Iterator[tuple[Batch, Floats, Ints]]:
    """Batches on fins, with outward area vectors (coordinate, cell, point) and the ridge under each."""
    mesh, dim = space.mesh, space.mesh.dim
    (on_ridge, ridge_weights), (heights, height_weights) = _rule(space), _heights(space)
    weights = np.outer(height_weights, ridge_weights).ravel()
    for facet, face in enumerate(faces(dim, dim - 1)):
        curved = np.flatnonzero(mesh.curved[:, facet])
        for chunk in chunks(len(curved), len(weights) * space.element.size):
            cells = curved[chunk]
            for side in faces(dim - 1, dim - 2):
                ridge = tuple(face[i] for i in side)
                base = FacetPoints(mesh, cells, facet, extend(on_ridge, side, dim - 1))
                (across,) = set(face) - set(ridge)
                conormal = -(base.frames @ mesh.gradients[cells, across, :, None])[:, :, 0] * (np.arange(dim) > 0)
                conormal /= np.linalg.norm(conormal, axis=1, keepdims=True)
                # Nanson's formula, by Cramer's rule, since a flat sliver's Jacobian has no inverse.
                jacobians = base.sliver_jacobians(heights)
                replaced = [np.where(np.arange(dim) == i, conormal[:, None, :, None], jacobians) for i in range(dim)]
                areas = np.einsum("vcp,cvx->xcp", np.linalg.det(np.array(replaced)), base.frames)
                points, barycentric = base.locate(heights)
                batch = Batch(
                    mesh, cells, points, np.outer(measures(mesh.corners[cells][:, ridge]), weights), barycentric
                )
                yield batch, areas, mesh.entities[-3].of_cells[cells, faces(dim, dim - 2).index(ridge)]
