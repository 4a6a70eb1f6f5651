"""The seams between the slivers of a curved boundary, in three dimensions or more.

Neighbouring slivers meet along a thin fin that stands on their common edge. Their polynomials agree to high
order on that edge but not on the fin, so integration by parts leaves the small term ∫_fin F(u)·[jet v].
Without it the error stalls far above the element's order. It is not symmetric, so an outer iteration applies it.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from parcm.basics.arrays import Floats, Ints, chunks, transposed
from parcm.element.bernstein import bernstein
from parcm.element.lattice import extend, faces, lattices_up_to
from parcm.element.simplex import measures
from parcm.forms.integration import Batch, facet_rule, height_rule
from parcm.forms.terms import Term, fluxes
from parcm.forms.volume import differences, edge_derivatives
from parcm.mesh.facets import FacetPoints
from parcm.runtime.parallel import agreed, reduce
from parcm.space.full import FullSpace


def has_seams(space: FullSpace) -> bool:
    """Collective."""
    return space.mesh.dim > 2 and reduce(space.mesh.comm, space.mesh.curved.sum()) > 0


class Seams:
    """The term N. Construction and calls are collective."""

    def __init__(self, space: FullSpace, terms: Sequence[Term]) -> None:
        self._space, self._terms, self._fins = space, terms, list(_fins(space))
        self._ridges = np.concatenate([np.zeros(0, dtype=int), *(ridge for _, _, ridge in self._fins)])
        # A fin with one sliver lies in a flat interface, whose two sides agree on it.
        self._paired = space.mesh.entities[-3].combine(self._ridges, np.ones(len(self._ridges))) > 1

    def loads(self, coefficients: Floats) -> Floats:
        """∫_fins F(u)·jet(B^α) (cell, α), with F averaged over both sides, for u's `coefficients` (cell, α)."""
        space, mesh, element = self._space, self._space.mesh, self._space.element
        orders = lattices_up_to(element.smoothness, mesh.dim).sum(axis=1)
        own = [np.zeros((0, len(orders), len(_rule(space)[1]) * len(_heights(space)[1])))]
        lowest = min(term.order for term in self._terms if term.order)
        with agreed(mesh.comm):
            for batch, areas, _ in self._fins:
                u = batch.series(coefficients[batch.cells], element.degree, 2 * element.smoothness + 1, lowest)
                flux = fluxes(self._terms, u, batch.cells, batch.points, list(areas), areas.shape[1:])
                own.append(flux.swapaxes(0, 1))
        # The two sides have opposite normals, so half their sum is how far each is from the mean.
        excess = mesh.entities[-3].combine(self._ridges, np.concatenate(own)) / 2
        loads = np.zeros_like(coefficients)
        for (batch, _, ridge), flux in zip(self._fins, own[1:], strict=True):
            values = (flux - excess[ridge]) * (batch.weights * self._paired[ridge, None])[:, None]
            for order in range(element.smoothness + 1):
                moments = values[:, orders == order] @ bernstein(batch.barycentric, element.degree - order)
                along_edges = transposed(edge_derivatives(space, batch.cells, order)) @ moments
                loads[batch.cells] += along_edges.reshape(len(moments), -1) @ differences(element, order)
        return loads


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
