"""Modes and buckling: by closed forms, roots of Bessel's functions, and published values."""

import itertools
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import iv, ivp, jn_zeros, jv, jvp

from parcm.basics.arrays import Floats

from .drawings import Drawing, ball, box, disc, l_shape, polygon, sector
from .judging import Problem, plate
from .polygons import regular
from .rectangles import CLAMPED, FREE, SIMPLE, SLIDING
from .truths import Truth, eigenvalues

NU = 0.3


def roots(function: Callable[[Floats], Floats], most: float = 16) -> list[float]:
    ticks = np.arange(0.5, most, 0.1)
    signs = np.sign(function(ticks))
    return [brentq(function, ticks[i], ticks[i + 1], xtol=1e-14) for i in np.flatnonzero(signs[:-1] != signs[1:])]


def waves(*sides: float) -> Floats:
    """(axis, mode): the squares of the wave numbers of a box's products of sines."""
    return (np.pi * np.array(list(itertools.product(range(1, 12), repeat=len(sides)))) / sides).T ** 2


@cache
def disc_spectrum(kind: str) -> list[float]:
    """The modes are (A J(k r) + B I(k r)) cos(n θ), and the rim's two conditions have a determinant."""

    def conditions(derivative: Callable, n: int, k: Floats) -> tuple[Floats, Floats]:
        value, slope, second, third = (k**order * derivative(n, k, order) for order in range(4))
        moment = second + NU * (slope - n**2 * value)
        shear = third + second - slope + n**2 * (2 * value - slope) - (1 - NU) * n**2 * (slope - value)
        return {CLAMPED: (value, slope), SIMPLE: (value, moment), FREE: (moment, shear)}[kind]

    def determinant(n: int, k: Floats) -> Floats:
        first, second = conditions(jvp, n, k), conditions(ivp, n, k)
        return (first[0] * second[1] - first[1] * second[0]) / iv(n, k)

    found = [0.0] * 3 * (kind == FREE)
    for n in range(5):
        found += [k**4 for k in roots(lambda k, n=n: determinant(n, k), 8)] * (2 if n else 1)
    return found


