"""Forms in UFL: linear and not, coupled, locking and convecting. By closed forms, and scipy's boundary value solver."""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
import ufl
from scipy.integrate import solve_bvp
from scipy.optimize import brentq
from ufl import div, dot, ds, dx, grad, inner, sym

import parcm
from parcm.basics.arrays import Floats

from .drawings import annulus, box, disc
from .fields import analytic
from .judging import Problem
from .rectangles import CLAMPED, FREE, SIMPLE, SPRINGS, Levy, sides
from .truths import Field, Known, Region, brick, components, polar

LINE, SQUARE = brick(1), brick(1, 1)


def form(residual: Callable, boundary: object = SIMPLE) -> Callable[[parcm.Space], parcm.Variational]:
    """From residual(u, v, x)."""

    def pose(space: parcm.Space) -> parcm.Variational:
        x = ufl.SpatialCoordinate(space.mesh.ufl)
        return parcm.Variational(space, lambda u, v: residual(u, v, x), boundary)

    return pose


def closed(formula: Callable, region: Region, orders: int = 2, reach: float = 0.1) -> Known:
    return Known(analytic(formula, reach), region, orders=orders, extremes=False)


def collocated(rates: Callable, ends: Callable, size: int) -> Callable[..., Field]:
    """For a system on [0, 1], a function that makes a field of the entries that are its value, slope, …"""

    @cache
    def solution(rough: bool) -> Callable[[Floats], Floats]:
        ticks = np.linspace(0, 1, 200)
        tolerance = 1e-7 if rough else 1e-9
        found = solve_bvp(rates, ends, ticks, np.zeros((size, len(ticks))), tol=tolerance, max_nodes=50_000)
        if not found.success:
            raise RuntimeError(found.message)
        return found.sol

    def field(*entries: int) -> Field:
        return lambda points, order, rough: solution(rough)(points[:, 0])[entries[order]].reshape(-1, *[1] * order)

    return field


def plate_form(u: object, v: object, x: object) -> ufl.Form:
    return (0.7 * inner(grad(grad(u)), grad(grad(v))) + 0.3 * div(grad(u)) * div(grad(v)) - v) * dx


