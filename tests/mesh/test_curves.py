import meshes
import numpy as np
import pytest
from scipy.spatial import ConvexHull, Delaunay

import parcm

pytestmark = pytest.mark.mpi


def fan(outline, **options):
    """The mesh of a star-shaped polygon, given as complex numbers."""
    count = len(outline)
    points = np.column_stack([np.append(outline, 0).real, np.append(outline, 0).imag])
    return parcm.Mesh.from_arrays(points, [[i, (i + 1) % count, count] for i in range(count)], **options)


def test_a_sampled_circle_is_rebuilt_unless_the_user_declines(warnings):
    angles = 2 * np.pi * (np.arange(24) + np.random.default_rng(0).uniform(-0.2, 0.2, 24)) / 24
    polygon = np.sin(np.diff(angles, append=angles[0] + 2 * np.pi)).sum() / 2
    assert meshes.volume(fan(np.exp(1j * angles), feature_angle=0)) == pytest.approx(polygon)
    assert "rebuilt" not in warnings()
    assert meshes.volume(fan(np.exp(1j * angles))) == pytest.approx(np.pi, rel=1e-7)
    assert warnings().count("rebuilt") == 1


def test_a_polygon_with_shallow_corners_stays_a_polygon():
    corners = np.exp(2j * np.pi * np.arange(17) / 16)
    outline = np.linspace(corners[:-1], corners[1:], 3, endpoint=False).T.ravel()
    assert meshes.volume(fan(outline)) == pytest.approx(8 * np.sin(np.pi / 8), rel=1e-13)


def test_straight_sides_stay_straight_beside_arcs():
    arc = 1 + np.exp(1j * np.pi * np.linspace(-0.5, 0.5, 11))
    outline = np.concatenate([arc, [0.3 + 1j, -0.4 + 1j, -1 + 1j, -1, -1 - 1j, -1j]])
    assert meshes.volume(fan(outline)) == pytest.approx(4 + np.pi / 2, rel=1e-7)


def test_a_sampled_sphere_is_rebuilt():
    turns = np.arange(200) + 0.5
    heights, angles = 1 - turns / 100, np.pi * (1 + 5**0.5) * turns
    points = np.column_stack(
        [np.sqrt(1 - heights**2) * np.cos(angles), np.sqrt(1 - heights**2) * np.sin(angles), heights]
    )
    hull = ConvexHull(points)
    mesh = parcm.Mesh.from_arrays(np.vstack([points, np.zeros(3)]), np.insert(hull.simplices, 0, 200, axis=1))
    assert hull.volume < 0.98 * 4 * np.pi / 3
    assert meshes.volume(mesh) == pytest.approx(4 * np.pi / 3, rel=2e-4)


def test_a_sampled_cylinder_keeps_its_flat_lids():
    disc = meshes.disc_arrays(3)[0]
    triangles = np.sort(Delaunay(disc).simplices, axis=1)
    points = np.concatenate([np.insert(disc, 2, z, axis=1) for z in (0, 0.4, 0.8, 1.2)])
    prisms = np.concatenate([np.hstack([triangles, triangles + len(disc)]) + i * len(disc) for i in range(3)])
    mesh = parcm.Mesh.from_arrays(points, np.concatenate([prisms[:, i : i + 4] for i in range(3)]))
    assert meshes.volume(mesh) == pytest.approx(1.2 * np.pi, rel=2e-4)


@pytest.mark.parametrize(
    ("arrays", "exact", "accuracy"), [(meshes.disc_arrays(2), np.pi, 1e-6), (meshes.ball_arrays(), 4 * np.pi / 3, 1e-3)]
)
def test_high_order_nodes_give_the_shape_and_refinement_keeps_it(comm, folder, arrays, exact, accuracy):
    mesh = meshes.read_content(comm, folder / "round.msh", meshes.round_mesh_text(*arrays, 4))
    assert meshes.volume(mesh) == pytest.approx(exact, rel=accuracy)
    refined = mesh.refine(2)
    assert meshes.volume(refined) == pytest.approx(meshes.volume(mesh), rel=1e-12)
    assert comm.allreduce(refined.volumes.sum()) > 0.97 * exact
