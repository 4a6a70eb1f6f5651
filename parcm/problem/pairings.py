"""The terms of one component at each cell's centre, from which its signs, penalties and preconditioner follow.

Calls are collective unless they say otherwise.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from parcm.assembly.coefficients import Coefficient
from parcm.assembly.pointwise.integrals import EntryValues
from parcm.assembly.pointwise.sites import place_of
from parcm.assembly.terms import Term, entry_term
from parcm.basics.arrays import Floats, transposed
from parcm.element.lattice import lattice
from parcm.mesh.mesh import Mesh
from parcm.runtime.parallel import agreed, reduce

Pairings: TypeAlias = dict[int, Floats]  # W (cell, γ, γ') by ascending order


def at_centres(mesh: Mesh, terms: Sequence[Term]) -> Pairings:
    with agreed(mesh.comm):
        each = [{term.order: term.coefficient.at_centres(mesh)[:, None, None] * term.pairing} for term in terms]
    return added(*each)


def of_means(mesh: Mesh, means: Sequence[EntryValues], component: int) -> Pairings:
    """The symmetric part of the sum of entries (cell,). Not collective."""
    sums: Pairings = {}
    for entries in means:
        for (row, column), values in entries.items():
            if row.part == component:
                size = len(lattice(row.order, mesh.dim))
                pairing = sums.setdefault(row.order, np.zeros((len(mesh.cells), size, size)))
                pairing[:, place_of(row.partial), place_of(column.partial)] += values
    return {order: (sums[order] + transposed(sums[order])) / 2 for order in sorted(sums)}


def added(*each: Pairings) -> Pairings:
    """Not collective."""
    orders = sorted({order for own in each for order in own})
    return {order: sum(own[order] for own in each if order in own) for order in orders}


def scaled(pairings: Pairings, factor: float) -> Pairings:
    """Not collective."""
    return {order: factor * pairing for order, pairing in pairings.items()}


def leading_traces(mesh: Mesh, pairings: Pairings) -> Floats:
    """(cell,). Not collective."""
    return np.einsum("cii->c", pairings[max(pairings)]) if pairings else np.zeros(len(mesh.cells))


def stiffest(mesh: Mesh, pairings: Pairings, degree: int) -> Floats:
    """(cell,): about the largest energy of a polynomial of this `degree`, for its size. Not collective."""
    steepness = degree**2 / (2 * mesh.diameters)  # about Markov's bound on its slope
    sizes = (np.abs(np.einsum("cii->c", w)) * steepness ** (2 * order) for order, w in pairings.items() if order)
    return sum(sizes, np.zeros(len(mesh.cells)))


def equal(mesh: Mesh, first: Sequence[Pairings], second: Sequence[Pairings]) -> bool:
    pairs = zip(first, second, strict=True)
    same = all(a.keys() == b.keys() and all(np.array_equal(a[order], b[order]) for order in a) for a, b in pairs)
    return bool(reduce(mesh.comm, same, "min"))


def terms_of(mesh: Mesh, pairings: Pairings) -> list[Term]:
    """One for each entry that is anywhere not zero."""
    terms = []
    for order, pairing in reversed(pairings.items()):
        present = reduce(mesh.comm, pairing.any(axis=0), "max")
        for a, b in np.argwhere(np.triu(present)).tolist():
            terms.append(entry_term(order, Coefficient.by_cell(pairing[:, a, b], mesh.dim), mesh.dim, a, b))
    return terms


def is_positive(mesh: Mesh, pairings: Pairings) -> bool:
    """Whether no derivative has a negative energy."""
    own = all(np.linalg.eigvalsh(w).min(initial=0) >= -1e-12 * np.abs(w).max(initial=0) for w in pairings.values())
    return bool(reduce(mesh.comm, own, "min"))


def made_definite(mesh: Mesh, pairings: Pairings) -> Pairings:
    """Without their negative parts, and with a foundation that holds what only other terms hold."""
    sizes = {order: reduce(mesh.comm, float(np.abs(w).max(initial=0)), "max") for order, w in pairings.items()}
    present = [order for order, size in sizes.items() if size]
    lead = max(present, default=0)
    foundation = (sizes.get(lead) or 1.0) / mesh.extent ** (2 * lead)
    found = {0: np.full((len(mesh.cells), 1, 1), foundation)}
    for order in present:
        values, vectors = np.linalg.eigh(pairings[order])
        values = np.maximum(np.abs(values), 1e-6 * sizes[lead]) if order == lead else np.maximum(values, 0)
        found[order] = found.get(order, 0) + vectors * values[:, None] @ transposed(vectors)
    return found
