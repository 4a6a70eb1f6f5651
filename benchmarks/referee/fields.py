"""Ways to get the derivatives of a known solution, with none of parcm's code."""

import itertools
import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import polynomial
from scipy.special import erfc

from parcm.basics.arrays import Floats

from .truths import Field


def tensor(partial: Callable[[tuple[int, ...]], Floats], dim: int, order: int) -> Floats:
    """∇^order (point, dim, …, dim), from a function of how many derivatives fall on each axis."""
    counts = [tuple(axes.count(axis) for axis in range(dim)) for axes in itertools.product(range(dim), repeat=order)]
    found = {count: partial(count) for count in set(counts)}
    return np.stack([found[count] for count in counts], axis=1).reshape(-1, *[dim] * order)


def analytic(formula: Callable[..., np.ndarray], reach: float = 0.1) -> Field:
    """By Cauchy's integral, for a formula that takes complex coordinates and is analytic well beyond `reach`."""

    def derivatives(points: Floats, order: int, rough: bool) -> Floats:
        dim = points.shape[1]
        if order == 0:
            return np.real(formula(*(points.T + 0j)))
        count, radius = (16, 0.8 * reach) if rough else (20, reach)
        circle = radius * np.exp(2j * np.pi * np.arange(count) / count)
        offsets = np.meshgrid(*[circle] * dim, indexing="ij")
        values = formula(*(np.add.outer(points[:, axis], offsets[axis]) for axis in range(dim)))
        taylor = np.fft.fftn(values, axes=range(1, dim + 1)).real / (count**dim * radius**order)
        return tensor(lambda counts: taylor[:, *counts] * math.prod(map(math.factorial, counts)), dim, order)

    return derivatives


def wirtinger(partial: Callable[[np.ndarray, int, int, bool], np.ndarray]) -> Field:
    """The real part of a function of z and z̄, from partial(z, p, q, rough), which is ∂^p ∂̄^q of it."""

    def derivatives(points: Floats, order: int, rough: bool) -> Floats:
        z = points[:, 0] + 1j * points[:, 1]
        mixed = np.array([partial(z, order - q, q, rough) for q in range(order + 1)])

        def along_axes(counts: tuple[int, ...]) -> Floats:
            # ∂/∂x = ∂ + ∂̄ and ∂/∂y = i (∂ − ∂̄), multiplied out in powers of ∂̄.
            weights = np.convolve(polynomial.polypow([1, 1], counts[0]), polynomial.polypow([1j, -1j], counts[1]))
            return (weights @ mixed).real

        return tensor(along_axes, 2, order)

    return derivatives


def falling(power: np.ndarray | float, count: int) -> np.ndarray | float:
    """The factor that `count` derivatives of x^power bring down."""
    return math.prod(power - step for step in range(count))


def summing_weights(numbers: Floats, most: int) -> Floats:
    """Weights that sum a slow Fourier series from its terms of `numbers` up to `most`.

    A smooth cut-off sums the terms that oscillate. Richardson's extrapolation over three cut-offs removes the tails
    like 1/most and 1/most² of those that do not.
    """
    full, half, quarter = (erfc(12 * (numbers / (most / share) - 0.5)) / 2 for share in (1, 2, 4))
    return (8 * full - 6 * half + quarter) / 3


def sine(waves: Floats, places: Floats, order: int) -> Floats:
    """(place, wave): that derivative of sin(wave · place)."""
    return waves**order * np.sin(np.outer(places, waves) + order * np.pi / 2)
