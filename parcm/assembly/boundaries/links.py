"""Nitsche's method between the two sides of curved joins.

Gluing on the straight facets would make the curvature continuous again at every kink. So each side is extended
to the true curve, and with [·] for the jump and {·} for a weighted mean, the form gains

    − ∮ {F(u)}·Π [jet v] − ∮ {F(v)}·Π [jet u] + ∮ γ Π [jet u]·Π [jet v]

The flux is the softer side's, so the penalty need not grow with the step in stiffness.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from parcm.assembly.bilinear import Bilinear
from parcm.assembly.boundaries.nitsche import flux_bounds, jet_weights, penalty_roots
from parcm.assembly.boundaries.traces import BoundaryBatch
from parcm.assembly.integration import facet_rule
from parcm.assembly.terms import Term
from parcm.basics.arrays import Bools, Floats, Ints, chunks, transposed, unique_rows
from parcm.element.lattice import lattices_up_to
from parcm.mesh.facets import FacetPoints
from parcm.mesh.joins import Joins
from parcm.runtime.parallel import agreed
from parcm.space.full import FullSpace

_SOFTER = 0.5  # of the other side's stiffness. Nearer ones share the flux, so that weights seldom change along a curve


@dataclass(frozen=True)
class Links:
    """Each half's share of the terms is (T − F)ᵀ [T u] − Tᵀ [F u], with [·] its own value less the other half's."""

    joins: Joins
    traces: Floats  # T (half, row, α)
    fluxes: Floats  # F
    linked: Bools  # (half, order)
    shares: Floats  # (half,) of its flux in the mean

    def action(self, coefficients: Floats) -> Floats:
        """The loads (half, α, 1) from the `coefficients` (half, α, 1) in the halves' cells. Collective."""
        own = np.stack([self.traces @ coefficients, self.fluxes @ coefficients], axis=1)
        jump, flux = (own - self.joins.across(own)).swapaxes(0, 1)
        return transposed(self.traces) @ (jump - flux) - transposed(self.fluxes) @ jump


def link_rule(space: FullSpace) -> tuple[Floats, Floats]:
    return facet_rule(space.mesh, space.element.degree + 2, space.mesh.dim - 1)


def half_batches(space: FullSpace, joins: Joins, linked: Bools) -> Iterator[tuple[Ints, BoundaryBatch, Floats]]:
    """Some halves, their quadrature, and the Π of the orders `linked` (half, order). Not collective."""
    mesh, element, (on_facet, weights) = space.mesh, space.element, link_rule(space)
    # Both halves must list the same points, so the rule is laid out along their common order of vertices.
    kinds, kind = unique_rows(np.column_stack([joins.facets, np.argsort(joins.vertices, axis=1), linked]))
    for index, (facet, *rest) in enumerate(kinds.tolist()):
        alike, points = np.flatnonzero(kind == index), on_facet[:, rest[: mesh.dim]]
        for chunk in chunks(
            len(alike), element.size * len(weights) * len(lattices_up_to(element.smoothness, mesh.dim))
        ):
            batch = BoundaryBatch(space, FacetPoints(mesh, joins.cells[alike[chunk]], facet, points), weights)
            yield alike[chunk], batch, batch.projector(tuple(np.flatnonzero(rest[mesh.dim :])))


def link(
    space: FullSpace,
    terms: Sequence[Term],
    leading: Bilinear,
    joins: Joins,
    linked: Bools,
    stiffness: Floats,
    safety: float,
) -> Links:
    """The terms that make the normal derivatives `linked` (half, order) continuous. Collective.

    Each cell has a `stiffness` (cell,), and its penalty is measured against the `leading` energy, times a `safety`.
    """
    mesh, element = space.mesh, space.element
    own, other = stiffness[joins.cells], joins.across(stiffness[joins.cells])
    shares = np.where(own < _SOFTER * other, 1.0, np.where(other < _SOFTER * own, 0.0, 0.5))
    weights, (orders, roots) = link_rule(space)[1], jet_weights(element)
    shape = (len(joins.cells), len(weights), len(orders), element.size)
    traces, fluxes, bounds = np.empty(shape), np.empty(shape), np.empty((len(joins.cells), element.smoothness + 1))
    with agreed(mesh.comm):
        for halves, batch, projector in half_batches(space, joins, linked):
            measure = np.sqrt(batch.weights)[:, :, None, None]
            flux = batch.fluxes(terms, batch.polynomials(2 * element.smoothness + 1), (element.size,))
            fluxes[halves] = transposed(projector) @ flux * (measure / roots) * shares[halves, None, None, None]
            traces[halves] = projector @ batch.jets * (measure * roots)
            bounds[halves] = flux_bounds(space, leading, batch.cells, fluxes[halves], orders)
    bounds *= safety * mesh.curved.sum(axis=1)[joins.cells, None]
    penalties = penalty_roots(bounds + joins.across(bounds), orders)
    traces *= penalties
    fluxes /= np.maximum(penalties, 1e-300)
    rows = (len(joins.cells), len(weights) * len(orders), element.size)
    return Links(joins, traces.reshape(rows), fluxes.reshape(rows), linked, shares)
