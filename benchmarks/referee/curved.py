"""Discs, annuli, ellipses, sectors and balls, by closed forms and series."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import iv, ivp

import parcm
from parcm.basics.arrays import Floats

from .drawings import annulus, ball, disc, ellipse, sector
from .fields import analytic, falling, summing_weights, wirtinger
from .judging import Problem, plate
from .rectangles import CLAMPED, FREE, SIMPLE, SLIDING, SPRINGS
from .truths import Field, Known, Region, bending, isotropic, polar, reactions

NU = 0.3


def radial_terms(s: Floats, order: int) -> Floats:
    """(point, term): that derivative by s = r² of 1, s, log s, s log s and s²."""
    s = np.maximum(s, 1e-60)
    powers = [falling(power, order) * s ** max(power - order, 0) for power in range(3)]
    logarithm = (np.log(s), 1 / s, -1 / s**2, 2 / s**3)
    times_s = s * logarithm[order] + order * logarithm[order - 1]
    return np.stack([powers[0], powers[1], logarithm[order], times_s, powers[2]], axis=1)


@dataclass(frozen=True)
class Rings:
    """A round plate of rings between `radii`, each with its own rigidity and pressure.

    Its edges are springs, as for `Levy`. A disc may have a `force` at its centre, and the rim a `rim_force`.
    """

    radii: Sequence[float] = (0, 1)
    rim: tuple[float, float] = SPRINGS[SIMPLE]
    hole: tuple[float, float] = SPRINGS[FREE]
    rigidities: Sequence[float] = (1,)
    pressures: Sequence[float] = (1,)
    force: float = 0
    rim_force: float = 0

    def _state(self, ring: int, radius: float) -> Floats:
        """(4, ring · term): u, u′, −M_r and −Q_r at a radius, for each term of one ring."""
        s = radius**2
        g = [radial_terms(np.array([s]), order)[0] for order in range(4)]
        moment = 2 * (1 + NU) * g[1] + 4 * s * g[2]
        shear = 8 * radius * (2 * g[2] + s * g[3])
        rows = np.zeros((4, len(self.pressures), 5))
        rows[:, ring] = g[0], 2 * radius * g[1], self.rigidities[ring] * moment, self.rigidities[ring] * shear
        return rows.reshape(4, -1)

    @cached_property
    def amplitudes(self) -> Floats:
        count = len(self.pressures)
        unit, equations = np.eye(5 * count), []
        for ring in range(count):
            equations.append((unit[5 * ring + 4], self.pressures[ring] / (64 * self.rigidities[ring])))
        for ring, radius in enumerate(self.radii[1:-1]):
            equations += [(jump, 0) for jump in self._state(ring, radius) - self._state(ring + 1, radius)]
        edges = [(self._state(count - 1, self.radii[-1]), 1, self.rim, self.rim_force)]
        if self.radii[0] > 0:
            edges.append((self._state(0, self.radii[0]), -1, self.hole, 0))
        else:
            equations += [(unit[2], 0), (unit[3], self.force / (16 * np.pi * self.rigidities[0]))]
        for (value, slope, moment, shear), normal, (on_value, on_slope), force in edges:
            equations.append((value, 0) if on_value == np.inf else (on_value * value - normal * shear, force))
            equations.append((slope, 0) if on_slope == np.inf else (on_slope * slope + normal * moment, 0))
        found = np.linalg.solve(*map(np.array, zip(*equations, strict=True)))
        if self.radii[0] == 0:
            # Round-off in these two would be infinite at the centre.
            found[2:4] = 0, self.force / (16 * np.pi * self.rigidities[0])
        return found.reshape(count, 5)

    def ring_of(self, points: Floats) -> np.ndarray:
        return np.searchsorted(self.radii[1:-1], np.linalg.norm(points, axis=1))

    def __call__(self, points: Floats, order: int, rough: bool) -> Floats:
        s, amplitudes = (points**2).sum(axis=1), self.amplitudes[self.ring_of(points)]
        g = [(radial_terms(s, n) * amplitudes).sum(axis=1) for n in range(order + 1)]
        x, unit = 2 * points, 2 * np.eye(2)  # the gradient and the Hessian of s
        if order < 2:
            return g[0] if order == 0 else g[1][:, None] * x
        if order == 2:
            return np.einsum("p,ij->pij", g[1], unit) + np.einsum("p,pi,pj->pij", g[2], x, x)
        mixed = sum(np.einsum(f"p,{axes}->pijk", g[2], unit, x) for axes in ("ij,pk", "jk,pi", "ki,pj"))
        return mixed + np.einsum("p,pi,pj,pk->pijk", g[3], x, x, x)

    def known(self) -> Known:
        region = polar(self.radii[0], self.radii[-1])
        if self.force:
            region = replace(region, probes=[probe for probe in region.probes if probe[0] > 0])
        resultants = bending(self, isotropic(1, NU), lambda points: np.take(self.rigidities, self.ring_of(points)))
        forces = {}
        for tag, end, normal, edge in ("rim", -1, 1, self.rim), ("hole", 0, -1, self.hole):
            if edge[0] > 0:
                shear = self._state(end, self.radii[end])[3] @ self.amplitudes.ravel()
                forces[tag] = 2 * np.pi * self.radii[end] * normal * shear
        return Known(self, region, resultants, unbounded=self.force != 0, more=lambda: reactions(**forces))


def discs() -> Iterator[Problem]:
    meshes = {
        "coarse": disc(3),
        "fine": disc(6),
        "order-2-coarse": disc(2).but(semi_axes=1),
        "order-2": disc(4).but(semi_axes=1),
    }
    for name, kind in ("clamped", CLAMPED), ("simple", SIMPLE):
        truth = Rings(rim=SPRINGS[kind]).known()
        for suffix, drawing in meshes.items():
            yield Problem(f"disc-{name}-{suffix}", drawing, plate(1, {"rim": kind}, poisson_ratio=NU), truth)

    pose = plate(0, {"rim": CLAMPED}, poisson_ratio=NU, point_loads=[((0, 0), 1)])
    truth = Rings(rim=SPRINGS[CLAMPED], pressures=[0], force=1).known()
    yield Problem("disc-point", disc(4), pose, truth)
    yield Problem("disc-point-graded", disc(5, grading=2), pose, truth)

    pose = plate(1, FREE, poisson_ratio=NU, spring={"rim": (30, 2)})
    yield Problem("disc-springs", disc(4), pose, Rings(rim=(30, 2)).known())

    pose = plate("(1+sign(0.04-x^2-y^2))/2", {"rim": SIMPLE}, poisson_ratio=NU)
    yield Problem("disc-patch", disc(4), pose, Rings((0, 0.2, 1), rigidities=(1, 1), pressures=(1, 0)).known())

    with_boss = disc(6).with_cells(boss=lambda centres: np.linalg.norm(centres, axis=1) < 0.5)
    for name, rigidity in ("boss", 8), ("soft-centre", 1e-3):
        truth = Rings((0, 0.5, 1), SPRINGS[CLAMPED], rigidities=(rigidity, 1), pressures=(1, 1)).known()
        pose = plate(1, {"rim": CLAMPED}, rigidity={"boss": rigidity, "*": 1}, poisson_ratio=NU)
        yield Problem(f"disc-{name}", with_boss, pose, truth)

    tilted = analytic(lambda x, y: x * (1 - x**2 - y**2) * ((7 + NU) / (3 + NU) - x**2 - y**2) / 192)
    truth = Known(tilted, polar(0, 1), bending(tilted, isotropic(1, NU)))
    yield Problem("disc-hydrostatic", disc(4), plate("x", SIMPLE, poisson_ratio=NU), truth)

    # Kelvin's functions are the parts of I₀(root r), where root⁴ is minus the foundation's modulus.
    modulus = 2000
    root = (modulus + 0j) ** 0.25 * np.exp(0.25j * np.pi)
    slope = root * ivp(0, root)
    amplitude = -np.conj(slope) / (np.conj(slope) * iv(0, root) - slope * np.conj(iv(0, root)))

    def on_soil(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        r = np.sqrt(x**2 + y**2)
        return (1 + amplitude * iv(0, root * r) + np.conj(amplitude) * iv(0, np.conj(root) * r)) / modulus

    u = analytic(on_soil)
    truth = Known(u, polar(0, 1), bending(u, isotropic(1, NU)))
    yield Problem("disc-foundation", disc(4), plate(1, CLAMPED, poisson_ratio=NU, foundation=modulus), truth)

    membrane = Known(analytic(lambda x, y: (1 - x**2 - y**2) / 4), polar(0, 1), orders=2)
    yield Problem("disc-c0", disc(4), plate(1), membrane, 2, 0)
    sixth_order = Known(analytic(lambda x, y: (1 - x**2 - y**2) ** 3 / 2304), polar(0, 1))
    yield Problem("disc-c2", disc(3), plate(1), sixth_order, 9, 2)


def annuli() -> Iterator[Problem]:
    cases = {
        "free-hole": (0.4, FREE, SIMPLE, annulus(0.4, 1, 3, 20)),
        "on-hub": (0.25, CLAMPED, FREE, annulus(0.25, 1, 4, 16)),
        "both-held": (0.5, SIMPLE, CLAMPED, annulus(0.5, 1, 2, 24)),
        "order-2": (0.3, SLIDING, SIMPLE, annulus(0.3, 1, 3, 16).but(semi_axes=1)),
        "narrow": (0.9, CLAMPED, SIMPLE, annulus(0.9, 1, 1, 48)),
        "pinhole": (0.01, FREE, SIMPLE, annulus(0.01, 1, 7, 14)),
    }
    for name, (inner, hole, rim, drawing) in cases.items():
        truth = Rings((inner, 1), SPRINGS[rim], SPRINGS[hole]).known()
        yield Problem(f"annulus-{name}", drawing, plate(1, {"hole": hole, "rim": rim}, poisson_ratio=NU), truth)

    truth = Rings((0.3, 1), SPRINGS[FREE], SPRINGS[CLAMPED], pressures=[0], rim_force=2).known()
    pose = plate(0, {"hole": CLAMPED, "rim": parcm.Condition(FREE, force=2)}, poisson_ratio=NU)
    yield Problem("annulus-edge-force", annulus(0.3, 1, 3, 18), pose, truth)


def clamped_ellipse(a: float, b: float) -> Known:
    u = analytic(lambda x, y: (1 - x**2 / a**2 - y**2 / b**2) ** 2 / (24 / a**4 + 16 / (a * b) ** 2 + 24 / b**4))
    region = polar(0, 1, stretch=(a, b))
    return Known(u, region, bending(u, isotropic(1, NU)), more=lambda: reactions(rim=np.pi * a * b))


def ellipses() -> Iterator[Problem]:
    pose = plate(1, {"rim": CLAMPED}, poisson_ratio=NU)
    truth = clamped_ellipse(1.5, 1)
    yield Problem("ellipse-straight", ellipse(5, (1.5, 1)), pose, truth)
    yield Problem("ellipse-order-2", ellipse(3, (1.5, 1)).but(semi_axes=(1.5, 1), angle=25), pose, truth)
    yield Problem("ellipse-long", ellipse(5, (3, 1)).but(semi_axes=(3, 1)), pose, clamped_ellipse(3, 1))


def sector_series(degrees: float) -> Field:
    """Simply supported on its radii and clamped on its arc, under a unit load: Σ R(r) sin(wave θ).

    R is a sum of powers. Where the wave is below 1, r^wave has no finite energy, and r^(2 − wave) takes its place.
    """
    angle = np.radians(degrees)

    def partial(z: np.ndarray, p: int, q: int, rough: bool) -> np.ndarray:
        most = 1024 if rough else 2048
        numbers = np.arange(1, most, 2)
        waves = numbers * np.pi / angle
        load = 4 / (np.pi * numbers * (16 - waves**2) * (4 - waves**2)) * summing_weights(numbers, most)
        low, high = np.maximum(waves, 2 - waves), waves + 2
        terms = (4, load), (low, load * (4 - high) / (high - low)), (high, load * (low - 4) / (high - low))
        r = np.maximum(np.abs(z), 1e-60)[:, None]
        theta = (np.angle(z * np.exp(-0.5j * angle)) + angle / 2)[:, None]
        # r^power sin(wave θ) is the real part of −i z^((power + wave)/2) z̄^((power − wave)/2).
        radial = sum(
            amplitude * falling((power + waves) / 2, p) * falling((power - waves) / 2, q) * r ** (power - p - q)
            for power, amplitude in terms
        )
        return -1j * (radial * np.exp(1j * (waves - p + q) * theta)).sum(axis=1)

    return wirtinger(partial)


def sectors() -> Iterator[Problem]:
    for degrees, rings, grading in (70, 4, 1), (130, 4, 1), (170, 3, 1), (250, 4, 1), (320, 4, 1.5):
        u = sector_series(degrees)
        truth = Known(u, polar(0, 1, degrees), bending(u, isotropic(1, NU)), unbounded=degrees > 90)
        pose = plate(1, {"rim": CLAMPED, "*": SIMPLE}, poisson_ratio=NU)
        yield Problem(f"sector-{degrees}", sector(degrees, rings, grading=grading), pose, truth)


def balls() -> Iterator[Problem]:
    def chart(unit: Floats) -> Floats:
        around, down = 2 * np.pi * unit[:, 1], np.pi * unit[:, 2]
        return unit[:, :1] * np.c_[np.cos(around) * np.sin(down), np.sin(around) * np.sin(down), np.cos(down)]

    region = Region(chart, [[0, 0, 0], [0.37, 0.11, 0.3], [0.8, 0.62, 0.55]])
    u = analytic(lambda x, y, z: (1 - x**2 - y**2 - z**2) / 6)
    yield Problem("ball-c0", ball(3), plate(1), Known(u, region, orders=2), 3, 0)
    u = analytic(lambda x, y, z: (1 - x**2 - y**2 - z**2) ** 2 / 120)
    yield Problem("ball-c1", ball(2), plate(1), Known(u, region), 9)


def problems() -> Iterator[Problem]:
    yield from discs()
    yield from annuli()
    yield from ellipses()
    yield from sectors()
    yield from balls()
