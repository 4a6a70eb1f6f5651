"""The parts of a function that are no polynomials: those that are singular at a plate's corners.

A piece is χ (s − I s) on one triangle. The cut-off χ and the interpolant I s are polynomials there, and
s = Re Σ (f·x) (w·x)^p, with x measured from the corner. Each wave w maps the triangle near to the positive real axis,
so the power's principal branch is the right one. Nothing here is collective.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from parcm.basics.arrays import Array, Floats, Ints, as_run, chunks, ranges, sum_by
from parcm.element.bernstein import derivatives_at
from parcm.element.lattice import lattice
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

    def uncut(self, offsets: Floats, orders: Sequence[int]) -> list[Floats]:
        """∂^γ s (piece, γ, point) of some ascending `orders`. At the corner itself they are zero."""
        found = [np.zeros((len(self), order + 1, offsets.shape[1])) for order in orders]
        for term in range(self.powers.shape[1]):
            some = as_run(np.flatnonzero(self.factors[:, term].any(axis=1)))
            power, wave, factor = self.powers[some, term], self.waves[some, term], self.factors[some, term]
            if len(power):
                for total, values in zip(found, _term(power, wave, factor, offsets[some], orders), strict=True):
                    total[some] += values
        return found

    def series(self, corners: Floats, gradients: Floats, barycentric: Floats, orders: Sequence[int]) -> list[Floats]:
        """The derivatives (piece, γ, point) of some ascending `orders`.

        `corners` and `gradients` are those of each piece's cell, and `barycentric` is ([piece,] point, vertex).
        """
        found = [np.empty((len(self), order + 1, barycentric.shape[-2])) for order in orders]
        fades = (np.abs(self.cutoffs - 1) > 1e-14).any(axis=1)
        for fading in np.unique(fades):
            chosen = np.flatnonzero(fades == fading)
            some, where = self.take(chosen), barycentric[chosen] if barycentric.ndim == 3 else barycentric
            needed = range(orders[-1] + 1) if fading else orders
            own = some.uncut(some.offsets(corners[chosen], where), needed)
            for order, values in zip(needed, own, strict=True):
                if order <= self.degree:
                    values -= derivatives_at(some.interpolants, gradients[chosen], where, self.degree, order)
            if fading:
                cutoffs = [
                    derivatives_at(some.cutoffs, gradients[chosen], where, CUTOFF_DEGREE, order)
                    for order in needed[: CUTOFF_DEGREE + 1]
                ]
                own = [_product(cutoffs, own, order) for order in orders]
            for total, values in zip(found, own, strict=True):
                total[chosen] = values
        return found

    def derivatives(self, corners: Floats, gradients: Floats, cells: Ints, barycentric: Floats, order: int) -> Floats:
        """∂^γ (cell, γ, point) of the sum of the pieces in some `cells`, among those of `corners` and `gradients`."""
        result = np.zeros((len(cells), order + 1, barycentric.shape[-2]))
        places, pieces = self.within(cells)
        for chunk in chunks(len(pieces), 4 * (order + 3) * barycentric.shape[-2] + self.interpolants.shape[1]):
            some, place = self.take(pieces[chunk]), places[chunk]
            where = barycentric[place] if barycentric.ndim == 3 else barycentric
            (values,) = some.series(corners[some.cells], gradients[some.cells], where, [order])
            count = place[-1] - place[0] + 1
            result[place[0] : place[-1] + 1] += sum_by(place - place[0], values, count)
        return result


def _term(power: Array, wave: Array, factor: Array, offsets: Floats, orders: Sequence[int]) -> Iterator[Floats]:
    """∂^γ (piece, γ, point) of Re (f·x) z^p, with z = w·x, for each of the `orders` n.

    That is Re z^(p − n) (p)_(n − 1) [(p − n + 1) w^γ f·x + Σ_i γ_i f_i w^(γ − e_i) z], with the falling factorial (p).
    """
    x, y = offsets[:, :, 0], offsets[:, :, 1]
    real, imaginary = (part[:, :1] * x + part[:, 1:] * y for part in (wave.real, wave.imag))
    # Numpy's real functions are several times as fast as its complex ones.
    squares = real * real + imaginary * imaginary
    logarithms, angles = np.log(np.where(squares > 0, squares, 1)) / 2, np.arctan2(imaginary, real)
    for order in orders:
        own = power[:, None] - order
        sizes, phases = np.exp(own.real * logarithms - own.imag * angles), own.real * angles + own.imag * logarithms
        cosines, sines = sizes * np.cos(phases), sizes * np.sin(phases)
        linear = _linear_factors(power, wave, factor, order)
        fields = np.stack([cosines * x, cosines * y, sines * x, sines * y], axis=1)
        yield np.concatenate([linear.real, -linear.imag], axis=2) @ fields


def _linear_factors(power: Array, wave: Array, factor: Array, order: int) -> Array:
    """(piece, γ, coordinate): the linear functions that multiply z^(p − n) in `_term`."""
    if order == 0:
        return factor[:, None]
    indices, falling = lattice(order, 2), np.prod(power[:, None] - np.arange(order - 1), axis=1)
    of_power = (wave[:, None] ** indices).prod(axis=2) * (power[:, None] - order + 1)
    lowered = [(wave[:, None] ** np.maximum(indices - step, 0)).prod(axis=2) for step in np.eye(2, dtype=int)]
    of_factor = (indices * factor[:, None] * np.stack(lowered, axis=2)).sum(axis=2)
    return falling[:, None, None] * (of_power[:, :, None] * factor[:, None] + of_factor[:, :, None] * wave[:, None])


def _product(first: list[Floats], second: list[Floats], order: int) -> Floats:
    """Leibniz's rule, for derivatives (any, γ, point) by order. Those that the `first` lacks are zero."""
    result = np.zeros_like(second[order])
    for i, left in enumerate(first[: order + 1]):
        for b, c in np.ndindex(i + 1, order - i + 1):  # the derivatives along y in each factor
            ways = math.comb(b + c, b) * math.comb(order - b - c, i - b)
            result[:, b + c] += ways * left[:, b] * second[order - i][:, c]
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
