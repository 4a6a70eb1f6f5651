"""The integrals of a form over the cells, as Dᵀ (metric ⊗ mass) D. Nothing here is collective."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import sparse

from parcm.assembly.bilinear import star_points
from parcm.assembly.boundaries.hollows import stiffening
from parcm.assembly.differences import differences, edge_derivatives
from parcm.assembly.integration import Batch, sliver_batches
from parcm.assembly.subdivision.domain import watchful_batches
from parcm.assembly.terms import Term
from parcm.basics.arrays import Bools, Floats, Ints, Selection, as_run, fingerprints, rounded, transposed
from parcm.element.bernstein import bernstein, bernstein_mass
from parcm.element.decomposition import Element
from parcm.mesh.mesh import Mesh
from parcm.space.full import FullSpace

_TABLE_ENTRIES = 1 << 23  # the most for which reference matrices are tabulated


@lru_cache(maxsize=32)
def _star_differences(element: Element, order: int, vertex: int | None) -> sparse.spmatrix:
    return differences(element.dim, element.degree, order)[:, star_points(element, vertex)]


@lru_cache(maxsize=32)
def _blocks(element: Element, order: int, vertex: int | None) -> list[sparse.csr_matrix]:
    """D_aᵀ for each derivative a."""
    derive = _star_differences(element, order, vertex)
    rows = math.comb(element.degree - order + element.dim, element.dim)
    return [derive[start : start + rows].T.tocsr() for start in range(0, derive.shape[0], rows)]


def _weigh(mass: Floats, blocks: list[sparse.csr_matrix]) -> Floats:
    """M D_a (a, β, α)"""
    return np.array([(block @ mass).T for block in blocks])


@lru_cache(maxsize=8)
def _weighted_differences(element: Element, order: int, vertex: int | None) -> Floats:
    return _weigh(bernstein_mass(element.degree - order, element.dim), _blocks(element, order, vertex))


@lru_cache(maxsize=16)
def _reference_matrices(element: Element, order: int, vertex: int | None) -> Floats:
    """D_aᵀ M D_b and its transpose (pair, α·α), for the pairs a ≤ b of derivatives."""
    blocks = _blocks(element, order, vertex)
    weighted = _weigh(bernstein_mass(element.degree - order, element.dim), blocks)
    pairs = list(zip(*np.triu_indices(len(blocks)), strict=True))
    table = np.empty((len(pairs), blocks[0].shape[0] ** 2))
    for row, (a, b) in enumerate(pairs):
        product = blocks[a] @ weighted[b]
        table[row] = (product if a == b else product + product.T).ravel()
    return table


def volume_parts(space: FullSpace, terms: Sequence[Term]) -> list["VolumePart"]:
    """One part for all terms of an order whose coefficients are constant in each cell, and one for each other."""
    mesh, parts = space.mesh, []
    curved = mesh.curved.any(axis=1)
    orders = sorted({term.order for term in terms}, reverse=True)
    for order in orders:
        degree = space.element.degree - order
        constant = [term for term in terms if term.order == order and term.coefficient.constant]
        varying = [term for term in terms if term.order == order and not term.coefficient.constant]
        true, weighted, hollow = _masses(mesh, degree, varying)
        extra = np.zeros_like(true)
        if order == orders[0] and mesh.dim > 2:
            for slot in np.flatnonzero(hollow):
                extra[slot] = stiffening(true[slot], degree, mesh.dim)
        if constant:
            pairings = sum(t.coefficient.at_centres(mesh)[:, None, None] * t.pairing for t in constant)
            parts.append(VolumePart(space, order, pairings, curved, true + extra))
        for term, masses in zip(varying, weighted, strict=True):
            masses[curved] += term.coefficient.at_centres(mesh)[curved, None, None] * extra
            parts.append(VolumePart(space, order, term.pairing, np.ones_like(curved), masses))
    return parts


def _masses(mesh: Mesh, degree: int, varying: Sequence[Term]) -> tuple[Floats, list[Floats], Bools]:
    """Mass matrices over the true cells, each divided by its straight cell's measure.

    They are the plain ones (curved cell, β, β), and those (cell, β, β) weighted by each term's coefficient. Last
    come the curved cells that a sliver may leave with a negative energy.
    """
    curved = mesh.curved.any(axis=1)
    slots, reference = np.cumsum(curved) - 1, bernstein_mass(degree, mesh.dim)
    true, hollow = np.tile(reference, (curved.sum(), 1, 1)), mesh.curved[curved].sum(axis=1) > 1
    for batch in sliver_batches(mesh, degree + 3, 8):
        table, weights = _table_and_shares(batch, degree)
        true[slots[batch.cells]] += transposed(table) @ (weights[:, :, None] * table)
        hollow[slots[batch.cells]] |= weights.min(axis=1) < -1e-9 * np.abs(weights).max(axis=1)
    return true, _weighted_masses(mesh, degree, varying), hollow


def _weighted_masses(mesh: Mesh, degree: int, varying: Sequence[Term]) -> list[Floats]:
    """For terms of one order."""
    if not varying:
        return []
    weighted = [np.zeros((len(mesh.cells), *bernstein_mass(degree, mesh.dim).shape)) for _ in varying]
    distinct = dict.fromkeys(own for term in varying for own in term.coefficient.watched)
    watched = [replace(own, stiffness=varying[0].order > 0) for own in distinct]
    for batch in watchful_batches(mesh, watched, degree + 3, 8):
        table, weights = _table_and_shares(batch, degree)
        for term, masses in zip(varying, weighted, strict=True):
            values = weights * term.coefficient.values(batch.cells, batch.points)
            masses[batch.cells] += transposed(table) @ (values[:, :, None] * table)
    return weighted


def _table_and_shares(batch: Batch, degree: int) -> tuple[Floats, Floats]:
    """The polynomials at its points, and its weights over each straight cell's measure."""
    return bernstein(batch.barycentric, degree), batch.weights / batch.mesh.volumes[batch.cells, None]


