"""A user's form as scalar formulas, and what integration by parts makes of them. Nothing here is collective.

A *stress* is the formula that multiplies one derivative of one component of the test function.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from parcm.basics.arrays import Bools, Floats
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
from parcm.mesh.mesh import Mesh
from parcm.space.piecewise import Piecewise

# The names of symbols. The shift is the derivative of the rate by the unknown, within a time step.
UNKNOWN, TEST, RATE, TIME, SHIFT = "u", "v", "rate", "t", "shift"
NORMAL, DIAMETER, VOLUME = "normal", "diameter", "volume"

Stresses: TypeAlias = dict[Symbol, Formula]
Entries: TypeAlias = dict[tuple[Symbol, Symbol], Any]  # of a Jacobian, by the symbols of its row and its column


@dataclass(frozen=True)
class Piece:
    """The integrals of a form that share a measure."""

    integrand: Formula
    outer: bool  # over boundary facets, and not over cells
    tag: str | None
    degree: int | None  # of the quadrature, if the user chose it

    def where(self, mesh: Mesh) -> Bools:
        """(cell, facet) if it is outer, and else (cell,)."""
        dim, chosen = mesh.dim - self.outer, mesh.on_boundary if self.outer else np.ones(len(mesh.cells), dtype=bool)
        if self.tag is None:
            return chosen
        tag = mesh.tags.find(self.tag, range(dim, dim + 1), "tag for ds" if self.outer else "tag for dx")
        return mesh.tags.carrying(tag)[mesh.marks(dim)].reshape(chosen.shape)

    def stresses(self) -> Stresses:
        """Those of a residual, or of an energy's derivative."""
        found = stresses_of(self.integrand, TEST) or stresses_of(self.integrand, UNKNOWN)
        return {symbol._replace(name=TEST): stress for symbol, stress in found.items()}


Weak: TypeAlias = Callable[[dict[str, Any]], list[Piece]]  # a form's pieces, given numbers for some of its constants


@dataclass(frozen=True)
class Given:
    """The coefficients of a form, by their symbols' names."""

    functions: Mapping[str, Sequence[Piecewise]]
    constants: Mapping[str, Callable[[], Floats]]  # users may set them between solves

    @staticmethod
    def name_of(number: int) -> str:
        return f"coefficient {number}"

    def numbers(self) -> dict[str, Any]:
        return {name: value().tolist() for name, value in self.constants.items()}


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
        for column, entry in stresses_of(stress, RATE).items() if name == UNKNOWN else ():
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


def without_uniform(stresses: Stresses) -> tuple[Entries, Stresses]:
    """The symmetric part of the entries that are numbers and join like derivatives of one component; and the rest."""

    def weight(row: Symbol, column: Symbol) -> float:
        return terms(stresses.get(row._replace(name=TEST), 0.0)).get(leaf(column._replace(name=UNKNOWN)), 0.0)

    uniform: Entries = {}
    rest: Stresses = {}
    for row, stress in stresses.items():
        left = terms(stress)
        for column in named([stress], UNKNOWN):
            own = weight(row, column)
            if (
                own
                and (row.part, row.order) == (column.part, column.order)
                and np.isclose(own, weight(column, row), 1e-13, 0)
            ):
                uniform[row, column] = left.pop(leaf(column))
        rest[row] = combination(left)
    return uniform, nonzero(rest)


def by_change(stresses: Stresses) -> tuple[Stresses, Stresses]:
    """The terms that stay the same throughout a solve, and the others."""

    def part(stress: Formula, changing: bool) -> Formula:
        weights = terms(stress).items()
        return combination({term: w for term, w in weights if bool(named([term], UNKNOWN, RATE, TIME)) == changing})

    steady, changing = (nonzero({row: part(s, flag) for row, s in stresses.items()}) for flag in (False, True))
    return steady, changing


def nonzero(stresses: Stresses) -> Stresses:
    return {row: stress for row, stress in sorted(stresses.items()) if isinstance(stress, Node) or stress}


def fluxes_of(stresses: Stresses, part: int) -> dict[Index, Formula]:
    """The F^δ for which ∫ Σ S^γ ∂^γ v = ∫ f v + ∮ Σ F^δ ∂^δ v, in one component. As `forms.terms` takes them."""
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
