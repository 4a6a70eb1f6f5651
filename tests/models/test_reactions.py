"""Reactions at corners, and the places where a solution's derivatives are unbounded."""

import meshes
import numpy as np
import pytest
from scipy.optimize import brentq

import parcm
from parcm.analyses.angular import SMOOTH, Fan, Pencil, Ray
from parcm.analyses.solving import Solving, method_for
from parcm.mesh.locate import locate
from parcm.models.plate.extremes import unbounded_orders
from parcm.output.plot import colour_range

pytestmark = pytest.mark.mpi
NU, SUPPORTED = 0.3, "simply-supported"


def tagged(points, cells, lines=None, spots=None, seed=None):
    """With facets tagged by tests of their vertices, and vertices by their places."""
    tags = {name: meshes.facets_where(points, cells, test) for name, test in (lines or {}).items()}
    for name, places in (spots or {}).items():
        tags[name] = np.linalg.norm(points - np.array(places)[:, None], axis=2).argmin(axis=1)[:, None]
    arrays = (points, cells, tags) if seed is None else meshes.renumbered(points, cells, tags, seed)
    return parcm.Mesh.from_arrays(*arrays, feature_angle=0)


def on(axis, value, start=0.0, end=1.0):
    return lambda x: (x[..., axis] == value) & (x[..., 1 - axis] >= start) & (x[..., 1 - axis] <= end)


def l_shape(seed=None):
    """Its cells are not mirror images."""
    points, cells = meshes.box_arrays(2, 8)
    inner = (points % 0.5 != 0).all(axis=1)
    points[inner] += np.random.default_rng(0).uniform(-0.03, 0.03, (inner.sum(), 2))
    cells = cells[(points[cells].mean(axis=1) < 0.5).any(axis=1)]
    return tagged(points, cells, {"a": on(0, 0.5, 0.5), "b": on(1, 0.5, 0.5)}, {"tip": [[0.5, 0.5]]}, seed)


def reactions(mesh, boundary, degree=None, source=1):
    plate = parcm.Polyharmonic(parcm.Space(mesh, 1, degree), source, boundary, poisson_ratio=NU, solver="direct")
    return plate.reactions(plate.solve())


def table(found):
    return np.array([[own["force"], *own["moment"]] for own in found.values()])


def orders(mesh, points, smoothness=1, **options):
    posed = parcm.Polyharmonic(parcm.Space(mesh, smoothness), 1, **options)._posed  # noqa: SLF001
    answer = Solving(method_for(posed))(posed)
    return unbounded_orders(answer, locate(mesh, np.array(points, dtype=float))).tolist()


def test_mirror_images_at_a_reentrant_corner_converge_to_equal_shares_and_balance():
    walls = dict.fromkeys(["a", "b", "*"], SUPPORTED)
    coarse, fine = (reactions(l_shape().refine(times, "tip"), walls) for times in (12, 26))
    assert [own["by_convention"] for own in fine.values()] == [True, True, False]
    assert fine["a"]["force"] == pytest.approx(fine["b"]["force"], rel=1e-4)
    assert fine["a"]["moment"] == pytest.approx(fine["b"]["moment"][::-1], rel=1e-4)
    assert table(coarse) == pytest.approx(table(fine), rel=1e-3)
    assert table(fine).sum(axis=0) == pytest.approx([0.75, 5 / 16, 5 / 16], abs=1e-14)


def test_shares_do_not_depend_on_the_numbering():
    walls = {"a": "clamped", "b": SUPPORTED, "*": SUPPORTED}
    assert table(reactions(l_shape(), walls)) == pytest.approx(table(reactions(l_shape(1), walls)), abs=1e-10)


def test_each_side_of_a_regular_polygon_takes_its_part_however_the_others_are_named():
    angles = np.arange(6) * np.pi / 3
    points = np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), [0, 0]])
    tags = {"side": [[0, 1]], "corners": np.arange(6)[:, None]}
    mesh = parcm.Mesh.from_arrays(points, [[i, (i + 1) % 6, 6] for i in range(6)], tags).refine(2).refine(3, "corners")
    found = reactions(mesh, {"side": SUPPORTED, "*": SUPPORTED})
    assert found["side"]["force"] == pytest.approx(np.sqrt(3) / 4, rel=2e-3) and found["side"]["by_convention"]


def test_a_tagged_corner_takes_kirchhoffs_force_and_else_its_edges_halve_it():
    """Under the load sin πx sin πy, the edges carry (3 − ν)/2π² each, and the corners −(1 − ν)/2π²."""
    mesh = tagged(*meshes.jittered(2, 4, 0), {"edge": on(0, 0)}, {"corners": [[0, 0], [0, 1]]}).refine(2)
    source, edge, corner = "sin(pi*x)*sin(pi*y)", (3 - NU) / 2 / np.pi**2, -(1 - NU) / 2 / np.pi**2
    halved = reactions(mesh, dict.fromkeys(["edge", "*"], SUPPORTED), source=source)
    assert halved["edge"]["force"] == pytest.approx(edge + corner, rel=2e-3) and not halved["edge"]["by_convention"]
    apart = reactions(mesh, dict.fromkeys(["edge", "corners", "*"], SUPPORTED), source=source)
    assert [apart[tag]["force"] for tag in ("edge", "corners")] == pytest.approx([edge, 2 * corner], rel=3e-2)


