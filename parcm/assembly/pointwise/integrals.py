"""Integrals of stresses against the test function, and their derivatives.

Calls are collective if the integral has an exchange, and otherwise not.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import TypeAlias

import numpy as np

from parcm.assembly.differences import differences, edge_derivatives
from parcm.assembly.integration import Batch
from parcm.assembly.pointwise.sites import Inputs, Polynomials, Site, place_of
from parcm.assembly.pointwise.stresses import TEST, UNKNOWN, Entries, Stresses, entries_of
from parcm.assembly.pointwise.watchful import Moving, settled
from parcm.basics.arrays import Floats, Ints, chunks, transposed
from parcm.element.lattice import lattice, lattice_sums, multinomials
from parcm.expressions.graph import Evaluator, Symbol
from parcm.mesh.mesh import Mesh
from parcm.runtime.parallel import Comm, agreed

Values: TypeAlias = dict[Symbol, Floats]  # at a site, each (cell, point) or broadcast to that
EntryValues: TypeAlias = dict[tuple[Symbol, Symbol], Floats]


@dataclass(frozen=True)
class Exchange:
    """A symmetric linear map of values (slot, any, point), which couples the sites of different cells."""

    comm: Comm
    slots: int
    points: int
    apply: Callable[[Floats], Floats]


@dataclass(frozen=True)
class Integral:
    stresses: Stresses
    sites: Sequence[Site | Moving]
    exchange: Exchange | None = None  # between the stresses and the test function

    @cached_property
    def entries(self) -> Entries:
        return entries_of(self.stresses)

    @cached_property
    def _evaluators(self) -> tuple[Evaluator, Evaluator]:
        return Evaluator(self.stresses), Evaluator(self.entries)

    def add_loads(self, inputs: Inputs, loads: Polynomials) -> None:
        """Add its value for each Bernstein polynomial as the test function."""
        sites = list(settled(self.sites, inputs))
        found = (self._evaluators[0](inputs.on(site)) for site in sites)
        _add_loads(sites, self.exchanged(sites, found, list(self.stresses)), loads)

    def linearised(self, inputs: Inputs, name: str = UNKNOWN) -> "Linearised":
        entries = self.entries if name == UNKNOWN else entries_of(self.stresses, name)
        evaluate = self._evaluators[1] if name == UNKNOWN else Evaluator(entries)
        sites = list(settled(self.sites, inputs))
        return Linearised(self, sites, list(entries), [evaluate(inputs.on(site)) for site in sites])

    def exchanged(self, sites: Sequence[Site], found: Iterable[Values], rows: Sequence[Symbol]) -> Iterable[Values]:
        if self.exchange is None:
            return found
        values = np.zeros((self.exchange.slots, len(rows), self.exchange.points))
        with agreed(self.exchange.comm):
            for site, own in zip(sites, found, strict=True):
                for number, row in enumerate(rows):
                    values[site.slots, number] = own[row]
        values = self.exchange.apply(values)
        return (dict(zip(rows, values[site.slots].swapaxes(0, 1), strict=True)) for site in sites)


def add_loads_once(stresses: Stresses, sites: Iterable[Site | Moving], inputs: Inputs, loads: Polynomials) -> None:
    """As `Integral.add_loads`, but it holds only one site at a time."""
    evaluate = Evaluator(stresses)
    for site in settled(sites, inputs):
        _add_loads([site], [evaluate(inputs.on(site))], loads)


def _add_loads(sites: Sequence[Site], found: Iterable[Values], loads: Polynomials) -> None:
    with np.errstate(all="ignore"):
        for site, values in zip(sites, found, strict=True):
            groups = {(row.part, row.order) for row in values if row.order <= loads.degree}
            for part, order in sorted(groups):
                own = {row: value for row, value in values.items() if (row.part, row.order) == (part, order)}
                loads.coefficients[part, site.batch.cells] += _tested(site.batch, own, loads.degree, order)


def _tested(batch: Batch, values: Values, degree: int, order: int) -> Floats:
    """The loads (cell, α) of stresses of one component and order."""
    if order == 0:
        (value,) = values.values()
        return batch.moments(value, degree)
    stacked = np.zeros((len(batch.cells), len(lattice(order, batch.mesh.dim)), batch.weights.shape[1]))
    for row, value in values.items():
        stacked[:, place_of(row.partial)] = value
    return batch.loads(stacked, degree, order)


@dataclass(frozen=True)
class Linearised:
    """An integral's derivative by one field, held at the quadrature points."""

    integral: Integral
    sites: Sequence[Site]
    keys: list[tuple[Symbol, Symbol]]
    values: list[EntryValues]  # for each site

    def add_action(self, direction: Polynomials, loads: Polynomials) -> None:
        """Add to the `loads` on the test function its change along a `direction` of the field."""
        sites, rows = self.sites, sorted({row for row, _ in self.keys})
        inputs = Inputs({column.name: direction for _, column in self.keys})
        found = (_products(entries, inputs.on(site)) for site, entries in zip(sites, self.values, strict=True))
        _add_loads(sites, self.integral.exchanged(sites, found, rows), loads)

    def add_transposed_action(self, test: Polynomials, loads: Polynomials) -> None:
        """Add to the `loads` on the field the derivative of the integral with this `test` function."""
        sites, rows, inputs = self.sites, sorted({row for row, _ in self.keys}), Inputs({TEST: test})

        def jet_at(site: Site) -> Values:
            value_of = inputs.on(site)
            return {row: value_of(row) for row in rows}

        pairs = zip(self.values, self.integral.exchanged(sites, map(jet_at, sites), rows), strict=True)
        _add_loads(sites, (_products(_mirrored(entries), jet.__getitem__) for entries, jet in pairs), loads)

    @property
    def finite(self) -> bool:
        """Not collective."""
        return all(np.isfinite(value).all() for entries in self.values for value in entries.values())

    def means(self, mesh: Mesh) -> EntryValues:
        """Over each straight cell (cell,), of the entries that join like derivatives of one component."""
        means = {(a, b): np.zeros(len(mesh.cells)) for a, b in self.keys if (a.part, a.order) == (b.part, b.order)}
        for site, entries in zip(self.sites, self.values, strict=True):
            if not (site.batch.count or site.batch.subdivided):  # a sliver or a facet
                continue
            weights = site.batch.weights / mesh.volumes[site.batch.cells, None]
            for key, mean in means.items():
                mean[site.batch.cells] += (np.nan_to_num(entries[key], posinf=0, neginf=0) * weights).sum(axis=1)
        return means

    def matrices(self, degree: int) -> Iterator[tuple[Ints, dict[tuple[int, int], Floats]]]:
        """Some cells, and their matrices (cell, α, α') for each pair of components. Exchanges are left out."""
        if self.integral.exchange:
            return
        for site, entries in zip(self.sites, self.values, strict=True):
            batch, dim = site.batch, site.batch.mesh.dim
            moments: dict[tuple[int, int, int, int], Floats] = {}
            for (row, column), value in entries.items():
                found = batch.moments(value * np.ones_like(batch.weights), 2 * degree - row.order - column.order)
                shape = (len(found), len(lattice(row.order, dim)), len(lattice(column.order, dim)), found.shape[1])
                key = row.part, column.part, row.order, column.order
                if key not in moments:
                    moments[key] = np.zeros(shape)
                moments[key][:, place_of(row.partial), place_of(column.partial)] = found
            for chunk in chunks(len(batch.cells), len(lattice(degree, dim + 1)) ** 2, 1 << 18):
                blocks: dict[tuple[int, int], Floats] = {}
                for (i, j, *orders), found in moments.items():
                    own = _matrices(batch.mesh, batch.cells[chunk], found[chunk], degree, *orders)
                    blocks[i, j] = blocks.get((i, j), 0) + own
                yield batch.cells[chunk], blocks


def _mirrored(entries: EntryValues) -> EntryValues:
    return {(column, row): entry for (row, column), entry in entries.items()}


def _products(entries: EntryValues, value_of: Callable[[Symbol], Floats]) -> Values:
    """The Jacobian times a jet."""
    result: Values = {}
    for (row, column), entry in entries.items():
        product = entry * value_of(column)
        result[row] = result[row] + product if row in result else product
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
