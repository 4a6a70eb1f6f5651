"""Nitsche's method, for conditions on a curved boundary. Nothing here is collective.

It keeps, symmetrises and penalises the prescribed part of the boundary terms (see `traces`):

    a(u, v) − ∮ F(u)·Π jet(v) − ∮ F(v)·Π jet(u − g) + ∮ γ Π jet(u − g)·Π jet(v)
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from parcm.assembly.bilinear import Bilinear, star_points
from parcm.assembly.boundaries.traces import BoundaryBatch, boundary_batches
from parcm.assembly.coefficients import Coefficient
from parcm.assembly.terms import Term, full_term
from parcm.assembly.volume import volume_parts
from parcm.basics.arrays import CHUNK_ENTRIES, Bools, Floats, Ints, Selection, as_run, chunks, fingerprints, transposed
from parcm.element.decomposition import Element
from parcm.element.lattice import lattices_up_to, multinomials
from parcm.errors import InputError
from parcm.space.full import FullSpace
from parcm.space.supports import Support


@dataclass(frozen=True)
class NitschePart:
    """The terms of some facets, one in each cell, as (T − F)ᵀ (T u − g) − Tᵀ F u − remainder.

    The penalty is huge, so the data must meet u in the small difference T u − g, not on the right side.
    """

    space: FullSpace
    support: Support  # that it is a part of
    slots: Ints  # (local cell,) its place here, or -1
    traces: Floats  # T (facet, row, α)
    fluxes: Floats  # F
    data: Floats  # g (facet, row, 1)
    remainders: Floats  # (facet, α, 1) the load from the part of the data that no polynomial has

    @property
    def special(self) -> Bools:
        return self.slots >= 0

    def action(self, coefficients: Floats, cells: Ints, with_data: bool) -> tuple[Selection, Floats]:
        chosen = np.flatnonzero(self.slots[cells] >= 0)
        slots, values = self.slots[cells[chosen]], np.ascontiguousarray(coefficients[:, chosen].swapaxes(0, 1))
        # Each factor is used twice, and so few go at a time that the second use finds them in the cache.
        for chunk in chunks(len(slots), int(np.prod(self.traces.shape[1:])), CHUNK_ENTRIES // 16):
            run = as_run(slots[chunk])
            traces, fluxes, own = self.traces[run], self.fluxes[run], values[chunk]
            misfits = traces @ own - with_data * self.data[run]
            values[chunk] = transposed(traces) @ (misfits - fluxes @ own) - transposed(fluxes) @ misfits
        if with_data:
            values -= self.remainders[slots]
        return chosen, values.swapaxes(0, 1)

    def keys(self, bits: int) -> Ints:
        keys, held = np.zeros_like(self.slots), self.slots >= 0
        # No two facets share: a cell's vertices and the facet's own numbers name it.
        keys[held] = fingerprints(self.space.mesh.cells.vertices[held], self.traces[self.slots[held], 0])
        return keys

    def add_matrices(self, cells: Selection, vertex: int | None, result: Floats) -> None:
        slots, points = self.slots[cells], star_points(self.space.element, vertex)
        traces, fluxes = (factor[slots[slots >= 0]][:, :, points] for factor in (self.traces, self.fluxes))
        result[slots >= 0] += symmetric_matrices(traces, fluxes)


def nitsche_parts(
    space: FullSpace, terms: Sequence[Term], leading: Bilinear, supports: Sequence[Support], safety: float
) -> list[NitschePart]:
    """The terms of the curved `supports`. A penalty is measured against the `leading` energy, times a `safety`."""
    count, joined = len(space.mesh.cells), (space.mesh.cuts & space.mesh.curved).sum(axis=1)
    facets_in_cell = safety * sum((np.bincount(support.cells, minlength=count) for support in supports), joined)
    parts = []
    for support in supports:
        for facet in np.unique(support.faces):
            cells = support.cells[support.faces == facet]
            one_facet = replace(support, cells=cells, faces=np.full(len(cells), facet))
            factors = [
                _factors(batch, terms, leading, one_facet, facets_in_cell[batch.cells])
                for batch in boundary_batches(space, one_facet)
            ]
            slots = np.full(count, -1)
            slots[cells] = np.arange(len(cells))
            parts.append(NitschePart(space, support, slots, *map(np.concatenate, zip(*factors, strict=True))))
    return parts


def _factors(
    batch: BoundaryBatch, terms: Sequence[Term], leading: Bilinear, support: Support, facets_in_cell: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """The arrays of a NitschePart, compressed to at most as many rows as there are polynomials."""
    element = batch.space.element
    orders, roots = jet_weights(element)
    measure = np.sqrt(batch.weights)[:, :, None, None]
    projector, data = batch.prescribed(support)
    flux = batch.fluxes(terms, batch.polynomials(2 * element.smoothness + 1), (element.size,))
    flux = transposed(projector) @ flux * (measure / roots)
    bounds = flux_bounds(batch.space, leading, batch.cells, flux, orders)
    penalties = penalty_roots(facets_in_cell[:, None] * bounds, orders)
    weights = measure * roots * penalties
    trace, flux, data = (
        rows.reshape(len(batch.cells), -1, rows.shape[-1])
        for rows in (
            projector @ batch.jets * weights,
            flux / np.maximum(penalties, 1e-300),
            data[..., None] * weights,
        )
    )
    orthogonal, triangle = np.linalg.qr(trace)
    kept = transposed(orthogonal) @ data
    return triangle, transposed(orthogonal) @ flux, kept, transposed(flux) @ (orthogonal @ kept - data)


class UnitPenalty:
    """That which keeps ∫ ∇^order u : ∇^order v positive by itself, on curved supports."""

    def __init__(self, space: FullSpace, order: int) -> None:
        mesh = space.mesh
        self._terms = [full_term(order, Coefficient.by_cell(np.ones(len(mesh.cells)), mesh.dim), mesh.dim)]
        self._energy = Bilinear(space.element, volume_parts(space, self._terms))

    def on(self, batch: BoundaryBatch, projector: Floats) -> Floats:
        """γ (cell, 1, δ), for the squares of Π jet."""
        space, element = batch.space, batch.space.element
        orders, roots = jet_weights(element)
        flux = batch.fluxes(self._terms, batch.polynomials(2 * element.smoothness + 1), (element.size,))
        flux = transposed(projector) @ flux * (np.sqrt(batch.weights)[:, :, None, None] / roots)
        bounds = flux_bounds(space, self._energy, batch.cells, flux, orders)
        facets_in_cell = space.mesh.curved[batch.cells].sum(axis=1, keepdims=True)
        return (roots * penalty_roots(facets_in_cell * bounds, orders))[..., 0] ** 2


def jet_weights(element: Element) -> tuple[Ints, Floats]:
    """The order (δ,) of each derivative in a jet, and weights (δ, 1) that give sums of squares of full tensors."""
    counts = [multinomials(j, element.dim) for j in range(element.smoothness + 1)]
    return lattices_up_to(element.smoothness, element.dim).sum(axis=1), np.sqrt(np.concatenate(counts))[:, None]


def penalty_roots(bounds: Floats, orders: Ints) -> Floats:
    """√γ (cell, 1, δ, 1) from `flux_bounds`: twice what Young's inequality needs to keep the form positive."""
    return np.sqrt(2 * bounds.shape[1] * bounds)[:, None, orders, None]