def test_two_tags_along_a_straight_wall_carry_their_lengths_on_uneven_cells():
    points, cells = meshes.box_arrays(2, 4)
    points[:, 1] **= 2
    mesh = tagged(points, cells, {"low": on(0, 0, 0, 0.25), "high": on(0, 0, 0.25)})
    plate = parcm.Polyharmonic(parcm.Space(mesh), 1, {"low": "clamped", "high": "clamped", "*": "free"})
    found = plate.reactions(plate.solve())
    assert [(own["force"], own["by_convention"]) for own in found.values()] == [
        (pytest.approx(0.25), False),
        (pytest.approx(0.75), False),
    ]


def test_a_foundation_and_a_tension_keep_their_part_of_the_load():
    """The beam u'''' − 3u'' + 2u = sin πx has u = sin πx / (π⁴ + 3π² + 2)."""
    space, ends = parcm.Space(parcm.Mesh.box(1, 8), 1, 7), dict.fromkeys(["xmin", "xmax"], SUPPORTED)
    beam = parcm.Polyharmonic(space, "sin(pi*x)", ends, tension=3, foundation=2)
    force = (np.pi**3 + 3 * np.pi) / (np.pi**4 + 3 * np.pi**2 + 2)
    assert table(beam.reactions(beam.solve())) == pytest.approx(np.array([[force, 0], [force, force]]), abs=1e-9)


def test_a_curved_support_shares_a_singular_point_by_convention():
    points, cells = meshes.disc_arrays(4)
    upper = meshes.facets_where(points, cells, lambda x: (np.linalg.norm(x, axis=-1) > 0.99) & (x[..., 1] > -1e-9))
    ends = np.flatnonzero(np.abs(points[:, 0]) > 0.999)[:, None]
    mesh = parcm.Mesh.from_arrays(points, cells, {"upper": upper, "ends": ends})
    coarse, fine = (reactions(mesh.refine(times, "ends"), {"upper": "clamped", "*": SUPPORTED}) for times in (6, 10))
    assert fine["upper"]["by_convention"] and fine["upper"]["force"] == pytest.approx(
        coarse["upper"]["force"], rel=3e-3
    )


def test_a_solids_reentrant_edge_is_found_and_shared_by_convention():
    points, cells = meshes.box_arrays(3, 2)
    cells = cells[(points[cells].mean(axis=1)[:, :2] < 0.5).any(axis=1)]
    mesh = tagged(points, cells, {"a": on(0, 0.5, 0.5), "b": on(1, 0.5, 0.5)})
    assert orders(mesh, [[0.5, 0.5, 0.3], [0, 0, 0.3], [0.2, 0.3, 0.4]], 0) == [1, SMOOTH, SMOOTH]
    found = reactions(mesh, dict.fromkeys(["a", "b", "*"], "clamped"))
    assert found["a"]["force"] == pytest.approx(found["b"]["force"], rel=1e-8)
    assert [own["by_convention"] for own in found.values()] == [True, True, False]


@pytest.mark.parametrize(
    ("fixed", "degrees", "equation", "bracket"),
    [
        (((0,), (0,)), 179, lambda x, a: np.sin(x * a), (1.001, 1.1)),
        (((0, 1), (0, 1)), 270, lambda x, a: np.sin((x - 1) * a) + (x - 1) * np.sin(a), (1.5, 1.6)),
        (((), ()), 270, lambda x, a: np.sin((x - 1) * a) + (1 - NU) / (3 + NU) * (x - 1) * np.sin(a), (1.5, 1.66)),
    ],
)
def test_the_least_exponent_is_that_of_williams(fixed, degrees, equation, bracket):
    angle, isotropic = np.radians(degrees), (1, 0, NU, 0, 2 * (1 - NU), 0, NU, 0, 1)
    pencil = Pencil(Fan(2, (angle,), (isotropic,), tuple(Ray(own, -1) for own in fixed)))
    assert pencil.exponents[0] == pytest.approx(brentq(equation, *bracket, args=(angle,)), abs=1e-6)


@pytest.mark.parametrize(("edges", "expected"), [("free", [2, 2, 3]), ("sliding", [2, 2, 2]), (SUPPORTED, [2, 99, 99])])
@pytest.mark.parametrize("by", ["support", "spring", "load"])
def test_a_point_force_makes_moments_unbounded_except_at_a_free_corner_or_on_a_wall(edges, expected, by):
    places = [[0.5, 0.5], [1, 0.5], [1, 1]]
    mesh = tagged(*meshes.box_arrays(2, 2), {"wall": on(0, 0)}, {"spots": places})
    boundary = {"wall": "clamped", "*": edges}
    options = {
        "support": {"boundary": boundary | {"spots": SUPPORTED}},
        "spring": {"boundary": boundary, "spring": {"spots": 5}},
        "load": {"boundary": boundary, "point_loads": [(place, 1) for place in places]},
    }
    assert orders(mesh, [*places, [0.5, 1]], poisson_ratio=NU, **options[by]) == [*expected, SMOOTH]


