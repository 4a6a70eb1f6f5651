import zipfile
from pathlib import Path
from xml.etree import ElementTree

import meshes
import meshio
import numpy as np
import pytest

import parcm
from parcm.runtime.parallel import MPI

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("name", ["u.vtu", 'a & "b" <é>.PVTU'])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_paraview_files_hold_the_polynomial_and_its_derivatives(comm, folder, dim, name):
    space = parcm.Space(parcm.Mesh.box(dim, 2), 0, 4)
    space.interpolate("x").write(folder / name)
    space.interpolate("x^4").write(folder / name)
    comm.Barrier()
    files = (
        [name] if name == "u.vtu" else [piece.get("Source") for piece in ElementTree.parse(folder / name).iter("Piece")]
    )
    assert {path.name for path in folder.iterdir()} == {name, *files}
    pieces = [meshio.read(folder / file) for file in files]
    assert sum(len(piece.cells[0]) for piece in pieces) == space.mesh.counts[-1]
    for piece in pieces:
        x, fields = piece.points[:, 0], piece.point_data
        assert np.sort(piece.cells[0].data.ravel()).tolist() == list(range(len(x)))
        assert fields["u"].ravel() == pytest.approx(x**4, abs=1e-13)
        assert fields["gradient"] == pytest.approx(np.outer(4 * x**3, np.eye(3)[0]), abs=1e-12)
        assert fields["hessian"] == pytest.approx(np.outer(12 * x**2, np.eye(9)[0]), abs=1e-11)


def test_a_curved_plates_file_has_its_true_rim_and_its_moments(comm, folder):
    mesh = parcm.Mesh.from_arrays(*meshes.disc_arrays(4))
    parcm.Polyharmonic(parcm.Space(mesh), 1, poisson_ratio=0.3).solve().write(folder / "disc.vtu")
    grid = meshio.read(folder / "disc.vtu")
    squares = (grid.points**2).sum(axis=1)
    assert (np.abs(squares - 1) < 1e-6).sum() >= 24 * 5
    assert grid.point_data["moment"][:, [0, 4]].sum(axis=1) == pytest.approx(1.3 * (1 - 2 * squares) / 8, abs=1e-3)
    assert grid.point_data["shear"] == pytest.approx(-grid.points / 2, abs=2e-2)


def test_a_saved_solution_loads_on_other_rank_counts(comm, folder):
    mesh = parcm.Mesh.from_arrays(*meshes.disc_arrays(3))
    u = parcm.Polyharmonic(parcm.Space(mesh, 1, 6), "1+x").solve()
    u.save(folder / "u.sol")
    points = np.random.default_rng(0).uniform(-0.7, 0.7, (20, 2))
    expected = [u(points, order) for order in range(3)]
    for smaller in (MPI.COMM_SELF, comm.Split(comm.rank // 2)):
        loaded = parcm.Function.load(folder / "u.sol", comm=smaller)
        from_dofs = loaded.space.function(loaded.vector)
        for order, values in enumerate(expected):
            assert loaded(points, order) == pytest.approx(values, abs=1e-15)
            assert from_dofs(points, order) == pytest.approx(values, abs=1e-12)
        assert meshes.volume(loaded.space.mesh) == pytest.approx(meshes.volume(mesh))


def test_a_solution_saved_in_format_1_still_loads():
    """The interpolant of x³y on the box with one cube, saved on 3 ranks."""
    u = parcm.Function.load(Path(__file__).parents[1] / "released" / "version-1" / "interpolant.sol")
    assert u.errors("x^3*y")[0] < 1e-14
    assert parcm.Polyharmonic(u.space, 1, {"xmin": "clamped", "*": "free"}).solve()([1, 0]) == pytest.approx(1 / 8)


def test_damaged_and_newer_saved_files_are_refused(comm, folder):
    parcm.Space(parcm.Mesh.box(2, 2)).interpolate("x").save(folder / "u.sol")
    if comm.rank == 0:
        content = (folder / "u.sol").read_bytes()
        (folder / "cut.sol").write_bytes(content[:-100])
        (folder / "flipped.sol").write_bytes(content[:1500] + bytes([content[1500] ^ 1]) + content[1501:])
        with zipfile.ZipFile(folder / "new.sol", "w") as archive:
            archive.writestr("header.json", '{"format": 4}')
    comm.Barrier()
    for name, words in (("cut", "damaged"), ("flipped", "damaged"), ("new", "Upgrade"), ("none", "No such file")):
        with pytest.raises(parcm.InputError, match=words):
            parcm.Function.load(folder / f"{name}.sol")


@pytest.mark.parametrize(
    ("dim", "name", "start"), [(1, "u.svg", b"<?xml"), (2, "u.PNG", b"\x89PNG"), (3, "u.pdf", b"%PDF")]
)
def test_pictures_are_written_in_the_format_of_their_name(folder, dim, name, start):
    parcm.Space(parcm.Mesh.box(dim, 1), 0, 2).interpolate("x^2").plot(folder / name)
    assert (folder / name).read_bytes().startswith(start)


def test_the_decomposition_picture_has_a_marker_for_each_point(tmp_path):
    parcm.plot_decomposition(parcm.Element(3, 1), tmp_path / "lattice.svg")
    counts = [
        len(g.findall(".//{*}use"))
        for g in ElementTree.parse(tmp_path / "lattice.svg").findall(".//{*}g")
        if g.get("id", "").startswith("PathCollection")
    ]
    assert counts[:4] == [4 * 35, 6 * 8, 4 * 7, 4]
