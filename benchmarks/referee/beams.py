"""Beams, by shooting with scipy's ODE solver; and strips that bend as beams do."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.integrate import OdeSolution, solve_ivp

import parcm
from parcm.basics.arrays import Floats

from .drawings import box, grid
from .judging import Problem, plate
from .rectangles import CLAMPED, FREE, SIMPLE, SLIDING, SPRINGS
from .truths import Known, Truth, brick, compared

Profile = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Beam:
    """(D u″)″ − T u″ + k u = f, as a system in u, u′, D u″ and (D u″)′ − T u′. Its ends are springs, as for `Levy`."""

    ends: tuple[tuple[float, float], ...]
    load: Profile = np.ones_like
    rigidity: Profile = np.ones_like
    tension: float = 0
    foundation: float = 0
    breaks: Sequence[float] = ()  # where the load or the rigidity jumps, or peaks
    forces: Sequence[float] = ()  # at the first of the breaks
    tip_force: float = 0

    def _rates(self, x: float, flat: Floats, low: float, high: float) -> Floats:
        """For five shots at once, of which the last carries the load."""
        value, slope, moment, shear = flat.reshape(4, 5)
        within = np.clip(x, low + 1e-15, high - 1e-15)
        loads = np.eye(5)[4] * self.load(within) - self.foundation * value
        return np.concatenate([slope, moment / self.rigidity(within), shear + self.tension * slope, loads])

    def _shoot(self, tolerance: float) -> tuple[list[OdeSolution], Floats]:
        state, pieces = np.eye(4, 5), []
        for index, span in enumerate(itertools.pairwise([0, *self.breaks, 1])):
            accuracy = {"rtol": tolerance, "atol": tolerance / 1000}
            found = solve_ivp(self._rates, span, state.ravel(), "DOP853", dense_output=True, args=span, **accuracy)
            pieces.append(found.sol)
            state = found.y[:, -1].reshape(4, 5).copy()
            if index < len(self.forces):
                state[3, 4] += self.forces[index]
        rows = []
        for (value, slope, moment, shear), normal, springs in zip(
            (np.eye(4, 5), state), (-1, 1), self.ends, strict=True
        ):
            force = np.eye(5)[4] * self.tip_force * (normal > 0)
            rows.append(value if springs[0] == np.inf else springs[0] * value - normal * shear - force)
            rows.append(slope if springs[1] == np.inf else springs[1] * slope + normal * moment)
        rows = np.array(rows)
        return pieces, np.append(np.linalg.solve(rows[:, :4], -rows[:, 4]), 1)

    @cached_property
    def _shots(self) -> dict[bool, tuple[list[OdeSolution], Floats]]:
        return {False: self._shoot(3e-14), True: self._shoot(1e-12)}

    def state(self, x: Floats, rough: bool) -> Floats:
        pieces, weights = self._shots[rough]
        return np.array([pieces[np.searchsorted(self.breaks, at)](at).reshape(4, 5) @ weights for at in x]).T

    def u(self, points: Floats, order: int, rough: bool) -> Floats:
        value, slope, moment, _ = self.state(points[:, 0], rough)
        return _along_x((value, slope, moment / self.rigidity(points[:, 0]))[order], points.shape[1], order)

    def resultants(self, points: Floats, order: int, rough: bool) -> Floats:
        _, slope, moment, shear = self.state(points[:, 0], rough)
        return -_along_x((moment, shear + self.tension * slope)[order], points.shape[1], 2 - order)

    def known(self, *widths: float) -> Known:
        """With a width, for a strip whose Poisson's ratio is zero and whose long edges are free."""

        def end_reactions() -> list[Truth]:
            best, rough = (self.state([0, 1], rough)[3] * [-1, 1] * np.prod(widths) for rough in (False, True))
            both = compared("reaction", ["xmin", "xmax"], best, rough)
            return [truth for truth, springs in zip(both, self.ends, strict=True) if springs[0] > 0]

        region = brick(1, *widths)
        off_breaks = [probe for probe in region.probes if probe[0] not in self.breaks]
        return Known(self.u, replace(region, probes=off_breaks), self.resultants, more=end_reactions)


def _along_x(values: Floats, dim: int, rank: int) -> Floats:
    tensors = np.zeros((len(values), *[dim] * rank))
    tensors[:, *[0] * rank] = values
    return tensors


