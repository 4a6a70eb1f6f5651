"""Integrals of stresses against the test function, and their derivatives.

Calls are collective if the integral has an exchange, and otherwise not.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from parcm.assembly.differences import differences, edge_derivatives
from parcm.assembly.pointwise.sites import Inputs, Polynomials, Site, place_of
from parcm.assembly.pointwise.stresses import TEST, UNKNOWN, Entries, Stresses, entries_of
from parcm.basics.arrays import Floats, Ints, chunks, transposed
from parcm.element.lattice import lattice, lattice_sums, multinomials
from parcm.expressions.graph import Evaluator, Symbol
from parcm.mesh.mesh import Mesh

Values = dict[Symbol, Any]  # at a site, each (cell, point) or broadcast to that


@dataclass(frozen=True)
class Exchange:
    """A symmetric linear map of values (slot, any, point), which couples the sites of different cells."""

    slots: int
    points: int
    apply: Callable[[Floats], Floats]


@dataclass(frozen=True)
class Integral:
    stresses: Stresses
    sites: Sequence[Site]
    exchange: Exchange | None = None  # between the stresses and the test function

    @cached_property
    def entries(self) -> Entries:
        return entries_of(self.stresses)

    @cached_property
    def _evaluators(self) -> tuple[Evaluator, Evaluator]:
        return Evaluator(self.stresses), Evaluator(self.entries)

    def add_loads(self, inputs: Inputs, loads: Polynomials) -> None:
        """Add its value for each Bernstein polynomial as the test function."""
        found = (self._evaluators[0](inputs.on(site)) for site in self.sites)
        _add_loads(self.sites, self.exchanged(found, list(self.stresses)), loads)

    def linearised(self, inputs: Inputs, name: str = UNKNOWN) -> "Linearised":
        entries = self.entries if name == UNKNOWN else entries_of(self.stresses, name)
        evaluate = self._evaluators[1] if name == UNKNOWN else Evaluator(entries)
        return Linearised(self, list(entries), [evaluate(inputs.on(site)) for site in self.sites])

    def exchanged(self, found: Iterable[Values], rows: Sequence[Symbol]) -> Iterable[Values]:
        if self.exchange is None:
            return found
        values = np.zeros((self.exchange.slots, len(rows), self.exchange.points))
        for site, own in zip(self.sites, found, strict=True):
            for number, row in enumerate(rows):
                values[site.slots, number] = own[row]
        values = self.exchange.apply(values)
        return (dict(zip(rows, values[site.slots].swapaxes(0, 1), strict=True)) for site in self.sites)


def _add_loads(sites: Sequence[Site], found: Iterable[Values], loads: Polynomials) -> None:
    with np.errstate(all="ignore"):
        for site, values in zip(sites, found, strict=True):
            batch, groups = site.batch, {(row.part, row.order) for row in values if row.order <= loads.degree}
            for part, order in sorted(groups):
                stacked = np.zeros((len(batch.cells), len(lattice(order, batch.mesh.dim)), batch.weights.shape[1]))
                for row, value in values.items():
                    if (row.part, row.order) == (part, order):
                        stacked[:, place_of(row.partial)] = value
                loads.coefficients[part, batch.cells] += batch.loads(stacked, loads.degree, order)


@dataclass(frozen=True)
class Linearised:
    """An integral's derivative by one field, held at the quadrature points."""

    integral: Integral
    keys: list[tuple[Symbol, Symbol]]
    values: list[Entries]  # for each site

    def add_action(self, direction: Polynomials, loads: Polynomials) -> None:
        """Add to the `loads` on the test function its change along a `direction` of the field."""
        sites, rows = self.integral.sites, sorted({row for row, _ in self.keys})
        inputs = Inputs({column.name: direction for _, column in self.keys})
        found = (_products(entries, inputs.on(site), 0) for site, entries in zip(sites, self.values, strict=True))
        _add_loads(sites, self.integral.exchanged(found, rows), loads)

    def add_transposed_action(self, test: Polynomials, loads: Polynomials) -> None:
        """Add to the `loads` on the field the derivative of the integral with this `test` function."""
        sites, rows, inputs = self.integral.sites, sorted({row for row, _ in self.keys}), Inputs({TEST: test})
        jets = self.integral.exchanged((dict(zip(rows, map(inputs.on(s), rows), strict=True)) for s in sites), rows)
        _add_loads(sites, (_products(e, jet.__getitem__, 1) for e, jet in zip(self.values, jets, strict=True)), loads)

    @property
    def finite(self) -> bool:
        """Not collective."""
        return all(np.isfinite(value).all() for entries in self.values for value in entries.values())

    def means(self, mesh: Mesh) -> Entries:
        """Over each straight cell (cell,), of the entries that join like derivatives of one component."""
        means = {(a, b): np.zeros(len(mesh.cells)) for a, b in self.keys if (a.part, a.order) == (b.part, b.order)}
        for site, entries in zip(self.integral.sites, self.values, strict=True):
            weights = site.batch.weights / mesh.volumes[site.batch.cells, None]
            for key, mean in means.items() if site.batch.count else ():
                mean[site.batch.cells] = (np.nan_to_num(entries[key], posinf=0, neginf=0) * weights).sum(axis=1)
        return means

    def matrices(self, degree: int) -> Iterator[tuple[Ints, dict[tuple[int, int], Floats]]]:
        """Some cells, and their matrices (cell, α, α') for each pair of components. Exchanges are left out."""
        for site, entries in zip(self.integral.sites, self.values, strict=True) if not self.integral.exchange else ():
            batch, dim = site.batch, site.batch.mesh.dim
            moments: dict[tuple[int, int, int, int], Floats] = {}
            for (row, column), value in entries.items():
                found = batch.moments(value * np.ones_like(batch.weights), 2 * degree - row.order - column.order)
                shape = (len(found), len(lattice(row.order, dim)), len(lattice(column.order, dim)), found.shape[1])
                if (key := (row.part, column.part, row.order, column.order)) not in moments:
                    moments[key] = np.zeros(shape)
                moments[key][:, place_of(row.partial), place_of(column.partial)] = found
            for chunk in chunks(len(batch.cells), len(lattice(degree, dim + 1)) ** 2, 1 << 18):
                blocks: dict[tuple[int, int], Floats] = {}
                for (i, j, *orders), found in moments.items():
                    blocks[i, j] = blocks.get((i, j), 0) + _matrices(
                        batch.mesh, batch.cells[chunk], found[chunk], degree, *orders
                    )
                yield batch.cells[chunk], blocks


