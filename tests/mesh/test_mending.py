"""Geometry as it was meant: rounded coordinates, curved cells, drawn polygons, and meshes far from the origin."""

import meshes
import numpy as np
import pytest

import parcm
from parcm.element.bernstein import lattice_points
from parcm.element.lattice import extend, faces
from parcm.readers.nodes import node_order

pytestmark = pytest.mark.mpi

SURVEYED = np.array([512345.0, 5412345.0])
SQUARE_CENTRE = 4.06235266e-3  # simply supported, by Navier's series


def printed(layout):
    return np.vectorize(lambda x: float(layout % x))


def in_single(points):
    return points.astype(np.float32).astype(float)


ROUNDINGS = {
    "decimals": lambda points: points.round(3),
    "digits": printed("%.4g"),
    "single": in_single,
    "single as text": lambda points: printed("%.9g")(in_single(points)),
    "decimals in single": lambda points: in_single(points.round(3)),
    "eight columns": np.vectorize(lambda x: float(f"{x:.7f}".replace("0.", ".", int(abs(x) < 1))[:8])),
    "far out": lambda points: (points + 5e6).round(3),
}


def on_facets(mesh, chosen, order=1):
    """Points (facet, point, coordinate) on all ranks' `chosen` facets (cell, facet), in users' coordinates."""
    parts = []
    for index, facet in enumerate(faces(mesh.dim, mesh.dim - 1)):
        places = extend(lattice_points(order, mesh.dim - 1), facet, mesh.dim)
        parts.append(mesh.true_points(np.flatnonzero(chosen[:, index]), places)[0])
    return np.concatenate(mesh.comm.allgather(np.concatenate(parts)))


def planes_of(mesh):
    """How many planes the boundary and the tagged inner facets lie in, to round-off."""
    assert mesh.cells.order == 1
    corners = on_facets(mesh, mesh.on_boundary | mesh.between_tags)
    normals = np.linalg.svd(corners[:, 1:] - corners[:, :1])[2][:, -1]
    heights = np.einsum("fx,fgvx->fgv", normals, corners - corners[:, :1, None])
    return len(np.unique((np.abs(heights).max(axis=2) < 1e-11).argmax(axis=1)))


def largest_kink(mesh):
    """The largest angle between the two curved edges at a vertex of the boundary."""
    ends, tangents = [], []
    for index, facet in enumerate(faces(2, 1)):
        cells = np.flatnonzero(mesh.on_boundary[:, index])
        for near, far in (facet, facet[::-1]):
            places = np.eye(3)[near] + np.outer([0, 1e-5, -1e-5], np.eye(3)[far] - np.eye(3)[near])
            points = mesh.true_points(cells, places)[0] @ [1, 1j]
            ends.append(mesh.cells.vertices[cells, near])
            tangents.append(points[:, 1] - points[:, 2])
    ends, tangents = (np.concatenate(mesh.comm.allgather(np.concatenate(own))) for own in (ends, tangents))
    first, second = tangents[np.argsort(ends)].reshape(-1, 2).T
    return np.abs(np.angle(-first / second)).max()


def turned_cube(dim, side, kink=0.0):
    """Of side 3, with an inner plane; one face is a roof whose halves meet at the angle `kink`."""
    points, cells = meshes.box_arrays(dim, side)
    points = points + np.random.default_rng(0).uniform(-0.15, 0.15, points.shape) / side * (points % 0.5 != 0)
    wall = meshes.facets_where(points, cells, lambda x: x[..., 0] == 0.5)
    points[:, 1] *= 1 + kink / 2 * (0.5 - np.abs(points[:, 0] - 0.5))
    return 3 * points @ meshes.turn(dim), cells, {"wall": wall}


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize(("dim", "side"), [(2, 12), (3, 4)])
def test_rounded_sides_are_flat_again_and_a_kink_of_one_degree_stays(dim, side, rounding, warnings):
    points, cells, tags = turned_cube(dim, side, np.radians(1))
    mesh = parcm.Mesh.from_arrays(ROUNDINGS[rounding](points), cells, tags)
    assert planes_of(mesh) == 2 * dim + 2
    assert "rounded" in warnings()
    moved = np.concatenate(mesh.comm.allgather(mesh.corners)) + mesh.placement.shift - 5e6 * (rounding == "far out")
    numbers = np.concatenate(mesh.comm.allgather(mesh.cells.vertices))
    distance = np.linalg.norm(moved - points[numbers], axis=2).max() / mesh.extent
    assert distance / 2 < mesh.curve_error < 10 * distance


