import meshes
import numpy as np
import pytest
from convergence import assert_optimal_rates

import parcm
from parcm import Condition, InputError

pytestmark = pytest.mark.mpi

KINDS = ["clamped", "simply-supported", "sliding", "free"]
BEAM = {"xmin": "clamped", "*": "free"}


def square(side=4, smoothness=1, degree=None):
    return parcm.Space(parcm.Mesh.box(2, side), smoothness, degree)


def turned(side, change=lambda points: points @ meshes.rotation(0.5), dim=2):
    points, cells = meshes.jittered(dim, side, 0)
    return parcm.Mesh.from_arrays(change(points), cells, meshes.side_tags(points, cells))


@pytest.mark.parametrize(
    ("boundary", "point", "value", "accuracy"),
    [
        ("clamped", (0.5, 0.5), 1.26531909e-3, 1e-7),
        ("simply-supported", (0.5, 0.5), 4.06235266e-3, 1e-7),
        (BEAM, (1, 0.5), 1.29075e-1, 2e-4),
    ],
)
def test_square_plates_have_their_published_deflections(boundary, point, value, accuracy):
    u = parcm.Polyharmonic(square(8, degree=8), 1, boundary, poisson_ratio=0.3).solve()
    assert u(point) == pytest.approx(value, rel=accuracy)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("smoothness", [0, 1, 2])
@pytest.mark.parametrize("kind", KINDS)
def test_each_condition_converges_at_the_optimal_rate_on_a_turned_polygon(kind, smoothness, solver):
    options = {"poisson_ratio": 0.3} if smoothness == 1 else {}
    assert_optimal_rates(turned(3 if smoothness < 2 else 2), smoothness, kind, solver=solver, **options)


def test_mixed_conditions_converge_at_the_optimal_rate():
    assert_optimal_rates(turned(4), 1, dict(zip(meshes.SIDES, KINDS, strict=True)), poisson_ratio=0.3)


@pytest.mark.parametrize("kind", KINDS[1:])
def test_each_condition_reproduces_polynomials_on_a_turned_polyhedron(kind):
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    space, exact = parcm.Space(turned(1, lambda points: points @ turn, 3)), "(x+y/2-z)^6 + x*y^2*z^4"
    problem = parcm.Polyharmonic(space, None, {"wall": "clamped", "*": kind}, exact=exact, poisson_ratio=0.2, tension=2)
    assert problem.solve().errors(exact)[0] < 1e-10


def test_odd_and_even_conditions_mean_what_they_say_without_an_exact_solution():
    wave = "sin(pi*x)*cos(pi*y)"
    boundary = {"xmin": "simply-supported", "xmax": "simply-supported", "*": "sliding"}
    for smoothness in (0, 1, 2):
        u = parcm.Polyharmonic(square(4, smoothness, 9), f"(2*pi^2)^{smoothness + 1}*{wave}", boundary).solve()
        assert u.errors(wave)[0] < 1e-9


def test_the_same_plate_in_other_units_turned_or_moved_gives_the_same_answer():
    def centre(scale, angle, shift, digits=None):
        def change(points):
            moved = scale * np.asarray(points) @ meshes.rotation(angle) + shift
            return moved if digits is None else moved.round(digits)

        boundary = {"wall": "clamped", "top": "sliding", "*": "simply-supported"}
        return (
            parcm.Polyharmonic(parcm.Space(turned(5, change)), 1, boundary, poisson_ratio=0.3).solve()(
                change([0.5, 0.5])
            )
            / scale**4
        )

    plain = centre(1, 0, 0)
    assert [centre(1e3, 0.5, [5e5, 2e5]), centre(1e-6, 2, 0)] == pytest.approx([plain, plain], rel=1e-10)
    assert centre(1, 0.5, 0, digits=6) == pytest.approx(plain, rel=1e-5)


def test_edge_loads_moments_and_shear_forces_are_a_beams():
    boundary = {**BEAM, "xmax": Condition("free", force=3, moment="2*nx")}
    u = parcm.Polyharmonic(square(2), None, boundary, young=24, thickness=2).solve()
    assert u([1, 0.3]) == pytest.approx((3 / 3 + 2 / 2) / 16)
    forces = u.resultants([0.25, 0.5])
    assert forces["moment"] == pytest.approx(np.array([[-(3 * 0.75 + 2), 0], [0, 0]]), abs=1e-10)
    assert forces["shear"] == pytest.approx([3, 0], abs=1e-9)


def test_a_beam_takes_end_loads_and_natural_data():
    space = parcm.Space(parcm.Mesh.box(1, 2))
    u = parcm.Polyharmonic(space, None, {"xmax": Condition("free", force=3, moment=2)}).solve()
    assert u(1) == pytest.approx(3 / 3 + 2 / 2)
    assert parcm.Polyharmonic(space, None, BEAM, exact="x^3 + x").solve()([0.5, 1]) == pytest.approx([0.625, 2])


