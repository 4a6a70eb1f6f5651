"""A bilinear form on the Bernstein polynomials of each cell, applied in factors or as cell matrices.

Rounding the entries of a stiffness matrix destroys its kernel, and the error grows like h^(−2(m+1)). In
factors (derivatives, mass matrix, derivatives transposed) it grows only like the square root of that. So
residuals use `apply`, and `matrices` serve only to precondition.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from parcm.arrays import Floats, Ints, Selection, transposed
from parcm.element.bernstein import bernstein, bernstein_mass
from parcm.element.decomposition import Element
from parcm.element.lattice import lattice_sums
from parcm.element.tensors import symmetric_power
from parcm.forms.hollows import stiffenings
from parcm.forms.integration import sliver_batches, straight_batches
from parcm.forms.terms import Term
from parcm.space.space import Space

_TABLE_ENTRIES = 1 << 23  # the most for which reference matrices are tabulated


class Part(Protocol):
    """A summand of a form. Neither method is collective."""

    def add_action(self, coefficients: Floats, cells: Selection, result: Floats, with_data: bool) -> None:
        """Add K·coefficients to `result`, both (cell, α, column); `with_data`, less the part's own load."""

    def add_matrices(self, cells: Selection, vertex: int | None, result: Floats) -> None:
        """Add K to `result` (cell, α, α), on the polynomials of element.star(vertex) in that order."""


@dataclass(frozen=True)
class Form:
    element: Element
    parts: Sequence[Part]

    def apply(self, coefficients: Floats, cells: Selection, with_data: bool = False) -> Floats:
        """K·coefficients (cell, α, column) in some local cells; `with_data`, less the weak boundary data's load."""
        result = np.zeros_like(coefficients)
        for part in self.parts:
            part.add_action(coefficients, cells, result, with_data)
        return result

    def matrices(self, cells: Ints, vertex: int | None = None) -> Floats:
        """K (cell, α, α) on the polynomials of element.star(vertex), in that order."""
        size = len(star_points(self.element, vertex))
        result = np.zeros((len(cells), size, size))
        for part in self.parts:
            part.add_matrices(cells, vertex, result)
        return result


@cache
def star_points(element: Element, vertex: int | None) -> Ints:
    return element.dof_points[element.star(vertex)]


@cache
def differences(element: Element, order: int) -> Any:
    """Sparse (γ·β, α): derivatives along the edges from vertex 0, less the factor k!/(k−order)!.

    Its entries are whole numbers, so it annihilates polynomials of lower degree exactly.
    """
    edges = np.column_stack([-np.ones(element.dim), np.eye(element.dim)])
    weights = symmetric_power(edges, order)
    neighbours = lattice_sums(element.degree - order, order, element.dim + 1)
    derivative, step = np.nonzero(weights)
    rows = derivative * len(neighbours) + np.arange(len(neighbours))[:, None]
    entries = np.broadcast_to(weights[derivative, step], rows.shape)
    shape = (len(weights) * len(neighbours), element.size)
    return sparse.csr_matrix((entries.ravel(), (rows.ravel(), neighbours[:, step].ravel())), shape=shape)


def edge_derivatives(space: Space, cells: Selection, order: int) -> Floats:
    """The map (cell, γ, γ') from `differences` to the partial derivatives ∂^γ."""
    directions = transposed(space.mesh.gradients[cells, 1:])
    return math.perm(space.element.degree, order) * symmetric_power(directions, order)


@lru_cache(maxsize=32)
def _star_differences(element: Element, order: int, vertex: int | None) -> Any:
    return differences(element, order)[:, star_points(element, vertex)]


def _blocks(derive: Any, rows: int) -> list[Any]:
    """D_aᵀ for each derivative a."""
    return [derive[start : start + rows].T.tocsr() for start in range(0, derive.shape[0], rows)]


def _weigh(mass: Floats, derive: Any) -> Floats:
    """M D_a (a, β, α)"""
    return np.array([(block @ mass).T for block in _blocks(derive, len(mass))])


@lru_cache(maxsize=8)
def _weighted_differences(element: Element, order: int, vertex: int | None) -> Floats:
    return _weigh(bernstein_mass(element.degree - order, element.dim), _star_differences(element, order, vertex))


