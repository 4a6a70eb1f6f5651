"""Where forms are integrated, and the values of their symbols there. Nothing here is collective."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from parcm.assembly.coefficients import Coefficient
from parcm.assembly.integration import Batch, facet_rule, sliver_batches, straight_batches
from parcm.assembly.pointwise.stresses import DIAMETER, NORMAL, VOLUME
from parcm.basics.arrays import Bools, Floats, Ints, chunks
from parcm.element.lattice import lattice_index
from parcm.expressions import graph
from parcm.expressions.graph import POSITION, Formula, Symbol
from parcm.expressions.taylor import Taylor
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
    def uniform(cls, mesh: Mesh, values: ArrayLike) -> "Polynomials":
        return cls(0, np.tile(np.reshape(values, (-1, 1, 1)), (1, len(mesh.cells), 1)))

    def zeros(self) -> "Polynomials":
        return replace(self, coefficients=np.zeros_like(self.coefficients))


@dataclass(frozen=True)
class Inputs:
    """What the symbols of a form stand for."""

    fields: Mapping[str, Polynomials]
    coefficients: Mapping[str, Coefficient] = field(default_factory=dict)
    numbers: Mapping[Symbol, float | Floats] = field(default_factory=dict)  # one each, or one for each cell

    def plus(
        self, fields: Mapping[str, Polynomials], numbers: Mapping[Symbol, float | Floats] | None = None
    ) -> "Inputs":
        return Inputs({**self.fields, **fields}, self.coefficients, {**self.numbers, **(numbers or {})})

    def on(self, site: Site) -> Callable[[Symbol], Floats]:
        """The value of each symbol, which broadcasts to (cell, point)."""
        batch, mesh = site.batch, site.batch.mesh
        numbers = {Symbol(DIAMETER): mesh.diameters, Symbol(VOLUME): mesh.volumes, **self.numbers}

        @cache
        def derivatives(name: str, part: int, order: int) -> Floats:
            given = self.fields[name]
            return batch.derivatives(given.coefficients[part, batch.cells], given.degree, order)

        @cache
        def series(name: str, order: int) -> Taylor:
            return self.coefficients[name].series(batch.cells, batch.points, order)

        def value_of(symbol: Symbol) -> Floats:
            if symbol.name in self.coefficients:
                found = series(symbol.name, symbol.order)
                return found.parts.get(symbol.partial, 0.0) if symbol.order else found.value
            if symbol.partial:
                return derivatives(symbol.name, symbol.part, symbol.order)[:, place_of(symbol.partial)]
            if symbol.name == POSITION:
                return mesh.placement.as_given(batch.points)[symbol.part]
            if symbol in site.data:
                return site.data[symbol]
            number = numbers[symbol]
            return number[batch.cells, None] if isinstance(number, np.ndarray) else number

        return value_of

    def degree(self, formula: Formula) -> float:
        """As a polynomial in a straight cell; infinite if it is none."""

        def of_symbol(symbol: Symbol) -> float:
            if symbol.name in self.coefficients:
                return 0 if self.coefficients[symbol.name].constant else math.inf
            if symbol.partial:
                return max(self.fields[symbol.name].degree - symbol.order, 0)
            return 1 if symbol.name == POSITION else 0

        return graph.degree(formula, of_symbol)


@cache
def place_of(index: tuple[int, ...]) -> int:
    """Among the partial derivatives of its order."""
    return int(lattice_index(np.array(index)))


def points_for(estimate: float, degree: int, most: int, chosen: int | None) -> int:
    """In each direction, for an integrand of this `estimate` among functions of this `degree`."""
    if chosen is not None:
        wanted = chosen
    elif math.isfinite(estimate):
        wanted = int(min(estimate, most))
    else:
        wanted = 2 * degree + 3
    return wanted // 2 + 1


def sites_in(mesh: Mesh, where: Bools, count: int, degree: int) -> Iterator[Site]:
    """On the true domain, for some cells (cell,) or some boundary facets (cell, facet).

    Along a curve no integrand is a polynomial, so the rule there suits at least functions of this `degree`.
    """
    along_curves = max(count, degree + 2)
    if where.ndim == 1:
        cells = np.flatnonzero(where)
        yield from map(Site, straight_batches(mesh, count, 2, cells))
        yield from map(Site, sliver_batches(mesh, along_curves, 2, cells))
        return
    on_facet, weights = facet_rule(mesh, along_curves if mesh.cells.order > 1 else count, mesh.dim - 1)
    for facet, chosen in enumerate(where.T):
        cells = np.flatnonzero(chosen)
        for chunk in chunks(len(cells), len(weights), _FACET_POINTS):
            base = FacetPoints(mesh, cells[chunk], facet, on_facet)
            (points, barycentric), (_, normal, stretch) = base.locate(np.ones(1)), base.series(0)
            batch = Batch(mesh, base.cells, points, base.straight_measures[:, None] * stretch * weights, barycentric)
            yield Site(batch, normal_data([n.value for n in normal]))


def normal_data(normal: Sequence[Floats] | Floats) -> dict[Symbol, Floats]:
    return {Symbol(NORMAL, axis): part for axis, part in enumerate(normal)}
