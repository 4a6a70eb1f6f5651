"""The parts of a function that are no polynomials: those that are singular at a plate's corners.

A piece is χ (s − I s) on one triangle. The cut-off χ and the interpolant I s are polynomials there, and
s = Re Σ (f·x) (w·x)^p, with x measured from the corner. Each wave w maps the triangle near to the positive real axis,
so the power's principal branch is the right one. Nothing here is collective.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np

from parcm.basics.arrays import Array, Floats, Ints, chunks, ranges, sum_by
from parcm.element.bernstein import derivatives_at
from parcm.mesh.mesh import Mesh

CUTOFF_DEGREE = 5
_ROUNDING = 1e-13  # of a cell's size: a point so near a corner is meant to be on it


@dataclass(frozen=True, eq=False)
class Pieces:
    """They are sorted by cell, and a cell may have several."""

    cells: Ints  # (piece,)
    functions: Ints  # (piece,) the singular function that each is part of
    origins: Floats  # (piece, coordinate) of the corner
    powers: Array  # (piece, term) p, which is the exponent less one; complex, as are the next two
    waves: Array  # (piece, term, coordinate) w
    factors: Array  # (piece, term, coordinate) f
    cutoffs: Floats  # (piece, α) χ
    interpolants: Floats  # (piece, α) I s

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def degree(self) -> int:
        """Of the interpolants."""
        return (math.isqrt(8 * self.interpolants.shape[1] + 1) - 3) // 2

    def map(self, change: Callable[[Array], Array]) -> "Pieces":
        return Pieces(*(change(getattr(self, field.name)) for field in fields(self)))

    def take(self, chosen: Ints) -> "Pieces":
        return self.map(lambda array: array[chosen])

    def within(self, cells: Ints) -> tuple[Ints, Ints]:
        """For each pair of one of the `cells` and a piece of it: the place among the `cells`, and the piece."""
        first = np.searchsorted(self.cells, cells)
        counts = np.searchsorted(self.cells, cells, side="right") - first
        return np.repeat(np.arange(len(cells)), counts), ranges(first, counts)

    def times(self, amplitudes: Floats) -> "Pieces":
        """With each function multiplied by one of the `amplitudes` (function,)."""
        own = amplitudes[self.functions, None]
        return replace(self, factors=self.factors * own[:, :, None], interpolants=self.interpolants * own)

    def offsets(self, corners: Floats, barycentric: Floats) -> Floats:
        """x (piece, point, coordinate), without cancellation near a corner that is among the cells' `corners`."""
        return barycentric @ (corners - self.origins[:, None])

    def uncut(self, offsets: Floats, highest: int) -> list[Floats]:
        """∂^γ s (piece, γ, point) of each order up to the `highest`. At the corner itself they are zero."""
        found = [np.zeros((len(self), order + 1, offsets.shape[1])) for order in range(highest + 1)]
        x, y = np.moveaxis(offsets, -1, 0)
        away = (x != 0) | (y != 0)
        for power, wave, factor in zip(self.powers.T[..., None], *self._by_term(), strict=True):
            z = np.where(away, wave[0] * x + wave[1] * y, 1)
            inverse = 1 / z
            ratio = (factor[0] * x + factor[1] * y) * inverse
            # At each order n, `falling` is p (p − 1) … (p − n + 2), and `growth` is z^(p − n + 1).
            growth, falling = np.exp(power * np.log(z)) * away, np.ones_like(power)
            found[0][:, 0] += (growth * ratio * z).real
            for order in range(1, highest + 1):
                for b in range(order + 1):
                    a = order - b
                    of_power = wave[0] ** a * wave[1] ** b * (power - order + 1)
                    of_factor = a * factor[0] * wave[0] ** max(a - 1, 0) * wave[1] ** b
                    of_factor = of_factor + b * factor[1] * wave[0] ** a * wave[1] ** max(b - 1, 0)
                    found[order][:, b] += (growth * (falling * of_power * ratio + falling * of_factor)).real
                growth, falling = growth * inverse, falling * (power - order + 1)
        return found

    def _by_term(self) -> tuple[Array, Array]:
        """The waves and the factors (term, coordinate, piece, 1)."""
        return self.waves.transpose(1, 2, 0)[..., None], self.factors.transpose(1, 2, 0)[..., None]

    def series(self, corners: Floats, gradients: Floats, barycentric: Floats, highest: int) -> list[Floats]:
        """The derivatives (piece, γ, point) of each order up to the `highest`.

        `corners` and `gradients` are those of each piece's cell, and `barycentric` is ([piece,] point, vertex).
        """
        found = self.uncut(self.offsets(corners, barycentric), highest)
        for order in range(min(highest, self.degree) + 1):
            found[order] -= derivatives_at(self.interpolants, gradients, barycentric, self.degree, order)
        fading = np.flatnonzero((np.abs(self.cutoffs - 1) > 1e-14).any(axis=1))
        if len(fading):
            where = barycentric[fading] if barycentric.ndim == 3 else barycentric
            cutoffs = [
                derivatives_at(self.cutoffs[fading], gradients[fading], where, CUTOFF_DEGREE, order)
                for order in range(min(highest, CUTOFF_DEGREE) + 1)
            ]
            for values, product in zip(found, _product(cutoffs, [own[fading] for own in found]), strict=True):
                values[fading] = product
        return found

    def derivatives(self, corners: Floats, gradients: Floats, cells: Ints, barycentric: Floats, order: int) -> Floats:
        """∂^γ (cell, γ, point) of the sum of the pieces in some `cells`, among those of `corners` and `gradients`."""
        result = np.zeros((len(cells), order + 1, barycentric.shape[-2]))
        places, pieces = self.within(cells)
        for chunk in chunks(len(pieces), 8 * (order + 1) * barycentric.shape[-2] + self.interpolants.shape[1]):
            some, place = self.take(pieces[chunk]), places[chunk]
            where = barycentric[place] if barycentric.ndim == 3 else barycentric
            values = some.series(corners[some.cells], gradients[some.cells], where, order)[order]
            count = place[-1] - place[0] + 1
            result[place[0] : place[-1] + 1] += sum_by(place - place[0], values, count)
        return result


def _product(first: list[Floats], second: list[Floats]) -> list[Floats]:
    """Leibniz's rule, for derivatives (any, γ, point) by order. Those that the `first` lacks are zero."""
    result = [np.zeros_like(values) for values in second]
    for i, left in enumerate(first):
        for j, right in enumerate(second[: len(second) - i]):
            for b, c in np.ndindex(i + 1, j + 1):
                result[i + j][:, b + c] += (
                    math.comb(b + c, b) * math.comb(i + j - b - c, i - b) * left[:, b] * right[:, c]
                )
    return result


@dataclass(frozen=True, eq=False)
class Singular:
    """A sum of singular functions."""

    pieces: Pieces  # the local ones, times their amplitudes
    # All ranks have these two alike. They are empty in a function that was saved.
    labels: Floats  # (function, 5): the corner's coordinates, the exponent's two parts, and which of its functions
    amplitudes: Floats  # (function,)

    def derivatives(self, mesh: Mesh, cells: Ints, barycentric: Floats, order: int) -> Floats:
        """As `Piecewise.derivatives` gives them."""
        at_vertex = barycentric.max(axis=-1, keepdims=True) > 1 - _ROUNDING
        barycentric = np.where(at_vertex, np.round(barycentric), barycentric)
        return self.pieces.derivatives(mesh.corners, mesh.gradients, cells, barycentric, order)
