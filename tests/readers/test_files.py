import unicodedata

import meshes
import meshio
import numpy as np
import pytest

import parcm
from parcm.readers.nodes import node_order

POINTS, GROUPS = meshes.plate_groups()
CELLS = GROUPS[-1][4]


def tip_deflection(mesh, wall="wall", tip=(1, 0.5)):
    return parcm.Polyharmonic(parcm.Space(mesh), 1, {wall: "clamped", "*": "free"}).solve()(tip)


def assert_is_the_plate(mesh, **options):
    """With Poisson's ratio zero the plate bends like a beam, whose quartic deflection is in the space."""
    assert mesh.counts == [25, 56, 32]
    assert tip_deflection(mesh, **options) == pytest.approx(1 / 8, rel=1e-9)


@pytest.mark.mpi
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(
    "physicals",
    [{}, {"top": [], "tip": []}, {"wall": [14, 11]}, {"wall": [-11]}],
    ids=["plain", "all", "two", "turned"],
)
def test_gmsh_4_groups_are_read_whole(comm, folder, binary, physicals):
    mesh = meshes.read_content(comm, folder / "plate.msh", meshes.gmsh4_bytes(POINTS, GROUPS, binary, physicals))
    assert_is_the_plate(mesh)
    assert_is_the_plate(mesh, wall=11)


def test_gmsh_2_repeats_cells_that_are_in_two_groups(comm, folder):
    groups = [*GROUPS, (2, 2, 2, "again", CELLS[::2, ::-1]), (1, 1, 20, None, GROUPS[0][4])]
    points = np.vstack([POINTS, [np.nan, 7]])  # an unused point
    assert_is_the_plate(meshes.read_content(comm, folder / "plate.msh", meshes.gmsh2_text(points, groups)), wall=20)


def meshio_plate(**data):
    return meshio.Mesh(np.pad(POINTS, ((0, 0), (0, 1))), [("line", GROUPS[0][4]), ("triangle", CELLS)], **data)


TEXT_FORMATS = {
    "msh": (lambda path: path.write_bytes(meshes.gmsh4_bytes(POINTS, GROUPS)), "wall"),
    "2.msh": (lambda path: path.write_text(meshes.gmsh2_text(POINTS, GROUPS)), "wall"),
    "inp": (lambda path: meshio_plate(point_sets={"wall": np.unique(GROUPS[0][4])}).write(path), "wall"),
    "mesh": (lambda path: meshio_plate(cell_data={"ref": [[7] * 4, [1] * 32]}).write(path), 7),
    "vtk": (lambda path: meshio_plate(cell_data={"ref": [[7] * 4, [1] * 32]}).write(path, "vtk42", binary=False), 7),
    "vtu": (lambda path: meshio_plate(cell_data={"ref": [[7] * 4, [1] * 32]}).write(path, binary=False), 7),
}
SAVED_AS = {
    "plain": lambda text: text.encode(),
    "marked": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf16 unmarked": lambda text: text.encode("utf-16-be"),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "padded": lambda text: ("\n" + text.replace("\n", " \t\n") + "\n\n").encode(),
}


@pytest.mark.parametrize("saved_as", SAVED_AS)
@pytest.mark.parametrize("suffix", TEXT_FORMATS)
def test_text_meshes_are_read_however_they_were_saved(comm, folder, suffix, saved_as):
    write, wall = TEXT_FORMATS[suffix]
    write(folder / f"clean.{suffix}")
    content = SAVED_AS[saved_as]((folder / f"clean.{suffix}").read_text())
    assert_is_the_plate(meshes.read_content(comm, folder / f"Ma pièce.{suffix.upper()}", content), wall=wall)


@pytest.mark.parametrize("suffix", ["msh", "2.msh", "mesh", "vtu", "vtk"])
def test_a_truncated_file_is_never_taken_for_a_smaller_mesh(comm, folder, suffix):
    write, wall = TEXT_FORMATS[suffix]
    write(folder / f"whole.{suffix}")
    content = (folder / f"whole.{suffix}").read_bytes()
    for length in np.linspace(0, len(content) - 4, 60).astype(int):
        with pytest.raises(parcm.InputError):
            tip_deflection(meshes.read_content(comm, folder / f"cut.{suffix}", content[:length]), wall)


def test_an_abaqus_file_cut_between_lines_draws_a_warning(comm, folder, warnings):
    meshio.Mesh(POINTS, [("triangle", CELLS)]).write(folder / "whole.inp")
    meshes.read_content(comm, folder / "cut.inp", "\n".join((folder / "whole.inp").read_text().splitlines()[:-8]))
    assert "may be truncated" in warnings()