def linear() -> Iterator[Problem]:
    levy = Known(Levy(edges=(SPRINGS[CLAMPED], SPRINGS[FREE]), pressure=1), SQUARE, extremes=False)
    pose = form(plate_form, sides(CLAMPED, FREE))
    yield Problem("form-plate", box([3, 3], jitter=0.2), pose, levy)
    navier = Known(Levy(pressure=1), SQUARE, extremes=False)
    yield Problem("form-plate-c2", box([2, 2]), form(plate_form), navier, 9, 2)
    truth = closed(lambda x, y: (1 - x**2 - y**2) * (5.3 / 1.3 - x**2 - y**2) / 64, polar(0, 1), 3)
    yield Problem("form-disc", disc(3), form(plate_form), truth)

    for name, speed, count, degree in ("mild", 10, 4, 2), ("layer", 100, 12, 3), ("wiggling", 300, 8, 2):
        truth = closed(lambda x, c=speed: x - (np.exp(c * (x - 1)) - np.exp(-c)) / (1 - np.exp(-c)), LINE, 2, 1 / speed)
        pose = form(lambda u, v, x, c=speed: (u.dx(0) * v.dx(0) + c * (u.dx(0) - 1) * v) * dx)
        yield Problem(f"form-convection-{name}", box([count]), pose, truth, degree, 0)

    # Eriksson and Johnson's layer.
    slow, fast = 15 - np.hypot(15, np.pi), 15 + np.hypot(15, np.pi)

    def layer(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (np.exp(slow * x) - np.exp(slow + fast * (x - 1))) * np.sin(np.pi * y)

    truth = closed(layer, SQUARE, reach=0.03)
    pose = form(lambda u, v, x: (dot(grad(u), grad(v)) + 30 * u.dx(0) * v) * dx, parcm.Condition(SIMPLE, layer))
    yield Problem("form-convection-2d", box([6, 4], jitter=0.2), pose, truth, 3, 0)
    yield Problem("form-convection-2d-c1", box([4, 3]), pose, truth)

    def wave(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.cos(9.6 * x + 7.2 * y)

    pose = form(lambda u, v, x: (dot(grad(u), grad(v)) - 144 * u * v) * dx, parcm.Condition(SIMPLE, wave))
    yield Problem("form-helmholtz", box([6, 6]), pose, closed(wave, SQUARE), 4, 0)
    yield Problem("form-helmholtz-polluted", box([6, 6]), pose, closed(wave, SQUARE), 2, 0)

    truth = closed(lambda x: 1 - np.cosh(60 * (x - 0.5)) / np.cosh(30), LINE, reach=0.02)
    pose = form(lambda u, v, x: (u.dx(0) * v.dx(0) / 3600 + (u - 1) * v) * dx)
    yield Problem("form-reaction-layer", box([8]), pose, truth, 3, 0)

    # A fin that is held at 400 K at its root, and cooled by air at 300 K along it and at its tip.
    def fin(x: np.ndarray) -> np.ndarray:
        return 300 + 100 * (np.cosh(3 - 3 * x) + np.sinh(3 - 3 * x) / 3) / (np.cosh(3) + np.sinh(3) / 3)

    def cooling(u: object, v: object, x: object) -> ufl.Form:
        return (u.dx(0) * v.dx(0) + 9 * (u - 300) * v) * dx + (u - 300) * v * ds

    pose = form(cooling, {"xmin": parcm.Condition(SIMPLE, 400), "xmax": FREE})
    yield Problem("form-fin", box([3]), pose, closed(fin, LINE), 2, 0)

    def varying(u: object, v: object, x: object) -> ufl.Form:
        return (ufl.exp(4 * x[0]) * dot(grad(u), grad(v))) * dx

    def harmonic(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        return np.exp(-5 * x) * np.cos(y + 2 * z)

    pose = form(varying, parcm.Condition(SIMPLE, harmonic))
    yield Problem("form-varying-3d", box([3, 2, 2]), pose, closed(harmonic, brick(1, 1, 1)), 3, 0)


def nonlinear() -> Iterator[Problem]:
    for name, load in ("", 2), ("-near-fold", 3.5):
        root = brentq(lambda root, load=load: root - np.sqrt(2 * load) * np.cosh(root / 4), 0, 4.79, xtol=1e-15)
        truth = closed(lambda x, root=root: -2 * np.log(np.cosh((x - 0.5) * root / 2) / np.cosh(root / 4)), LINE)
        pose = form(lambda u, v, x, load=load: (u.dx(0) * v.dx(0) - load * ufl.exp(u) * v) * dx)
        yield Problem(f"form-bratu{name}", box([4]), pose, truth, 3, 0)

    truth = closed(lambda x, y: 2 * np.log(1.25 / (1 + (x**2 + y**2) / 4)), polar(0, 1))
    pose = form(lambda u, v, x: (dot(grad(u), grad(v)) - 1.28 * ufl.exp(u) * v) * dx)
    yield Problem("form-liouville-disc", disc(3), pose, truth, 3, 0)

    def scherk(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.log(np.cos(y) / np.cos(x))

    def soap(u: object, v: object, x: object) -> ufl.Form:
        return dot(grad(u), grad(v)) / ufl.sqrt(1 + dot(grad(u), grad(u))) * dx

    pose = form(soap, parcm.Condition(SIMPLE, scherk))
    yield Problem("form-minimal-surface", box([3, 3]), pose, closed(scherk, SQUARE), 3, 0)

    def front(x: np.ndarray) -> np.ndarray:
        return np.tanh(8 * (1 - x))

    pose = form(lambda u, v, x: (u.dx(0) * v.dx(0) / 16 + u * u.dx(0) * v) * dx, parcm.Condition(SIMPLE, front))
    yield Problem("form-burgers", box([6]), pose, closed(front, LINE, reach=0.03), 3, 0)

    field = collocated(lambda x, y: np.vstack([*y[1:], 2000 - 500 * y[0] ** 3]), lambda a, b: [*a[:2], b[0], b[2]], 4)
    truth = Known(field(0, 1, 2), LINE, extremes=False)

    def hardening(u: object, v: object, x: object) -> ufl.Form:
        return (u.dx(0, 0) * v.dx(0, 0) + (500 * u**3 - 2000) * v) * dx

    for count, degree in (4, 3), (6, 6):
        pose = form(hardening, {"xmin": CLAMPED, "xmax": SIMPLE})
        yield Problem(f"form-hardening-{count}", box([count]), pose, truth, degree)


def timoshenko(thickness: float) -> tuple[Callable, Callable]:
    """A cantilever under a unit load, in its deflection and rotation."""

    def residual(u: object, v: object, x: object) -> ufl.Form:
        return (u[1].dx(0) * v[1].dx(0) + (u[0].dx(0) - u[1]) * (v[0].dx(0) - v[1]) / thickness**2 - v[0]) * dx

    deflection = closed(lambda x: x**2 * (6 - 4 * x + x**2) / 24 + thickness**2 * (x - x**2 / 2), LINE)
    rotation = closed(lambda x: x * (3 - 3 * x + x**2) / 6, LINE)
    return form(residual, {"xmin": SIMPLE, "xmax": FREE}), components(deflection, rotation)


def mindlin(thickness: float) -> tuple[Callable, Callable]:
    """The square on hard simple supports under a sine load, in its deflection and two rotations."""
    shear, pi = 3.5 / thickness**2, np.pi

    def residual(u: object, v: object, x: object) -> ufl.Form:
        turn, test = ufl.as_vector([u[1], u[2]]), ufl.as_vector([v[1], v[2]])
        bending = 0.7 * inner(sym(grad(turn)), sym(grad(test))) + 0.3 * div(turn) * div(test)
        load = 4 * pi**4 * ufl.sin(pi * x[0]) * ufl.sin(pi * x[1])
        return (bending + shear * dot(grad(u[0]) - turn, grad(v[0]) - test) - load * v[0]) * dx

    along_x, along_y = [SIMPLE, SIMPLE, FREE], [SIMPLE, FREE, SIMPLE]
    truths = components(
        closed(lambda x, y: (1 + 2 * pi**2 / shear) * np.sin(pi * x) * np.sin(pi * y), SQUARE),
        closed(lambda x, y: pi * np.cos(pi * x) * np.sin(pi * y), SQUARE),
        closed(lambda x, y: pi * np.sin(pi * x) * np.cos(pi * y), SQUARE),
    )
    return form(residual, {"xmin": along_y, "xmax": along_y, "ymin": along_x, "ymax": along_x}), truths


def thick_cylinder(poisson_ratio: float) -> tuple[Callable, Callable]:
    """Lamé's, in plane strain: bonded at its rim, with a pressure in its hole."""
    lame = 2 * poisson_ratio / (1 - 2 * poisson_ratio)
    amplitude = 1 / (2 * (lame + 1) + 8)

    def pose(space: parcm.Space) -> parcm.Variational:
        normal, hole = ufl.FacetNormal(space.mesh.ufl), ds(space.mesh.tag("hole"))

        def residual(u: object, v: object) -> ufl.Form:
            return (2 * inner(sym(grad(u)), sym(grad(v))) + lame * div(u) * div(v)) * dx + dot(normal, v) * hole

        return parcm.Variational(space, residual, {"rim": SIMPLE, "hole": FREE})

    along_x = closed(lambda x, y: amplitude * x * (1 / (x**2 + y**2) - 1), polar(0.5, 1), reach=0.05)
    along_y = closed(lambda x, y: amplitude * y * (1 / (x**2 + y**2) - 1), polar(0.5, 1), reach=0.05)
    return pose, components(along_x, along_y)


def coupled() -> Iterator[Problem]:
    for name, thickness, degree in ("thick", 0.3, 2), ("locked", 1e-3, 1), ("thin", 1e-3, 2), ("very-thin", 1e-5, 3):
        yield Problem(f"form-timoshenko-{name}", box([6]), *timoshenko(thickness), degree, 0, 2)
    for name, thickness, degree in ("thick", 0.2, 3), ("locked", 1e-3, 1), ("thin", 1e-3, 2), ("cubics", 1e-4, 3):
        yield Problem(f"form-mindlin-{name}", box([4, 4]), *mindlin(thickness), degree, 0, 3)
    for name, poisson_ratio in ("steel", 0.3), ("rubber", 0.4999):
        yield Problem(f"form-cylinder-{name}", annulus(0.5, 1, 2, 16), *thick_cylinder(poisson_ratio), 2, 0, 2)

    # A steel bar between walls, heated from within: kelvins beside micrometres.
    def heated(u: object, v: object, x: object) -> ufl.Form:
        conduction = 50 * u[0].dx(0) * v[0].dx(0) - 50 * np.pi**2 * ufl.sin(np.pi * x[0]) * v[0]
        return (conduction + 2e11 * (u[1].dx(0) - 1e-5 * (u[0] - 300)) * v[1].dx(0)) * dx

    temperature = closed(lambda x: 300 + np.sin(np.pi * x), LINE, reach=0.5)
    stretch = closed(lambda x: 1e-5 * (1 - np.cos(np.pi * x) - 2 * x) / np.pi, LINE)
    pose = form(heated, [parcm.Condition(SIMPLE, 300), SIMPLE])
    yield Problem("form-heated-bar", box([4]), pose, components(temperature, stretch), 3, 0, 2)

    # Von Kármán's beam between pins, whose stretch is a thousandth of its deflection.
    stiffness = 1e7

    def rates(x: Floats, y: Floats) -> Floats:
        """In w, its three derivatives and u, all over their sizes; and the tension."""
        return np.vstack([*y[1:4], 1000 + y[5] * y[2], y[5] / 10 - y[1] ** 2 / 2, 0 * x])

    field = collocated(rates, lambda a, b: [a[0], a[2], a[4], b[0], b[2], b[4]], 6)

    def scaled(size: float, *entries: int) -> Known:
        return Known(lambda *where: size * field(*entries)(*where), LINE, orders=len(entries), extremes=False)

    def stretching(u: object, v: object, x: object) -> ufl.Form:
        tension = stiffness * (u[1].dx(0) + u[0].dx(0) ** 2 / 2)
        return (u[0].dx(0, 0) * v[0].dx(0, 0) + tension * (v[1].dx(0) + u[0].dx(0) * v[0].dx(0)) - v[0]) * dx

    truths = components(scaled(1e-3, 0, 1, 2), scaled(1e-6, 4))
    yield Problem("form-von-karman-beam", box([5]), form(stretching), truths, 4, 1, 2)


def problems() -> Iterator[Problem]:
    yield from linear()
    yield from nonlinear()
    yield from coupled()
