"""Symmetric tensors. One of order s in n dimensions is stored by its components on T(s, n)."""

import math
from functools import cache

import numpy as np

from parcm.basics.arrays import Floats, Ints
from parcm.element.lattice import lattice, lattice_index, lowered, multinomials
from parcm.element.libraries import floats, library, like, pick, pick_or_zero


def symmetric_powers(matrices: Floats, order: int) -> list[Floats]:
    """P_s(A) (..., γ, μ) for s = 0 … order, from A (..., a, b).

    P_s(A)[γ, μ], with γ in T(s, a) and μ in T(s, b), is the coefficient of x^μ in Π_j (A_j·x)^γ_j.
    """
    *batch, rows, columns = matrices.shape
    count, xp = math.prod(batch), library(matrices)
    # The batch goes last, so that every indexed copy moves long runs.
    factors = matrices.reshape(count, rows, columns).swapaxes(0, 2)
    powers = [like(matrices, np.ones((1, 1, count)))]
    for s in range(1, order + 1):
        factor, parent = _parents(s, rows)
        lower = pick_or_zero(pick(powers[-1], parent, 1), lowered(s, 1, columns), 0)
        powers.append(xp.einsum("jmgc,jgc->mgc", lower, pick(factors, factor, 1)))
    # Flattening makes numpy lay the result out afresh.
    return [power.swapaxes(0, 2).reshape(-1).reshape(*batch, power.shape[1], power.shape[0]) for power in powers]


def symmetric_power(matrices: Floats, order: int) -> Floats:
    """P_order(A) (..., γ, μ), from A (..., a, b): the coefficient of x^μ in Π_j (A_j·x)^γ_j.

    It turns derivatives ∂^μ along b directions into derivatives ∂^γ along their combinations A_j.
    """
    return symmetric_powers(floats(matrices)[0], order)[-1]


@cache
def _parents(order: int, entries: int) -> tuple[Ints, Ints]:
    """For each γ, its first non-zero entry j and the index of γ − e_j."""
    points = lattice(order, entries)
    first = np.argmax(points > 0, axis=1)
    return first, lattice_index(points - np.eye(entries, dtype=int)[first])


def full_tensor(components: Floats, order: int, dim: int) -> Floats:
    """The tensor (..., dim, …, dim) with `order` indices whose distinct components are (..., γ)."""
    counts = np.zeros(dim, dtype=int)
    for _ in range(order):
        counts = counts[..., None, :] + np.eye(dim, dtype=int)
    return pick(components, lattice_index(counts), -1)


def symmetric_product(vectors: Floats, powers: Ints) -> Floats:
    """sym(t^⊗α) as a full tensor, for the vectors t (..., vector, dim) and α = `powers` (vector,)."""
    (vectors,) = floats(vectors)
    order, dim = int(np.sum(powers)), vectors.shape[-1]
    components = pick(symmetric_power(vectors, order), lattice_index(powers), -2)
    return full_tensor(components / like(vectors, multinomials(order, dim)), order, dim)
