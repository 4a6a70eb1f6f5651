"""The energy in which errors are measured: that of each component's leading terms, at the cells' centres.

A foundation's energy, or an offset of 300 K, would hide the error of the rest.
"""

from collections.abc import Sequence

import numpy as np

from parcm.assembly.differences import differences, edge_derivatives
from parcm.assembly.pointwise.stresses import UNKNOWN
from parcm.basics.arrays import CHUNK_ENTRIES, Floats, Ints, split_evenly, transposed
from parcm.element.bernstein import bernstein_mass
from parcm.element.quadrature import quadrature
from parcm.problem import pairings
from parcm.problem.leads import Leads
from parcm.problem.posed import Posed
from parcm.runtime.parallel import reduce
from parcm.space.piecewise import Piecewise
from parcm.space.transfer import elevated

_LEAST_STRAIN = 1e-6  # a function that bends less than this, for its size, is taken for a rigid motion


class LeadingEnergy:
    """Its values are in a unit of their own, so that no square overflows. Construction and `least` are collective."""

    def __init__(self, posed: Posed, solution: Sequence[Piecewise]) -> None:
        """Coefficients that hang on the unknown are taken at the `solution`."""
        self._mesh, self._element = mesh, element = posed.mesh, posed.element
        self._unit = reduce(mesh.comm, max(np.abs(u.coefficients).max(initial=0) for u in solution), "max") or 1.0
        means = []
        if posed.split.pointwise:
            means = Leads(mesh, element.degree, posed.split).means(posed.given.plus({UNKNOWN: posed.field(solution)}))
        self.orders, self._weights = [], []  # W (cell, γ, γ')
        for part, terms in enumerate(posed.split.terms):
            by_order = pairings.added(pairings.at_centres(mesh, terms), pairings.of_means(mesh, means, part))
            if not posed.form.definite:
                by_order = pairings.made_definite(mesh, by_order)
            self.orders.append(max(by_order))
            self._weights.append(by_order[max(by_order)])

    def of(self, part: int, u: Piecewise) -> Floats:
        """(cell,), of one component."""
        return self.of_change(part, None, u)

    def of_change(self, part: int, start: Piecewise | None, end: Piecewise) -> Floats:
        """(cell,), of the difference between two functions, or from zero."""
        coefficients, irregular = elevated(end, self._element), end.irregular
        if start is not None:
            coefficients, irregular = coefficients - elevated(start, self._element), irregular | start.irregular
        energies = np.empty(len(coefficients))
        for cells in split_evenly(np.flatnonzero(~irregular), coefficients.shape[1], CHUNK_ENTRIES // 16):
            energies[cells] = self._of_polynomials(part, cells, coefficients[cells] / self._unit)
        for cells in split_evenly(np.flatnonzero(irregular), coefficients.shape[1], CHUNK_ENTRIES // 64):
            nodes, weights = quadrature(self._mesh.dim, self._element.degree)
            values = end.derivatives(cells, nodes, self.orders[part]) / self._unit
            if start is not None:
                values -= start.derivatives(cells, nodes, self.orders[part]) / self._unit
            energies[cells] = (values * (self._weights[part][cells] @ values)).sum(axis=1) @ weights
        return np.abs(energies) * self._mesh.volumes

    def _of_polynomials(self, part: int, cells: Ints, coefficients: Floats) -> Floats:
        """The mean (cell,) over each cell, from Bernstein `coefficients` (cell, α)."""
        mesh, degree, order = self._mesh, self._element.degree, self.orders[part]
        mass = bernstein_mass(degree - order, mesh.dim)
        along_edges = (differences(mesh.dim, degree, order) @ coefficients.T).T.reshape(len(cells), -1, len(mass))
        partials = edge_derivatives(mesh, degree, cells, order) @ along_edges
        return np.einsum("cij,cij->c", self._weights[part][cells], partials @ mass @ transposed(partials))

    def stiffnesses(self, part: int) -> Floats:
        """(cell,), of a component's leading terms."""
        return np.einsum("cii->c", self._weights[part]) / self._mesh.dim ** self.orders[part]

    def least(self, part: int, u: Piecewise) -> float:
        """The energy below which a component of this size is rigid."""
        mesh, order = self._mesh, self.orders[part]
        size = reduce(mesh.comm, np.abs(u.coefficients).max(initial=0), "max") / self._unit
        stiffness = reduce(mesh.comm, self.stiffnesses(part) @ mesh.volumes)
        return stiffness * (_LEAST_STRAIN * size / mesh.extent**order) ** 2