def test_a_point_load_matches_naviers_series():
    odd = np.arange(1, 2000, 2)
    weights = np.sin(odd * np.pi / 2) * np.sin(odd * np.pi / 4)
    series = 4 / np.pi**4 * weights @ (odd[:, None] ** 2 + odd**2) ** -2.0 @ weights
    u = parcm.Polyharmonic(square(8, degree=7), None, "simply-supported", point_loads=[((0.5, 0.5), 1.0)]).solve()
    assert u([0.25, 0.25]) == pytest.approx(series, rel=1e-6)


def test_varying_coefficients_and_lower_order_terms_have_the_hand_derived_source():
    # For u = x⁴: ((1 + x) u'')'' − (x u')' + 3u.
    problem = parcm.Polyharmonic(
        square(2), "24 + 72*x - 16*x^3 + 3*x^4", boundary_data="x^4", rigidity="1+x", tension="x", foundation=3
    )
    assert problem.solve().errors("x^4")[0] < 1e-13
    manufactured = parcm.Polyharmonic(
        square(2), None, BEAM, exact="x^3*y^2", young="2+x*y", thickness=1, poisson_ratio=lambda x, y: y / 4
    )
    assert manufactured.solve().errors("x^3*y^2")[0] < 1e-8


def halves():
    points, cells = meshes.box_arrays(2, 4)
    left = points[cells].mean(axis=1)[:, 0] < 0.5
    tags = {
        **meshes.side_tags(points, cells),
        "left": cells[left],
        "right": cells[~left],
        "middle": meshes.facets_where(points, cells, lambda x: x[..., 0] == 0.5),
        "corners": np.flatnonzero(np.isin(points, (0, 1)).all(axis=1))[:, None],
        "outline": np.concatenate(list(meshes.side_tags(points, cells).values())),
        "sides": meshes.facets_where(points, cells, lambda x: (x[..., 0] == 0) | (x[..., 0] == 1)),
        "ell": np.concatenate([meshes.side_tags(points, cells)[name] for name in ("wall", "top")]),
    }
    return parcm.Mesh.from_arrays(points, cells, tags)


def test_coefficients_and_loads_by_cell_tag():
    def tip(mesh, **options):
        problem = parcm.Polyharmonic(parcm.Space(mesh), {"right": 1}, {"wall": "clamped", "*": "free"}, **options)
        return problem.solve()([1, 0.5])

    # ∫ M(x)(1 − x)/D, with M = (3/4 − x)/2 on the left and (1 − x)²/2 on the right.
    assert tip(halves()) == pytest.approx(38 / 384 + 1 / 128)
    assert tip(halves(), rigidity={"left": 2, "*": 1}) == pytest.approx(19 / 384 + 1 / 128, rel=1e-10)
    with pytest.raises(InputError, match="rigidity is not given for the cell"):
        tip(halves(), rigidity={"left": 2})


def test_supports_on_inner_lines_and_points():
    space = parcm.Space(halves(), 1, 8)
    assert parcm.Polyharmonic(space, 1, {"middle": "clamped", "*": "free"}).solve()([1, 0.3]) == pytest.approx(1 / 128)
    on_corners = parcm.Polyharmonic(space, 1, {"corners": "simply-supported", "*": "free"}, poisson_ratio=0.3).solve()
    assert on_corners([0.5, 0.5]) == pytest.approx(0.0255065, rel=1e-4)


def test_a_line_supports_a_solid(warnings):
    points, cells = meshes.box_arrays(3, 2)
    line = np.flatnonzero((points[:, :2] == 0.5).all(axis=1))
    mesh = parcm.Mesh.from_arrays(points, cells, {"axis": [line[:2], line[1:]]})
    u = parcm.Polyharmonic(parcm.Space(mesh), 1, {"axis": "simply-supported", "*": "sliding"}).solve()
    assert u([0.5, 0.5, 0.37]) == pytest.approx(0, abs=1e-14)
    assert u([0, 0, 0.5]) > 1e-3
    assert "too small" not in warnings()
    parcm.Polyharmonic(u.space, 1, {"axis": "clamped"})
    assert "too small a set" in warnings()


def test_of_overlapping_tags_the_inner_one_wins_and_other_overlaps_are_refused():
    space = parcm.Space(halves())
    assert parcm.Polyharmonic(space, 1, {"wall": "clamped", "outline": "free"}).solve()([1, 0.5]) == pytest.approx(
        1 / 8
    )
    with pytest.raises(InputError, match="overlap but have different conditions"):
        parcm.Polyharmonic(space, 1, {"sides": "clamped", "ell": "free"})


