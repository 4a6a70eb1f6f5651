"""Each format and kind of cell.

The files in saved/ were written by Gmsh 4.15 and Netgen 6.2. They hold the unit disc, the cylinder of height 1 on it,
or for pyramids a box of volume π. The whole boundary is the group `skin`, number 11.
"""

import bz2
import gzip
import lzma
import re
import sys
from pathlib import Path

import meshes
import meshio
import numpy as np
import pytest
import writers
from ufl import ds, dx

import parcm

SAVED = sorted((Path(__file__).parent / "saved").iterdir())


def measure(mesh, over):
    return parcm.integrate(parcm.Constant(mesh, 1).ufl * over)


def skin_of(path):
    return 11 if ".bdf" in path.name or "v1" in path.name else "skin"


@pytest.mark.parametrize("path", [path for path in SAVED if "refused" not in path.name], ids=lambda path: path.name)
def test_other_programs_files_have_their_volume_and_their_skin(path):
    mesh, curved = parcm.Mesh.read(path, feature_angle=0), "order" in path.name
    surface = 2 + 4 * np.pi if "pyramid" in path.name else 2 * np.pi * (mesh.dim - 1)
    assert measure(mesh, dx) == pytest.approx(np.pi, rel=3e-3 if curved else 0.15)
    assert measure(mesh, ds(skin_of(path))) == pytest.approx(measure(mesh, ds), rel=1e-12)  # so the cells conform
    assert measure(mesh, ds) == pytest.approx(surface, rel=2e-3 if curved else 0.1)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("one-partition", "one of 3 partitions"),
        ("pyramid-nodes", "not listed in the format's order"),
        ("cubic-hexahedra", "type 92"),
    ],
)
def test_what_is_not_read_is_named_and_not_called_damaged(name, words):
    (path,) = (path for path in SAVED if path.name.startswith(f"refused-{name}"))
    with pytest.raises(parcm.InputError, match=words) as caught:
        parcm.Mesh.read(path)
    assert "damaged" not in str(caught.value)


@pytest.mark.mpi
@pytest.mark.parametrize("name", writers.PLATES)
def test_a_plate_of_triangles_and_quadrilaterals_bends_like_a_beam(comm, folder, warnings, name):
    write, wall = writers.PLATES[name]
    if comm.rank == 0:
        write(folder / name)
    mesh = parcm.Mesh.read(folder / name)
    assert mesh.counts[-1] == 8 and "3 quadrilaterals are split" in warnings()
    assert measure(mesh, dx) == pytest.approx(1, rel=1e-12)
    if wall:
        u = parcm.Polyharmonic(parcm.Space(mesh), 1, {wall: "clamped", "*": "free"}).solve()
        assert u([1, 0.5]) == pytest.approx(1 / 8, rel=1e-9)


@pytest.mark.parametrize("name", ["cube.exo", "cube.inp", "cube.mphtxt"])
def test_the_sides_of_a_hexahedron_are_numbered_as_the_format_says(tmp_path, name):
    writers.CUBES[name](tmp_path / name)
    mesh = parcm.Mesh.read(tmp_path / name)
    u = parcm.Polyharmonic(parcm.Space(mesh, 0, 2), 1, {"wall": "clamped", "*": "free"}).solve()
    assert u([1, 0.3, 0.6]) == pytest.approx(1 / 2)


@pytest.mark.mpi
def test_split_hexahedra_keep_periodic_sides_in_any_numbering(comm, folder):
    grid = np.indices((3, 3, 3)).reshape(3, -1).T
    new = np.random.default_rng(0).permutation(27)
    cells = new[np.flatnonzero((grid < 2).all(axis=1))[:, None] + writers.CUBE @ [9, 3, 1]]
    sides = [
        (2, 3, 1 + end, "ab"[end], cells[4 * end :][:4, face]) for end, face in enumerate(([0, 3, 7, 4], [1, 2, 6, 5]))
    ]
    text = meshes.gmsh2_text(grid[np.argsort(new)] / 2, [*sides, (3, 5, 3, "body", cells)])
    space = parcm.Space(meshes.read_content(comm, folder / "cube.msh", text), 0, 2)
    u = parcm.Polyharmonic(space, "y", "free", foundation=1, periodic=[("a", "b")]).solve()
    assert u.integral() == pytest.approx(1 / 2) and space.mesh.counts[-1] == 48