def problems() -> Iterator[Problem]:
    def case(name: str, drawing: Drawing, pose: Callable, values: object, count: int = 6, **options: object) -> Problem:
        """The lowest of the `values`, or of those that a function gives."""

        def truths() -> list[Truth]:
            return eigenvalues(sorted(values() if callable(values) else values)[:count])

        return Problem(f"{'buckling' if options.get('buckling') else 'modes'}-{name}", drawing, pose, truths, **options)

    simple, clamped = plate(None, SIMPLE, poisson_ratio=NU), plate(poisson_ratio=NU)
    x, y = waves(1, 1)
    yield case("square-coarse", box([2, 2]), simple, (x + y) ** 2)
    yield case("square-jittered", box([5, 5], jitter=0.3).but(angle=20), simple, (x + y) ** 2, 10)
    yield case("square-unresolved", box([2, 2]), simple, (x + y) ** 2, 20)
    yield case("square-c0", box([6, 6]), plate(), x + y, degree=2, smoothness=0)
    yield case("square-c0-linear", box([8, 8]), plate(), x + y, degree=1, smoothness=0)
    yield case("square-c2", box([2, 2]), plate(None, SIMPLE), (x + y) ** 3, degree=9, smoothness=2)
    pose = plate(None, SIMPLE, stiffness=(10, 1, 0.3, 0.5))
    yield case("orthotropic", box([3, 3]), pose, 10 * x**2 + 2.6 * x * y + y**2)
    pose = plate(None, SIMPLE, foundation=1e6)
    yield case("foundation", box([3, 3]), pose, (x + y) ** 2 + 1e6, 4)
    pose = plate(None, SIMPLE, prestress=(-39, 0, 0))
    yield case("near-buckling", box([3, 3]), pose, (x + y) ** 2 - 39 * x, 4)
    pose = plate(None, SIMPLE, prestress=(-1, 0, 0))
    yield case("uniaxial", box([3, 3]), pose, (x + y) ** 2 / x, 4, buckling=True)
    pose = plate(None, SIMPLE, prestress=(-1, 0.5, 0))
    yield case("with-tension", box([4, 4]), pose, ((x + y) ** 2 / (x - y / 2))[x > y / 2], 3, buckling=True)
    sliding = [np.pi**4 * (m**2 + n**2) ** 2 for m, n in np.ndindex(5, 5)]
    yield case("square-sliding", box([3, 3], jitter=0.2), plate(None, SLIDING), sliding)

    x, y = waves(6, 4)
    pose = plate(None, SIMPLE, young=3e10, thickness=0.2, poisson_ratio=0.2)
    yield case("slab", box([4, 3], (6, 4)), pose, 3e10 * 0.2**3 / 11.52 / 500 * (x + y) ** 2, density=500)
    x, y = waves(4.5, 1)
    pose = plate(None, SIMPLE, prestress=(-1, 0, 0))
    yield case("long", box([6, 2], (4.5, 1)), pose, (x + y) ** 2 / x, 4, buckling=True)

    cube = waves(1, 1, 1).sum(axis=0)
    yield case("cube-c0", box([3, 3, 3]), plate(), cube, 4, degree=2, smoothness=0)
    yield case("cube-c1", box([1, 1, 1]), plate(None, SIMPLE), cube**2, 4, degree=9)
    spherical = [np.pi**2] + [roots(lambda k: jv(1.5, k))[0] ** 2] * 3
    yield case("ball-c0", ball(3), plate(), spherical, degree=3, smoothness=0)

    # Lamé's spectrum, for the triangle of side √3.
    lame = np.array([16 * np.pi**2 / 27 * (m**2 + m * n + n**2) for m, n in itertools.product(range(1, 6), repeat=2)])
    yield case("triangle", polygon(regular(3), 2), simple, lame**2)
    yield case("triangle", polygon(regular(3), 3), simple, lame, 4, buckling=True)

    for name, kind in ("clamped", CLAMPED), ("simple", SIMPLE), ("free", FREE):
        pose = plate(None, kind, poisson_ratio=NU)
        for suffix, drawing in ("", disc(4)), ("-order-2", disc(3).but(semi_axes=1)):
            yield case(f"disc-{name}{suffix}", drawing, pose, lambda kind=kind: disc_spectrum(kind))
    yield case("disc", disc(4), clamped, [jn_zeros(n, 1)[0] ** 2 for n in (1, 2, 2, 3, 3)], buckling=True)
    yield case("disc-c0", disc(4), plate(), [jn_zeros(n, 1)[0] ** 2 for n in (0, 1, 1, 2, 2)], degree=3, smoothness=0)
    slit = [k**2 for n in range(1, 6) for k in roots(lambda k, n=n: jv(n * 180 / 330, k))]
    yield case("sector-c0", sector(330, 4), plate(), slit, 4, degree=3, smoothness=0)

    cantilever = plate(None, {"xmin": CLAMPED, "xmax": FREE})
    tones = np.power(roots(lambda k: np.cos(k) + 1 / np.cosh(k)), 4)
    yield case("cantilever-coarse", box([3]), cantilever, tones, 4, degree=3)
    yield case("cantilever-fine", box([40]), cantilever, tones, 4, degree=3)
    tones = np.power(roots(lambda k: np.cos(k) - 1 / np.cosh(k)), 4)
    yield case("beam-free", box([4]), plate(None, FREE), [0, 0, *tones], 5, degree=4)
    columns = np.square(roots(lambda k: np.sin(k) - k * np.cos(k)))
    yield case("column", box([4]), plate(None, {"xmin": CLAMPED, "xmax": SIMPLE}), columns, 3, degree=3, buckling=True)

    # The clamped square's, as the fem4m package lists them.
    vibration = eigenvalues([1294.93397959, 5386.65658, 5386.65658, 11710.811238], 4e-9)
    buckling = eigenvalues([52.344691168, 92.124393972, 92.124393972, 128.2095843136], 2e-11)
    for count in 2, 5:
        yield Problem(f"modes-clamped-{count}", box([count, count]), clamped, vibration.copy)
        yield Problem(f"buckling-clamped-{count}", box([count, count]), clamped, buckling.copy, buckling=True)
    # The L's first are published too: the membrane's by Trefethen and Betcke, and the clamped plate's in fem4m.
    membrane, bending = eigenvalues([9.6397238440219]), eigenvalues([418.97529285], 1e-9)
    for name, drawing in ("l", l_shape(2)), ("l-graded", l_shape(4, grading=2)):
        yield Problem(f"modes-{name}-c0", drawing, plate(), membrane.copy, 3, 0)
        yield Problem(f"modes-{name}", drawing, clamped, bending.copy)
