"""Triangles, skew plates, regular polygons and the L: by closed forms, rational fits and singular solutions."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.linalg import lstsq
from scipy.optimize import brentq

import parcm
from parcm.basics.arrays import Floats

from .drawings import l_shape, polygon
from .fields import analytic, falling, wirtinger
from .judging import Problem, plate
from .rectangles import CLAMPED, SIMPLE
from .truths import Field, Known, Region, bending, convex, isotropic, reactions

NU = 0.3


def regular(count: int) -> np.ndarray:
    return np.exp(2j * np.pi * np.arange(count) / count)


def rational_fit(corners: Sequence[complex], poles: int) -> Field:
    """A simply supported convex polygon about the origin, under a unit load. There u = Δu = 0 on the boundary.

    Goursat's form is u = |z|⁴/64 + Re(z̄ F + G), so that Δu = |z|²/4 + 4 Re F′. First F′ and then G is fitted on the
    boundary, by a polynomial and `poles` that crowd towards each corner from outside.
    """
    corners = np.asarray(corners, dtype=complex)
    ahead, behind = np.roll(corners, -1) - corners, np.roll(corners, 1) - corners
    outward = -(ahead / np.abs(ahead) + behind / np.abs(behind))
    outward /= np.abs(outward)

    def crowded(count: int, steps: Floats) -> Floats:
        return np.exp(-3 * (np.sqrt(count) - np.sqrt(steps)))

    def basis(z: np.ndarray, order: int, count: int) -> np.ndarray:
        """(point, term): that derivative, where the order −1 is an integral."""
        distances = np.tile(crowded(count, np.arange(1, count + 1)), len(corners))
        directions = np.repeat(outward, count)
        offsets = z[:, None] - np.repeat(corners, count) - distances * directions
        powers = np.arange(count + 6)
        if order < 0:
            # The logarithm's cut runs outward from its pole.
            return np.hstack([distances * np.log(-offsets / directions), z[:, None] ** (powers + 1) / (powers + 1)])
        fractions = distances * falling(-1, order) / offsets ** (order + 1)
        return np.hstack([fractions, falling(powers, order) * z[:, None] ** np.maximum(powers - order, 0)])

    @cache
    def fitted(count: int) -> tuple[np.ndarray, np.ndarray]:
        shares = np.r_[crowded(count, np.linspace(0.1, count, 2 * count)) / 2, np.linspace(0.02, 0.47, count)]
        z = np.concatenate([(corners + np.outer(shares, side)).ravel() for side in (ahead, behind)])
        terms = basis(z, 0, count)

        def with_real_part(target: Floats) -> np.ndarray:
            found = lstsq(np.hstack([terms.real, -terms.imag]), target, cond=1e-14, lapack_driver="gelsy")[0]
            return found[: terms.shape[1]] + 1j * found[terms.shape[1] :]

        first = with_real_part(-(np.abs(z) ** 2) / 16)
        return first, with_real_part(-(np.abs(z) ** 4) / 64 - (z.conj() * (basis(z, -1, count) @ first)).real)

    def partial(z: np.ndarray, p: int, q: int, rough: bool) -> np.ndarray:
        count = poles * 3 // 4 if rough else poles
        first, second = fitted(count)
        total = falling(2, p) * falling(2, q) * z ** max(2 - p, 0) * z.conj() ** max(2 - q, 0) / 64
        if q == 0:
            return total + z.conj() * (basis(z, p - 1, count) @ first) + basis(z, p, count) @ second
        return total + (q == 1) * (basis(z, p - 1, count) @ first)

    return wirtinger(partial)


def area(corners: np.ndarray) -> float:
    return float((corners.conj() * np.roll(corners, -1)).imag.sum() / 2)


def simply_supported() -> Iterator[Problem]:
    pose = plate(1, SIMPLE, poisson_ratio=NU)

    def woinowsky_krieger(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (x**3 - 3 * x * y**2 - 1.5 * (x**2 + y**2) + 0.5) * (1 - x**2 - y**2) / 96

    corners, u = regular(3), analytic(woinowsky_krieger)
    triangle = Known(u, convex(corners), bending(u, isotropic(1, NU)), more=lambda: reactions(**{"*": 0.75 * 3**0.5}))
    yield Problem("triangle-equilateral", polygon(corners, 2), pose, triangle, 5)
    yield Problem("triangle-equilateral-turned", polygon(corners, 1).but(angle=50, shift=(30, -7)), pose, triangle, 6)

    def rhombus(degrees: float) -> list[complex]:
        turn = np.exp(1j * np.radians(degrees))
        return [0, 1, 1 + turn, turn]

    shapes = {
        "triangle-right": ([0, 1.2, 0.8j], 40, [2]),
        "triangle-obtuse": ([0, 1.5, 0.5 + 0.35j], 40, [3]),
        "skew-60": (rhombus(60), 40, [2, 4]),
        "skew-30": (rhombus(30), 48, [3]),
        "trapezoid": ([0, 1.6, 1.1 + 0.8j, 0.8j], 40, [3]),
        "kink": ([0, 0.5 - 0.5j * np.tan(np.radians(1)), 1, 1 + 1j, 1j], 36, [2]),
        "hexagon": (regular(6), 32, [1, 3]),
        "twelve-sides": (regular(12), 20, [2]),
    }
    for name, (outline, poles, sizes) in shapes.items():
        corners = np.array(outline, dtype=complex) - np.mean(outline)
        u = rational_fit(corners, poles)
        total = reactions(**{"*": area(corners)})
        # The fit's derivatives are poor at the corners themselves, so no extreme moment is sought.
        truth = Known(u, convex(corners), bending(u, isotropic(1, NU)), unbounded=True, more=total.copy)
        if name == "triangle-right":
            truth = replace(truth, unbounded=False, extremes=False)
        for rings in sizes:
            yield Problem(f"{name}-{rings}", polygon(corners, rings), pose, truth)


def powers_about_notch(terms: Sequence[tuple[float, float, float]]) -> tuple[Field, str]:
    """Σ amplitude r^power cos(wave φ), with φ from the L's line of symmetry: as a field, and as an expression."""

    def partial(z: np.ndarray, p: int, q: int, rough: bool) -> np.ndarray:
        r, phi = np.maximum(np.abs(z), 1e-60), np.angle(z * np.exp(-0.25j * np.pi))
        total = 0
        for amplitude, power, wave in terms:
            factor = amplitude * falling((power + wave) / 2, p) * falling((power - wave) / 2, q)
            total = total + factor * r ** (power - p - q) * np.exp(1j * (wave * phi + (q - p) * (phi + np.pi / 4)))
        return total

    words = [f"({a})*(x^2+y^2)^{power / 2}*cos(({wave})*atan2(y-x,x+y))" for a, power, wave in terms]
    return wirtinger(partial), "+".join(words)