@pytest.mark.parametrize(("suffix", "pack"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_packed_files_are_read(tmp_path, suffix, pack):
    writers.su2(tmp_path / "a.su2")
    content = pack.compress((tmp_path / "a.su2").read_bytes())
    (tmp_path / f"a.su2.{suffix}").write_bytes(content)
    assert parcm.Mesh.read(tmp_path / f"a.su2.{suffix}").counts[-1] == 8
    (tmp_path / f"a.su2.{suffix}").write_bytes(content[:-9])
    with pytest.raises(parcm.InputError, match="cannot be unpacked"):
        parcm.Mesh.read(tmp_path / f"a.su2.{suffix}")


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        ("free.bdf", "GRID,10,,", "GRID,10,7,", "coordinate system 7"),
        ("free.bdf", "cbar", "CTRIAX6", "CTRIAX6"),
        ("free.bdf", "GRID,20,", "GRID,10,", "damaged: it defines the node 10 twice"),
        ("free.bdf", "GRID,20,", "GRID,21,", "damaged: it refers to the node 20"),
        ("plate.inp", "*End Part", "*End Part\n*Part, name=b", "several parts"),
        ("plate.inp", "S4R", "U7", "type 'U7'"),
        ("plate.su2", "NPOIN= 9", "NPOIN= 10", "damaged: NPOIN"),
        ("plate.su2", "NDIME", "NZONE= 2\nNDIME", "several zones"),
        ("plate.mphtxt", "4 # version", "2 # version", "version 2"),
    ],
)
def test_messages_tell_damage_from_what_is_not_read(tmp_path, name, old, new, words):
    writers.PLATES[name][0](path := tmp_path / name)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(parcm.InputError, match=words) as caught:
        parcm.Mesh.read(path)
    assert ("damaged" in str(caught.value)) == ("damaged" in words)


def test_an_instance_is_shifted_and_turned(tmp_path):
    writers.abaqus(path := tmp_path / "a.inp")
    path.write_text(path.read_text().replace("*End Instance", "2, 0, 0\n2, 0, 0, 2, 0, 1, 90\n*End Instance"))
    assert parcm.Mesh.read(path).bounds == pytest.approx(np.array([[1, 0], [2, 1]]), abs=1e-12)


def test_missing_companions_and_packages_are_named(tmp_path, monkeypatch):
    writers.PLATES["plate.xdmf"][0](tmp_path / "plate.xdmf")
    (tmp_path / "plate.h5").unlink()
    with pytest.raises(parcm.InputError, match="plate.h5"):
        parcm.Mesh.read(tmp_path / "plate.xdmf")
    writers.exodus(tmp_path / "plate.exo")
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    with pytest.raises(parcm.InputError, match="pip install netCDF4"):
        parcm.Mesh.read(tmp_path / "plate.exo")
    meshio.Mesh(writers.POINTS, [("polygon", [[0, 1, 4, 7, 3]])]).write(tmp_path / "a.vtu")
    with pytest.raises(parcm.InputError, match="polygon cells"):
        parcm.Mesh.read(tmp_path / "a.vtu")


@pytest.mark.timeout(120)
@pytest.mark.parametrize(
    "name", [*writers.OF_TEXT, "disc-v1.msh", "disc-binary-parts.msh", "disc-v2-binary.msh", "netgen-mixed.vol"]
)
def test_a_mutated_file_is_read_or_refused(tmp_path, name):
    path, random = tmp_path / name, np.random.default_rng(0)
    if name in writers.PLATES:
        writers.PLATES[name][0](path)
    content = path.read_bytes() if path.exists() else gzip.decompress((SAVED[0].parent / f"{name}.gz").read_bytes())
    words, refused = re.split(rb"(\s+|,)", content), 0
    for _ in range(60):
        path.write_bytes(writers.mutated(words, random))
        try:
            parcm.Mesh.read(path)
        except parcm.InputError:
            refused += 1
    assert refused > 10


def test_a_number_for_each_cell_is_no_tag(tmp_path, warnings):
    points, cells = meshes.box_arrays(2, 24)
    meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), [("triangle", cells)]).write(tmp_path / "a.bdf")  # without properties
    assert parcm.Mesh.read(tmp_path / "a.bdf").tags.tags == () and "taken for no tags" in warnings()
