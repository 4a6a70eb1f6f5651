"""Changes to a random plate whose effect on its answer, its reactions and its bars is known without solving it."""

from dataclasses import dataclass, replace
from functools import cache

import meshes
import numpy as np
import pytest
import ufl
from referee.drawings import box
from ufl import div, dx, grad, inner

import parcm

pytestmark = [pytest.mark.mpi, pytest.mark.parametrize("seed", range(3))]

SIDES = ("xmin", "xmax", "ymin", "ymax")
SUPPORTS = ("simply-supported", "clamped", "sliding", "free")
DERIVATIVES = ("value", "gradient", "hessian")
RANKS = {"value": 0, "gradient": 1, "hessian": 2, "moment": 2, "shear": 1}
ROUND_OFF = 1e-8
SAME_BARS = 0.02  # a bar comes from an iteration that stops early


@dataclass(frozen=True)
class Plate:
    """A jittered rectangle under a plane pressure and a force, in units of `length` and `force`, placed anywhere."""

    seed: int
    loads: tuple[float, ...]  # the pressure at the origin, its two slopes, and the force
    length: float = 1
    force: float = 1
    angle: float = 0
    shift: tuple[float, float] = (0, 0)
    shuffled: bool = False

    @property
    def drawing(self):
        rng = np.random.default_rng(self.seed)
        drawing = box([3, 3], (self.length, self.length * rng.uniform(0.7, 1.4)), jitter=rng.uniform(0.1, 0.25))
        return drawing.but(angle=self.angle, shift=self.shift)

    @property
    def poisson_ratio(self):
        return np.random.default_rng(self.seed).uniform(0, 0.45)

    @property
    def boundary(self):
        """The sides in x are simply supported, so that every corner is regular."""
        kinds = np.roll(SUPPORTS, self.seed)[:2].tolist()
        return dict(zip(SIDES, ["simply-supported"] * 2 + kinds, strict=True))

    @property
    def points(self):
        """Four probes, and the place of the force."""
        shares = np.random.default_rng(self.seed).uniform(0.05, 0.95, (5, 2))
        return self.drawing.placed(shares * self.drawing.points.max(axis=0))

    def space(self):
        drawing = self.drawing
        arrays = drawing.placed(drawing.points), drawing.cells, drawing.tags
        return parcm.Space(
            parcm.Mesh.from_arrays(*(meshes.renumbered(*arrays, self.seed) if self.shuffled else arrays))
        )

    def pressure(self, x, y):
        slope_x, slope_y = (self.drawing.rotation @ self.loads[1:3] / self.length).tolist()
        plane = self.loads[0] + slope_x * (x - self.shift[0]) + slope_y * (y - self.shift[1])
        return plane * self.force / self.length**2


def random_plate(seed):
    return Plate(seed, (1.0, *np.random.default_rng(seed).uniform(-0.3, 0.3, 2).tolist(), 0.0))


@cache
def results(plate):
    """Each quantity's values and bars, in the plate's own axes and units. A null bar is NaN."""
    forces = [(plate.points[-1], plate.loads[3] * plate.force)] if plate.loads[3] else []
    material = {"rigidity": plate.force * plate.length, "poisson_ratio": plate.poisson_ratio}
    problem = parcm.Polyharmonic(plate.space(), plate.pressure, plate.boundary, point_loads=forces, **material)
    u = problem.solve()
    problem.estimate(u)
    probes, found = u.probes(plate.points[:-1]), {}

    def keep(name, values, bars, unit):
        found[name] = np.array(values) / unit, np.array(bars, dtype=float) / unit

    units = {"value": plate.length, "gradient": 1, "hessian": 1 / plate.length}
    units |= {"moment": plate.force, "shear": plate.force / plate.length}
    for kind, rank in RANKS.items():
        values = np.array([probe[kind] for probe in probes])
        for _ in range(rank):
            values = np.tensordot(values, plate.drawing.rotation, axes=(1, 0))
        keep(kind, values, [probe["uncertainty"][kind] for probe in probes], units[kind])
    extremes, reactions = problem.extremes(u), problem.reactions(u)
    for name, unit in ("u", plate.length), ("moment", plate.force):
        keep(f"extreme {name}", [[extremes[name]["min"], extremes[name]["max"]]], [extremes[name]["uncertainty"]], unit)
    held = [reactions[tag] for tag in sorted(reactions)]
    keep("reactions", [each["force"] for each in held], [each["uncertainty"] for each in held], plate.force)
    return found


def assert_alike(first, second, turned=False):
    for name, (values, bars) in first.items():
        others, other_bars = second[name]
        size = np.abs(values).max()
        # An extreme is searched for, down to a small part of a cell.
        tolerance = 1e-6 if name.startswith("extreme") else ROUND_OFF
        np.testing.assert_allclose(others, values, rtol=0, atol=tolerance * size, err_msg=name)
        assert np.isfinite(bars).any(), name
        # A bar is for a tensor's entries. A turn changes the largest by up to √2 for each index.
        factor = (1 + SAME_BARS) * (2 ** (RANKS.get(name, 0) / 2) if turned else 1)
        assert (np.isnan(bars) == np.isnan(other_bars)).all(), name
        assert not (np.maximum(bars, other_bars) > factor * np.minimum(bars, other_bars) + ROUND_OFF * size).any(), name


def test_a_change_of_units_scales_everything(seed):
    length, force = (10 ** np.random.default_rng(seed).uniform([-5, -6], [4, 9])).tolist()
    plate = random_plate(seed)
    assert_alike(results(plate), results(replace(plate, length=length, force=force)))


def test_a_rigid_motion_carries_everything_along(seed):
    angle, *shift = np.random.default_rng(seed).uniform(-180, 180, 3).tolist()
    plate = random_plate(seed)
    assert_alike(results(plate), results(replace(plate, angle=angle, shift=tuple(shift))), turned=True)


def test_a_renumbering_changes_nothing(seed):
    plate = random_plate(seed)
    assert_alike(results(plate), results(replace(plate, shuffled=True)))


def test_loads_add_up_and_so_do_their_bars_at_most(seed):
    plate = random_plate(seed)
    more = (*np.random.default_rng(seed + 100).uniform(-1, 1, 3).tolist(), 0.01)
    first, second = results(plate), results(replace(plate, loads=more))
    both = results(replace(plate, loads=tuple(np.add(plate.loads, more).tolist())))
    for name in (*RANKS, "reactions"):
        (values, bars), size = both[name], np.abs(first[name][0]).max()
        np.testing.assert_allclose(values, first[name][0] + second[name][0], atol=ROUND_OFF * size, rtol=0)
        most = (1 + SAME_BARS) * (first[name][1] + second[name][1]) + ROUND_OFF * size
        assert np.isfinite(bars + most).any(), name
        assert not (bars > most).any(), name


def test_a_plate_as_a_form_has_the_same_answer_and_bars(seed):
    plate = random_plate(seed)
    space, nu, points = plate.space(), plate.poisson_ratio, plate.points[:-1]
    pressure = plate.pressure(*ufl.SpatialCoordinate(space.mesh.ufl))

    def energy(u):
        bending = (1 - nu) * inner(grad(grad(u)), grad(grad(u))) + nu * div(grad(u)) ** 2
        return (bending / 2 - pressure * u) * dx

    u = parcm.Variational(space, energy=energy, boundary=plate.boundary).solve()
    as_form = {kind: (u(points, order), u.uncertainty(points, order)) for order, kind in enumerate(DERIVATIVES)}
    assert_alike(as_form, results(plate))