def notches() -> Iterator[Problem]:
    """The corner's own singular solution, with its traces as the data on the outer edges."""

    def chart(unit: Floats) -> Floats:
        z = np.exp(1j * np.pi * (1.5 * unit[:, 1] - 0.5))
        z *= unit[:, 0] / np.maximum(np.abs(z.real), np.abs(z.imag))
        return np.c_[z.real, z.imag]

    region, half = Region(chart, [[0.07, 0.45], [0.37, 0.11], [0.71, 0.62], [0.9, 0.29], [0.43, 0]]), 0.75 * np.pi
    root = brentq(lambda root: math.sin(2 * half * root) - root, 0.4, 0.7, xtol=1e-15)
    clamped = [(sign / math.cos(wave * half), 1 + root, wave) for sign, wave in ((1, root - 1), (-1, root + 1))]
    plates = {"clamped": (clamped, CLAMPED), "simple": ([(1, 4 / 3, 2 / 3)], SIMPLE)}
    for name, (terms, kind) in plates.items():
        u, data = powers_about_notch(terms)
        truth = Known(u, region, bending(u, isotropic(1, NU)), unbounded=True)
        pose = plate(0, {"notch": kind, "*": parcm.Condition(CLAMPED, data)}, poisson_ratio=NU)
        yield Problem(f"l-{name}", l_shape(2), pose, truth)
        yield Problem(f"l-{name}-graded", l_shape(4, grading=2), pose, truth, 6)

    u, data = powers_about_notch([(1, 2 / 3, 2 / 3)])
    truth, pose = Known(u, region, orders=2), plate(0, {"notch": CLAMPED, "*": parcm.Condition(CLAMPED, data)})
    yield Problem("l-c0-linear", l_shape(8), pose, truth, 1, 0)
    yield Problem("l-c0-quartic", l_shape(2), pose, truth, 4, 0)


def problems() -> Iterator[Problem]:
    yield from simply_supported()
    yield from notches()
