"""Rectangular plates, by Lévy's and Navier's series."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from parcm.basics.arrays import Floats

from .drawings import Drawing, box, grid
from .fields import sine, summing_weights, tensor
from .judging import Problem, plate
from .truths import Field, Known, Truth, bending, brick, compared, isotropic, orthotropic, reactions

SIMPLE, CLAMPED, FREE, SLIDING = "simply-supported", "clamped", "free", "sliding"
# An edge is its springs on the deflection and on the slope.
SPRINGS = {SIMPLE: (np.inf, 0), CLAMPED: (np.inf, np.inf), FREE: (0, 0), SLIDING: (0, np.inf)}
Stiffness = tuple[float, float, float, float]  # D11, D22, D12, D66


def stiffness_of(rigidity: float, poisson_ratio: float) -> Stiffness:
    return rigidity, rigidity, poisson_ratio * rigidity, (1 - poisson_ratio) * rigidity / 2


UNIT = stiffness_of(1, 0.3)


@dataclass(frozen=True)
class Levy:
    """u = Σ Y(y) sin(wave x), on a plate that is simply supported at x = 0 and x = width.

    The load is `pressure` + `slope` x, with a `patch` (x0, x1, y0, y1, pressure) and a `point` (x, y, force).
    """

    width: float = 1
    height: float = 1
    edges: tuple[tuple[float, float], ...] = (SPRINGS[SIMPLE], SPRINGS[SIMPLE])  # at y = 0 and y = height
    stiffness: Stiffness = UNIT
    foundation: float = 0
    prestress: tuple[float, float] = (0, 0)
    pressure: float = 0
    slope: float = 0
    patch: tuple[float, ...] | None = None
    point: tuple[float, ...] | None = None

    def __call__(self, points: Floats, order: int, rough: bool) -> Floats:
        terms = self.terms[rough]

        def partial(counts: tuple[int, ...]) -> Floats:
            places, back = np.unique(points[:, 1], return_inverse=True)
            return (sine(terms.waves, points[:, 0], counts[0]) * terms.profile(places, counts[1])[back]) @ terms.weights

        return tensor(partial, 2, order)

    @cached_property
    def terms(self) -> dict[bool, "LevyTerms"]:
        most = 8192 if self.patch else 2048
        return {False: LevyTerms(self, most), True: LevyTerms(self, most // 2)}

    def edge_reactions(self) -> list[Truth]:
        """On the edges y = 0 and y = height, where they are held. With half of each corner's force, that is ∫ Q·n."""
        _, d22, d12, d66 = self.stiffness
        ends, forces = np.array([0, self.height]), []
        for terms in self.terms.values():
            shear = (d12 + 2 * d66) * terms.waves**2 * terms.profile(ends, 1) - d22 * terms.profile(ends, 3)
            forces.append(shear * (1 - np.cos(terms.waves * self.width)) / terms.waves @ terms.weights * [1, -1])
        both = compared("reaction", ["ymin", "ymax"], *forces)
        return [truth for truth, edge in zip(both, self.edges, strict=True) if edge[0] == np.inf]