class VolumePart:
    """Terms of one order. On straight cells with constant coefficients they need no quadrature."""

    def __init__(self, space: FullSpace, order: int, pairings: Floats, special: Bools, masses: Floats) -> None:
        """`pairings` is (cell, γ, γ') or (γ, γ'). The `special` cells have `masses` (cell, β, β) of their own."""
        mesh, element = space.mesh, space.element
        self._element, self.order = element, order
        self._forward = differences(element.dim, element.degree, order)
        self._backward = self._forward.T.tocsr()
        self._mass, self._masses = bernstein_mass(element.degree - order, mesh.dim), masses
        self.special = special
        self._slots = np.where(special, np.cumsum(special) - 1, -1)
        to_partials = edge_derivatives(mesh, element.degree, slice(None), order)
        self.metrics = transposed(to_partials) @ pairings @ to_partials * mesh.volumes[:, None, None]
        self._pairings = np.broadcast_to(pairings, self.metrics.shape)

    def action(self, coefficients: Floats, cells: Ints, with_data: bool) -> tuple[Selection, Floats]:
        size, count, columns = coefficients.shape
        metrics, slots = self.metrics[cells], self._slots[cells]
        derivatives, points, special = metrics.shape[1], len(self._mass), np.flatnonzero(slots >= 0)
        derived = (self._forward @ coefficients.reshape(size, count * columns)).reshape(derivatives, points, -1)
        if not len(special) and (metrics == metrics[:1]).all():
            stresses = metrics[0] @ (self._mass @ derived).reshape(derivatives, -1)
        else:
            # Cells go first for their own small products, and BLAS moves them there for free.
            derived = transposed(derived)
            weighted = derived @ self._mass if len(special) < count else np.empty(derived.shape)
            weighted = weighted.reshape(derivatives, count, -1).swapaxes(0, 1)
            if len(special):
                own = derived.reshape(derivatives, count, columns, points).swapaxes(0, 1)[special]
                own = own.reshape(len(special), -1, points) @ self._masses[as_run(slots[special])]
                weighted[special] = own.reshape(len(special), derivatives, -1)
            stresses = (metrics @ weighted).reshape(count, derivatives, columns, points).transpose(1, 3, 0, 2)
        loads = self._backward @ stresses.reshape(derivatives * points, count * columns)
        return slice(None), loads.reshape(coefficients.shape)

    def keys(self, bits: int) -> Ints:
        pairings = self._pairings
        keys = fingerprints(rounded(pairings, np.abs(pairings).max(axis=(1, 2), initial=0), bits))
        keys[self.special] = fingerprints(keys[self.special], self._masses)
        return keys

    def add_matrices(self, cells: Selection, vertex: int | None, result: Floats) -> None:
        metrics, slots = self.metrics[cells], self._slots[cells]
        first, second = np.triu_indices(metrics.shape[1])
        tabulated = (slots < 0) & (len(first) * result.shape[1] ** 2 <= _TABLE_ENTRIES)
        if tabulated.any():
            table = _reference_matrices(self._element, self.order, vertex)
            result += ((metrics[:, first, second] * tabulated[:, None]) @ table).reshape(result.shape)
        if tabulated.all():
            return
        derive = _star_differences(self._element, self.order, vertex)
        for cell in np.flatnonzero(~tabulated):
            if slots[cell] < 0:
                weighted = _weighted_differences(self._element, self.order, vertex)
            else:
                weighted = _weigh(self._masses[slots[cell]], _blocks(self._element, self.order, vertex))
            result[cell] += derive.T @ (metrics[cell] @ weighted.reshape(len(weighted), -1)).reshape(derive.shape)
