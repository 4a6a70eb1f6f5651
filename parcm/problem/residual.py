"""The discrete equations of a user's form, for one value of its constants. Everything here is collective.

The terms that need no quadrature go to the operators that `Polyharmonic` uses, one for each component, and the rest
is integrated point by point. On a curved mesh those operators also take the mean of the leading coefficients in
each cell, from which they find their penalties.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from parcm.assembly.boundaries.fins import Fins, has_seams
from parcm.assembly.boundaries.traces import add_edge_loads
from parcm.assembly.integration import straight_batches
from parcm.assembly.pointwise.curves import on_links, on_seams, on_support
from parcm.assembly.pointwise.integrals import Integral, Linearised
from parcm.assembly.pointwise.sites import Inputs, Polynomials, Site, points_for, sites_in
from parcm.assembly.pointwise.stresses import (
    TEST,
    UNKNOWN,
    Entries,
    Piece,
    Stresses,
    by_change,
    entries_of,
    nonzero,
    tested,
    without_uniform,
)
from parcm.errors import InputError
from parcm.expressions.graph import Symbol, leaf
from parcm.problem import pairings
from parcm.problem.equations import Equations
from parcm.problem.pairings import Pairings
from parcm.problem.posed import Posed
from parcm.problem.rigid import require_held
from parcm.runtime import report
from parcm.runtime.parallel import agreed, reduce
from parcm.space.numbering import stacked

_MEAN = "mean"
_DRIFT = 1.5  # of the leading coefficients, beyond which the penalties are found again


class Residual:
    def __init__(self, posed: Posed, inputs: Inputs, before: "Residual | None" = None) -> None:
        """Leading coefficients that hang on the unknown are taken at the `inputs`. What `before` has is reused."""
        self.posed, self.constants, mesh = posed, posed.formulation.given.numbers(), posed.space.mesh
        self._curved = bool(reduce(mesh.comm, mesh.curved.any(), "max"))
        self._fins = Fins(posed.space) if has_seams(posed.space) else None
        pieces = posed.formulation.weak(self.constants)
        splits = [({}, piece.stresses()) if piece.outer else without_uniform(piece.stresses()) for piece in pieces]
        uniform = [
            {key: weight * piece.where(mesh) for key, weight in weights.items()}
            for piece, (weights, _) in zip(pieces, splits, strict=True)
        ]
        self._varying = self._varying_leads(pieces, [rest for _, rest in splits])
        self._means, parts = self._mean_leads(inputs), range(posed.components)
        traces = [pairings.leading_traces(mesh, pairings.summed(mesh, uniform + self._means, p)).sum() for p in parts]
        self._signs = np.where(reduce(mesh.comm, traces) < 0, -1.0, 1.0).tolist()  # which make those terms positive
        self._uniform, self._pairings = uniform, self._summed(uniform + self._means * self._curved)
        same = before is not None and pairings.equal(mesh, before._pairings, self._pairings)
        self.equations: list[Equations] = before.equations if before and same else self._equations(self._pairings)

        self._numbers: dict[Symbol, Any] = {}
        self._integrals: list[Integral] = []
        self._steady = inputs.fields[UNKNOWN].zeros()
        with report.phase("assemble"):
            for piece, (_, rest), means in zip(pieces, splits, self._means, strict=True):
                rest = self._signed(self._less_means(rest, means) if self._curved else rest)
                steady, changing = by_change(rest)
                for integral in self._on_domain(piece, steady, inputs):
                    integral.add_loads(inputs.plus({}, self._numbers), self._steady)
                self._integrals += [*self._on_domain(piece, changing, inputs), *self._on_curves(piece, rest)]
            self._add_edge_loads()
        self._entries: list[Entries] = [own.entries for own in self._integrals if own.entries]
        self.pointwise = bool(self._entries)
        self.same_jacobian = bool(before and same and posed.affine and before._entries == self._entries)

    def _varying_leads(self, pieces: Sequence[Piece], rests: Sequence[Stresses]) -> list[Integral]:
        """For each piece, an integral whose Jacobian holds the leading entries that are not uniform."""
        mesh, degree = self.posed.space.mesh, self.posed.space.element.degree
        entries = (key for piece in pieces if not piece.outer for key in entries_of(piece.stresses()))
        leads = dict(sorted((a.part, a.order) for a, b in entries if (a.part, a.order) == (b.part, b.order)))
        found = []
        for piece, rest in zip(pieces, rests, strict=True):
            rows = {a for a, b in entries_of(rest) if a.part == b.part and a.order == b.order == leads.get(a.part)}
            stresses = {row: rest[row] for row in sorted(rows) if not piece.outer}
            cells = np.flatnonzero(piece.where(mesh)) if stresses else np.zeros(0, dtype=int)
            found.append(Integral(stresses, [*map(Site, straight_batches(mesh, degree // 2 + 1, 2, cells))]))
        return found

    def _mean_leads(self, inputs: Inputs) -> list[Entries]:
        return [own.linearised(inputs).means(self.posed.space.mesh) for own in self._varying]

    def _summed(self, parts: Sequence[Entries]) -> list[Pairings]:
        return [pairings.summed(self.posed.space.mesh, parts, part, sign) for part, sign in enumerate(self._signs)]

    def _signed(self, stresses: Stresses) -> Stresses:
        return {row: stress * self._signs[row.part] for row, stress in stresses.items()}

    def _less_means(self, stresses: Stresses, means: Entries) -> Stresses:
        """Without the symmetric part of the `means`, each entry of which gets a symbol."""
        left, names = dict(stresses), dict[Any, Symbol]()
        for (row, column), values in means.items():
            symbol = names.setdefault(
                (row.part, *sorted((row.partial, column.partial))), Symbol(_MEAN, len(self._numbers))
            )
            self._numbers[symbol] = self._numbers.get(symbol, 0) + values / (1 + (row.partial != column.partial))
        for (part, *indices), symbol in names.items():
            for a, b in {tuple(indices), tuple(indices[::-1])}:
                row = Symbol(TEST, part, a)
                left[row] = left.get(row, 0.0) - leaf(symbol) * leaf(Symbol(UNKNOWN, part, b))
        return nonzero(left)

    def _equations(self, each: Sequence[Pairings]) -> list[Equations]:
        posed, found = self.posed, []
        # A penalty sees one component, and the mean of its coefficients.
        safety = posed.components * (2 if any(self._means) else 1)
        for part, own in enumerate(zip(posed.conditions, posed.interfaces, posed.product.frees, strict=True)):
            self._require_elliptic(part, each[part])
            found.append(Equations(posed.space, pairings.terms_of(posed.space.mesh, each[part]), *own, safety))
        return found

    def _require_elliptic(self, part: int, by_order: Pairings) -> None:
        posed, mesh = self.posed, self.posed.space.mesh
        joins, order = posed.interfaces[part].joins, max(by_order, default=0)
        weak = [
            joins.cells[joins.curved],
            *(c.support.cells[c.curved] for c in posed.conditions[part] if c.support.orders),
        ]
        cells = np.concatenate(weak)
        values = np.linalg.eigvalsh(by_order[order][cells]) if order else np.zeros((len(cells), 1))
        with agreed(mesh.comm):
            if (bad := (values[:, -1] <= 0) | (values[:, 0] < -1e-12 * values[:, -1])).any():
                what = f"component {part}" if posed.components > 1 else "the unknown"
                raise InputError(
                    f"a curved support or interface needs a form whose highest derivatives of {what} have a positive "
                    f"energy, and at {mesh.place(mesh.corners[cells[bad.argmax()]])} they have none. If that hangs on "
                    "the solution, give a guess; or else read the mesh as a polygon, with feature_angle=0."
                )

    def _on_domain(self, piece: Piece, stresses: Stresses, inputs: Inputs) -> Iterator[Integral]:
        if stresses:
            mesh, degree = self.posed.space.mesh, self.posed.space.element.degree
            estimate = inputs.plus({TEST: self._steady}).degree(tested(stresses))
            count = points_for(estimate, degree, 3 * degree, piece.degree)
            yield Integral(stresses, list(sites_in(mesh, piece.where(mesh), count, degree)))

    def _on_curves(self, piece: Piece, stresses: Stresses) -> Iterator[Integral]:
        space, where = self.posed.space, piece.where(self.posed.space.mesh)
        for part, conditions in enumerate(self.posed.conditions) if self._curved else ():
            for applied in conditions:
                if applied.support.orders:
                    yield from on_support(space, stresses, where, part, applied.where(applied.curved))
            if (links := self.equations[part].operator.links) is not None and not piece.outer:
                yield from on_links(space, stresses, where, part, links)
        if self._fins and not piece.outer:  # the operators have no part in the seams
            yield from on_seams(space, self._signed(piece.stresses()), where, self._fins)

    def in_full(self, piece: Piece, inputs: Inputs) -> list[Integral]:
        """All that a piece adds to the residual, but for the penalties."""
        stresses = self._signed(piece.stresses())
        return [*self._on_domain(piece, stresses, inputs), *self._on_curves(piece, stresses)]

    def _add_edge_loads(self) -> None:
        space = self.posed.space
        with agreed(space.mesh.comm):
            for conditions, steady in zip(self.posed.conditions, self._steady.coefficients, strict=True):
                loads = np.zeros_like(steady)
                for applied in (applied for applied in conditions if applied.force or applied.moment):
                    add_edge_loads(space, applied.where(applied.outer), applied.force, applied.moment, loads)
                steady -= loads

    def stale(self, inputs: Inputs) -> bool:
        """Whether a constant has changed, or the leading coefficients have outgrown the penalties."""
        mesh, changed = self.posed.space.mesh, self.constants != self.posed.formulation.given.numbers()
        if self._curved and not changed:
            for now, then in zip(self._summed(self._uniform + self._mean_leads(inputs)), self._pairings, strict=True):
                grown = pairings.leading_traces(mesh, now) > _DRIFT * pairings.leading_traces(mesh, then)
                changed |= bool(grown[mesh.curved.any(axis=1)].any())
        return bool(reduce(mesh.comm, changed, "max"))

    def require_held(self) -> None:
        """Refuse a body that can move at no cost, where no other term of the form might hold it."""
        for own, interfaces, conditions in zip(
            self._pairings, self.posed.interfaces, self.posed.conditions, strict=True
        ):
            if not self.pointwise and max(own, default=0):
                orders = {order: np.abs(pairing).sum(axis=(1, 2)) for order, pairing in own.items()}
                require_held(interfaces, [c.support for c in conditions if c.support.orders], orders)

    def vector(self, free: Any, inputs: Inputs, further: Polynomials | None = None) -> Any:
        """A new Vec, at the free DoFs in another, whose field is among the `inputs`; with any `further` loads."""
        loads, inputs = self._steady.zeros() if further is None else further, inputs.plus({}, self._numbers)
        with report.event("residual"):
            for integral in self._integrals:
                integral.add_loads(inputs, loads)
            parts = zip(
                self.equations,
                loads.coefficients + self._steady.coefficients,
                self.posed.product.split(free),
                strict=True,
            )
            return -stacked([equations.operator.residual(-own, x) for equations, own, x in parts])

    def linearised(self, inputs: Inputs) -> list[Linearised]:
        """What the Jacobian has beside the operators."""
        return [own.linearised(inputs.plus({}, self._numbers)) for own in self._integrals if own.entries]

    def definite(self, linearised: Sequence[Linearised]) -> list[Equations]:
        """For each component, a positive form that is near the Jacobian's block."""
        mesh = self.posed.space.mesh
        if not linearised and all(pairings.is_positive(mesh, own) for own in self._pairings):
            return self.equations
        means = [pairings.summed(mesh, [own.means(mesh) for own in linearised], p) for p in range(len(self._signs))]
        return self._equations(
            [pairings.made_definite(mesh, *both) for both in zip(self._pairings, means, strict=True)]
        )
