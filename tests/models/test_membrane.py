"""Membrane forces that are solved for from tractions, against closed forms and published buckling factors."""

import meshes
import numpy as np
import pytest

import parcm

pytestmark = pytest.mark.mpi


def square(side=3, degrees=0, size=1.0):
    points, cells = meshes.jittered(2, side, 0)
    turned = size * points @ meshes.rotation(np.radians(degrees))
    return parcm.Mesh.from_arrays(turned, cells, meshes.side_tags(points, cells))


def membrane_at(mesh, point, degree=5, **keywords):
    (probe,) = parcm.Polyharmonic(parcm.Space(mesh, 1, degree), 1, **keywords).solve().probes([point])
    return np.array(probe["membrane"]), probe["uncertainty"]["membrane"]


def test_a_turned_steel_square_buckles_at_its_closed_form():
    side, young, thickness, ratio = 2.5, 2.1e11, 0.01, 0.3
    pushed = dict.fromkeys(("wall", "tip"), ("-1e3*nx", "-1e3*ny"))
    space = parcm.Space(square(degrees=25, size=side), 1, 6)
    plate = parcm.Polyharmonic(
        space, boundary="simply-supported", young=young, thickness=thickness, poisson_ratio=ratio, traction=pushed
    )
    rigidity = young * thickness**3 / (12 * (1 - ratio**2))
    (factor,) = plate.eigenmodes(1, buckling=True).eigenvalues
    assert 1e3 * factor == pytest.approx(4 * np.pi**2 * rigidity / side**2, rel=1e-6)


def test_a_sheared_square_buckles_at_steins_and_neffs_factor():
    plate = parcm.Polyharmonic(parcm.Space(square(), 1, 7), boundary="simply-supported", traction=("ny", "nx"))
    assert plate.eigenmodes(1, buckling=True).eigenvalues[0] / np.pi**2 == pytest.approx(9.3245, abs=1e-3)


def test_tractions_stiffen_a_plate_as_their_prestress_does():
    space, keywords = parcm.Space(square()), {"source": 1, "boundary": "simply-supported", "poisson_ratio": 0.3}
    pulled = parcm.Polyharmonic(space, traction=("20*y*nx", "0"), prestress=(0, 5, 0), **keywords).solve()
    stressed = parcm.Polyharmonic(space, prestress=("20*y", 5, 0), **keywords).solve()
    assert pulled([0.4, 0.7]) == pytest.approx(stressed([0.4, 0.7]), rel=1e-9)


@pytest.mark.parametrize(("traction", "expected"), [(("-nx", 0), [[-1, 0], [0, 0]]), (("ny", "nx"), [[0, 1], [1, 0]])])
def test_uniform_forces_have_a_bar_of_rounding(traction, expected):
    forces, bar = membrane_at(parcm.Mesh.box(2, 2), [0.3, 0.3], traction=traction)
    assert np.abs(forces - expected).max() <= bar < 1e-7


def test_a_slender_cantilever_has_timoshenkos_stresses():
    strip = parcm.Mesh.box(2, (20, 1), size=(100, 1), origin=(0, -0.5))
    shear = "1.5*(1 - 4*y^2)"
    forces, bar = membrane_at(strip, [30, 0.25], traction=(f"12*x*y*nx + {shear}*ny", f"{shear}*nx"))
    assert np.abs(forces - [[90, 1.125], [1.125, 0]]).max() <= bar < 1e-4


def test_a_shrunk_boss_has_lames_stresses():
    # A disc under a pressure of 1, whose middle is twice as thick, without lateral contraction.
    thickness = {"boss": 2, "*": 1}
    forces, bar = membrane_at(meshes.boss(), [0.75, 0], young=1, thickness=thickness, traction=("-nx", "-ny"))
    mean, swing = -12 / 13, -1 / 13 / 0.75**2
    assert np.abs(forces - np.diag([mean + swing, mean - swing])).max() <= bar < 0.02


def test_the_bar_of_a_buckling_factor_holds_the_membranes_error():
    def lowest(degree):
        pinched = dict.fromkeys(("wall", "tip"), ("-nx*(abs(y - 0.5) < 0.1)", 0))
        space = parcm.Space(square(), 1, degree)
        return parcm.Polyharmonic(space, boundary="simply-supported", traction=pinched).eigenmodes(1, buckling=True)

    coarse = lowest(5)
    assert (
        abs(coarse.eigenvalues[0] - lowest(9).eigenvalues[0]) <= coarse.uncertainties[0] < 0.01 * coarse.eigenvalues[0]
    )


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"traction": {"tip": (2, 0)}}, r"do not balance, by .*%: they add up to the force \(2, 0\)"),
        ({"traction": {"wall": (0, 1), "tip": (0, -1)}}, "do not balance, by .*%: they turn the plate"),
        ({"traction": ("nx",)}, "a traction is a pair"),
        ({"traction": ("nz", 0)}, "the traction on"),
        ({"traction": ("nx", "ny"), "rigidity": "1 + x"}, "Young's modulus and the thickness"),
        ({"traction": ("nx", "ny"), "stiffness": (2, 1, 0.3, 0.5)}, "anisotropic"),
        ({"traction": ("nx", "ny"), "exact": "x"}, "no exact solution"),
    ],
)
def test_bad_tractions_are_refused(keywords, words):
    with pytest.raises(parcm.InputError, match=words):
        parcm.Polyharmonic(parcm.Space(square(2)), **keywords)


@pytest.mark.parametrize("keywords", [{"traction": ("nx", 0)}, {"traction": ("-nx", 0), "prestress": (1, 0, 0)}])
def test_a_plate_that_nothing_compresses_does_not_buckle(keywords):
    plate = parcm.Polyharmonic(parcm.Space(square(2)), **keywords)
    with pytest.raises(parcm.InputError, match="compresses nowhere"):
        plate.eigenmodes(1, buckling=True)
