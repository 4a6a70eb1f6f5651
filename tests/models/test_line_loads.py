"""Forces on lines inside a plate, against series, closed forms and reciprocity."""

import meshes
import numpy as np
import pytest

import parcm

pytestmark = pytest.mark.mpi


def along(tag, force, rest):
    return {tag: parcm.Condition("free", force=force), "*": rest}


def test_a_wall_across_a_turned_square_gives_levys_deflection():
    mesh, axes = meshes.halves(2, 4, turned=True)
    plate = parcm.Polyharmonic(parcm.Space(mesh, 1, 7), boundary=along("joint", 3, "simply-supported"))
    u, n = plate.solve(), np.arange(1, 2000, 2)
    half = n * np.pi / 2
    across = np.tanh(half) - half * (1 - np.tanh(half) ** 2)
    centre = 3 / np.pi**4 * (np.sin(half) * across / n**4).sum()
    (probe,) = u.probes([[0.5, 0.5] @ axes])
    assert abs(probe["value"] - centre) <= probe["uncertainty"]["value"] < 1e-4 * centre
    assert probe["uncertainty"]["shear"] is None  # it jumps there
    assert plate.reactions(u)["*"]["force"] == pytest.approx(3, rel=1e-10)


def test_a_ring_load_on_a_clamped_disc_has_its_closed_form():
    u = parcm.Polyharmonic(parcm.Space(meshes.boss()), boundary=along("ring", 1 / np.pi, "clamped")).solve()
    assert u([0, 0]) == pytest.approx((0.25 * np.log(0.5) + 0.375) / (8 * np.pi), rel=1e-5)


def test_a_short_patch_on_a_line_is_not_missed():
    mesh, _ = meshes.halves(2, 2)
    plate = parcm.Polyharmonic(parcm.Space(mesh), boundary=along("joint", "500*(0.301 < y < 0.303)", "clamped"))
    assert plate.reactions(plate.solve())["*"]["force"] == pytest.approx(1, rel=1e-8)


def test_a_line_into_a_reentrant_corner_obeys_reciprocity():
    points, cells = meshes.box_arrays(2, 4)
    points = 2 * points - 1
    centres = points[cells].mean(axis=1)
    cells = cells[(centres[:, 0] < 0) | (centres[:, 1] > 0)]
    wall = meshes.facets_where(points, cells, lambda x: (x[..., 0] == 0) & (x[..., 1] >= 0))
    mesh = parcm.Mesh.from_arrays(points, cells, {"wall": wall})
    loaded = parcm.Polyharmonic(parcm.Space(mesh, 1, 7), boundary=along("wall", 1, "simply-supported")).solve()
    post = [-0.6, -0.4]
    pressed = parcm.Polyharmonic(parcm.Space(mesh, 1, 7), None, "simply-supported", point_loads=[(post, 1)]).solve()
    nodes, weights = np.polynomial.legendre.leggauss(40)
    nodes, weights = (nodes + 1) / 2, weights / 2
    # The wall has two facets, and the first one's nodes crowd towards the corner.
    heights, weights = np.append(nodes**3, 1 + nodes) / 2, np.append(3 * nodes**2 * weights, weights) / 2
    along_wall = weights @ pressed(np.column_stack([0 * heights, heights]))
    assert loaded(post) == pytest.approx(along_wall, rel=1e-6)


def test_a_moment_inside_is_refused():
    mesh, _ = meshes.halves(2, 2)
    with pytest.raises(parcm.InputError, match="no sense of turning"):
        parcm.Polyharmonic(parcm.Space(mesh), boundary={"joint": parcm.Condition("free", moment=1)})