def test_as_drawn_keeps_the_kinks(warnings):
    points, cells, tags = turned_cube(2, 12)
    mesh = parcm.Mesh.from_arrays(points.round(3), cells, tags, as_drawn=True)
    assert planes_of(mesh) > 20
    assert mesh.curve_error == 0 and "rounded" not in warnings()


def test_a_square_saved_to_the_millimetre_deflects_as_a_square():
    points, cells = meshes.box_arrays(2, 10)
    turn = meshes.rotation(0.35)
    mesh = parcm.Mesh.from_arrays((1.1 * points @ turn).round(3), cells)
    u = parcm.Polyharmonic(parcm.Space(mesh, 1, 5), source=1, boundary="simply-supported").solve()
    assert u([0.55, 0.55] @ turn) == pytest.approx(1.1**4 * SQUARE_CENTRE, rel=1e-3)


@pytest.mark.parametrize("height", [0.01, 0.001])
def test_short_numbers_that_are_exact_keep_their_slight_kinks(height, warnings):
    points = np.array([[0, 0], [0.5, -height], [1, 0], [1, 1], [0, 1], [0.37, 0.68], [0.62, 0.34]])
    cells = [[0, 1, 6], [1, 2, 6], [2, 3, 6], [3, 5, 6], [3, 4, 5], [4, 0, 5], [0, 6, 5]]
    mesh = parcm.Mesh.from_arrays(points, cells)
    assert meshes.volume(mesh) == pytest.approx(1 + height / 2, rel=1e-13)
    assert mesh.curve_error == 0 and "rounded" not in warnings()


def circle(turns):
    return np.exp(2j * np.pi * turns)


def ellipse(turns):
    return 2 * circle(turns).real + 1j * circle(turns).imag


def stadium(turns):
    """Two half circles of radius 1 and two lines of length 2, each a quarter of the turns."""
    share, sign = 2 * turns % 1, np.where(turns % 1 < 0.5, 1, -1)
    return sign * np.where(share < 0.5, 1 + circle(share - 0.25), 3 + 1j - 4 * share)


def lens(turns):
    """Two arcs that lack 5° each of a half circle."""
    share, sign, half = 2 * turns % 1, np.where(turns % 1 < 0.5, 1, -1), np.radians(87.5)
    return sign * (np.exp(1j * half * (2 * share - 1)) - np.cos(half))


DISTANCES = {
    circle: lambda x, y: np.hypot(x, y) - 1,
    ellipse: lambda x, y: (x**2 / 4 + y**2 - 1) / np.hypot(x / 2, 2 * y),
    stadium: lambda x, y: np.hypot(np.maximum(np.abs(x) - 1, 0), y) - 1,
}


def fan_text(curve, count, order, decimals=17):
    """A Gmsh file of triangles about the origin, whose outer nodes lie on the curve."""
    weights = node_order("gmsh", 2, order)
    first = np.arange(count)[:, None]
    straight = (weights[:, 0] * curve(first / count) + weights[:, 1] * curve((first + 1) / count)) / order
    nodes = np.where(weights[:, 2] == 0, curve((first + weights[:, 1] / order) / count), straight).ravel()
    points = np.column_stack([nodes.real, nodes.imag])
    _, kept, cells = np.unique(points.round(9) + 0.0, axis=0, return_index=True, return_inverse=True)
    points = points[kept] if decimals > 16 else points[kept].round(decimals)
    return meshes.gmsh2_text(points, [(2, [2, 9, 21][order - 1], 1, "body", cells.reshape(count, -1))])