class LevyTerms:
    """The profiles Y, as sums of solutions that decay from an edge or a load. Those obey Y″ + p Y′ + q Y = 0."""

    def __init__(self, levy: Levy, most: int) -> None:
        self.levy = levy
        d11, d22, d12, d66 = levy.stiffness
        numbers = np.arange(1, most + 1, 1 if levy.slope or levy.patch or levy.point else 2)
        self.waves = waves = numbers * np.pi / levy.width
        self.weights = summing_weights(numbers, most)
        self.spring = d11 * waves**4 + levy.prestress[0] * waves**2 + levy.foundation
        self.q = np.sqrt(self.spring / d22)
        self.p = np.sqrt((2 * (d12 + 2 * d66) * waves**2 + levy.prestress[1]) / d22 + 2 * self.q)
        signs = (-1.0) ** numbers
        self.load = 2 * (levy.pressure * (1 - signs) - levy.slope * levy.width * signs) / (waves * levy.width)
        self.amplitudes = self._fit_edges()

    def _decaying(self, value: Floats | float, slope: Floats | float, distances: Floats, order: int) -> Floats:
        """(distance, wave): that derivative of the solution which starts with this value and slope."""
        for _ in range(order):
            value, slope = slope, -self.p * slope - self.q * value
        # The roots are −p/2 ± split. The tiny term keeps the quotient finite where they are equal.
        split, far = np.emath.sqrt(self.p**2 / 4 - self.q) + 1e-100, distances[:, None]
        change = np.expm1(-2 * split * far)
        shape = value * (1 + change / 2) - (slope + self.p * value / 2) * change / (2 * split)
        return np.real(np.exp((split - self.p / 2) * far) * shape)

    def _loaded(self, places: Floats, order: int) -> Floats:
        """The profile of a strip that has no edges in y."""
        levy, waves = self.levy, self.waves
        total = np.zeros((len(places), len(waves))) + (order == 0) * self.load / self.spring
        if levy.patch:
            left, right, low, high, pressure = levy.patch
            level = 2 * pressure * (np.cos(waves * left) - np.cos(waves * right)) / (waves * levy.width * self.spring)
            for start, sign in (low, 1), (high, -1):
                side = np.where(places < start, -1, 1)[:, None]
                step = (order == 0) - self._decaying(1, -self.q / self.p, np.abs(places - start), order)
                total += sign * level * side ** (order + 1) * step / 2
        if levy.point:
            x, y, force = levy.point
            peak = force * np.sin(waves * x) / (levy.width * levy.stiffness[1] * self.p * self.q)
            total += np.where(places < y, -1, 1)[:, None] ** order * self._decaying(peak, 0, np.abs(places - y), order)
        return total

    def _from_edges(self, amplitudes: Floats, places: Floats, order: int) -> Floats:
        low = self._decaying(amplitudes[0], amplitudes[1] * self.p, places, order)
        high = self._decaying(amplitudes[2], amplitudes[3] * self.p, self.levy.height - places, order)
        return low + (-1) ** order * high

    def _conditions(self, profile: Callable[[Floats, int], Floats]) -> Floats:
        """(wave, 4): what a profile leaves of the edges' conditions."""
        levy, rows = self.levy, []
        _, d22, d12, d66 = levy.stiffness
        for place, normal, (on_value, on_slope) in zip((0.0, levy.height), (-1, 1), levy.edges, strict=True):
            value, slope, second, third = (profile(np.array([place]), order)[0] for order in range(4))
            moment = d22 * second - d12 * self.waves**2 * value
            shear = d22 * third - ((d12 + 4 * d66) * self.waves**2 + levy.prestress[1]) * slope
            rows.append(value if on_value == np.inf else (on_value * value - normal * shear) / (d22 * self.p**3))
            rows.append(slope / self.p if on_slope == np.inf else (on_slope * slope + normal * moment) / (d22 * self.q))
        return np.stack(rows, axis=1)

    def _fit_edges(self) -> Floats:
        columns = [self._conditions(lambda y, order, unit=unit: self._from_edges(unit, y, order)) for unit in np.eye(4)]
        return np.linalg.solve(np.stack(columns, axis=2), -self._conditions(self._loaded)[..., None])[..., 0].T

    def profile(self, places: Floats, order: int) -> Floats:
        return self._loaded(places, order) + self._from_edges(self.amplitudes, places, order)


def navier_peak(side: float, centre: tuple[float, float], width: float, rigidity: float, foundation: float) -> Field:
    """A simply supported square under a unit force, spread as exp(−r²/width²) well inside it."""

    @cache
    def series(rough: bool) -> tuple[Floats, Floats]:
        waves = np.arange(1, (11 if rough else 13) * side / (np.pi * width)) * np.pi / side
        squares = np.add.outer(waves**2, waves**2)
        load = 4 / side**2 * np.outer(np.sin(waves * centre[0]), np.sin(waves * centre[1]))
        return waves, load * np.exp(-squares * width**2 / 4) / (rigidity * squares**2 + foundation)

    def derivatives(points: Floats, order: int, rough: bool) -> Floats:
        waves, terms = series(rough)
        x, y = points.T
        return tensor(lambda n: (sine(waves, x, n[0]) @ terms * sine(waves, y, n[1])).sum(axis=1), 2, order)

    return derivatives


def known(levy: Levy) -> Known:
    region = brick(levy.width, levy.height)
    if levy.patch:
        region = region.also([np.mean(levy.patch[:2]) / levy.width, np.mean(levy.patch[2:4]) / levy.height])
    resultants = bending(levy, orthotropic(*levy.stiffness))
    return Known(levy, region, resultants, unbounded=levy.point is not None, more=levy.edge_reactions)


def sides(low: str, high: str) -> dict[str, str]:
    return {"xmin": SIMPLE, "xmax": SIMPLE, "ymin": low, "ymax": high}


ALL_SIMPLE = sides(SIMPLE, SIMPLE)


