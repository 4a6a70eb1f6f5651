"""A form: scalar formulas to integrate, and what their symbols stand for. Nothing here is collective.

A plate states one from its terms, and UFL's forms are lowered to one. Nothing below this knows which it was.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from parcm.assembly.coefficients import Coefficient
from parcm.assembly.pointwise.stresses import TEST, UNKNOWN, Stresses, stresses_of
from parcm.assembly.terms import Term
from parcm.basics.arrays import Bools, Floats
from parcm.element.lattice import lattice
from parcm.expressions.graph import Formula, Node, Symbol, leaf, total
from parcm.mesh.mesh import Mesh
from parcm.space.piecewise import Extras, Piecewise

Numbers: TypeAlias = Mapping[str, float | list]  # the values of constants, by their symbols' names


@dataclass(frozen=True)
class Integrand:
    """A formula, and where it is integrated."""

    formula: Formula
    outer: bool = False  # over boundary facets, and not over cells
    tag: str | None = None
    degree: int | None = None  # of the quadrature, if the user chose it

    def where(self, mesh: Mesh) -> Bools:
        """(cell, facet) if it is outer, and else (cell,)."""
        if self.outer:
            dim, everywhere, what = mesh.dim - 1, mesh.on_boundary, "tag for ds"
        else:
            dim, everywhere, what = mesh.dim, np.ones(len(mesh.cells), dtype=bool), "tag for dx"
        if self.tag is None:
            return everywhere
        tag = mesh.tags.find(self.tag, range(dim, dim + 1), what)
        return mesh.tags.carrying(tag)[mesh.marks(dim)].reshape(everywhere.shape)

    def stresses(self) -> Stresses:
        """Those of a residual, or of an energy's derivative."""
        found = stresses_of(self.formula, TEST) or stresses_of(self.formula, UNKNOWN)
        return {symbol._replace(name=TEST): stress for symbol, stress in found.items()}


@dataclass(frozen=True)
class Form:
    """An equation, or an integral, on one mesh. With its defaults it is zero."""

    # Given numbers for some of the constants. The others stay symbols.
    integrands: Callable[[Numbers], list[Integrand]] = lambda _: []
    functions: Mapping[str, Sequence[Piecewise]] = field(default_factory=dict)  # on the mesh, or one that it refines
    constants: Mapping[str, Callable[[], Floats]] = field(default_factory=dict)  # users may set them between solves
    coefficients: Mapping[str, Coefficient] = field(default_factory=dict)
    # Whether it must be linear, symmetric and positive. It is then solved as such, and refused if it is not.
    definite: bool = False
    mass: Sequence[Term] = ()  # the right side of its eigenproblem, for each component
    derived: Extras | None = None  # what is reported of a solution, beside its derivatives
    sources: tuple[Coefficient, ...] = ()  # those of `plus_source`, which singular functions are tested with
    by_degree: bool = False  # whether its coefficients were solved for in the element's degree

    def numbers(self) -> Numbers:
        """The constants' present values."""
        return {name: value().tolist() for name, value in self.constants.items()}

    def frozen(self) -> "Form":
        """With constants that keep those values."""
        return replace(self, constants={name: partial(np.array, value) for name, value in self.numbers().items()})

    def plus_terms(self, terms: Sequence[Term], dim: int, components: int = 1) -> "Form":
        """With the `terms` added for each component."""
        form = self
        for term in terms:
            form = form._plus(term.coefficient, total(_paired(term, dim, part) for part in range(components)), dim)
        return form

    def plus_source(self, source: Coefficient, dim: int) -> "Form":
        """Less ∫ source v, in the first component."""
        loaded = self._plus(source, -leaf(Symbol(TEST, 0, (0,) * dim)), dim)
        return replace(loaded, sources=(*self.sources, source))

    def _plus(self, coefficient: Coefficient, formula: Formula, dim: int) -> "Form":
        name = f"coefficient {len(self.coefficients)}"
        factor = leaf(symbol_of(name, coefficient, dim))
        added = Integrand(factor * formula)
        return replace(
            self,
            integrands=lambda numbers: [*self.integrands(numbers), added],
            coefficients={**self.coefficients, name: coefficient},
        )


def symbol_of(name: str, coefficient: Coefficient, dim: int) -> Symbol:
    """One that is constant in each cell has no derivatives."""
    return Symbol(name) if coefficient.constant else Symbol(name, 0, (0,) * dim)


def _paired(term: Term, dim: int, part: int) -> Formula:
    """Σ ∂^γ v · W[γ, γ'] · ∂^γ' u, in one component."""

    def derivatives(name: str) -> list[Node]:
        return [leaf(Symbol(name, part, tuple(index))) for index in lattice(term.order, dim).tolist()]

    tests, unknowns = derivatives(TEST), derivatives(UNKNOWN)
    return total(tests[a] * unknowns[b] * float(term.pairing[a, b]) for a, b in np.argwhere(term.pairing))