def distance_from(curve, mesh):
    return np.abs(DISTANCES[curve](*on_facets(mesh, mesh.on_boundary, 14).T)).max() / mesh.extent


@pytest.mark.parametrize("curve", [circle, ellipse, stadium])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_curves_have_no_kinks_and_their_error_is_known(comm, folder, curve, order):
    text = fan_text(curve, 32, order)
    mesh = meshes.read_content(comm, folder / "fan.msh", text)
    assert largest_kink(mesh) < 1e-8
    distance = distance_from(curve, mesh)
    assert distance < mesh.curve_error < 10 * distance
    assert mesh.refine().curve_error == mesh.curve_error
    drawn = meshes.read_content(comm, folder / "drawn.msh", text, as_drawn=True)
    assert largest_kink(drawn) > 1e-6
    assert distance < distance_from(curve, drawn) / 10


@pytest.mark.parametrize("curve", [circle, ellipse, stadium])
@pytest.mark.parametrize("order", [1, 2])
def test_a_fine_rounded_curve_does_not_become_a_polygon(comm, folder, curve, order):
    mesh = meshes.read_content(comm, folder / "fan.msh", fan_text(curve, 200, order, decimals=3))
    assert largest_kink(mesh) < 1e-8
    assert distance_from(curve, mesh) < mesh.curve_error < 1e-3


@pytest.mark.parametrize("order", [1, 2])
def test_a_true_kink_between_two_arcs_stays(comm, folder, order):
    mesh = meshes.read_content(comm, folder / "lens.msh", fan_text(lens, 24, order))
    assert largest_kink(mesh) == pytest.approx(np.radians(5), rel=1e-6)


def test_a_disc_of_order_two_deflects_as_a_disc(comm, folder, warnings):
    mesh = meshes.read_content(comm, folder / "disc.msh", meshes.round_mesh_text(*meshes.disc_arrays(3), 2))
    assert "one tangent" in warnings()
    plate = parcm.Polyharmonic(parcm.Space(mesh, 1, 5), source=1, poisson_ratio=0.3, boundary="simply-supported")
    assert plate.solve()([0, 0]) == pytest.approx(5.3 / 1.3 / 64, rel=1e-5)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_error_of_a_curved_surface_is_known(comm, folder, order):
    text = meshes.round_mesh_text(*meshes.ball_arrays(), order)
    mesh = meshes.read_content(comm, folder / "ball.msh", text, feature_angle=60)
    distance = np.abs(np.linalg.norm(on_facets(mesh, mesh.on_boundary, 6), axis=2) - 1).max() / mesh.extent
    assert distance < mesh.curve_error < 20 * distance


def sixteen_sides():
    corners = np.append(circle(np.arange(16) / 16), 0)
    sides = np.column_stack([np.arange(16), np.roll(np.arange(16), -1)])
    return np.column_stack([corners.real, corners.imag]), sides, np.insert(sides, 2, 16, axis=1)


def with_entities(points, sides, cells, entities):
    """Gmsh's format 2, with one group for all sides, which lie on the given lines of the drawing."""
    text = meshes.gmsh2_text(points, [(1, 1, 7, "rim", sides), (2, 2, 1, "plate", cells)])
    for index, entity in enumerate(entities, 1):
        text = text.replace(f"\n{index} 1 2 7 7 ", f"\n{index} 1 2 7 {entity} ")
    return text


def with_drawn_points(points, cells):
    """Gmsh's format 4.1 without line elements. All nodes but the last lie on points of the drawing."""
    nodes = [f"{int(i == 17) * 2} {i} 0 1\n{i}\n{x!r} {y!r} 0" for i, (x, y) in enumerate(points.tolist(), 1)]
    elements = [f"{i} {a} {b} {c}" for i, (a, b, c) in enumerate(cells + 1, 1)]
    head = "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n17 17 1 17"
    return "\n".join([head, *nodes, "$EndNodes\n$Elements\n1 16 1 16\n2 17 2 16", *elements, "$EndElements\n"])


