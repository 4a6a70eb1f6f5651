"""Other orders and dimensions, on boxes: products of sines under their own load, and manufactured solutions."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import parcm

from .drawings import box
from .fields import analytic
from .judging import Problem, plate
from .rectangles import CLAMPED, FREE, SIMPLE, SLIDING
from .truths import Known, bending, brick, isotropic


def sines(*coordinates: np.ndarray) -> np.ndarray:
    product = 1
    for coordinate in coordinates:
        product = product * np.sin(np.pi * coordinate)
    return product


def problems() -> Iterator[Problem]:
    meshes = {  # by the smoothness: counts of bricks, and the degree
        0: [([5], 1), ([3], 4), ([8, 8], 1), ([4, 4], 2), ([2, 2], 6), ([4, 4, 4], 1), ([3, 3, 3], 2), ([2, 2, 2], 4)],
        1: [([1, 1, 1], 9), ([2, 1, 2], 9)],
        2: [([2], 5), ([5], 7), ([1, 1], 9), ([3, 2], 9)],
    }
    for smoothness, sizes in meshes.items():
        for counts, degree in sizes:
            dim = len(counts)
            load = "*".join([str((dim * np.pi**2) ** (smoothness + 1)), *(f"sin(pi*{axis})" for axis in "xyz"[:dim])])
            truth = Known(analytic(sines), brick(*[1] * dim), orders=3 if smoothness else 2)
            name = f"sines-c{smoothness}-{'x'.join(map(str, counts))}"
            yield Problem(name, box(counts, jitter=0.15), plate(load, SIMPLE), truth, degree, smoothness)

    mixed = {"xmin": CLAMPED, "ymin": SIMPLE, "xmax": SLIDING, "ymax": FREE}
    manufactured = {
        "smooth": (lambda x, y: np.exp(x) * np.cos(3 * y + x), 0.1, 3),
        "wavy": (lambda x, y: np.sin(14 * x + 1) * np.cos(9 * y), 0.05, 5),
        "unresolved": (lambda x, y: np.sin(14 * x + 1) * np.cos(9 * y), 0.05, 2),
        "near-pole": (lambda x, y: 1 / ((x + 0.15) ** 2 + (y - 0.4) ** 2), 0.02, 6),
        "front": (lambda x, y: np.tanh(12 * (x + y / 2 - 0.7)), 0.015, 6),
    }
    for name, (formula, reach, count) in manufactured.items():
        u = analytic(formula, reach)
        # Waves have more peaks of nearly one height than the truth's search tells apart.
        truth = Known(u, brick(1, 1), bending(u, isotropic(1, 0.3)), extremes=name in ("smooth", "near-pole"))
        pose = plate(None, mixed, exact=formula, poisson_ratio=0.3)
        yield Problem(f"manufactured-{name}", box([count, count], jitter=0.2), pose, truth)

    def offset(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return 300 + np.sin(3 * x) * np.exp(y) / 100

    truth = Known(analytic(offset, 0.3), brick(1, 1), orders=2)
    yield Problem("manufactured-offset-c0", box([4, 4]), plate(exact=offset), truth, 2, 0)

    def skew(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        return np.sin(3 * x + y) * np.exp(z * y)

    yield Problem("manufactured-cube", box([1, 1, 1]), plate(exact=skew), Known(analytic(skew), brick(1, 1, 1)), 9)

    # Under a uniform moment on its edges the square has Δu = −1, and a twisting moment like log r at its corners.
    def torsion(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        waves = np.pi * np.arange(1, 120, 2)
        decays = (np.exp(-np.multiply.outer(y, waves)) + np.exp(np.multiply.outer(y - 1, waves))) / (1 + np.exp(-waves))
        return x * (1 - x) / 2 - (4 / waves**3 * np.sin(np.multiply.outer(x, waves)) * decays).sum(axis=-1)

    u, region = analytic(torsion, 0.02), brick(1, 1)
    region = replace(region, probes=region.probes[:5])  # the series is slow on y = 1
    truth = Known(u, region, bending(u, isotropic(1, 0.3)), extremes=False, unbounded=True)
    pose = plate(0, parcm.Condition(SIMPLE, moment=-1), poisson_ratio=0.3)
    yield Problem("square-edge-moment", box([4, 4]), pose, truth)