def uniform_loads() -> Iterator[Problem]:
    square = known(Levy(pressure=1))
    pose = plate(1, ALL_SIMPLE, poisson_ratio=0.3)
    meshes: dict[str, tuple[Drawing, int]] = {
        "two-cells": (box([1, 1]), 5),
        "coarse": (box([2, 2]), 5),
        "fine": (box([12, 12]), 5),
        "degree-9": (box([2, 2]), 9),
        "jittered": (box([4, 4], jitter=0.3), 5),
        "turned": (box([3, 3], jitter=0.2).but(angle=31), 6),
        "thin-cells": (box([2, 24]), 5),
        "graded": (box([6, 6], grading=3), 5),
    }
    for name, (drawing, degree) in meshes.items():
        yield Problem(f"square-simple-{name}", drawing, pose, square, degree)

    pairs = {
        "clamped-clamped": (CLAMPED, CLAMPED, 1.0, box([4, 4], jitter=0.2)),
        "clamped-free": (CLAMPED, FREE, 1.5, box([3, 4], (1, 1.5))),
        "free-free": (FREE, FREE, 0.5, box([4, 2], (1, 0.5)).but(angle=-17)),
        "simple-free": (SIMPLE, FREE, 2.0, box([2, 3], (1, 2), jitter=0.25)),
        "clamped-sliding": (CLAMPED, SLIDING, 0.7, box([6, 5], (1, 0.7), grading=1.5)),
        "long": (CLAMPED, SIMPLE, 8.0, box([2, 4], (1, 8))),
        "narrow": (CLAMPED, FREE, 0.1, box([6, 2], (1, 0.1))),
    }
    for name, (low, high, height, drawing) in pairs.items():
        truth = known(Levy(height=height, edges=(SPRINGS[low], SPRINGS[high]), pressure=1))
        pose = plate(1, sides(low, high), poisson_ratio=0.3)
        yield Problem(f"levy-{name}", drawing, pose, truth)
        if name.startswith("clamped"):
            yield Problem(f"levy-{name}-degree-8", box([2, 2], (1, height)), pose, truth, 8)

    # Taylor and Govindjee, "Solution of clamped rectangular plate problems" (2004), give the centre's deflection.
    centre = Truth("value", np.array([0.5, 0.5]), 1.265319087e-3, 1e-12, 1.3e-3)
    quarters = reactions(xmin=0.25, xmax=0.25, ymin=0.25, ymax=0.25)
    pose = plate(1, dict.fromkeys(ALL_SIMPLE, CLAMPED), poisson_ratio=0.3)
    for name, drawing in ("coarse", box([2, 2])), ("jittered", box([5, 5], jitter=0.3)), ("uneven", box([3, 7])):
        yield Problem(f"square-clamped-{name}", drawing, pose, lambda: [centre, *quarters])


def real_units() -> Iterator[Problem]:
    concrete = stiffness_of(3e10 * 0.2**3 / (12 * (1 - 0.2**2)), 0.2)
    slab = known(Levy(6, 4, (SPRINGS[CLAMPED], SPRINGS[SIMPLE]), concrete, pressure=1e4))
    pose = plate(1e4, sides(CLAMPED, SIMPLE), young=3e10, thickness=0.2, poisson_ratio=0.2)
    drawing = box([5, 4], (6, 4), jitter=0.2)
    yield Problem("slab-metres", drawing, pose, slab)
    yield Problem("slab-surveyed", drawing.but(angle=12, shift=(4.5e5, 5.4e6)), pose, _inside(slab))
    # The truth is that of the slab which was meant, so here the bar has to hold the rounding's effect.
    yield Problem("slab-rounded", drawing.but(angle=23, decimals=3), pose, _inside(slab))

    silicon = stiffness_of(1.7e11 * 2e-6**3 / (12 * (1 - 0.22**2)), 0.22)
    chip = known(Levy(3e-4, 2e-4, (SPRINGS[CLAMPED], SPRINGS[FREE]), silicon, pressure=100))
    pose = plate(100, sides(CLAMPED, FREE), young=1.7e11, thickness=2e-6, poisson_ratio=0.22)
    yield Problem("chip-micrometres", box([4, 3], (3e-4, 2e-4)), pose, chip, 6)

    steel = stiffness_of(2.1e5 * 12**3 / (12 * (1 - 0.3**2)), 0.3)
    gate = known(Levy(2000, 1200, (SPRINGS[CLAMPED],) * 2, steel, slope=1e-5))
    pose = plate("1e-5*x", sides(CLAMPED, CLAMPED), young=2.1e5, thickness=12, poisson_ratio=0.3)
    yield Problem("gate-millimetres", box([5, 3], (2000, 1200)), pose, gate)


def _inside(truth: Known) -> Known:
    """Without the probes on the edges, which a mesh with rounded coordinates need not hold."""
    return replace(truth, region=replace(truth.region, probes=truth.region.probes[:4]))


