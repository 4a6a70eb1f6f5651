"""Fans of wedges against the closed forms of Williams (1952). Exponents within 0.03 of 0 or 1 do not count."""

import numpy as np
import pytest
from meshes import rotation
from scipy.optimize import brentq, newton

import parcm
from parcm.analyses.angular import Ray, Sectors, pencil_of
from parcm.element.tensors import symmetric_power

NU = 0.3
RATIO = (1 - NU) / (3 + NU)
ISOTROPIC = np.array([[1, 0, NU], [0, 2 * (1 - NU), 0], [NU, 0, 1]])
# Whether the value is fixed, the slope is fixed, and the facet is hinged.
FACETS = {"clamped": (1, 1, 0), "supported": (1, 0, 0), "guided": (0, 1, 0), "free": (0, 0, 0), "hinge": (0, 0, 1)}
# For two edges: a function of λ and the angle that vanishes at the first exponent, and the critical angle in degrees.
WILLIAMS = {
    ("supported", "supported"): (lambda x, a: np.sin((x + 1) * a), 90),
    ("supported", "free"): (lambda x, a: np.sin(2 * x * a) + RATIO * x * np.sin(2 * a), 90),
    ("clamped", "free"): (
        lambda x, a: np.sin(x * a) ** 2 + RATIO * (x * np.sin(a)) ** 2 - 4 / ((3 + NU) * (1 - NU)),
        95.3,
    ),
    ("clamped", "supported"): (lambda x, a: (np.sin(2 * x * a) - x * np.sin(2 * a)) / (x - 1), 128.7),
    ("clamped", "clamped"): (lambda x, a: np.sin(x * a) + x * np.sin(a), 180),
    ("free", "free"): (lambda x, a: np.sin(x * a) + RATIO * x * np.sin(a), 180),
}


def fan(degrees, kinds, pairings=ISOTROPIC, start=0.0):
    """Wedges of these angles between facets of these kinds. With no more facets than wedges, the fan is closed."""
    rays = [Ray(tuple(np.flatnonzero(FACETS[kind][:2]).tolist()), 1 - FACETS[kind][2]) for kind in kinds]
    if len(kinds) > len(degrees):
        rays[0], rays[-1] = rays[0]._replace(glued=-1), rays[-1]._replace(glued=-1)
    turn = symmetric_power(rotation(start).T, 2)
    entries = np.broadcast_to(turn.T @ pairings @ turn, (len(degrees), 3, 3)).reshape(-1, 9)
    return Sectors(2, tuple(np.radians(degrees).tolist()), tuple(map(tuple, entries.tolist())), tuple(rays))


def is_singular(sectors):
    gaps = pencil_of(sectors).exponents.real - 1
    return ((gaps > 0.03) & (gaps < 0.97)).any()


def corner(degrees, first, last, cells=3, **options):
    return fan([degrees / cells] * cells, [first, *["free"] * (cells - 1), last], **options)


@pytest.mark.parametrize("edges", WILLIAMS, ids="-".join)
@pytest.mark.parametrize(("cells", "start"), [(1, 0), (2, 1)])
def test_a_corner_turns_singular_where_its_exponent_falls_below_the_margin(edges, cells, start):
    equation, critical = WILLIAMS[edges]

    def exponent(degrees):
        return newton(equation, 0.9 + 0.2j, args=(np.radians(degrees),)).real

    def angle_with(wanted):
        return brentq(lambda degrees: exponent(degrees) - wanted, critical - 3, critical + 6, xtol=1e-3)

    assert angle_with(1) == pytest.approx(critical, abs=0.05)
    for excess in (-30, -0.05, 0.05, 30):
        wedges = corner(angle_with(0.97) + excess, *edges, cells, start=start)
        assert is_singular(wedges) == (excess > 0)


@pytest.mark.parametrize(("last", "shift"), [("supported", 0), ("guided", 0.5)])
def test_corners_whose_modes_are_sines_are_singular_at_just_their_angles(last, shift):
    """The exponents are (n + shift)·π/angle ± 1, so a straight supported edge is regular between singular corners."""
    for degrees in [*range(10, 361, 10), 174, 176, 182, 184]:
        waves = (np.arange(-4, 5) + shift) * 180 / degrees
        exponents = np.concatenate([waves - 1, waves + 1])
        expected = ((exponents > 0.03) & (exponents < 0.97)).any()
        assert is_singular(corner(degrees, "supported", last, 1)) == expected, degrees


@pytest.mark.parametrize("edge", ["clamped", "free"])
def test_a_slit_is_singular_though_its_exponent_is_multiple(edge):
    assert is_singular(corner(360, edge, edge))


@pytest.mark.parametrize("stretch", [0.2, 3])
@pytest.mark.parametrize(("degrees", "expected"), [(150, False), (182, False), (183.5, True), (300, True)])
def test_a_stretched_plate_has_the_exponents_of_the_isotropic_one(stretch, degrees, expected):
    directions = 0.4 + np.radians(np.linspace(0, degrees, 5))
    stretched = np.unwrap(np.arctan2(np.sin(directions), stretch * np.cos(directions)))
    curvatures = np.diag([stretch**2, stretch, 1])
    kinds, pairing = ["clamped", *["free"] * 3, "clamped"], curvatures @ ISOTROPIC @ curvatures
    assert is_singular(fan(np.degrees(np.diff(stretched)), kinds, pairing, stretched[0])) == expected


@pytest.mark.parametrize("line", ["clamped", "supported", "hinge"])
def test_a_line_inside_a_plate_is_singular_only_where_it_ends(line):
    assert not is_singular(fan([60, 120, 90, 90], [line, "free", line, "free"]))
    assert is_singular(fan([60, 120, 90, 90], [line, "free", "free", "free"]))


def test_a_far_stiffer_part_acts_as_a_clamp():
    def beside_stiff_part(degrees):
        rest = (360 - degrees) / 2
        pairings = [ISOTROPIC, ISOTROPIC, 1e6 * ISOTROPIC, 1e6 * ISOTROPIC]
        return fan([degrees / 2, degrees / 2, rest, rest], ["free"] * 4, pairings)

    assert not is_singular(beside_stiff_part(180))
    assert is_singular(beside_stiff_part(270))


def test_the_default_jobs_box_takes_one_small_eigenproblem():
    """All its edges are alike, and the fans inside it need none."""
    plate = parcm.Polyharmonic(parcm.Space(parcm.Mesh.box(3, 2)), 1)
    pencil_of.cache_clear()
    assert not plate.extremes(plate.solve())["moment"]["unbounded"]
    assert pencil_of.cache_info().misses == 1
