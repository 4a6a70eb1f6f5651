"""The terms of an energy, and what integration by parts makes of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parcm.assembly.coefficients import Coefficient
from parcm.basics.arrays import Floats, Ints
from parcm.element.lattice import lattice, multinomials
from parcm.expressions.taylor import Index, Taylor


@dataclass(frozen=True)
class Term:
    """∫ c ∇^order u : ∇^order v; with `trace`, ∫ c Δu Δv; with an `entry`, only its two derivatives, both ways."""

    order: int
    coefficient: Coefficient
    trace: bool = False
    entry: tuple[int, int] | None = None

    def pairing(self, dim: int) -> Floats:
        """W (γ, γ'), where the integrand is c Σ ∂^γ v · W[γ, γ'] · ∂^γ' u."""
        if self.entry is not None:
            single = np.zeros((len(lattice(self.order, dim)),) * 2)
            single[self.entry] = single[self.entry[::-1]] = 1
            return single
        if self.trace:
            pure = lattice(2, dim).max(axis=1) == 2
            return np.outer(pure, pure).astype(float)
        return np.diag(multinomials(self.order, dim))


def stresses(
    terms: Sequence[Term], u: Taylor, cells: Ints, points: Floats, lowest: int
) -> dict[int, dict[Index, Taylor]]:
    """For each order j down to `lowest`, the S_j^γ that multiply ∂^γ v once all higher terms are integrated by parts.

    `u` is a series at `points` (coordinate, cell, point), of order 2·p − lowest for terms up to the order p.
    S_0 is the left side of the differential equation, and S_{j+1}·n is the flux that meets ∇^j v on the boundary.
    """
    dim, highest = len(points), max(term.order for term in terms)
    steps = np.eye(dim, dtype=int).tolist()
    result: dict[int, dict[Index, Taylor]] = {}
    for order in range(highest, lowest - 1, -1):
        indices = [tuple(index) for index in lattice(order, dim).tolist()]
        zero = u.truncated(order - lowest).lift(0.0)
        current: dict[Index, Any] = dict.fromkeys(indices, zero)
        if order < highest:
            for index in indices:
                slopes = [stress.derivative(steps[axis]) * -share for axis, share, stress in _above(result, index)]
                current[index] = sum(slopes, zero)
        for term in (term for term in terms if term.order == order):
            factor = term.coefficient.series(cells, points, order - lowest)
            pairing = term.pairing(dim)
            for row, column in zip(*np.nonzero(pairing), strict=True):
                weighted = factor * float(pairing[row, column])
                current[indices[row]] = weighted * u.derivative(indices[column]) + current[indices[row]]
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
    terms: Sequence[Term], u: Taylor, cells: Ints, points: Floats, normal: Sequence[Any], shape: tuple[int, ...]
) -> Floats:
    """F^δ (δ, *shape) for all |δ| < p, where a(u, v) = ∫ S_0 v + ∮ Σ F^δ ∂^δ v."""
    found = stresses(terms, u, cells, points, 1)
    indices = [tuple(index) for order in sorted(found) for index in lattice(order - 1, len(points)).tolist()]
    rows = [sum(s.value * (share * normal[axis]) for axis, share, s in _above(found, index)) for index in indices]
    return np.stack([np.broadcast_to(row, shape) for row in rows])