def materials() -> Iterator[Problem]:
    for name, stiffness, high in ("timber", (10, 1, 0.3, 0.5), SIMPLE), ("ribbed", (1, 200, 0.3, 2), FREE):
        truth = known(Levy(edges=(SPRINGS[SIMPLE], SPRINGS[high]), stiffness=stiffness, pressure=1))
        for suffix, angle in ("", 0), ("-turned", 40):
            pose = plate(1, sides(SIMPLE, high), stiffness=stiffness, angle=angle)
            drawing = box([4, 4], jitter=angle / 200).but(angle=angle)
            yield Problem(f"orthotropic-{name}{suffix}", drawing, pose, truth)

    for name, modulus, count in ("soft", 100, 3), ("stiff", 1e5, 6), ("unresolved", 1e7, 3):
        truth = known(Levy(edges=(SPRINGS[CLAMPED], SPRINGS[FREE]), foundation=modulus, pressure=1))
        # Under a stiff foundation, the extremes lie in layers that the truth's search is too coarse for.
        truth = replace(truth, extremes=modulus < 1e3)
        pose = plate(1, sides(CLAMPED, FREE), poisson_ratio=0.3, foundation=modulus)
        yield Problem(f"foundation-{name}", box([count, count]), pose, truth)

    for name, forces in ("stretched", (300, 100)), ("near-buckling", (0, -38)):
        truth = replace(known(Levy(prestress=forces, pressure=1)), more=list)
        pose = plate(1, ALL_SIMPLE, poisson_ratio=0.3, prestress=(*forces, 0))
        yield Problem(f"prestress-{name}", box([3, 3], jitter=0.15), pose, truth)

    truth = known(Levy(edges=((np.inf, 8), (200, 0)), pressure=1))
    pose = plate(1, sides(SIMPLE, FREE), poisson_ratio=0.3, spring={"ymin": (0, 8), "ymax": 200})
    yield Problem("levy-springs", box([4, 4]), pose, truth)


def local_loads() -> Iterator[Problem]:
    def patch_load(left: float, right: float, low: float, high: float, pressure: float) -> str:
        inside_x = f"(1+sign({(right - left) / 2}-abs(x-{(left + right) / 2})))"
        inside_y = f"(1+sign({(high - low) / 2}-abs(y-{(low + high) / 2})))"
        return f"{pressure / 4}*{inside_x}*{inside_y}"

    around = [0, 1.5, 2.2, 2.45, 2.55, 2.8, 4, 6], [0, 2, 3, 3.25, 3.35, 3.6, 4.4, 6]
    patches = {
        "wide": ((1.3, 3.9, 2.1, 4.4, 1), {"": box([4, 4], 6), "-fine": box([9, 9], 6, jitter=0.2)}),
        "small": ((2.45, 2.55, 3.25, 3.35, 100), {"": box([4, 4], 6), "-meshed": grid(*around)}),
        "strip": ((0.5, 5.5, 1.9, 1.93, 10), {"": box([5, 5], 6)}),
    }
    for name, (patch, drawings) in patches.items():
        truth = known(Levy(6, 6, patch=patch))
        pose = plate(patch_load(*patch), ALL_SIMPLE, poisson_ratio=0.3)
        for suffix, drawing in drawings.items():
            yield Problem(f"patch-{name}{suffix}", drawing, pose, truth)

    points = {
        "vertex": (0.25, 0.75, SIMPLE, 4),
        "in-cell": (0.57, 0.31, CLAMPED, 5),
        "near-edge": (0.45, 0.96, FREE, 4),
    }
    for name, (x, y, kind, count) in points.items():
        truth = known(Levy(edges=(SPRINGS[kind],) * 2, point=(x, y, 1)))
        pose = plate(0, sides(kind, kind), poisson_ratio=0.3, point_loads=[((x, y), 1)])
        yield Problem(f"point-{name}", box([count, count]), pose, truth)

    raft = 3e10 * 0.25**3 / (12 * (1 - 0.2**2))
    peaks = {
        "broad": (1, (0.47, 0.52), 0.08, 1, 0, 6),
        "sharp": (1, (0.41, 0.58), 0.015, 1, 0, 4),
        "raft": (12, (5.6, 6.4), 0.3, raft, 5e7, 6),
        "raft-fine": (6, (2.8, 3.2), 0.3, raft, 5e7, 12),
    }
    for name, (side, centre, width, rigidity, foundation, count) in peaks.items():
        u = navier_peak(side, centre, width, rigidity, foundation)
        truth = Known(u, brick(side, side).also(np.divide(centre, side)), bending(u, isotropic(rigidity, 0.2)))
        source = f"exp(-((x-{centre[0]})^2+(y-{centre[1]})^2)/{width**2})/{np.pi * width**2}"
        pose = plate(source, SIMPLE, rigidity=rigidity, poisson_ratio=0.2, foundation=foundation)
        yield Problem(f"peak-{name}", box([count, count], side), pose, truth)


def problems() -> Iterator[Problem]:
    yield from uniform_loads()
    yield from real_units()
    yield from materials()
    yield from local_loads()
