"""Where forms are integrated, and the values of their symbols there. Nothing here is collective."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from parcm.assembly.boundaries.traces import normal_derivatives
from parcm.assembly.coefficients import Coefficient
from parcm.assembly.integration import Batch, facet_rule, sliver_batches, straight_batches
from parcm.assembly.pointwise.stresses import DIAMETER, NORMAL, VOLUME
from parcm.basics.arrays import Bools, Floats, Ints, chunks, transposed
from parcm.element.bernstein import bernstein, differentiate
from parcm.element.lattice import lattice_index
from parcm.element.quadrature import quadrature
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
    facets: FacetPoints | None = None  # its points, if they lie on the boundary
    mapped: bool = False  # whether it is the whole rule of some curved cells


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

        @cache
        def of_normal(order: int) -> Floats:
            assert site.facets is not None
            return normal_derivatives(site.facets, order)

        def value_of(symbol: Symbol) -> Floats:
            if symbol.name == NORMAL and symbol.partial:
                return of_normal(symbol.order)[:, :, place_of(symbol.partial), symbol.part]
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
            if symbol.name == NORMAL and symbol.partial:
                return math.inf
            if symbol.partial:
                return max(self.fields[symbol.name].degree - symbol.order, 0)
            return 1 if symbol.name == POSITION else 0

        return graph.degree(formula, of_symbol)


@cache
def place_of(index: tuple[int, ...]) -> int:
    """Among the partial derivatives of its order."""
    return int(lattice_index(np.array(index)))


class Reduced(int):
    """The points in each direction of a reduced rule. Users want just those, so no curve adds any."""


def points_for(estimate: float, degree: int, most: int, chosen: int | None) -> int:
    """In each direction, for an integrand of this `estimate` among functions of this `degree`."""
    if chosen is not None:
        return reduced_points(estimate, degree, chosen) or chosen // 2 + 1
    wanted = int(min(estimate, most)) if math.isfinite(estimate) else 2 * degree + 3
    return wanted // 2 + 1


def reduced_points(estimate: float, degree: int, chosen: int | None) -> Reduced | None:
    """Those in each direction of a `chosen` rule that is reduced, or else None.

    It is exact neither for an integrand of this `estimate` nor for products of two functions of this `degree`.
    """
    if chosen is None:
        return None
    count = chosen // 2 + 1
    return Reduced(count) if 2 * count - 1 < min(estimate, 2 * degree) else None


def _reduced_sites(mesh: Mesh, where: Bools, count: int) -> Iterator[Site]:
    """A curved cell maps the points of a straight one, and has no sliver."""
    if where.ndim == 2:
        yield from _on_facets(mesh, where, *quadrature(mesh.dim - 1, count))
        return
    bulging = mesh.cells.bulges.any(axis=(1, 2))
    yield from map(Site, straight_batches(mesh, count, 2, np.flatnonzero(where & ~bulging)))
    (nodes, weights), order = quadrature(mesh.dim, count), mesh.cells.order
    curved = np.flatnonzero(where & bulging)
    for chunk in chunks(len(curved), len(weights), _FACET_POINTS):
        cells = curved[chunk]
        points, barycentric = mesh.true_points(cells, np.broadcast_to(nodes, (len(cells), *nodes.shape)))
        slopes = differentiate(
            transposed(mesh.cells.bulges[cells]), transposed(mesh.gradients[cells])[:, None], order, 1
        )
        jacobians = np.eye(mesh.dim) + np.moveaxis(slopes @ bernstein(nodes, order - 1).T, -1, 1)
        measures = np.linalg.det(jacobians) * mesh.volumes[cells, None] * weights
        yield Site(Batch(mesh, cells, np.moveaxis(points, -1, 0), measures, barycentric), mapped=True)


def sites_in(mesh: Mesh, where: Bools, count: int, degree: int) -> Iterator[Site]:
    """On the true domain, for some cells (cell,) or some boundary facets (cell, facet).

    Along a curve no integrand is a polynomial, so the rule there suits at least functions of this `degree`,
    unless it is `Reduced`.
    """
    if isinstance(count, Reduced):
        yield from _reduced_sites(mesh, where, count)
        return
    along_curves = max(count, degree + 2)
    if where.ndim == 1:
        cells = np.flatnonzero(where)
        yield from map(Site, straight_batches(mesh, count, 2, cells))
        yield from map(Site, sliver_batches(mesh, along_curves, 2, cells))
        return
    yield from _on_facets(mesh, where, *facet_rule(mesh, along_curves if mesh.cells.order > 1 else count, mesh.dim - 1))


def _on_facets(mesh: Mesh, where: Bools, on_facet: Floats, weights: Floats) -> Iterator[Site]:
    for facet, chosen in enumerate(where.T):
        cells = np.flatnonzero(chosen)
        for chunk in chunks(len(cells), len(weights), _FACET_POINTS):
            base = FacetPoints(mesh, cells[chunk], facet, on_facet)
            (points, barycentric), (_, normal, stretch) = base.locate(np.ones(1)), base.series(0)
            batch = Batch(mesh, base.cells, points, base.straight_measures[:, None] * stretch * weights, barycentric)
            yield Site(batch, normal_data([n.value for n in normal]), facets=base)


def normal_data(normal: Sequence[Floats] | Floats) -> dict[Symbol, Floats]:
    return {Symbol(NORMAL, axis): part for axis, part in enumerate(normal)}
