"""The discrete equations of a posed form, for one value of its constants. Everything here is collective.

The form's terms go to an operator for each component, and the rest is integrated point by point. On a curved mesh
the operators also take the mean of the rest's coefficients in each cell, from which they find their penalties.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from parcm.assembly.boundaries.fins import Fins, has_fins
from parcm.assembly.operator import Operator
from parcm.assembly.pointwise.curves import on_fins, on_links, on_support
from parcm.assembly.pointwise.integrals import Integral, Linearised, add_loads_once
from parcm.assembly.pointwise.sites import Inputs, Polynomials, Site, sites_in
from parcm.assembly.pointwise.stresses import UNKNOWN, Entries, Stresses, by_change, nonzero, tested
from parcm.assembly.pointwise.watchful import Moving
from parcm.assembly.terms import Term
from parcm.errors import InputError
from parcm.expressions.graph import total
from parcm.mesh.mesh import Mesh
from parcm.problem import pairings
from parcm.problem.equations import Equations
from parcm.problem.form import Integrand
from parcm.problem.leads import Leads, less_means
from parcm.problem.loads import add_stated_loads
from parcm.problem.pairings import Pairings
from parcm.problem.posed import Posed
from parcm.problem.quadrature import sites_for
from parcm.problem.splitting import reduced_rule
from parcm.runtime import report
from parcm.runtime.parallel import Vec, agreed, reduce

_DRIFT = 1.5  # of the leading coefficients, beyond which the penalties are found again


class Residual:
    def __init__(self, posed: Posed, inputs: Inputs, before: "Residual | None" = None) -> None:
        """Leading coefficients that hang on the unknown are taken at the `inputs`. What `before` has is reused."""
        self.posed, self.split, mesh = posed, posed.split, posed.mesh
        self._curved = bool(reduce(mesh.comm, mesh.curved.any(), "max"))
        self._fins = Fins(posed.space) if has_fins(mesh) else None
        self._leads = Leads(mesh, posed.element.degree, self.split, with_lower=self._curved)
        means = self._leads.means(inputs)
        # All these have an entry for each component.
        self._own = [pairings.at_centres(mesh, terms) for terms in self.split.terms]
        self._of_means = [pairings.of_means(mesh, means, part) for part in range(posed.components)]
        self._signs = [_sign(mesh, pairings.added(*both)) for both in zip(self._own, self._of_means, strict=True)]
        self.terms = [_scaled(*both) for both in zip(self.split.terms, self._signs, strict=True)]
        self.pairings = self._pairings_with(self._of_means)
        same = before is not None and pairings.equal(mesh, before.pairings, self.pairings)
        self.readings = posed.readings
        self.equations: list[Equations] = self._reused(before) if before and same else self._own_equations()

        rests, self._numbers = less_means(self.split.rests, means) if self._curved else (self.split.rests, {})
        self._steady: list[tuple[Integrand, Stresses]] = []
        self.integrals: list[Integral] = []  # all that change within a solve
        self.on_supports: list[tuple[str, Integral]] = []  # those of them on curved supports, by tag
        with report.phase("assemble"):
            for integrand, whole, rest in zip(self.split.integrands, self.split.rests, rests, strict=True):
                self._add_rest(integrand, self._signed(whole), self._signed(rest), inputs)
            self.integrals += self._on_fins(self.split.integrands)
        self.entries: list[Entries] = [own.entries for own in self.integrals if own.entries]
        self.same_jacobian = bool(before and same and posed.affine and before.entries == self.entries)

    def _reused(self, before: "Residual") -> list[Equations]:
        """Its equations, with the boundary data as it was last read."""
        if before.readings == self.readings:
            return before.equations
        if any(equations.weak_data for equations in before.equations):
            return self._own_equations()
        for equations in before.equations:
            equations.notice_data()
        return before.equations

    def _reduced_rule(self, integrand: Integrand, inputs: Inputs) -> int | None:
        return reduced_rule(integrand, self.posed.element.degree, inputs)

    def _add_rest(self, integrand: Integrand, whole: Stresses, rest: Stresses, inputs: Inputs) -> None:
        """The `rest` is the `whole` of its stresses that make no terms, less the means that the operators have."""
        if self._reduced_rule(integrand, inputs):  # the means must cancel, so theirs is an exact rule
            means = nonzero({row: rest.get(row, 0.0) - whole.get(row, 0.0) for row in rest | whole})
            self.integrals += self._on_domain(replace(integrand, degree=None), means, inputs)
            steady, changing = by_change(whole)
        else:
            steady, changing = by_change(rest)
        self._steady.append((integrand, steady))
        self.integrals += self._on_domain(integrand, changing, inputs)
        for name, integral in self._on_supports(integrand, rest, inputs):
            self.on_supports.append((name, integral))
            self.integrals.append(integral)
        self.integrals += self._on_joins(integrand, rest)

    @property
    def operators(self) -> list[Operator]:
        return [equations.operator for equations in self.equations]

    def _pairings_with(self, of_means: Sequence[Pairings]) -> list[Pairings]:
        """Of each operator, if the leading coefficients had these means."""
        return [
            pairings.scaled(pairings.added(own, means) if self._curved else own, sign)
            for own, means, sign in zip(self._own, of_means, self._signs, strict=True)
        ]

    def _signed(self, stresses: Stresses) -> Stresses:
        return {row: stress * self._signs[row.part] for row, stress in stresses.items()}

    def _own_equations(self) -> list[Equations]:
        terms = [list(own) for own in self.terms]
        if self._curved:
            for own, means, sign in zip(terms, self._of_means, self._signs, strict=True):
                own += pairings.terms_of(self.posed.mesh, pairings.scaled(means, sign))
        return self._equations(terms, self.pairings)

    def _equations(self, terms: Sequence[Sequence[Term]], at_centres: Sequence[Pairings]) -> list[Equations]:
        posed, found = self.posed, []
        # A penalty sees one component, and the mean of its coefficients.
        safety = posed.components * (2 if any(self._of_means) else 1)
        for part, free in enumerate(posed.product.frees):
            _require_elliptic(posed, part, at_centres[part])
            supports = posed.conditions[part], posed.springs[part], posed.interfaces[part]
            found.append(Equations(free, terms[part], *supports, safety))
        return found

    def _sites(self, integrand: Integrand, stresses: Stresses, inputs: Inputs) -> Iterator[Site | Moving]:
        if count := self._reduced_rule(integrand, inputs):
            return sites_in(self.posed.mesh, integrand.where(self.posed.mesh), count, self.posed.element.degree)
        return sites_for(self.posed, integrand, stresses, inputs)

    def _on_domain(self, integrand: Integrand, stresses: Stresses, inputs: Inputs) -> Iterator[Integral]:
        if stresses:
            yield Integral(stresses, list(self._sites(integrand, stresses, inputs)))

    def _on_supports(self, integrand: Integrand, stresses: Stresses, inputs: Inputs) -> Iterator[tuple[str, Integral]]:
        if not (self._curved and stresses):
            return
        space, where = self.posed.space, integrand.where(self.posed.mesh)
        count = self._reduced_rule(integrand, inputs) if integrand.outer else None  # so that its work there cancels
        for part, conditions in enumerate(self.posed.conditions):
            for support in (applied.where(applied.curved) for applied in conditions if applied.support.orders):
                for integral in on_support(space, stresses, where, part, support, count):
                    yield support.name, integral

    def _on_joins(self, integrand: Integrand, stresses: Stresses) -> Iterator[Integral]:
        for part, operator in enumerate(self.operators):
            if operator.links is not None and not integrand.outer:
                yield from on_links(self.posed.space, stresses, integrand.where(self.posed.mesh), part, operator.links)

    def _on_fins(self, integrands: Sequence[Integrand]) -> Iterator[Integral]:
        """For all their stresses, since the operators have no part in the fins. One pass serves each tag."""
        if self._fins is None:
            return
        inner = [integrand for integrand in integrands if not integrand.outer]
        for tag in dict.fromkeys(integrand.tag for integrand in inner):
            whole = Integrand(total(tested(own.stresses()) for own in inner if own.tag == tag), tag=tag)
            stresses = self._signed(whole.stresses())
            yield from on_fins(self.posed.space, stresses, whole.where(self.posed.mesh), self._fins)

    def in_full(self, integrand: Integrand, inputs: Inputs) -> list[Integral]:
        """All that an integrand adds to the residual, but for the penalties."""
        stresses = self._signed(integrand.stresses())
        return [
            *self._on_domain(integrand, stresses, inputs),
            *(integral for _, integral in self._on_supports(integrand, stresses, inputs)),
            *self._on_joins(integrand, stresses),
            *self._on_fins([integrand]),
        ]

    @cached_property
    def _steady_loads(self) -> Polynomials:
        posed = self.posed
        loads, inputs = posed.zeros(), posed.given.plus({}, self._numbers)
        with report.phase("assemble"):
            with agreed(posed.mesh.comm):
                for integrand, stresses in self._steady:
                    if stresses:
                        negated = {row: -stress for row, stress in stresses.items()}
                        add_loads_once(negated, self._sites(integrand, stresses, inputs), inputs, loads)
            add_stated_loads(posed, self.terms, loads)
        return loads

    def stale(self, inputs: Inputs) -> bool:
        """Whether a constant has changed, data was read again, or the coefficients have outgrown the penalties."""
        posed, mesh, degree = self.posed, self.posed.mesh, self.posed.element.degree
        changed = not self.split.is_of(posed.form) or self.readings != posed.readings
        if self._curved and not changed:
            means = self._leads.means(inputs)
            of_means = [pairings.of_means(mesh, means, part) for part in range(posed.components)]
            for now, then in zip(self._pairings_with(of_means), self.pairings, strict=True):
                grown = pairings.leading_traces(mesh, now) > _DRIFT * pairings.leading_traces(mesh, then)
                grown |= pairings.stiffest(mesh, now, degree) > _DRIFT * pairings.stiffest(mesh, then, degree)
                changed |= bool(grown[mesh.curved.any(axis=1)].any())
        return bool(reduce(mesh.comm, changed, "max"))

    def inputs(self, free: Vec) -> Inputs:
        """With the field of the free DoFs in a Vec as the unknown, if anything needs it."""
        if not self.integrals:
            return self.posed.given
        return self.posed.given.plus({UNKNOWN: self.posed.product.field(free)})

    def value_of(self, integrals: Sequence[Integral], inputs: Inputs) -> Polynomials:
        """Of some of its integrals, for each Bernstein polynomial as the test function."""
        found, inputs = self.posed.zeros(), inputs.plus({}, self._numbers)
        for integral in integrals:
            integral.add_loads(inputs, found)
        return found

    def loads(self, inputs: Inputs, further: Polynomials | None = None) -> Polynomials:
        """What the operators must balance at the `inputs`, with any `further` loads."""
        found = self._steady_loads.coefficients
        if self.integrals:
            found = found - self.value_of(self.integrals, inputs).coefficients
        if further is not None:
            found = found + further.coefficients
        return Polynomials(self.posed.element.degree, found)

    def left(self, free: Vec, inputs: Inputs, further: Polynomials | None = None) -> Vec:
        """A new Vec: the negative residual at the `free` DoFs, whose field is among the `inputs`."""
        product = self.posed.product
        with report.event("residual"):
            parts = zip(self.operators, self.loads(inputs, further).coefficients, product.split(free), strict=True)
            return product.joined([operator.residual(loads, x) for operator, loads, x in parts])

    def linearised(self, inputs: Inputs) -> list[Linearised]:
        """What the Jacobian has beside the operators."""
        with agreed(self.posed.mesh.comm):
            return [own.linearised(inputs.plus({}, self._numbers)) for own in self.integrals if own.entries]

    def definite(self, linearised: Sequence[Linearised]) -> list[Equations]:
        """For each component, a positive form that is near the Jacobian's block."""
        mesh = self.posed.mesh
        if self.posed.form.definite or (not linearised and all(pairings.is_positive(mesh, w) for w in self.pairings)):
            return self.equations
        means = [own.means(mesh) for own in linearised]
        positive = [
            pairings.made_definite(mesh, pairings.added(own, pairings.of_means(mesh, means, part)))
            for part, own in enumerate(self.pairings)
        ]
        return self._equations([pairings.terms_of(mesh, own) for own in positive], positive)


