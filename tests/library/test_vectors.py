import meshes
import meshio
import numpy as np
import pytest

import parcm

pytestmark = pytest.mark.mpi
FIELD = ["x*y", "x^3 - y"]


@pytest.fixture
def u():
    return parcm.Space(meshes.random_mesh(2, 2, 0), components=2).interpolate(FIELD)


def test_values_norms_and_dofs_go_by_component(u):
    assert u([0.5, 0.2]) == pytest.approx([0.1, -0.075])
    assert u([[0.5, 0.2]] * 3, order=1) == pytest.approx(np.array([[[0.2, 0.5], [0.75, -1]]] * 3))
    assert u.integral() == pytest.approx([1 / 4, -1 / 4])
    assert u.norms()[0] ** 2 == pytest.approx(1 / 9 + 1 / 7 - 1 / 4 + 1 / 3)
    assert u.components[1].errors(FIELD[1])[0] < 1e-14
    assert u.vector.getSize() == u.space.dofs == 2 * u.components[0].space.dofs
    assert u.space.function(2 * u.vector).errors([f"2*({text})" for text in FIELD])[0] < 1e-14


def test_a_vector_is_saved_written_and_drawn(comm, folder, u):
    u.save(folder / "u.sol")
    assert parcm.Function.load(folder / "u.sol").errors(u)[0] < 1e-14
    u.write(folder / "u.vtu")
    u.plot(folder / "u.png")
    written = meshio.read(folder / "u.vtu")
    x, y, z = written.points.T
    assert written.point_data["u"] == pytest.approx(np.column_stack([x * y, x**3 - y, z]), abs=1e-13)
    assert written.point_data["u_1"].ravel() == pytest.approx(x**3 - y, abs=1e-13)
    assert (folder / "u.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(parcm.InputError, match="no time"):
        u.write(folder / "u.pvd")
