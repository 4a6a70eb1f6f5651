"""Integrals over the true boundary, and the loads of natural conditions. Nothing here is collective.

Integration by parts gives a(u, v) = ∫ f v + ∮ F(u)·jet(v), where the jet holds the derivatives up to order m.
A condition prescribes the part Π jet of it, and leaves the rest natural.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from parcm.assembly.integration import Batch, facet_rule, series_of
from parcm.assembly.terms import Term, fluxes
from parcm.basics.arrays import Floats, chunks, transposed
from parcm.element.bernstein import bernstein_derivatives
from parcm.element.lattice import factorial, lattices_up_to
from parcm.element.quadrature import quadrature
from parcm.expressions.fields import Field
from parcm.expressions.taylor import Taylor
from parcm.mesh.facets import FacetPoints
from parcm.space.full import FullSpace
from parcm.space.supports import Support


class BoundaryBatch:
    """Quadrature on the true boundary, over the same local facet of some cells."""

    def __init__(self, space: FullSpace, base: FacetPoints, weights: Floats) -> None:
        self.space, self.base, self.cells = space, base, base.cells
        self.points, self._barycentric = base.locate(np.ones(1))
        self._position, self._normal, stretch = base.series(space.element.smoothness)
        self.weights = base.straight_measures[:, None] * stretch * weights  # (cell, point)
        self.normal = [np.broadcast_to(n.value, stretch.shape) for n in self._normal]
        self._indices = lattices_up_to(space.element.smoothness, space.mesh.dim)
        self._distance = Taylor.variable(0.0, 0, space.mesh.dim, space.element.smoothness)

    @property
    def batch(self) -> Batch:
        return Batch(self.space.mesh, self.cells, self.points, self.weights, self._barycentric)

    def polynomials(self, order: int) -> Taylor:
        """The series of all Bernstein polynomials, with parts (α, cell, point)."""
        mesh, degree = self.space.mesh, self.space.element.degree
        directions = transposed(mesh.gradients[self.cells])
        derivatives = [bernstein_derivatives(self._barycentric, directions, degree, s) for s in range(order + 1)]
        return series_of([values.transpose(2, 3, 0, 1) for values in derivatives], mesh.dim)

    @cached_property
    def jets(self) -> Floats:
        """The jets (cell, point, δ, α) of the Bernstein polynomials."""
        shape = (self.space.element.size, *self.weights.shape)
        return self.polynomials(self.space.element.smoothness).stacked(self._indices, shape).transpose(2, 3, 0, 1)

    def fluxes(self, terms: Sequence[Term], u: Taylor, leading: tuple[int, ...] = ()) -> Floats:
        """F(u) (cell, point, δ, *leading), for a series whose parts are (*leading, cell, point)."""
        values = fluxes(terms, u, self.cells, self.points, self.normal, (*leading, *self.weights.shape))
        spare = np.zeros((len(self._indices) - len(values), *values.shape[1:]))  # for an equation of lower order
        return np.moveaxis(np.concatenate([values, spare]) if len(spare) else values, (-2, -1), (0, 1))

    def load(self, flux: Floats) -> Floats:
        """∮ flux·jet(B^α) (cell, α), for `flux` (cell, point, δ)."""
        return np.einsum("cpj,cpja->ca", flux * self.weights[:, :, None], self.jets)

    @cached_property
    def _outside(self) -> list[Taylor]:
        return [x + self._distance * n for x, n in zip(self._position, self._normal, strict=True)]

    @cached_property
    def _to_fitted(self) -> Floats:
        return _to_fitted(self._outside, self.weights.shape)

    def _from_traces(self, orders: tuple[int, ...]) -> Floats:
        return np.linalg.inv(self._to_fitted) * np.isin(self._indices[:, 0], orders)

    def projector(self, orders: tuple[int, ...]) -> Floats:
        """Π (cell, point, δ, δ), which keeps the normal derivatives of these orders."""
        return self._from_traces(orders) @ self._to_fitted

    def prescribed(self, support: Support) -> tuple[Floats, Floats]:
        """Π (cell, point, δ, δ), and Π jet (cell, point, δ) of the support's data.

        A trace is a normal derivative as a function along the boundary. Its tangential derivatives involve the
        curvature, which the fitted variables account for.
        """
        from_traces = self._from_traces(support.orders)
        data = self._distance.lift(support.data(self._outside, self._normal, self._distance))
        fitted = np.moveaxis(data.stacked(self._indices, self.weights.shape), 0, -1)
        return from_traces @ self._to_fitted, (from_traces @ fitted[..., None])[..., 0]


def _to_fitted(position: Sequence[Taylor], shape: tuple[int, ...]) -> Floats:
    """The map (cell, point, δ', δ) from a jet to derivatives in the fitted variables (r, ξ) of the `position`."""
    indices = lattices_up_to(position[0].order, len(position))
    steps = [Taylor({k: p for k, p in x.parts.items() if any(k)}, x.variables, x.order) for x in position]
    columns = []
    for index in indices:
        monomial = position[0].lift(1 / factorial(index))
        for step, power in zip(steps, index.tolist(), strict=True):
            monomial = monomial * step**power
        columns.append(monomial.stacked(indices, shape))
    return np.array(columns).transpose(2, 3, 1, 0)


def normal_derivatives(base: FacetPoints, order: int) -> Floats:
    """∂^γ (cell, point, γ, component) of one order, of the true normal. It is extended as constant along itself."""
    dim = base.mesh.dim
    position, normal, stretch = base.series(order)
    distance, indices = Taylor.variable(0.0, 0, dim, order), lattices_up_to(order, dim)
    outside = [x + distance * n for x, n in zip(position, normal, strict=True)]
    fitted = np.array([n.stacked(indices, stretch.shape) for n in normal]).transpose(2, 3, 1, 0)
    return np.linalg.solve(_to_fitted(outside, stretch.shape), fitted)[:, :, indices.sum(axis=1) == order]


def boundary_batches(space: FullSpace, support: Support, count: int | None = None) -> Iterator[BoundaryBatch]:
    """With a rule that suits the element, or else with exactly `count` points in each direction."""
    mesh, element = space.mesh, space.element
    if count is None:
        on_facet, weights = facet_rule(mesh, element.degree + 2, mesh.dim - 1)
    else:
        on_facet, weights = quadrature(mesh.dim - 1, count)
    width = len(weights) * element.size * len(lattices_up_to(element.smoothness, mesh.dim))
    for facet in range(mesh.dim + 1):
        cells = support.cells[support.faces == facet]
        for chunk in chunks(len(cells), width):
            yield BoundaryBatch(space, FacetPoints(mesh, cells[chunk], facet, on_facet), weights)


def add_edge_loads(
    space: FullSpace, support: Support, force: Field | None, moment: Field | None, loads: Floats
) -> None:
    """Add ∮ force·v + moment·∂v/∂n to `loads` (cell, α)."""
    for batch in boundary_batches(space, support):
        flux = np.zeros(batch.jets.shape[:3])
        if force is not None:
            flux[:, :, 0] = force(list(batch.points), batch.normal)
        if moment is not None:
            flux[:, :, 1 : space.mesh.dim + 1] = np.stack(
                [moment(list(batch.points), batch.normal) * n for n in batch.normal], axis=-1
            )
        loads[batch.cells] += batch.load(flux)


def add_natural_data(space: FullSpace, terms: Sequence[Term], support: Support, exact: Field, loads: Floats) -> None:
    """Add ∮ F(exact)·(1 − Π) jet(v), the data of the natural conditions, to `loads` (cell, α)."""
    for batch in boundary_batches(space, support):
        flux = batch.fluxes(terms, exact.series(batch.points, 2 * space.element.smoothness + 1))
        loads[batch.cells] += batch.load(flux - (flux[:, :, None] @ batch.projector(support.orders))[:, :, 0])