def test_point_loads_between_vertices():
    loads = [((0.3, 0.2), 1), ((1, 0.7), 1), ((0, 0.7), 1), ((0.6, 0.7), 0)]
    places, boundary = [place for place, _ in loads], {"xmin": "clamped", "*": "free"}
    assert orders(parcm.Mesh.box(2, 2), places, boundary=boundary, point_loads=loads) == [2, 2, SMOOTH, SMOOTH]


@pytest.mark.parametrize(
    ("boundary", "expected"),
    [
        (parcm.Condition(SUPPORTED, moment=-1), 2),
        (parcm.Condition(SUPPORTED, moment="nx**2 - ny**2"), 3),  # r² θ, whose moments are bounded
        (parcm.Condition(SUPPORTED, moment="sin(pi*x) + sin(pi*y)"), SMOOTH),
        (parcm.Condition(SUPPORTED, data="x**2"), 2),
        (parcm.Condition(SUPPORTED, data="x*y"), SMOOTH),
        (parcm.Condition(SUPPORTED, data="x**2 + y**2", moment=2.6), SMOOTH),
        (parcm.Condition("clamped", data="x**2"), 4),
        ({"xmin": "clamped", "*": parcm.Condition("free", moment=1)}, 3),
    ],
)
def test_the_edges_data_at_a_right_angle(boundary, expected):
    found = orders(parcm.Mesh.box(2, 2), [[1, 1], [1, 0.5]], boundary=boundary, poisson_ratio=NU)
    assert found == [expected, SMOOTH]


@pytest.mark.parametrize(
    ("kind", "sag", "place"),
    [(SUPPORTED, -0.004, [0.5, -0.004]), ("clamped", 0.004, [0.5, 0.004]), ("clamped", -0.004, None)],
)
def test_a_kink_of_one_degree_is_found_far_from_the_extremes(kind, sag, place):
    points, cells = meshes.box_arrays(2, 4)
    points[:, 1] += sag * (1 - points[:, 1]) * (1 - np.abs(2 * points[:, 0] - 1))
    plate = parcm.Polyharmonic(parcm.Space(tagged(points, cells)), "y**8", kind)
    assert plate.extremes(plate.solve())["moment"]["unbounded_at"] == place


def test_the_moment_is_unbounded_where_a_spring_against_turning_ends():
    mesh = tagged(*meshes.box_arrays(2, 2), {"half": on(1, 0, 0, 0.5)})
    options = {"boundary": dict.fromkeys(["half", "*"], SUPPORTED), "spring": {"half": (0, 3)}}
    assert orders(mesh, [[0.5, 0], [0, 0], [0.25, 0]], **options) == [2, SMOOTH, SMOOTH]


@pytest.mark.parametrize(("kind", "expected"), [(SUPPORTED, 2), ("clamped", SMOOTH)])
def test_the_moment_is_unbounded_where_a_simple_support_begins_to_curve(comm, folder, kind, expected):
    """The square (−1, 1)² with one corner rounded to a quarter of the unit circle."""
    points = np.array([[0, 0], [1, 0], [0.5**0.5, 0.5**0.5], [0, 1], [-1, 1], [-1, -1], [1, -1]])
    cells = np.array([[0, i, i % 6 + 1] for i in range(1, 7)])
    pairs, edges = np.unique(np.sort(cells[:, [[0, 1], [1, 2], [2, 0]]]).reshape(-1, 2), axis=0, return_inverse=True)
    middles, on_arc = points[pairs].mean(axis=1), np.isin(pairs, [1, 2, 3]).all(axis=1)
    middles[on_arc] /= np.linalg.norm(middles[on_arc], axis=1, keepdims=True)
    group = (2, 9, 1, "plate", np.hstack([cells, len(points) + edges.reshape(-1, 3)]))
    mesh = meshes.read_content(comm, folder / "round.msh", meshes.gmsh2_text(np.vstack([points, middles]), [group]))
    assert orders(mesh.refine(), points[1:3], boundary=kind, poisson_ratio=NU) == [expected, SMOOTH]


def test_smooth_curves_and_interfaces_are_not_flagged():
    plate = parcm.Polyharmonic(parcm.Space(meshes.boss()), 1, SUPPORTED, rigidity={"boss": 8, "*": "2 + x"})
    assert not plate.extremes(plate.solve())["moment"]["unbounded"]


def test_the_colours_leave_out_narrow_peaks_and_nothing_else():
    x, y = np.meshgrid(*[np.linspace(-1, 1, 200)] * 2)
    hill, peak = np.cos(np.pi * x / 2) ** 2 * np.cos(np.pi * y / 2) ** 2, 1 / np.hypot(x, y)
    assert colour_range(hill) == (hill.min(), hill.max())
    assert colour_range(peak) == (peak.min(), pytest.approx(np.sqrt(np.pi / 0.08), rel=0.02))  # 2% of the square
    assert colour_range(1.0 * (peak > 50)) == (0, 1)
