"""The fast paths of a form: the terms that the operators can take, and the rest. Nothing here is collective.

A term is a number or one coefficient, times a symmetric pairing of like derivatives of one component.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parcm.assembly.coefficients import Coefficient, combine
from parcm.assembly.pointwise.sites import Inputs, Polynomials, place_of, reduced_points
from parcm.assembly.pointwise.stresses import RATE, TEST, UNKNOWN, Stresses, nonzero, tested
from parcm.assembly.terms import Term
from parcm.basics.arrays import Floats
from parcm.element.lattice import lattice
from parcm.expressions.graph import Formula, Node, Symbol, combination, named, symbols, terms, total
from parcm.mesh.mesh import Mesh
from parcm.problem.form import Form, Integrand, Numbers


@dataclass(frozen=True)
class Split:
    """A form at some values of its constants."""

    form: Form
    numbers: Numbers
    integrands: list[Integrand]
    terms: list[list[Term]]  # for each component
    rests: list[Stresses]  # for each integrand

    def is_of(self, form: Form) -> bool:
        """Whether it still holds for a form, at the present values of its constants."""
        return form.integrands is self.form.integrands and form.numbers() == self.numbers

    @property
    def pointwise(self) -> bool:
        """Whether its Jacobian needs quadrature."""
        return any(named(rest.values(), UNKNOWN, RATE) for rest in self.rests)


class _Coupling(NamedTuple):
    """A summand of a stress that is linear in one derivative of the unknown."""

    factor: str  # the name of its coefficient; empty if it has none
    row: Symbol
    column: Symbol

    def mirrored(self) -> "_Coupling":
        return _Coupling(self.factor, self.column._replace(name=TEST), self.row._replace(name=UNKNOWN))


def reduced_rule(integrand: Integrand, degree: int, given: Inputs) -> int | None:
    """Its points in each direction, if its rule is a reduced one for elements of this `degree`."""
    if integrand.degree is None:
        return None
    inputs = given.plus(dict.fromkeys((UNKNOWN, RATE, TEST), Polynomials(degree, np.zeros((0, 0, 0)))))
    return reduced_points(inputs.degree(tested(integrand.stresses())), degree, integrand.degree)


def _lowest_exact_order(count: int | None, mesh: Mesh, degree: int) -> float:
    """Of the terms that the operators integrate just as a reduced rule of `count` points does."""
    if count is None:
        return 0
    return degree - count + 1 if mesh.cells.order == 1 else math.inf


def split_form(form: Form, mesh: Mesh, components: int, degree: int, given: Inputs) -> Split:
    numbers = form.numbers()
    split = Split(form, numbers, form.integrands(numbers), [[] for _ in range(components)], [])
    for integrand in split.integrands:
        if integrand.outer:
            split.rests.append(integrand.stresses())
            continue
        lowest = _lowest_exact_order(reduced_rule(integrand, degree, given), mesh, degree)
        weights, rest = _symmetric_entries(integrand.stresses(), form.coefficients, lowest)
        split.rests.append(rest)
        for (factor, part, order), pairing in _pairings(weights, mesh.dim).items():
            coefficient = _confined(form.coefficients.get(factor), integrand, mesh)
            split.terms[part].append(Term(order, coefficient, pairing))
    return split


def _symmetric_entries(
    stresses: Stresses, coefficients: Mapping[str, Coefficient], lowest: float
) -> tuple[dict[_Coupling, float], Stresses]:
    """The weights of the entries that make terms of the `lowest` order or more, and the stresses without them."""
    summands: dict[Symbol, dict[Formula, float]] = {}
    entries: dict[tuple[Symbol, Formula], _Coupling] = {}
    for row, stress in stresses.items():
        summands[row] = terms(total(_multiplied_out(x, coefficients) * w for x, w in terms(stress).items()))
        for summand in summands[row]:
            if row.order >= lowest and (entry := _as_coupling(row, summand, coefficients)):
                entries[row, summand] = entry
    weights = {entry: summands[row][summand] for (row, summand), entry in entries.items()}
    kept = {}
    for (row, summand), entry in entries.items():
        if math.isclose(weights[entry], weights.get(entry.mirrored(), 0.0), rel_tol=1e-13):
            kept[entry] = summands[row].pop(summand)
    return kept, nonzero({row: combination(left) for row, left in summands.items()})


def _multiplied_out(summand: Formula, coefficients: Mapping[str, Coefficient]) -> Formula:
    """A coefficient times a sum, as a sum."""
    if isinstance(summand, Node) and summand.operation == "multiply":
        for factor, other in (summand.operands, summand.operands[::-1]):
            if _is_leaf(factor) and named([factor], *coefficients):
                return total(factor * x * weight for x, weight in terms(other).items())
    return summand


def _is_leaf(formula: Formula) -> bool:
    return isinstance(formula, Node) and formula.operation == "leaf"


def _as_coupling(row: Symbol, summand: Formula, coefficients: Mapping[str, Coefficient]) -> _Coupling | None:
    is_product = isinstance(summand, Node) and summand.operation == "multiply"
    factors = summand.operands if isinstance(summand, Node) and is_product else (summand,)
    columns = named(factors, UNKNOWN)
    if not all(map(_is_leaf, factors)) or len(columns) != 1:
        return None
    (column,) = columns
    if (row.part, row.order) != (column.part, column.order):
        return None
    if not is_product:
        return _Coupling("", row, column)
    for other in symbols(summand):
        if other.name in coefficients and other.order == 0:
            return _Coupling(other.name, row, column)
    return None


def _pairings(weights: Mapping[_Coupling, float], dim: int) -> dict[tuple[str, int, int], Floats]:
    """W (γ, γ'), by factor, component and order."""
    found: dict[tuple[str, int, int], Floats] = {}
    for (factor, row, column), weight in sorted(weights.items()):
        size = len(lattice(row.order, dim))
        pairing = found.setdefault((factor, row.part, row.order), np.zeros((size, size)))
        pairing[place_of(row.partial), place_of(column.partial)] = weight
    return {key: (pairing + pairing.T) / 2 for key, pairing in found.items()}


def _confined(factor: Coefficient | None, integrand: Integrand, mesh: Mesh) -> Coefficient:
    """A term's factor, or one, in the integrand's cells; zero elsewhere."""
    within = Coefficient.by_cell(integrand.where(mesh).astype(float), mesh.dim)
    if factor is None:
        return within
    return factor if integrand.tag is None else combine(lambda a, b: a * b, factor, within)
