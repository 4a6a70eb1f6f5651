"""The discrete equations of a user's form, for one value of its constants. Everything here is collective.

The terms that need no quadrature go to the operators that `Polyharmonic` uses, one for each component, and the rest
is integrated point by point. On a curved mesh those operators also take the mean of the leading coefficients in
each cell, from which they find their penalties.
"""

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from parcm.basics.arrays import Floats, transposed
from parcm.element.lattice import lattice
from parcm.errors import InputError
from parcm.forms.boundary import add_edge_loads
from parcm.forms.coefficients import Coefficient
from parcm.forms.seams import Fins, has_seams
from parcm.forms.terms import Term
from parcm.formulas.graph import Symbol, leaf
from parcm.problems.equations import Equations
from parcm.problems.rigid import require_held
from parcm.runtime import report
from parcm.runtime.parallel import agreed, reduce
from parcm.space.numbering import stacked
from parcm.variational.curves import on_links, on_seams, on_support
from parcm.variational.integrals import Integral, Linearised
from parcm.variational.pieces import (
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
from parcm.variational.posed import Posed
from parcm.variational.sites import Inputs, Polynomials, place_of, points_for, sites_in

Pairings: TypeAlias = dict[tuple[int, int], Floats]  # W (cell, γ, γ'), by the component and the order

_MEAN = "mean"
_DRIFT = 1.5  # of the leading coefficients, beyond which the penalties are found again


class Residual:
    def __init__(self, posed: Posed, inputs: Inputs, before: "Residual | None" = None) -> None:
        """Leading coefficients that hang on the unknown are taken at the `inputs`. What `before` has is reused."""
        self.posed, self.constants, mesh = posed, posed.formulation.given.numbers(), posed.space.mesh
        self._curved = bool(reduce(mesh.comm, mesh.curved.any(), "max"))
        self._fins = Fins(posed.space) if has_seams(posed.space) else None
        pieces = posed.formulation.weak(self.constants)
        self._varying = self._varying_leads(pieces)
        self._means = self._mean_leads(inputs)
        splits = [({}, piece.stresses()) if piece.outer else without_uniform(piece.stresses()) for piece in pieces]
        uniform = [
            {key: w * piece.where(mesh) for key, w in split[0].items()}
            for piece, split in zip(pieces, splits, strict=True)
        ]
        self._signs = self._signs_of(self._pairings(uniform + self._means))
        self.pairings = self._pairings(uniform + self._means * self._curved, self._signs)
        same = before is not None and reduce(mesh.comm, _equal(before.pairings, self.pairings), "min")
        self.equations: list[Equations] = before.equations if before and same else self._equations(self.pairings)

        self.numbers: dict[Symbol, Any] = {}
        self.integrals: list[Integral] = []
        self._steady = Polynomials(
            posed.space.element.degree, np.zeros((posed.components, *posed.space.layout.of_cells.shape))
        )
        with report.phase("assemble"):
            for piece, (_, rest), means in zip(pieces, splits, self._means, strict=True):
                rest = self._less_means(rest, means) if self._curved else rest
                steady, changing = by_change(self.signed(rest))
                for integral in self._on_domain(piece, steady, inputs):
                    integral.add_loads(inputs, self._steady)
                self.integrals += [
                    *self._on_domain(piece, changing, inputs),
                    *self._on_curves(piece, self.signed(rest)),
                ]
                self.integrals += self._on_seams(piece)
            self._add_edge_loads()
        self.pointwise = any(integral.entries for integral in self.integrals)
        now, then = ([own.entries for own in r.integrals if own.entries] for r in (self, before or self))
        self.same_jacobian = same and posed.affine and now == then

    def _varying_leads(self, pieces: Sequence[Piece]) -> list[Integral]:
        """For each piece, an integral whose Jacobian holds the leading entries that are not uniform."""
        diagonals = [
            [] if p.outer else [a for a, b in entries_of(p.stresses()) if (a.part, a.order) == (b.part, b.order)]
            for p in pieces
        ]
        leads = {part: order for part, order in sorted((a.part, a.order) for own in diagonals for a in own)}
        found = []
        for piece, diagonal in zip(pieces, diagonals, strict=True):
            rest = without_uniform(piece.stresses())[1]
            stresses = {row: rest[row] for row in diagonal if row in rest and row.order == leads[row.part]}
            mesh, count = self.posed.space.mesh, self.posed.space.element.degree // 2 + 1
            found.append(
                Integral(stresses, list(sites_in(mesh, piece.where(mesh), count)) if entries_of(stresses) else [])
            )
        return found

    def _mean_leads(self, inputs: Inputs) -> list[Entries]:
        return [own.linearised(inputs).means(self.posed.space.mesh) for own in self._varying]

    def _pairings(self, parts: Sequence[Entries], signs: Sequence[float] | None = None) -> Pairings:
        """The symmetric sums of entries (cell,)."""
        mesh, sums = self.posed.space.mesh, {}
        for (row, column), values in (item for entries in parts for item in entries.items()):
            size = len(lattice(row.order, mesh.dim))
            if (row.part, row.order) not in sums:
                sums[row.part, row.order] = np.zeros((len(mesh.cells), size, size))
            sign = signs[row.part] if signs else 1
            sums[row.part, row.order][:, place_of(row.index), place_of(column.index)] += sign * np.nan_to_num(
                values, posinf=0, neginf=0
            )
        return {key: (sums[key] + transposed(sums[key])) / 2 for key in sorted(sums)}

    def _signs_of(self, pairings: Pairings) -> list[float]:
        """Those that make each component's leading term positive."""
        traces = {part: np.einsum("cii->", pairing) for (part, _), pairing in pairings.items()}
        totals = reduce(self.posed.space.mesh.comm, [traces.get(part, 0.0) for part in range(self.posed.components)])
        return np.where(totals < 0, -1.0, 1.0).tolist()

    def signed(self, stresses: Stresses) -> Stresses:
        return {row: stress * self._signs[row.part] for row, stress in stresses.items()}

    def _less_means(self, stresses: Stresses, means: Entries) -> Stresses:
        left, names = dict(stresses), {}
        for (row, column), values in means.items():
            pair = row.part, *sorted((row.index, column.index))
            symbol = names.setdefault(pair, Symbol(_MEAN, len(self.numbers)))
            self.numbers[symbol] = self.numbers.get(symbol, 0) + np.nan_to_num(values, posinf=0, neginf=0) / (
                1 + (row.index != column.index)
            )
        for (part, *indices), symbol in names.items():
            for a, b in {tuple(indices), tuple(indices[::-1])}:
                row = Symbol(TEST, part, a)
                left[row] = left.get(row, 0.0) - leaf(symbol) * leaf(Symbol(UNKNOWN, part, b))
        return nonzero(left)

    def _equations(self, pairings: Pairings) -> list[Equations]:
        posed, found = self.posed, []
        # A penalty sees one component, and the mean of its coefficients.
        safety = posed.components * (2 if any(self._means) else 1)
        for part, own in enumerate(zip(posed.conditions, posed.interfaces, posed.product.frees, strict=True)):
            by_order = {order: pairing for (p, order), pairing in pairings.items() if p == part}
            self._require_elliptic(part, by_order)
            found.append(Equations(posed.space, self._terms(by_order), *own, safety))
        return found

    def _terms(self, by_order: dict[int, Floats]) -> list[Term]:
        mesh, terms = self.posed.space.mesh, []
        for order, pairing in sorted(by_order.items(), reverse=True):
            present = np.triu(reduce(mesh.comm, pairing.any(axis=0), "max"))
            terms += [
                Term(order, Coefficient.by_cell(pairing[:, a, b], mesh.dim), entry=(a, b))
                for a, b in np.argwhere(present).tolist()
            ]
        return terms or [Term(0, Coefficient.by_cell(np.zeros(len(mesh.cells)), mesh.dim))]

    def _require_elliptic(self, part: int, by_order: dict[int, Floats]) -> None:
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
                    f"energy, and at {mesh.place(mesh.corners[cells[bad.argmax()]])} they have none. If that hangs on the "
                    "solution, give a guess; or else read the mesh as a polygon, with feature_angle=0."
                )

    def _on_domain(self, piece: Piece, stresses: Stresses, inputs: Inputs) -> Iterator[Integral]:
        if stresses:
            mesh, degree = self.posed.space.mesh, self.posed.space.element.degree
            estimate = inputs.plus({TEST: self._steady}).degree(tested(stresses))
            count = points_for(estimate, degree, 3 * degree, piece.degree)
            yield Integral(stresses, list(sites_in(mesh, piece.where(mesh), count)))

    def _on_curves(self, piece: Piece, stresses: Stresses) -> Iterator[Integral]:
        space, where = self.posed.space, piece.where(self.posed.space.mesh)
        for part, conditions in enumerate(self.posed.conditions) if self._curved else ():
            for applied in conditions:
                if applied.support.orders:
                    yield from on_support(space, stresses, where, part, applied.where(applied.curved))
            if (links := self.equations[part].operator.links) is not None and not piece.outer:
                yield from on_links(space, stresses, where, part, links)

    def _on_seams(self, piece: Piece) -> Iterator[Integral]:
        if self._fins and not piece.outer:
            space = self.posed.space
            yield from on_seams(space, self.signed(piece.stresses()), piece.where(space.mesh), self._fins)

    def in_full(self, piece: Piece, inputs: Inputs) -> list[Integral]:
        """All that a piece adds to the residual, but for the penalties."""
        stresses = self.signed(piece.stresses())
        return [*self._on_domain(piece, stresses, inputs), *self._on_curves(piece, stresses), *self._on_seams(piece)]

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
        changed = self.constants != self.posed.formulation.given.numbers()
        if self._curved and not changed:
            for key, now in self._pairings(self._mean_leads(inputs), self._signs).items():
                whole = np.einsum("cii->c", self.pairings[key])
                growth = np.einsum("cii->c", now - self._pairings(self._means, self._signs)[key])
                changed |= bool((growth > (_DRIFT - 1) * whole)[self.posed.space.mesh.curved.any(axis=1)].any())
        return bool(reduce(self.posed.space.mesh.comm, changed, "max"))

    def require_held(self) -> None:
        """Refuse a body that can move at no cost, where no term of the form might hold it."""
        posed = self.posed
        for part, (interfaces, conditions) in enumerate(zip(posed.interfaces, posed.conditions, strict=True)):
            orders = {order: np.abs(w).sum(axis=(1, 2)) for (p, order), w in self.pairings.items() if p == part}
            if not self.pointwise and max(orders, default=0):
                require_held(interfaces, [c.support for c in conditions if c.support.orders], orders)

    def vector(self, free: Any, inputs: Inputs, further: Polynomials | None = None) -> Any:
        """A new Vec, at the free DoFs in another, whose field is among the `inputs`; with any `further` loads."""
        loads, inputs = self._steady.zeros() if further is None else further, inputs.plus({}, self.numbers)
        with report.event("residual"):
            for integral in self.integrals:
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
        return [own.linearised(inputs.plus({}, self.numbers)) for own in self.integrals if own.entries]

    def definite(self, linearised: Sequence[Linearised]) -> list[Equations]:
        """For each component, a positive form that is near the Jacobian's block."""
        mesh, pairings = self.posed.space.mesh, dict(self.pairings)
        for key, pairing in self._pairings([own.means(mesh) for own in linearised]).items():
            pairings[key] = pairings.get(key, 0) + pairing
        lowest = min(
            (np.linalg.eigvalsh(w).min(initial=0) / (np.abs(w).max(initial=0) or 1) for w in pairings.values()),
            default=0,
        )
        if not linearised and reduce(mesh.comm, lowest, "min") > -1e-12:
            return self.equations
        found: Pairings = {}
        for part in range(self.posed.components):
            sizes = {
                o: reduce(mesh.comm, np.abs(w).max(initial=0), "max") for (p, o), w in pairings.items() if p == part
            }
            lead = max((order for order, size in sizes.items() if size), default=0)
            for order in (order for order in sizes if order <= lead):
                values, vectors = np.linalg.eigh(pairings[part, order])
                values = np.maximum(np.abs(values), 1e-6 * sizes[lead]) if order == lead else np.maximum(values, 0)
                found[part, order] = vectors * values[:, None] @ transposed(vectors)
            # It holds a body that only the other terms hold.
            shift = np.full((len(mesh.cells), 1, 1), (sizes.get(lead) or 1.0) / mesh.extent ** (2 * lead))
            found[part, 0] = found.get((part, 0), 0) + shift
        return self._equations(found)


def _equal(first: Pairings, second: Pairings) -> bool:
    return first.keys() == second.keys() and all(np.array_equal(first[key], second[key]) for key in first)
