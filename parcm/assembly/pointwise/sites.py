"""Where users' forms are integrated, and the values of their symbols there. Nothing here is collective."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import chain
from typing import Any

import numpy as np

from parcm.assembly.integration import Batch, facet_rule, sliver_batches, straight_batches
from parcm.assembly.pointwise.stresses import DIAMETER, NORMAL, VOLUME
from parcm.basics.arrays import Bools, Floats, Ints, chunks
from parcm.element.lattice import lattice_index
from parcm.expressions import graph
from parcm.expressions.graph import POSITION, Formula, Symbol
from parcm.mesh.facets import FacetPoints
from parcm.mesh.mesh import Mesh
from parcm.space.piecewise import Piecewise

_FACET_POINTS = 1 << 12  # in a batch; each has its own table of polynomials


@dataclass(frozen=True)
class Site:
    batch: Batch
    data: Mapping[Symbol, Floats] = field(default_factory=dict)  # (cell, point)
    slots: Ints | None = None  # (cell,) its rows in an exchange with other sites


@dataclass(frozen=True)
class Polynomials:
    """A field's components in each local cell."""

    degree: int
    coefficients: Floats  # (component, cell, α)

    @classmethod
    def of(cls, parts: Sequence[Piecewise]) -> "Polynomials":
        return cls(parts[0].element.degree, np.stack([part.coefficients for part in parts]))

    @classmethod
    def uniform(cls, mesh: Mesh, values: Any) -> "Polynomials":
        return cls(0, np.tile(np.reshape(values, (-1, 1, 1)), (1, len(mesh.cells), 1)))

    def zeros(self) -> "Polynomials":
        return replace(self, coefficients=np.zeros_like(self.coefficients))


@dataclass(frozen=True)
class Inputs:
    fields: Mapping[str, Polynomials]
    numbers: Mapping[Symbol, Any] = field(default_factory=dict)  # one each, or one for each cell

    def plus(self, fields: Mapping[str, Polynomials], numbers: Mapping[Symbol, Any] | None = None) -> "Inputs":
        return Inputs({**self.fields, **fields}, {**self.numbers, **(numbers or {})})

    def on(self, site: Site) -> Callable[[Symbol], Any]:
        """The value of each symbol, which broadcasts to (cell, point)."""
        batch, mesh = site.batch, site.batch.mesh
        numbers = {Symbol(DIAMETER): mesh.diameters, Symbol(VOLUME): mesh.volumes, **self.numbers}

        @cache
        def derivatives(name: str, part: int, order: int) -> Floats:
            given = self.fields[name]
            return batch.derivatives(given.coefficients[part, batch.cells], given.degree, order)

        def value_of(symbol: Symbol) -> Any:
            if symbol.partial:
                return derivatives(symbol.name, symbol.part, symbol.order)[:, place_of(symbol.partial)]
            if symbol.name == POSITION:
                return batch.points[symbol.part]
            if symbol in site.data:
                return site.data[symbol]
            return numbers[symbol][batch.cells, None] if np.ndim(numbers[symbol]) else numbers[symbol]

        return value_of

    def degree(self, formula: Formula) -> float:
        """As a polynomial in a straight cell; infinite if it is none."""
        return graph.degree(
            formula, lambda s: max(self.fields[s.name].degree - s.order, 0) if s.partial else s.name == POSITION
        )


@cache
def place_of(index: tuple[int, ...]) -> int:
    """Among the partial derivatives of its order."""
    return int(lattice_index(np.array(index)))


def points_for(estimate: float, degree: int, most: int, chosen: int | None) -> int:
    """In each direction, for an integrand of this `estimate` among functions of this `degree`."""
    wanted = chosen if chosen is not None else min(estimate, most) if math.isfinite(estimate) else 2 * degree + 3
    return int(wanted) // 2 + 1


def sites_in(mesh: Mesh, where: Bools, count: int, degree: int) -> Iterator[Site]:
    """On the true domain, for some cells (cell,) or some boundary facets (cell, facet).

    Along a curve no integrand is a polynomial, so the rule there suits at least functions of this `degree`.
    """
    along_curves = max(count, degree + 2)
    if where.ndim == 1:
        cells = np.flatnonzero(where)
        yield from map(
            Site, chain(straight_batches(mesh, count, 2, cells), sliver_batches(mesh, along_curves, 2, cells))
        )
        return
    on_facet, weights = facet_rule(mesh, along_curves if mesh.cells.order > 1 else count, mesh.dim - 1)
    for facet, chosen in enumerate(where.T):
        cells = np.flatnonzero(chosen)
        for chunk in chunks(len(cells), len(weights), _FACET_POINTS):
            base = FacetPoints(mesh, cells[chunk], facet, on_facet)
            (points, barycentric), (_, normal, stretch) = base.locate(np.ones(1)), base.series(0)
            batch = Batch(mesh, base.cells, points, base.straight_measures[:, None] * stretch * weights, barycentric)
            yield Site(batch, normal_data([n.value for n in normal]))


def normal_data(normal: Any) -> dict[Symbol, Floats]:
    return {Symbol(NORMAL, axis): part for axis, part in enumerate(normal)}