@lru_cache(maxsize=16)
def _reference_matrices(element: Element, order: int, vertex: int | None) -> Floats:
    """D_aᵀ M D_b and its transpose (pair, α·α), for the pairs a ≤ b of derivatives."""
    mass, whole = bernstein_mass(element.degree - order, element.dim), _star_differences(element, order, vertex)
    blocks, weighted = _blocks(whole, len(mass)), _weigh(mass, whole)
    pairs = list(zip(*np.triu_indices(len(blocks)), strict=True))
    table = np.empty((len(pairs), whole.shape[1] ** 2))
    for row, (a, b) in enumerate(pairs):
        product = blocks[a] @ weighted[b]
        table[row] = (product if a == b else product + product.T).ravel()
    return table


class VolumePart:
    """One term, as Dᵀ (metric ⊗ mass) D. On straight cells with a constant coefficient it needs no quadrature."""

    def __init__(self, space: Space, term: Term) -> None:
        mesh, element = space.mesh, space.element
        self._element, self._order = element, term.order
        self._forward = differences(element, term.order)
        self._backward = self._forward.T.tocsr()
        degree = element.degree - term.order
        self._mass = bernstein_mass(degree, mesh.dim)

        # Curved cells and varying coefficients need a weighted mass matrix of their own.
        special = mesh.curved.any(axis=1) | (not term.coefficient.constant)
        self._slots = np.where(special, np.cumsum(special) - 1, -1)
        factors = mesh.volumes * term.coefficient.at_centres(mesh)
        self._masses = (factors * term.coefficient.constant)[special, None, None] * self._mass
        varying = [] if term.coefficient.constant else [straight_batches(mesh, degree + 3, 8)]
        for rule in [*varying, sliver_batches(mesh, degree + 3, 8)]:
            for batch in rule:
                table = bernstein(batch.barycentric, degree)
                weights = batch.weights * term.coefficient.values(batch.cells, batch.points)
                self._masses[self._slots[batch.cells]] += transposed(table) @ (weights[:, :, None] * table)
        if term.order > element.smoothness and mesh.dim > 2:
            for cell, extra in stiffenings(mesh, degree):
                self._masses[self._slots[cell]] += factors[cell] * extra
        to_partials = edge_derivatives(space, slice(None), term.order)
        self._metrics = transposed(to_partials) @ term.pairing(mesh.dim) @ to_partials
        self._metrics *= np.where(special, 1.0, factors)[:, None, None]

    def add_action(self, coefficients: Floats, cells: Selection, result: Floats, with_data: bool) -> None:
        count, size, columns = coefficients.shape
        metrics, slots = self._metrics[cells], self._slots[cells]
        derivatives, points = metrics.shape[1], len(self._mass)
        # Cells go last for the sparse products, and BLAS undoes that for free in the dense one.
        derived = self._forward @ coefficients.swapaxes(0, 1).reshape(size, count * columns)
        derived = transposed(derived.reshape(derivatives, points, count * columns))
        weighted = (derived @ self._mass).reshape(derivatives, count, columns, points)
        if (special := np.flatnonzero(slots >= 0)).size:
            weighted[:, special] = derived.reshape(weighted.shape)[:, special] @ self._masses[slots[special]]
        stresses = metrics[:, None] @ weighted.transpose(1, 2, 0, 3)
        loads = self._backward @ stresses.reshape(count * columns, derivatives * points).T
        result += loads.reshape(size, count, columns).swapaxes(0, 1)

    def add_matrices(self, cells: Selection, vertex: int | None, result: Floats) -> None:
        metrics, slots = self._metrics[cells], self._slots[cells]
        first, second = np.triu_indices(metrics.shape[1])
        tabulated = (slots < 0) & (len(first) * result.shape[1] ** 2 <= _TABLE_ENTRIES)
        if tabulated.any():
            table = _reference_matrices(self._element, self._order, vertex)
            result += ((metrics[:, first, second] * tabulated[:, None]) @ table).reshape(result.shape)
        if tabulated.all():
            return
        derive = _star_differences(self._element, self._order, vertex)
        for cell in np.flatnonzero(~tabulated):
            if slots[cell] < 0:
                weighted = _weighted_differences(self._element, self._order, vertex)
            else:
                weighted = _weigh(self._masses[slots[cell]], derive)
            result[cell] += derive.T @ (metrics[cell] @ weighted.reshape(len(weighted), -1)).reshape(derive.shape)
