"""How a form's solutions behave at the tip of a fan of wedges. Nothing here is collective.

For a form with derivatives of order p, they are sums of terms r^λ F(θ). Testing with r^(2p−2−λ) G(θ) leaves a problem
in the angle alone, A(λ) F = 0, which is a polynomial in λ (Kondratiev's pencil). F and G are polynomials in each wedge.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from parcm.basics.arrays import Array, Floats
from parcm.element.lattice import lattice

SMOOTH = 99  # in place of the order of a derivative, where none is unbounded
_WHOLE = 3e-4  # an exponent this near a whole number is a polynomial's. The least kink of a mesh moves it twice as far
_NULL = 1e-6  # a singular value of A, in a basis in which the others are about one
_CONFLICT = 1e-2  # the share of the data that no solution meets


class Ray(NamedTuple):
    """What holds along a facet."""

    fixed: tuple[int, ...]  # the normal derivatives that are prescribed
    glued: int  # the highest that is continuous across it; −1 on the boundary


class Fan(NamedTuple):
    """Wedge i lies between the rays i and i + 1, and the first ray along x. A closed fan has no last ray."""

    order: int  # p
    angles: tuple[float, ...]
    pairings: tuple[tuple[float, ...], ...]  # each wedge's W, flattened
    rays: tuple[Ray, ...]


class Pencil:
    """Its arrays act on Legendre coefficients, wedge after wedge."""

    def __init__(self, fan: Fan) -> None:
        self.fan, order = fan, fan.order
        self._sizes = [3 * order + 4 + int(3 * angle) for angle in fan.angles]
        self._starts = np.cumsum([0, *fan.angles])
        self._rules = [legendre.leggauss(size + 8) for size in self._sizes]
        self._inside = [self._values(wedge, nodes) for wedge, (nodes, _) in enumerate(self._rules)]
        # (wedge, end, derivative, coefficient)
        self._ends = np.array([self._values(w, np.array([-1.0, 1.0])).swapaxes(0, 1) for w in range(len(self._sizes))])
        self._constraints, self._prescribing = self._conditions()
        self._free = self._free_functions()
        shifts = np.arange(-order, order + 1.0)
        samples = np.array([self._matrix(order - 1 + shift) for shift in shifts])
        # Of the powers of λ − (p − 1).
        self._powers = np.tensordot(np.linalg.inv(np.vander(shifts, increasing=True)), samples, 1)
        self.exponents = self._exponents()

    @property
    def unbounded_order(self) -> int:
        """The lowest derivative that the terms of finite energy make unbounded."""
        return int(self.exponents.real.min() + _WHOLE) + 1 if len(self.exponents) else SMOOTH

    def order_under_force(self) -> int:
        """The same for a force at the tip alone. A free corner of a plate bears one with constant moments."""
        order = self.fan.order
        if any(0 in ray.fixed for ray in self.fan.rays):
            return SMOOTH
        if order != 2:
            return 2 * order - 2
        one = np.concatenate([np.eye(size)[0] for size in self._sizes])
        forces = one @ np.tensordot(np.arange(len(self._powers)), self._powers, 1) @ self._free  # from A′(2)
        _, singular, right = np.linalg.svd(self._free.T @ self._matrix(2) @ self._free)
        borne = np.linalg.norm(right[singular < _NULL] @ forces) > 100 * _NULL
        return SMOOTH if borne else 2

    def order_under_data(self, data: Floats) -> int:
        """For p = 2: 2 if the edges' data makes the moments logarithmic, 3 if it makes them jump at the tip.

        `data` (wedge, end, 3) holds what is asked of u = r² F there: F, its outward slope, and the edge's moment.
        """
        outward = np.array([-1.0, 1.0])
        wanted = np.stack([data[:, :, 0], data[:, :, 1] * outward], axis=2)
        prescribed = self._prescribing @ wanted.ravel()
        loads = self._free.T @ np.einsum("we,wea->a", data[:, :, 2] * outward, self._ends[:, :, 1])
        matrix, size = self._free.T @ self._matrix(2), np.abs(data).max()

        equations = np.vstack([self._constraints, matrix]) @ self._quadratics()
        right_side = np.concatenate([prescribed, loads])
        misfit = equations @ np.linalg.lstsq(equations, right_side, rcond=_NULL)[0] - right_side
        if np.linalg.norm(misfit) < _CONFLICT * size:
            return SMOOTH
        lifted = np.linalg.lstsq(self._constraints, prescribed, rcond=None)[0]
        left, singular, _ = np.linalg.svd(matrix @ self._free)
        resonant = left[:, singular < _NULL].T @ (loads - matrix @ lifted)
        return 2 if np.linalg.norm(resonant) > _CONFLICT * size else 3

    def _values(self, wedge: int, nodes: Floats) -> Floats:
        """The derivatives in θ (derivative, node, coefficient), at `nodes` in [−1, 1] across a wedge."""
        size, first, scale = self._sizes[wedge], sum(self._sizes[:wedge]), 2 / self.fan.angles[wedge]
        values = np.zeros((self.fan.order + 1, len(nodes), sum(self._sizes)))
        for j, own in enumerate(values):
            derived = legendre.legder(np.eye(size), j, scale)
            own[:, first : first + size] = legendre.legvander(nodes, size - 1 - j) @ derived
        return values

    def _rule(self, wedge: int) -> tuple[Floats, Floats]:
        """The angles and the weights of a wedge's quadrature."""
        (nodes, weights), half = self._rules[wedge], self.fan.angles[wedge] / 2
        return self._starts[wedge] + half * (nodes + 1), half * weights

    def _conditions(self) -> tuple[Floats, Floats]:
        """Their rows, and the map to their right sides from what is prescribed (wedge·end·derivative)."""
        count, order = len(self._sizes), self.fan.order
        rows, sources = [], []
        unit = np.eye(count * 2 * order).reshape(count, 2, order, -1)
        for index, ray in enumerate(self.fan.rays):
            sides = [(index, 0)] if index < count else []
            if index > 0 or len(self.fan.rays) == count:
                sides.append((index - 1, 1))
            for j in range(order):
                if j in ray.fixed:
                    rows += [self._ends[side][j] for side in sides]
                    sources += [unit[side][j] for side in sides]
                elif j <= ray.glued:
                    rows.append(self._ends[sides[0]][j] - self._ends[sides[1]][j])
                    sources.append(np.zeros(unit.shape[-1]))
        return np.reshape(rows, (-1, sum(self._sizes))), np.reshape(sources, (-1, unit.shape[-1]))

    def _free_functions(self) -> Floats:
        """A basis (coefficient, function) of those that meet the conditions, orthonormal in the energy's norm."""
        free = np.linalg.qr(self._constraints.T, "complete")[0][:, len(self._constraints) :]
        weighted = [
            np.sqrt(max(pairing) * self._rule(wedge)[1])[:, None] * self._inside[wedge]
            for wedge, pairing in enumerate(self.fan.pairings)
        ]
        triangle = np.linalg.qr(np.concatenate(weighted, axis=1).reshape(-1, len(free)) @ free, "r")
        return free @ np.linalg.inv(triangle)

    def _quadratics(self) -> Floats:
        """The F (coefficient, function) of x² + y², x² − y² and 2xy, in each wedge alone."""
        found = []
        for wedge, inside in enumerate(self._inside):
            angles, _ = self._rule(wedge)
            values = np.column_stack([np.ones_like(angles), np.cos(2 * angles), np.sin(2 * angles)])
            found.append(np.linalg.lstsq(inside[0], values, rcond=None)[0])
        return np.hstack(found)

    def _matrix(self, exponent: float) -> Floats:
        """A(λ) (G, F)"""
        order, matrix = self.fan.order, np.zeros((sum(self._sizes),) * 2)
        for wedge, (inside, pairing) in enumerate(zip(self._inside, self.fan.pairings, strict=True)):
            angles, weights = self._rule(wedge)
            trial = _cartesian(inside, angles, exponent)
            test = _cartesian(inside, angles, 2 * order - 2 - exponent) * weights[:, None]
            stresses = np.tensordot(np.reshape(pairing, (order + 1, -1)), trial, 1)
            matrix += np.tensordot(test, stresses, ([0, 1], [0, 1]))
        return matrix

    def _exponents(self) -> Array:
        """Those of finite energy that are not whole, as far as they make derivatives up to order 2p unbounded."""
        order, powers = self.fan.order, self._free.T @ self._powers @ self._free
        size = powers.shape[1]
        # The reciprocals of the distances from a shift: the least exponents then have the largest, and the most exact.
        shift, count = 0.37j, len(powers)
        moved = [sum(math.comb(n, j) * shift ** (n - j) * powers[n] for n in range(j, count)) for j in range(count)]
        companion = np.eye((count - 1) * size, k=-size, dtype=complex)
        companion[:size] = -np.linalg.solve(moved[0], np.hstack(moved[1:]))
        reciprocals = np.linalg.eigvals(companion)
        found = order - 1 + shift + 1 / reciprocals[np.abs(reciprocals) > 1 / (4 * order)]
        whole = np.abs(found - found.real.round()) < _WHOLE
        return np.sort_complex(found[~whole & (found.real > order - 1 + _WHOLE) & (found.real < 2 * order)])


@lru_cache(maxsize=256)
def pencil_of(fan: Fan) -> Pencil:
    return Pencil(fan)


def _cartesian(values: Floats, angles: Floats, exponent: float) -> Floats:
    """∂^γ (r^exponent F) (γ, node, coefficient) at r = 1, from F's derivatives in θ up to that order."""
    found = []
    for along_x, along_y in lattice(len(values) - 1, 2).tolist():
        own: Sequence[Floats] = list(values)
        for step, axis in enumerate([0] * along_x + [1] * along_y):
            own = _differentiated(own, angles - axis * np.pi / 2, exponent - step)
        found.append(own[0])
    return np.array(found)


def _differentiated(values: Sequence[Floats], angles: Floats, exponent: float) -> list[Floats]:
    """∂/∂x takes r^μ F to r^(μ−1) (μ F cos θ − F′ sin θ). This is that factor and its derivatives, by Leibniz."""
    found = []
    for j in range(len(values) - 1):
        total = np.zeros_like(values[0])
        for i in range(j + 1):
            turned = angles[:, None] + i * np.pi / 2
            total += math.comb(j, i) * (exponent * np.cos(turned) * values[j - i] - np.sin(turned) * values[j - i + 1])
        found.append(total)
    return found