def symmetric_matrices(traces: Floats, fluxes: Floats) -> Floats:
    """Tᵀ T − Tᵀ F − Fᵀ T (facet, column, column), from T and F (facet, row, column)."""
    half = transposed(traces) @ (traces / 2 - fluxes)
    return half + transposed(half)


def flux_bounds(space: FullSpace, energy: Bilinear, cells: Ints, flux: Floats, orders: Ints) -> Floats:
    """The least C (cell, order) with ∮ |F_j(v)|² ≤ C · energy(v, v) in each cell."""
    eigenvalues, vectors = np.linalg.eigh(energy.matrices(cells))
    negative = eigenvalues[:, 0] < -1e-11 * eigenvalues[:, -1]
    if negative.any():
        raise InputError(
            f"the boundary bends too far into the cell at {space.mesh.place(space.mesh.corners[cells[negative][0]])}. "
            "Mesh the curve more finely there."
        )
    # The energy's kernel has no flux from the leading term, and a floor keeps rounding from giving it any.
    kept = eigenvalues > 1e-13 * eigenvalues[:, -1:]
    whitened = vectors * (kept / np.sqrt(np.where(kept, eigenvalues, 1)))[:, None]
    bounds = []
    for order in range(orders[-1] + 1):
        rows = flux[:, :, orders == order].reshape(len(cells), -1, flux.shape[-1])
        rows = rows[:, :, space.element.dof_points] @ whitened
        gram = rows @ transposed(rows) if rows.shape[1] < rows.shape[2] else transposed(rows) @ rows
        bounds.append(np.linalg.eigvalsh(gram)[:, -1])
    return np.column_stack(bounds)
