"""Integrals over boundary facets: natural data, and Nitsche's method where the boundary is curved.

Integration by parts gives a(u, v) = ∫ f v + ∮ F(u)·jet(v), where the jet holds the derivatives up to order m.
A condition prescribes the part Π jet of it. Nitsche's form keeps, symmetrises and penalises that part:

    a(u, v) − ∮ F(u)·Π jet(v) − ∮ F(v)·Π jet(u) + ∮ γ Π jet(u)·Π jet(v)

Nothing here is collective.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from parcm.arrays import Floats, Ints, Selection, chunks, transposed
from parcm.element.bernstein import bernstein_derivatives
from parcm.element.lattice import factorial, lattices_up_to, multinomials
from parcm.errors import InputError
from parcm.fields import Field
from parcm.forms.form import Form, star_points
from parcm.forms.integration import facet_rule, series_of
from parcm.forms.terms import Term, fluxes
from parcm.mesh.facets import FacetPoints
from parcm.space.constraints import BoundaryData, Support
from parcm.space.space import Space
from parcm.taylor import Taylor


class BoundaryBatch:
    """Quadrature on the true boundary, over the same local facet of some cells."""

    def __init__(self, space: Space, base: FacetPoints, weights: Floats) -> None:
        self.space, self.cells = space, base.cells
        self.points, self._barycentric = base.locate(np.ones(1))
        self._position, self._normal, stretch = base.series(space.element.smoothness)
        self.weights = base.straight_measures[:, None] * stretch * weights  # (cell, point)
        self.normal = [np.broadcast_to(n.value, stretch.shape) for n in self._normal]
        self._indices = lattices_up_to(space.element.smoothness, space.mesh.dim)
        self._distance = Taylor.variable(0.0, 0, space.mesh.dim, space.element.smoothness)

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
        return np.moveaxis(values, (-2, -1), (0, 1))

    def load(self, flux: Floats) -> Floats:
        """∮ flux·jet(B^α) (cell, α), for `flux` (cell, point, δ)."""
        return np.einsum("cpj,cpja->ca", flux * self.weights[:, :, None], self.jets)

    @cached_property
    def _outside(self) -> list[Taylor]:
        return [x + self._distance * n for x, n in zip(self._position, self._normal, strict=True)]

    @cached_property
    def _to_fitted(self) -> Floats:
        """The map (cell, point, δ', δ) from a jet to derivatives in the boundary-fitted variables (r, ξ)."""
        steps = [Taylor({k: p for k, p in x.parts.items() if any(k)}, x.variables, x.order) for x in self._outside]
        columns = []
        for index in self._indices:
            monomial = self._distance.lift(1 / factorial(index))
            for step, power in zip(steps, index.tolist(), strict=True):
                monomial = monomial * step**power
            columns.append(monomial.stacked(self._indices, self.weights.shape))
        return np.array(columns).transpose(2, 3, 1, 0)

    def prescribed(self, support: Support) -> tuple[Floats, Floats]:
        """Π (cell, point, δ, δ), and Π jet (cell, point, δ) of the support's data.

        A trace is a normal derivative as a function along the boundary. Its tangential derivatives involve the
        curvature, which the fitted variables account for.
        """
        from_traces = np.linalg.inv(self._to_fitted) * np.isin(self._indices[:, 0], support.orders)
        data = self._distance.lift(support.data(self._outside, self._normal, self._distance))
        fitted = np.moveaxis(data.stacked(self._indices, self.weights.shape), 0, -1)
        return from_traces @ self._to_fitted, (from_traces @ fitted[..., None])[..., 0]


def boundary_batches(space: Space, support: Support) -> Iterator[BoundaryBatch]:
    mesh, element = space.mesh, space.element
    on_facet, weights = facet_rule(mesh, element.degree + 2, mesh.dim - 1)
    width = len(weights) * element.size * len(lattices_up_to(element.smoothness, mesh.dim))
    for facet in range(mesh.dim + 1):
        cells = support.cells[support.faces == facet]
        for chunk in chunks(len(cells), width):
            yield BoundaryBatch(space, FacetPoints(mesh, cells[chunk], facet, on_facet), weights)


def add_edge_loads(space: Space, support: Support, force: Field | None, moment: Field | None, loads: Floats) -> None:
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


def add_natural_data(space: Space, terms: Sequence[Term], support: Support, exact: Field, loads: Floats) -> None:
    """Add ∮ F(exact)·(1 − Π) jet(v), the data of the natural conditions, to `loads` (cell, α)."""
    free = replace(support, data=BoundaryData())
    for batch in boundary_batches(space, free):
        flux = batch.fluxes(terms, exact.series(batch.points, 2 * space.element.smoothness + 1))
        loads[batch.cells] += batch.load(flux - (flux[:, :, None] @ batch.prescribed(free)[0])[:, :, 0])


@dataclass(frozen=True)
class NitschePart:
    """The boundary terms of some facets, one in each cell, as Tᵀ H + Hᵀ T."""

    space: Space
    slots: Ints  # (local cell,) its place here, or -1
    traces: Floats  # T (facet, row, α)
    partners: Floats  # H = γ/2 · T − F

    def add_action(self, coefficients: Floats, cells: Selection, result: Floats) -> None:
        slots = self.slots[cells]
        for cell in np.flatnonzero(slots >= 0):  # a batched product would first copy the factors
            trace, partner = self.traces[slots[cell]], self.partners[slots[cell]]
            result[cell] += trace.T @ (partner @ coefficients[cell]) + partner.T @ (trace @ coefficients[cell])

    def add_matrices(self, cells: Selection, vertex: int | None, result: Floats) -> None:
        slots, points = self.slots[cells], star_points(self.space.element, vertex)
        here = slots[slots >= 0]
        half = transposed(self.traces[here][:, :, points]) @ self.partners[here][:, :, points]
        result[slots >= 0] += half + transposed(half)


def nitsche_parts(
    space: Space, terms: Sequence[Term], leading: Form, supports: Sequence[Support], loads: Floats
) -> list[NitschePart]:
    """The boundary terms of the curved `supports`; their data is added to `loads` (cell, α).

    `leading` is the positive part of the energy, against which each cell's penalty is measured.
    """
    mesh, element = space.mesh, space.element
    orders = lattices_up_to(element.smoothness, mesh.dim).sum(axis=1)
    roots = np.sqrt(np.concatenate([multinomials(j, mesh.dim) for j in range(element.smoothness + 1)]))
    facets_in_cell = np.bincount(np.concatenate([[0], *(s.cells + 1 for s in supports)]))[1:]
    parts = []
    for support in supports:
        for facet in np.unique(support.faces):
            cells = support.cells[support.faces == facet]
            one_facet = replace(support, cells=cells, faces=np.full(len(cells), facet))
            factors = []
            for batch in boundary_batches(space, one_facet):
                projector, data = batch.prescribed(one_facet)
                scale = np.sqrt(batch.weights)[:, :, None, None]
                flux = batch.fluxes(terms, batch.polynomials(2 * element.smoothness + 1), (element.size,))
                flux = transposed(projector) @ flux * (scale / roots[:, None])
                trace = projector @ batch.jets * (scale * roots[:, None])
                bounds = _flux_bounds(space, leading, batch.cells, flux, orders)
                # Twice what Young's inequality needs to keep the form positive.
                penalty = (2 * (orders[-1] + 1) * facets_in_cell[batch.cells, None] * bounds)[:, None, orders, None]
                loads[batch.cells] += np.einsum("cpj,cpja->ca", data * scale[..., 0] * roots, penalty * trace - flux)
                shape = (len(batch.cells), -1, element.size)
                orthogonal, triangle = np.linalg.qr(trace.reshape(shape))
                factors.append((triangle, transposed(orthogonal) @ (penalty / 2 * trace - flux).reshape(shape)))
            slots = np.full(len(mesh.cells), -1)
            slots[cells] = np.arange(len(cells))
            parts.append(NitschePart(space, slots, *(np.concatenate(part) for part in zip(*factors, strict=True))))
    return parts


def _flux_bounds(space: Space, energy: Form, cells: Ints, flux: Floats, orders: Ints) -> Floats:
    """The least C (cell, order) with ∮ |F_j(v)|² ≤ C · energy(v, v) in each cell."""
    eigenvalues, vectors = np.linalg.eigh(energy.matrices(cells))
    negative = eigenvalues[:, 0] < -1e-11 * eigenvalues[:, -1]
    if negative.any():
        raise InputError(
            f"the boundary bends too far into the cell at {space.mesh.place(space.mesh.corners[cells[negative][0]])}. "
            "Mesh the curve more finely there."
        )
    # The energy's kernel has no flux from the leading term, and a floor keeps rounding from giving it any.
    kept = eigenvalues > 1e-13 * eigenvalues[:, -1:]
    whitened = vectors * (kept / np.sqrt(np.where(kept, eigenvalues, 1)))[:, None]
    bounds = []
    for order in range(orders[-1] + 1):
        rows = flux[:, :, orders == order].reshape(len(cells), -1, flux.shape[-1])
        rows = rows[:, :, space.element.dof_points] @ whitened
        gram = rows @ transposed(rows) if rows.shape[1] < rows.shape[2] else transposed(rows) @ rows
        bounds.append(np.linalg.eigvalsh(gram)[:, -1])
    return np.column_stack(bounds)
