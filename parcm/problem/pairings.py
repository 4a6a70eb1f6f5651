"""Coefficients that are constant in each cell, and join like derivatives of one component.

They make the terms that the operators of `forms` can take. Calls are collective unless they say otherwise.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from parcm.assembly.coefficients import Coefficient
from parcm.assembly.pointwise.sites import place_of
from parcm.assembly.pointwise.stresses import Entries
from parcm.assembly.terms import Term
from parcm.basics.arrays import Floats, transposed
from parcm.element.lattice import lattice
from parcm.mesh.mesh import Mesh
from parcm.runtime.parallel import reduce

Pairings: TypeAlias = dict[int, Floats]  # of one component: W (cell, γ, γ') by ascending order


def summed(mesh: Mesh, parts: Sequence[Entries], component: int, sign: float = 1.0) -> Pairings:
    """The symmetric part of the sum of entries (cell,). Not collective."""
    sums: Pairings = {}
    for (row, column), values in (item for entries in parts for item in entries.items()):
        if row.part == component:
            if row.order not in sums:
                sums[row.order] = np.zeros((len(mesh.cells), *[len(lattice(row.order, mesh.dim))] * 2))
            sums[row.order][:, place_of(row.partial), place_of(column.partial)] += values
    return {order: sign * (sums[order] + transposed(sums[order])) / 2 for order in sorted(sums)}


def leading_traces(mesh: Mesh, pairings: Pairings) -> Floats:
    """(cell,). Not collective."""
    return np.einsum("cii->c", pairings[max(pairings)]) if pairings else np.zeros(len(mesh.cells))


def equal(mesh: Mesh, first: Sequence[Pairings], second: Sequence[Pairings]) -> bool:
    pairs = zip(first, second, strict=True)
    same = all(a.keys() == b.keys() and all(np.array_equal(a[order], b[order]) for order in a) for a, b in pairs)
    return bool(reduce(mesh.comm, same, "min"))


def terms_of(mesh: Mesh, pairings: Pairings) -> list[Term]:
    terms = []
    for order, pairing in reversed(pairings.items()):
        for a, b in np.argwhere(np.triu(reduce(mesh.comm, pairing.any(axis=0), "max"))).tolist():
            terms.append(Term(order, Coefficient.by_cell(pairing[:, a, b], mesh.dim), entry=(a, b)))
    return terms or [Term(0, Coefficient.by_cell(np.zeros(len(mesh.cells)), mesh.dim))]


def is_positive(mesh: Mesh, pairings: Pairings) -> bool:
    """Whether no derivative has a negative energy."""
    own = all(np.linalg.eigvalsh(w).min(initial=0) >= -1e-12 * np.abs(w).max(initial=0) for w in pairings.values())
    return bool(reduce(mesh.comm, own, "min"))


def made_definite(mesh: Mesh, first: Pairings, second: Pairings) -> Pairings:
    """The sum of two, without its negative parts, and with a foundation that holds what only other terms hold."""
    sums = {order: first.get(order, 0) + second.get(order, 0) for order in sorted({0, *first, *second})}
    sizes = {order: reduce(mesh.comm, float(np.abs(w).max(initial=0)), "max") for order, w in sums.items()}
    lead = max((order for order, size in sizes.items() if size), default=0)
    found = {0: np.full((len(mesh.cells), 1, 1), (sizes[lead] or 1.0) / mesh.extent ** (2 * lead))}
    for order in (order for order, size in sizes.items() if size):
        values, vectors = np.linalg.eigh(sums[order])
        values = np.maximum(np.abs(values), 1e-6 * sizes[lead]) if order == lead else np.maximum(values, 0)
        found[order] = found.get(order, 0) + vectors * values[:, None] @ transposed(vectors)
    return found
