import numpy as np
import pytest

import parcm

pytestmark = pytest.mark.mpi


def test_the_clamped_square_has_its_published_eigenvalues_and_buckling_load():
    plate = parcm.Polyharmonic(parcm.Space(parcm.Mesh.box(2, 12), 1, 9))
    assert plate.eigenmodes(4).eigenvalues == pytest.approx(
        [1294.93397959, 5386.65658, 5386.65658, 11710.811238], rel=1e-7
    )
    assert plate.eigenmodes(1, buckling=True).eigenvalues == pytest.approx([52.344691168], rel=1e-7)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_simply_supported_modes_are_sine_waves(solver):
    plate = parcm.Polyharmonic(
        parcm.Space(parcm.Mesh.box(2, 3), 1, 8), None, "simply-supported", rigidity=3, solver=solver
    )
    modes = plate.eigenmodes(1, density=4)
    assert modes.eigenvalues == pytest.approx([3 * np.pi**4])
    assert modes.shapes[0].errors("sin(pi*x)*sin(pi*y)")[0] < 1e-6


def test_a_free_plate_has_three_rigid_modes():
    plate = parcm.Polyharmonic(parcm.Space(parcm.Mesh.box(2, 4), 1, 7), None, "free", poisson_ratio=0.3)
    assert plate.eigenmodes(4).eigenvalues == pytest.approx([0, 0, 0, 13.4682**2], rel=1e-5, abs=1e-8)


def test_exactly_repeated_eigenvalues_are_all_found():
    points = np.concatenate([np.linspace(0, 1, 4) + 2 * piece for piece in range(5)])
    cells = [[i, i + 1] for i in range(19) if i % 4 < 3]
    strings = parcm.Polyharmonic(parcm.Space(parcm.Mesh.from_arrays(points, cells), 0, 8))
    assert strings.eigenmodes(6).eigenvalues == pytest.approx(np.pi**2 * np.array([1, 1, 1, 1, 1, 4]))
    with pytest.raises(parcm.InputError, match="Ask for fewer"):
        strings.eigenmodes(500)
