"""A form's stresses, their derivatives, and what integration by parts makes of them. Nothing here is collective.

A *stress* is the formula that multiplies one derivative of one component of the test function.
"""

from typing import TypeAlias

import numpy as np

from parcm.expressions.graph import (
    Evaluator,
    Formula,
    Node,
    Symbol,
    combination,
    derivative,
    leaf,
    named,
    symbols,
    terms,
    total,
)
from parcm.expressions.taylor import Index

# The names of symbols. The shift is the derivative of the rate by the unknown, within a time step.
UNKNOWN, TEST, RATE, TIME, SHIFT = "u", "v", "rate", "t", "shift"
NORMAL, DIAMETER, VOLUME = "normal", "diameter", "volume"

Stresses: TypeAlias = dict[Symbol, Formula]
Entries: TypeAlias = dict[tuple[Symbol, Symbol], Formula]  # of a Jacobian, by the symbols of its row and its column


def stresses_of(formula: Formula, name: str) -> Stresses:
    """Its derivatives by the symbols of one name."""
    found = {symbol: derivative(formula, symbol) for symbol in named([formula], name)}
    return {symbol: stress for symbol, stress in found.items() if stress != 0}


def tested(stresses: Stresses) -> Formula:
    return total(stress * leaf(symbol) for symbol, stress in stresses.items())


def entries_of(stresses: Stresses, name: str = UNKNOWN) -> Entries:
    """The stresses' derivatives by one field. Those by the unknown include those through its rate."""
    entries: Entries = {}
    for row, stress in stresses.items():
        entries |= {(row, column): entry for column, entry in stresses_of(stress, name).items()}
        if name != UNKNOWN:
            continue
        for column, entry in stresses_of(stress, RATE).items():
            key = row, column._replace(name=UNKNOWN)
            entries[key] = entries.get(key, 0.0) + entry * leaf(Symbol(SHIFT))
    return entries


def is_symmetric(entries: Entries) -> bool:
    """By a trial with random values, which may miss a branch. Only the preconditioner hangs on it."""
    random, present = np.random.default_rng(0), sorted(frozenset().union(*map(symbols, entries.values())))
    values = Evaluator(entries)({symbol: random.uniform(0.1, 0.9, 8) for symbol in present}.__getitem__)
    for (row, column), value in values.items():
        mirrored = values.get((column._replace(name=TEST), row._replace(name=UNKNOWN)), 0.0)
        if not np.allclose(value, mirrored, 1e-9, 0, equal_nan=True):
            return False
    return True


def by_change(stresses: Stresses) -> tuple[Stresses, Stresses]:
    """The terms that stay the same throughout a solve, and the others."""
    steady: Stresses = {}
    changing: Stresses = {}
    for row, stress in stresses.items():
        weights = terms(stress)
        moving = {term for term in weights if named([term], UNKNOWN, RATE, TIME)}
        changing[row] = combination({term: weight for term, weight in weights.items() if term in moving})
        steady[row] = combination({term: weight for term, weight in weights.items() if term not in moving})
    return nonzero(steady), nonzero(changing)


def nonzero(stresses: Stresses) -> Stresses:
    return {row: stress for row, stress in sorted(stresses.items()) if isinstance(stress, Node) or stress}


def fluxes_of(stresses: Stresses, part: int) -> dict[Index, Formula]:
    """The F^δ for which ∫ Σ S^γ ∂^γ v = ∫ f v + ∮ Σ F^δ ∂^δ v, in one component. As `terms.fluxes` has them."""
    left = {row.partial: stress for row, stress in stresses.items() if row.part == part}
    fluxes: dict[Index, Formula] = {}
    for order in range(max(map(sum, left), default=0), 0, -1):
        for index in [index for index in left if sum(index) == order]:
            for axis in np.flatnonzero(index).tolist():
                lower, share = (*index[:axis], index[axis] - 1, *index[axis + 1 :]), left[index] * (index[axis] / order)
                fluxes[lower] = fluxes.get(lower, 0.0) + share * leaf(Symbol(NORMAL, axis))
                if order > 1:
                    left[lower] = left.get(lower, 0.0) - derivative(share, axis)
    return fluxes