def test_data_may_be_normal_derivatives_that_use_the_normal():
    traces = ["x^3*y", "3*x^2*y*nx + x^3*ny", "6*x*y*nx^2 + 6*x^2*nx*ny"]
    for smoothness in (1, 2):
        condition = Condition("clamped", traces[: smoothness + 1])
        assert parcm.Polyharmonic(parcm.Space(turned(2), smoothness), 0, condition).solve().errors("x^3*y")[0] < 1e-12


def test_incompatible_data_is_reported_with_the_place(warnings):
    with pytest.raises(InputError, match=r"incompatible at \(1, 1\).* different values"):
        parcm.Polyharmonic(square(), 0, {"ymax": Condition("clamped", ["x^2", 0])}).solve()
    parcm.Polyharmonic(square(), 0, {"ymax": Condition("clamped", [0, "sin(pi*x)^2"])}).solve()
    assert "incompatible" not in warnings()
    parcm.Polyharmonic(square(), 0, {"ymax": Condition("clamped", [0, "x^2*(1-x)"])}).solve()
    assert "incompatible at (1, 1)" in warnings()


@pytest.mark.parametrize(
    ("boundary", "ways"),
    [("free", "3 ways"), ("sliding", "1 way"), ({"wall": "simply-supported", "*": "free"}, "1 way")],
)
def test_a_body_that_is_not_held_is_refused_unless_a_foundation_holds_it(boundary, ways):
    space = parcm.Space(turned(3, lambda points: (points @ meshes.rotation(0.5)).round(6)))
    with pytest.raises(InputError, match=f"not held against rigid motion.* {ways}"):
        parcm.Polyharmonic(space, 1, boundary).solve()
    if isinstance(boundary, str):
        assert parcm.Polyharmonic(space, 1, boundary, foundation=4).solve()([0.1, 0.5]) == pytest.approx(0.25)


def test_every_piece_must_be_held():
    points, cells = meshes.box_arrays(2, 2)
    tags = {"wall": meshes.side_tags(points, cells)["wall"]}
    mesh = parcm.Mesh.from_arrays(np.vstack([points, points + 2]), np.vstack([cells, cells + 9]), tags)
    with pytest.raises(InputError, match=r"piece of the mesh that starts at \(2, 2\)"):
        parcm.Polyharmonic(parcm.Space(mesh), 1, {"wall": "clamped", "*": "free"}).solve()
    u = parcm.Polyharmonic(parcm.Space(mesh), 1).solve()
    assert u([2.5, 2.5]) == pytest.approx(u([0.5, 0.5]))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"boundary": {"xmn": "free"}}, "Did you mean 'xmin'.*xmin, xmax, ymin, ymax"),
        ({"boundary": "clampd"}, "Did you mean 'clamped'"),
        ({"boundary": Condition("clamped", force=1)}, "would do no work"),
        ({"boundary": Condition("simply-supported", [0, 1])}, "prescribes only g_0"),
        ({"poisson_ratio": 1.5}, "between -1 and 1"),
        ({"rigidity": "0.9-x"}, "must be positive"),
        ({"young": 1}, "both Young's modulus and the thickness"),
        ({"source": "sqrt(0.9-x)"}, r"source is not finite at \(0.9"),
        ({"exact": "x", "source": 1}, "Drop either"),
        ({"exact": "hypot(x-1, y-1)^1.5"}, r"not finite at \(1, 1\)"),
        ({"point_loads": [((2, 2), 1)]}, "outside the mesh"),
        ({"solver": "iterativ"}, "Did you mean 'iterative'"),
    ],
)
def test_bad_problems_are_refused_on_every_rank(options, words):
    with pytest.raises(InputError, match=words):
        parcm.Polyharmonic(square(), **options).solve()


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_compression_beyond_buckling_is_an_error(solver):
    with pytest.raises(parcm.SolverError):
        parcm.Polyharmonic(square(), 1, tension=-80, solver=solver).solve()


def test_a_time_step_damps_a_mode_as_the_scheme_says_and_reuses_its_solver():
    space = square(4, 2)
    step = parcm.Polyharmonic(space, None, "sliding", foundation=1000, lower_order={2: -2})
    u, ksp = space.interpolate("cos(pi*x)"), step.ksp
    for _ in range(2):
        u = step.solve([parcm.Load(lambda u: 1000 * u, u), parcm.Load(lambda u: -u, u, order=1)])
    assert u([0, 0.5]) == pytest.approx(((1000 - np.pi**2) / (1000 + np.pi**6 - 2 * np.pi**4)) ** 2, rel=1e-8)
    assert step.ksp is ksp