def test_a_polygon_that_was_drawn_as_one_is_no_circle(comm, folder):
    points, sides, cells = sixteen_sides()
    polygons = [
        meshes.read_content(comm, folder / "lines.msh", with_entities(points, sides, cells, range(1, 17))),
        meshes.read_content(comm, folder / "points.msh", with_drawn_points(points, cells)),
        parcm.Mesh.from_arrays(points, cells, {f"side {i}": [side] for i, side in enumerate(sides)}),
    ]
    for mesh in polygons:
        assert meshes.volume(mesh) == pytest.approx(8 * np.sin(np.pi / 8), rel=1e-13)
        assert mesh.curve_error == 0
    circles = [
        meshes.read_content(comm, folder / "arcs.msh", with_entities(points, sides, cells, np.arange(16) // 4 + 1)),
        parcm.Mesh.from_arrays(points, cells, {"short": sides[:1]}),
    ]
    for mesh in circles:
        assert meshes.volume(mesh) == pytest.approx(np.pi, rel=1e-6)


def test_a_drawn_line_across_a_circle_keeps_its_corners(comm, folder):
    points, sides, cells = sixteen_sides()
    mesh = meshes.read_content(comm, folder / "cut.msh", with_entities(points, sides, cells, [1] + [2] * 15))
    assert meshes.volume(mesh) == pytest.approx(np.pi * 15 / 16 + np.sin(np.pi / 8) / 2, rel=1e-6)


def test_a_prism_whose_faces_are_tags_is_no_cylinder():
    base, sides, triangles = sixteen_sides()
    points = np.concatenate([np.insert(base, 2, z, axis=1) for z in (0, 1)])
    prisms = np.hstack([np.sort(triangles), np.sort(triangles) + 17])
    cells = np.concatenate([prisms[:, i : i + 4] for i in range(3)])
    tags = {f"face {a} {b}": [[a, b, a + 17], [b, a + 17, b + 17]] for a, b in np.sort(sides)}
    assert meshes.volume(parcm.Mesh.from_arrays(points, cells, tags)) == pytest.approx(8 * np.sin(np.pi / 8))
    assert meshes.volume(parcm.Mesh.from_arrays(points, cells)) == pytest.approx(np.pi, rel=1e-3)


@pytest.mark.parametrize("kind", ["box", "arrays", "in space"])
def test_a_mesh_far_from_the_origin_takes_and_gives_users_coordinates(kind):
    points, cells = meshes.box_arrays(2, 2)
    if kind == "box":
        mesh = parcm.Mesh.box(2, 2, origin=SURVEYED)
    else:
        points = points + SURVEYED
        mesh = parcm.Mesh.from_arrays(points if kind == "arrays" else np.insert(points, 2, 120, axis=1), cells)
    x0, y0 = SURVEYED
    space = parcm.Space(mesh, 1, 5)
    for given in (f"(x - {x0})^2 * (y - {y0})", lambda x, y: (x - x0) ** 2 * (y - y0)):
        u = space.interpolate(given)
        assert u(SURVEYED + np.array([0.5, 0.25])) == pytest.approx(1 / 16, rel=1e-7)
    with pytest.raises(parcm.InputError, match=r"\(512346\.001, 5412345\.25[,)]"):
        u(SURVEYED + np.array([1.001, 0.25]))
    corner = mesh.refine(where=lambda x, y: (x < x0 + 0.5) & (y < y0 + 0.5))
    assert mesh.counts[-1] < corner.counts[-1] < 4 * mesh.counts[-1]


def test_a_mesh_far_from_the_origin_loses_no_digits():
    def deflection(origin):
        mesh = parcm.Mesh.box(2, 3, origin=origin)
        plate = parcm.Polyharmonic(parcm.Space(mesh, 1, 5), source=1, boundary="simply-supported")
        return plate.solve()(origin + np.array([0.5, 0.25]))

    assert deflection(100 * SURVEYED) == pytest.approx(deflection(np.zeros(2)), rel=1e-11)