def test_tags_may_have_accents_spaces_and_quotes(comm, folder):
    name = "côté d'appui <1>"
    text = meshes.gmsh2_text(POINTS, GROUPS).replace("wall", unicodedata.normalize("NFD", name))
    assert_is_the_plate(meshes.read_content(comm, folder / "a.msh", text), wall=name)
    with pytest.raises(parcm.InputError, match=r"line \d+: .* Save the file as UTF-8"):
        meshes.read_content(comm, folder / "b.msh", unicodedata.normalize("NFC", text).encode("latin-1"))
    commented = meshes.gmsh2_text(POINTS, GROUPS) + f"$Comments\n{name}\n$EndComments\n"
    assert_is_the_plate(meshes.read_content(comm, folder / "c.msh", commented.encode("cp1252")))


@pytest.mark.mpi
@pytest.mark.parametrize("axes", [[[1, 0, 0], [0, 1, 0]], [[0, 0, 1], [1, 0, 0]], [[0.6, 0, 0.8], [0.64, 0.6, -0.48]]])
def test_a_flat_mesh_may_lie_in_any_plane(axes):
    origin = np.array([3.0, -2, 5])
    mesh = parcm.Mesh.from_arrays(origin + POINTS @ axes, CELLS, {"wall": GROUPS[0][4]})
    point = origin + np.array([1, 0.5]) @ axes
    assert_is_the_plate(mesh, tip=point)
    assert parcm.Space(mesh).interpolate("x + 2*y*z")(point) == pytest.approx(point[0] + 2 * point[1] * point[2])


SQUARE = [[0, 0], [1, 0], [0, 1], [1, 1]]


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("points", "cells", "words"),
    [
        ([*SQUARE, [2, 0]], [[0, 1, 2], [0, 1, 4]], r"cell at \(1, 0\) is flat"),
        ([*SQUARE[:3], [np.inf, 1]], [[0, 1, 2], [1, 2, 3]], "point 4 .* not finite"),
        ([*SQUARE, [0.5, 0.5]], [[0, 1, 2], [1, 4, 3], [4, 2, 3]], r"hanging node at \(0.5, 0.5\)"),
        ([*SQUARE, [2, 2]], [[0, 1, 2], [1, 2, 3], [1, 2, 4]], r"3 cells share the facet at \(0.5, 0.5\)"),
        ([*SQUARE[:3], [0.2, 0.2]], [[0, 1, 2], [1, 2, 3]], "folded"),
        ([[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 1]], [[0, 1, 2], [1, 2, 3]], "curved surface"),
        (SQUARE, [[0, 1], [1, 3], [3, 2]], "only lines, and no triangle"),
        (SQUARE, [[0, 1, 7]], "does not have"),
        (
            [*([*p, 0] for p in SQUARE), [0.5, 0.5, 1], [0.5, 0.5, -1]],
            [[0, 1, 2, 4], [1, 2, 3, 4], [0, 1, 3, 5], [0, 2, 3, 5]],
            "hanging",
        ),
    ],
)
def test_unusable_meshes_are_refused_with_the_place(points, cells, words):
    with pytest.raises(parcm.InputError, match=words):
        parcm.Mesh.from_arrays(points, cells)


@pytest.mark.mpi
def test_a_slit_and_a_thin_cell_draw_warnings(warnings):
    mesh = parcm.Mesh.from_arrays([*SQUARE, [1, 0], [0.5, -1e-3]], [[0, 1, 2], [4, 2, 3], [0, 1, 5]])
    assert mesh.counts == [6, 8, 3]
    assert "coincide, the first at (1, 0)" in warnings()
    assert "very thin" in warnings()


def test_a_tag_that_is_not_part_of_the_mesh_cannot_be_used():
    mesh = parcm.Mesh.from_arrays(SQUARE, [[0, 1, 2], [1, 2, 3]], {"across": [[0, 3]]})
    with pytest.raises(parcm.InputError, match="not faces of any cell"):
        tip_deflection(mesh, "across")


def test_node_orders_are_those_of_gmsh_and_vtk():
    """The reference coordinates that Gmsh 4.15 and VTK 9 give, in quarters."""

    def digits(convention, dim):
        return " ".join("".join(map(str, node[1:])) for node in node_order(convention, dim, 4))

    assert digits("gmsh", 2) == digits("vtk", 2) == "00 40 04 10 20 30 31 22 13 03 02 01 11 21 12"
    assert digits("gmsh", 3) == (
        "000 400 040 004 100 200 300 310 220 130 030 020 010 003 002 001 013 022 "
        "031 103 202 301 110 120 210 101 201 102 011 012 021 112 211 121 111"
    )
    assert digits("vtk", 3) == (
        "000 400 040 004 100 200 300 310 220 130 030 020 010 001 002 003 301 202 "
        "103 031 022 013 101 201 102 121 112 211 011 012 021 110 120 210 111"
    )