def problems() -> Iterator[Problem]:
    def case(left: str, right: str, **physics: object) -> tuple[Beam, dict[str, str]]:
        return Beam((SPRINGS[left], SPRINGS[right]), **physics), {"xmin": left, "xmax": right}

    def peak(x: Floats) -> Floats:
        return np.exp(-(((x - 0.37) / 0.004) ** 2))

    def step(x: Floats) -> Floats:
        return np.where(x < 0.5, 1000.0, 1.0)

    # The beam with its supports, parcm's words for it, and the counts of cells with their degrees.
    patch = {"load": lambda x: 1.0 * (np.abs(x - 0.62) < 0.01), "breaks": (0.61, 0.63)}
    force = {"load": np.zeros_like, "breaks": [0.3], "forces": [1]}
    hidden_step = {"rigidity": lambda x: 3 + 2 * np.sign(0.45 - x), "breaks": [0.45]}
    cases = {
        "cantilever": (case(CLAMPED, FREE), {"source": 1}, [(1, 3), (4, 3), (64, 3)]),
        "propped": (case(CLAMPED, SIMPLE, load=np.exp), {"source": "exp(x)"}, [(2, 4), (200, 5)]),
        "wavy": (case(SIMPLE, SLIDING, load=lambda x: np.sin(25 * x)), {"source": "sin(25*x)"}, [(3, 3), (6, 6)]),
        "tapered": (
            case(CLAMPED, FREE, rigidity=lambda x: (1.1 - x) ** 3),
            {"source": 1, "rigidity": "(1.1-x)^3"},
            [(3, 3), (5, 6)],
        ),
        "foundation": (case(SIMPLE, FREE, foundation=4e3), {"source": 1, "foundation": 4e3}, [(4, 4)]),
        "tension": (case(CLAMPED, CLAMPED, tension=120), {"source": 1, "tension": 120}, [(3, 4)]),
        "patch": (case(SIMPLE, SIMPLE, **patch), {"source": "(1+sign(0.01-abs(x-0.62)))/2"}, [(4, 5)]),
        "peak": (case(CLAMPED, SIMPLE, load=peak, breaks=(0.34, 0.3699, 0.4)), {"source": peak}, [(4, 5)]),
        "point": (case(CLAMPED, CLAMPED, **force), {"source": 0, "point_loads": [([0.3], 1)]}, [(4, 3), (7, 7)]),
        "step-in-cell": (case(CLAMPED, SIMPLE, **hidden_step), {"source": 1, "rigidity": "3+2*sign(0.45-x)"}, [(6, 4)]),
    }
    for name, ((beam, boundary), keywords, meshes) in cases.items():
        truth = beam.known()
        for count, degree in meshes:
            yield Problem(f"beam-{name}-{count}", box([count]), plate(boundary=boundary, **keywords), truth, degree)

    pose = plate("x", FREE, spring={"xmin": 10, "xmax": 400})
    yield Problem("beam-springs", box([3]), pose, Beam(((10, 0), (400, 0)), load=np.positive).known(), 3)

    beam, boundary = case(CLAMPED, SIMPLE, load=np.exp)
    graded = grid([0, *np.geomspace(1e-5, 1, 12)])
    yield Problem("beam-graded", graded, plate("exp(x)", boundary), beam.known(), 4)

    beam, boundary = case(CLAMPED, CLAMPED, load=lambda x: np.cos(7 * x), rigidity=step, breaks=[0.5])
    pose = plate("cos(7*x)", boundary | {"*": FREE}, rigidity={"thick": 1000, "*": 1})
    for name, drawing, widths, degree in ("beam", box([4]), (), 4), ("strip", box([4, 2], (1, 0.4)), (0.4,), 5):
        stepped = drawing.with_cells(thick=lambda centres: centres[:, 0] < 0.5)
        yield Problem(f"{name}-stepped", stepped, pose, beam.known(*widths), degree)

    beam, _ = case(CLAMPED, FREE, load=np.zeros_like, rigidity=lambda x: np.exp(-3 * x), tip_force=2)
    boundary = {"xmin": CLAMPED, "xmax": parcm.Condition(FREE, force=2), "*": FREE}
    pose = plate(0, boundary, rigidity="exp(-3*x)")
    yield Problem("strip-edge-force", box([3, 2], (1, 0.3), jitter=0.2), pose, beam.known(0.3))
    yield Problem("strip-slender", box([3, 1], (1, 0.01)), pose, beam.known(0.01))
