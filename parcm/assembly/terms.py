"""The terms of an energy, and what integration by parts makes of them. Nothing here is collective."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parcm.assembly.coefficients import Coefficient
from parcm.basics.arrays import Floats, Ints
from parcm.element.lattice import lattice, multinomials
from parcm.expressions.taylor import Index, Taylor
from parcm.mesh.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Term:
    """∫ c Σ ∂^γ v · W[γ, γ'] · ∂^γ' u, over the partial derivatives of one order."""

    order: int
    coefficient: Coefficient
    pairing: Floats  # W (γ, γ'), which is symmetric


def full_term(order: int, coefficient: Coefficient, dim: int) -> Term:
    """∫ c ∇^order u : ∇^order v"""
    return Term(order, coefficient, np.diag(multinomials(order, dim)).astype(float))


def laplacian_term(coefficient: Coefficient, dim: int) -> Term:
    """∫ c Δu Δv"""
    pure = lattice(2, dim).max(axis=1) == 2
    return Term(2, coefficient, np.outer(pure, pure).astype(float))


def entry_term(order: int, coefficient: Coefficient, dim: int, row: int, column: int) -> Term:
    """The term that joins two partial derivatives, both ways."""
    size = len(lattice(order, dim))
    pairing = np.zeros((size, size))
    pairing[row, column] = pairing[column, row] = 1
    return Term(order, coefficient, pairing)


def pairings_at(terms: Sequence[Term], cells: Ints, points: Floats) -> Floats:
    """Σ c W (cell, point, γ, γ') of terms of one order, at `points` (coordinate, cell, point)."""
    return sum(term.coefficient.values(cells, points)[..., None, None] * term.pairing for term in terms)


def leading_order(terms: Sequence[Term]) -> int:
    return max(term.order for term in terms)


def stiffness_of(mesh: Mesh, terms: Sequence[Term]) -> Floats:
    """(cell,): the size of the leading terms at the centres. That of a `full_term` is its coefficient."""
    order = leading_order(terms)
    traces = sum(term.coefficient.at_centres(mesh) * term.pairing.trace() for term in terms if term.order == order)
    return np.abs(traces) / mesh.dim**order


def stresses(
    terms: Sequence[Term], u: Taylor, cells: Ints, points: Floats, lowest: int
) -> dict[int, dict[Index, Taylor]]:
    """For each order j down to `lowest`, the S_j^γ that multiply ∂^γ v once all higher terms are integrated by parts.

    `u` is a series at `points` (coordinate, cell, point), of order 2·p − lowest for terms up to the order p.
    S_0 is the left side of the differential equation, and S_{j+1}·n is the flux that meets ∇^j v on the boundary.
    """
    dim, highest = len(points), leading_order(terms)
    steps = np.eye(dim, dtype=int).tolist()
    result: dict[int, dict[Index, Taylor]] = {}
    for order in range(highest, lowest - 1, -1):
        indices = [tuple(index) for index in lattice(order, dim).tolist()]
        zero = u.truncated(order - lowest).lift(0.0)
        current: dict[Index, Taylor] = dict.fromkeys(indices, zero)
        if order < highest:
            for index in indices:
                slopes = [stress.derivative(steps[axis]) * -share for axis, share, stress in _above(result, index)]
                current[index] = zero.lift(sum(slopes))
        for term in (term for term in terms if term.order == order):
            factor = term.coefficient.series(cells, points, order - lowest)
            for row, column in zip(*np.nonzero(term.pairing), strict=True):
                weighted = factor * float(term.pairing[row, column])
                current[indices[row]] = zero.lift(weighted * u.derivative(indices[column]) + current[indices[row]])
        result[order] = current
    return result


def _above(found: dict[int, dict[Index, Taylor]], index: Index) -> list[tuple[int, float, Taylor]]:
    """For each axis i: the share of S^(δ + e_i) that goes with ∂_i ∂^δ v, and that stress."""
    order = sum(index) + 1
    return [
        (axis, (entry + 1) / order, found[order][(*index[:axis], entry + 1, *index[axis + 1 :])])
        for axis, entry in enumerate(index)
    ]


def fluxes(
    terms: Sequence[Term], u: Taylor, cells: Ints, points: Floats, normal: Sequence[Floats], shape: tuple[int, ...]
) -> Floats:
    """F^δ (δ, *shape) for all |δ| < p, where a(u, v) = ∫ S_0 v + ∮ Σ F^δ ∂^δ v."""
    found = stresses(terms, u, cells, points, 1)
    indices = [tuple(index) for order in sorted(found) for index in lattice(order - 1, len(points)).tolist()]
    rows = [sum(s.value * (share * normal[axis]) for axis, share, s in _above(found, index)) for index in indices]
    return np.stack([np.broadcast_to(row, shape) for row in rows])