def _products(entries: Entries, value_of: Callable[[Symbol], Any], kept: int) -> Values:
    """The Jacobian, or with `kept` = 1 its transpose, times a jet."""
    result: Values = {}
    for key, entry in entries.items():
        product = entry * value_of(key[1 - kept])
        result[key[kept]] = result[key[kept]] + product if key[kept] in result else product
    return result


@cache
def _as_moments(dim: int, first: int, second: int) -> tuple[Ints, Floats]:
    """B^β B^β' is a multiple of B^(β+β'): the index and the factor, both (β, β')."""
    sums = lattice_sums(first, second, dim + 1)
    weights = np.outer(multinomials(first, dim + 1), multinomials(second, dim + 1))
    return sums, weights / multinomials(first + second, dim + 1)[sums]


def _matrices(mesh: Mesh, cells: Ints, moments: Floats, degree: int, down: int, across: int) -> Floats:
    """∫ Σ c^γγ' ∂^γ B^α ∂^γ' B^α' (cell, α, α'), from the Bernstein `moments` (cell, γ, γ', μ) of the c.

    It is the method of Ainsworth, Andriamaro and Davydov, and needs no table of values at the points.
    """
    left, right = (transposed(edge_derivatives(mesh, degree, cells, order)) for order in (down, across))
    moments = (left @ (right[:, None] @ moments).reshape(*moments.shape[:2], -1)).reshape(moments.shape)
    sums, factors = _as_moments(mesh.dim, degree - down, degree - across)
    by_cell, halves = np.ascontiguousarray(moments.transpose(1, 2, 3, 0)), []
    for row in by_cell:
        masses = row.take(sums.T, axis=1)  # (γ', β', β, cell)
        masses *= factors.T[:, :, None]
        half = differences(mesh.dim, degree, across).T @ masses.reshape(-1, len(sums) * len(cells))
        halves.append(half.reshape(-1, len(sums), len(cells)).swapaxes(0, 1))
    stacked = np.concatenate(halves)
    whole = differences(mesh.dim, degree, down).T @ stacked.reshape(len(stacked), -1)
    return whole.reshape(len(whole), -1, len(cells)).transpose(2, 0, 1)
