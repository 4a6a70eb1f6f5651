"""Symmetric tensors. One of order s in n dimensions is stored by its components on T(s, n)."""

from functools import cache

import numpy as np

from parcm.basics.arrays import Floats, Ints
from parcm.element.lattice import lattice, lattice_index, lattice_sums, multinomials


def symmetric_powers(matrices: Floats, order: int) -> list[Floats]:
    """P_s(A) (..., γ, μ) for s = 0 … order, from A (..., a, b).

    P_s(A)[γ, μ], with γ in T(s, a) and μ in T(s, b), is the coefficient of x^μ in Π_j (A_j·x)^γ_j.
    """
    *batch, rows, columns = matrices.shape
    count = int(np.prod(batch))
    # The batch goes last, so that every indexed copy moves long runs.
    factors = np.ascontiguousarray(matrices.reshape(count, rows, columns).transpose(2, 1, 0))
    powers = [np.ones((1, 1, count))]
    for s in range(1, order + 1):
        factor, parent = _parents(s, rows)
        lower = powers[-1][:, parent]
        power = np.zeros((len(lattice(s, columns)), len(parent), count))
        for column, raised in enumerate(lattice_sums(s - 1, 1, columns).T):
            power[raised] += lower * factors[column, factor]
        powers.append(power)
    return [np.ascontiguousarray(power.T).reshape(*batch, *power.shape[1::-1]) for power in powers]


def symmetric_power(matrices: Floats, order: int) -> Floats:
    """P_order(A) (..., γ, μ), from A (..., a, b): see `symmetric_powers`.

    It turns derivatives ∂^μ along b directions into derivatives ∂^γ along their combinations A_j.
    """
    return symmetric_powers(np.asarray(matrices, dtype=float), order)[-1]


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
    return components[..., lattice_index(counts)]


def symmetric_product(vectors: Floats, powers: Ints) -> Floats:
    """sym(t^⊗α) as a full tensor, for the vectors t (vector, dim) and α = `powers` (vector,)."""
    order, dim = int(np.sum(powers)), np.shape(vectors)[1]
    components = symmetric_power(vectors, order)[lattice_index(powers)] / multinomials(order, dim)
    return full_tensor(components, order, dim)