def _sign(mesh: Mesh, by_order: Pairings) -> float:
    """That which makes a component's leading terms positive."""
    return -1.0 if reduce(mesh.comm, pairings.leading_traces(mesh, by_order).sum()) < 0 else 1.0


def _scaled(terms: Sequence[Term], factor: float) -> list[Term]:
    return [replace(term, pairing=factor * term.pairing) for term in terms]


def _require_elliptic(posed: Posed, part: int, by_order: Pairings) -> None:
    mesh, joins, order = posed.mesh, posed.interfaces[part].joins, max(by_order, default=0)
    held = [applied.support.cells[applied.curved] for applied in posed.conditions[part] if applied.support.orders]
    cells = np.concatenate([joins.cells[joins.curved], *held])
    values = np.linalg.eigvalsh(by_order[order][cells]) if order else np.zeros((len(cells), 1))
    bad = (values[:, -1] <= 0) | (values[:, 0] < -1e-12 * values[:, -1])
    with agreed(mesh.comm):
        if bad.any():
            raise InputError(
                f"a curved support or interface needs a form whose highest derivatives of {posed.name_of(part)} have a "
                f"positive energy, and at {mesh.place(mesh.corners[cells[bad.argmax()]])} they have none. If that "
                "hangs on the solution, give a guess; or else read the mesh as a polygon, with feature_angle=0."
            )
