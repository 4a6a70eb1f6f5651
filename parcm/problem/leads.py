"""The leading coefficients that make no term, as where they hang on the unknown. Nothing here is collective."""

from collections.abc import Sequence

import numpy as np

from parcm.assembly.integration import straight_batches
from parcm.assembly.pointwise.integrals import EntryValues, Integral
from parcm.assembly.pointwise.sites import Inputs, Site
from parcm.assembly.pointwise.stresses import TEST, UNKNOWN, Stresses, entries_of, nonzero
from parcm.basics.arrays import Floats
from parcm.expressions.graph import Symbol, leaf
from parcm.expressions.taylor import Index
from parcm.mesh.mesh import Mesh
from parcm.problem.splitting import Split

_MEAN = "mean"


class Leads:
    def __init__(self, mesh: Mesh, degree: int, split: Split, *, with_lower: bool = False) -> None:
        """`with_lower`, also those of all lower orders that have a flux, which may well outweigh the leading one."""
        self._mesh = mesh
        self._integrals: list[Integral] = []  # for each integrand, one whose Jacobian holds those coefficients
        orders = _leading_orders(split)
        for integrand, rest in zip(split.integrands, split.rests, strict=True):
            entries = {} if integrand.outer else entries_of(rest)
            alike = {a for a, b in entries if (a.part, a.order) == (b.part, b.order)}
            rows = {row for row in alike if row.order == orders.get(row.part) or (with_lower and row.order > 0)}
            sites = []
            if rows:
                cells = np.flatnonzero(integrand.where(mesh))
                sites = [Site(batch) for batch in straight_batches(mesh, degree // 2 + 1, 2, cells)]
            self._integrals.append(Integral({row: rest[row] for row in sorted(rows)}, sites))

    def means(self, inputs: Inputs) -> list[EntryValues]:
        """For each integrand, over each cell (cell,)."""
        return [integral.linearised(inputs).means(self._mesh) for integral in self._integrals]


def _leading_orders(split: Split) -> dict[int, int]:
    """By component: the highest order in which the Jacobian joins it with itself."""
    orders: dict[int, int] = {}
    for integrand in split.integrands:
        if not integrand.outer:
            for row, column in entries_of(integrand.stresses()):
                if (row.part, row.order) == (column.part, column.order):
                    orders[row.part] = max(row.order, orders.get(row.part, 0))
    return orders


def less_means(rests: Sequence[Stresses], means: Sequence[EntryValues]) -> tuple[list[Stresses], dict[Symbol, Floats]]:
    """Each integrand's rest without the symmetric part of its `means`; and the symbols that stand for those."""
    numbers: dict[Symbol, Floats] = {}
    results = []
    for rest, own in zip(rests, means, strict=True):
        symmetric: dict[tuple[int, Index, Index], Floats] = {}
        for (row, column), values in own.items():
            first, second = sorted((row.partial, column.partial))
            share = values if first == second else values / 2
            symmetric[row.part, first, second] = symmetric.get((row.part, first, second), 0) + share
        left = dict(rest)
        for (part, first, second), values in symmetric.items():
            symbol = Symbol(_MEAN, len(numbers))
            numbers[symbol] = values
            for a, b in {(first, second), (second, first)}:
                row = Symbol(TEST, part, a)
                left[row] = left.get(row, 0.0) - leaf(symbol) * leaf(Symbol(UNKNOWN, part, b))
        results.append(nonzero(left))
    return results, numbers
