"""Anisotropy, springs, prestress, reactions and extremes, against series and closed forms."""

import meshes
import numpy as np
import pytest

import parcm

pytestmark = pytest.mark.mpi
ORTHOTROPIC = (10, 1, 0.3, 0.5)


def square(degrees, side=4):
    """Jittered and turned; and its axes."""
    points, cells = meshes.jittered(2, side, 0)
    axes = meshes.rotation(np.radians(degrees))
    return parcm.Mesh.from_arrays(points @ axes, cells, meshes.side_tags(points, cells)), axes


def balance(reactions):
    return sum(np.array([own["force"], *own["moment"]]) for own in reactions.values())


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("degrees", [0, 25])
def test_an_orthotropic_plate_has_naviers_deflection_and_moments(degrees, solver):
    (mesh, axes), m, n = square(degrees), *np.ix_(*[np.arange(1, 800, 2)] * 2)
    terms = 16 / np.pi**6 * (-1.0) ** ((m + n) // 2 + 1) / (m * n * (10 * m**4 + 2.6 * (m * n) ** 2 + 1.0 * n**4))
    plate = parcm.Polyharmonic(
        parcm.Space(mesh, 1, 9), 1, "simply-supported", stiffness=ORTHOTROPIC, angle=degrees, solver=solver
    )
    u = plate.solve()
    assert u([0.5, 0.5] @ axes) == pytest.approx(terms.sum(), rel=1e-7)
    moment = axes[0] @ u.resultants([0.5, 0.5] @ axes)["moment"] @ axes[0]
    assert moment == pytest.approx(np.pi**2 * (terms * (10 * m**2 + 0.3 * n**2)).sum(), rel=1e-5)


def test_a_clamped_anisotropic_disc_has_its_closed_form():
    d11, d22, d12, d66, *_ = stiffness = (10, 2, 0.3, 0.9, 1.1, -0.4)
    space = parcm.Space(parcm.Mesh.from_arrays(*meshes.disc_arrays(6)))
    u = parcm.Polyharmonic(space, 1, stiffness=stiffness, angle=70).solve()
    assert u([0, 0]) == pytest.approx(1 / (24 * (d11 + d22) + 16 * (d12 + 2 * d66)), rel=1e-6)


def test_the_coupling_stiffnesses_are_those_of_a_turned_plate():
    (d11, d22, d12, d66), space = ORTHOTROPIC, parcm.Space(square(0)[0])
    mean, coupling = (d11 + d22 + 2 * d12) / 4, (d11 - d22) / 4
    by_hand = (mean + d66, mean + d66, mean - d66, mean - d12, coupling, coupling)
    turned, direct = (
        parcm.Polyharmonic(space, "x", **given).solve()
        for given in ({"stiffness": ORTHOTROPIC, "angle": 45}, {"stiffness": by_hand})
    )
    assert turned.errors(direct)[0] < 1e-11 * turned.norms()[0]


def test_a_stiffness_by_tag_meets_an_isotropic_rest():
    mesh, supports = meshes.halves(2, 2)[0], {"left": "clamped", "*": "free"}
    u = parcm.Polyharmonic(
        parcm.Space(mesh), 1, supports, stiffness={"thick": (1, 8, 0, 3)}, angle=90, rigidity=2
    ).solve()
    assert u([1, 0.3]) == pytest.approx((15 / 8 + 1 / 2) / 128, rel=1e-9)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_beam_on_springs(dim, solver):
    mesh, axes = meshes.halves(dim, 2, turned=dim == 2)
    plate = parcm.Polyharmonic(parcm.Space(mesh), 1, "free", spring={"left": (10, 4)}, solver=solver)
    u = plate.solve()
    assert u(np.ones(dim) @ axes) == pytest.approx(1 / 10 + 1 / 8 + 1 / 8, rel=1e-9)
    assert balance(plate.reactions(u)) == pytest.approx([1, *np.full(dim, 0.5) @ axes], abs=1e-9)


def test_springs_inside_at_points_and_beside_a_support():
    beam = parcm.Polyharmonic(
        parcm.Space(meshes.halves(2, 2)[0]), 1, {"left": "clamped", "*": "free"}, spring={"joint": 24}
    )
    assert beam.reactions(beam.solve())["joint"]["force"] == pytest.approx(24 * 17 / 384 / 2, rel=1e-9)
    points, cells = meshes.box_arrays(2, 4)
    mesh = parcm.Mesh.from_arrays(points, cells, {"a": [[0]], "b": [[4]], "c": [[22]]})
    stool = parcm.Polyharmonic(parcm.Space(mesh), 1, "free", spring={"a": 5, "b": 7, "c": 2})
    u = stool.solve()
    assert u(points[[0, 4, 22]]) == pytest.approx([0.25 / 5, 0.25 / 7, 0.5 / 2], rel=1e-9)  # by statics alone
    points, cells = meshes.disc_arrays(6)
    rim = meshes.facets_where(points, cells, lambda x: np.linalg.norm(x, axis=-1) > 0.99)
    space = parcm.Space(parcm.Mesh.from_arrays(points, cells, {"rim": rim}))
    u = parcm.Polyharmonic(space, 1, {"rim": "simply-supported"}, poisson_ratio=0.3, spring={"rim": (9, 2)}).solve()
    assert u([0, 0]) == pytest.approx((5.3 + 2) / (1.3 + 2) / 64, rel=1e-6)


@pytest.mark.parametrize("degrees", [0, 25])
@pytest.mark.parametrize(
    ("forces", "factor", "accuracy"), [([[-1, 0], [0, 0]], 4 * np.pi**2, 1e-8), ([[0, 1], [1, 0]], 92.0293, 1e-5)]
)
def test_buckling_under_uniaxial_compression_and_shear(degrees, forces, factor, accuracy):
    mesh, axes = square(degrees)
    (xx, xy), (_, yy) = axes.T @ forces @ axes
    plate = parcm.Polyharmonic(parcm.Space(mesh, 1, 9), boundary="simply-supported", prestress=(xx, yy, xy))
    assert plate.eigenmodes(1, buckling=True).eigenvalues[0] == pytest.approx(factor, rel=accuracy)


def test_a_varying_prestress_buckles_greenhills_column_and_a_constant_one_softens_a_plate():
    column = parcm.Polyharmonic(
        parcm.Space(parcm.Mesh.box(1, 4), 1, 7), boundary={"xmin": "clamped", "*": "free"}, prestress=["x-1"]
    )
    assert column.eigenmodes(1, buckling=True).eigenvalues[0] == pytest.approx(7.837347, rel=1e-6)
    plate = parcm.Polyharmonic(
        parcm.Space(square(0)[0], 1, 9), "sin(pi*x)*sin(pi*y)", "simply-supported", prestress=(-30, 5, 0)
    )
    assert plate.solve()([0.5, 0.5]) == pytest.approx(1 / (4 * np.pi**4 - 25 * np.pi**2), rel=1e-8)
    assert plate.eigenmodes(1).eigenvalues[0] == pytest.approx(4 * np.pi**4 - 25 * np.pi**2, rel=1e-8)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("turned", [False, True])
def test_the_reactions_of_a_hinged_beam(turned, solver):
    (mesh, axes), supports = meshes.halves(2, 4, turned), {"left": "clamped", "right": "simply-supported", "*": "free"}
    plate = parcm.Polyharmonic(parcm.Space(mesh), 1, supports, hinge="joint", solver=solver)
    assert plate.reactions(plate.solve()) == {
        tag: {
            "force": pytest.approx(force, abs=1e-10),
            "moment": pytest.approx(moment @ axes, abs=1e-10),
            "by_convention": False,
            "uncertainty": None,
            "moment_uncertainty": None,
        }
        for tag, force, moment in (("left", 0.75, [0.25, 0.375]), ("right", 0.25, [0.25, 0.125]))
    }


def test_a_sliding_side_carries_a_couple_and_no_force():
    plate = parcm.Polyharmonic(parcm.Space(square(0)[0]), 1, {"tip": "sliding", "*": "clamped"})
    found = plate.reactions(plate.solve())
    assert found["tip"]["force"] == 0 and abs(found["tip"]["moment"][0]) > 1e-3
    assert balance(found) == pytest.approx([1, 0.5, 0.5], abs=1e-12)


def test_reactions_balance_on_curved_and_inner_supports_after_refinement_too():
    options = {"rigidity": {"boss": 8, "*": 1}, "point_loads": [((0.7, 0.1), 2.0)]}
    plate = parcm.Polyharmonic(
        parcm.Space(meshes.boss()), "1 + x", {"ring": "simply-supported", "*": "clamped"}, **options
    )
    for u in (plate.solve(), plate.solve(accuracy=1e-2)):
        loads = [u.space.interpolate(f"(1 + x) * {weight}").integral() for weight in "1xy"]
        assert balance(plate.reactions(u)) == pytest.approx(np.add(loads, [2, 1.4, 0.2]), abs=1e-9)
    ringed = parcm.Polyharmonic(parcm.Space(meshes.boss()), {"boss": 1}, {"ring": "clamped"})
    forces = {tag: own["force"] for tag, own in ringed.reactions(ringed.solve()).items()}
    assert forces == pytest.approx({"ring": np.pi / 4, "*": 0}, abs=1e-4)


def test_reactions_balance_on_a_curved_solid(comm, folder):
    points, cells = meshes.ball_arrays()
    points[-1] = 0.2, 0.1, -0.15
    mesh = meshes.read_content(comm, folder / "ball.msh", meshes.round_mesh_text(points, cells, 2))
    ball = parcm.Polyharmonic(parcm.Space(mesh, 0, 3), "2 + z")
    assert balance(ball.reactions(ball.solve()))[0] == pytest.approx(2 * meshes.volume(mesh), rel=1e-8)


@pytest.mark.parametrize("degrees", [0, 25])
def test_the_clamped_squares_extremes_are_found_inside_cells(degrees):
    mesh, axes = square(degrees, 5)
    plate = parcm.Polyharmonic(parcm.Space(mesh, 1, 8), 1, poisson_ratio=0.3)
    found = plate.extremes(plate.solve())
    assert found["u"]["max"] == pytest.approx(1.26532e-3, rel=1e-5)
    assert found["u"]["max_at"] == pytest.approx([0.5, 0.5] @ axes, abs=1e-3)
    assert (found["moment"]["min"], found["moment"]["max"]) == pytest.approx((-0.0513338, 0.0229051), rel=1e-4)
    assert sorted(np.abs(axes @ found["moment"]["min_at"] - 0.5)) == pytest.approx([0, 0.5], abs=2e-3)
    assert not found["moment"]["unbounded"]


@pytest.mark.parametrize("material", [{}, {"stiffness": ORTHOTROPIC, "angle": 30}])
def test_an_unbounded_moment_is_flagged(material):
    plate = parcm.Polyharmonic(parcm.Space(meshes.l_shape()), 1, **material)
    assert plate.extremes(plate.solve(accuracy=0.05))["moment"]["unbounded_at"] == [0, 0]


def test_anisotropy_can_make_a_right_angle_singular():
    """Stretched to an isotropic plate, a simply supported corner of 90° opens to 127°, or closes to 53°."""
    plate = parcm.Polyharmonic(
        parcm.Space(parcm.Mesh.box(2, 4)), 1, "simply-supported", stiffness=(16, 1, 0, 2), angle=45
    )
    assert plate.extremes(plate.solve(accuracy=0.03))["moment"]["unbounded_at"] in ([0, 0], [1, 1])


def test_a_box_has_any_size_place_and_division():
    mesh = parcm.Mesh.box(3, (3, 1, 2), size=(2, 0.5, 1), origin=(-1, 0, 4))
    assert mesh.counts == parcm.mesh.counts.box_counts(3, (3, 1, 2)) and mesh.bounds.tolist() == [
        [-1, 0, 4],
        [1, 0.5, 5],
    ]
    u = parcm.Polyharmonic(parcm.Space(mesh, 0, 2), 1, {"xmax": "clamped", "*": "free"}).solve()
    assert u([-1, 0.2, 4.5]) == pytest.approx(2)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"stiffness": (1, 1, 1, 1)}, "not positive definite"),
        ({"stiffness": (1, 1, 0, 0.5, 0.8, 0)}, "not positive definite"),
        ({"stiffness": (1, 1, 0)}, "D11,D22,D12,D66"),
        ({"stiffness": ORTHOTROPIC, "rigidity": 2}, "replaces the rigidity"),
        ({"angle": 30}, "Give its stiffness"),
        ({"spring": {"xmin": -1}}, "not negative"),
        ({"spring": {"xmin": 1}, "boundary": "free"}, "not held"),
        ({"spring": 3}, "by tag"),
        ({"prestress": (1, 2)}, "NXX,NYY,NXY"),
        ({"prestress": (-120, 0, 0), "solver": "direct"}, "past buckling"),
        ({"prestress": (-120, 0, 0), "solver": "iterative"}, "past buckling"),
    ],
)
def test_bad_values_get_one_clear_message(options, words):
    with pytest.raises(parcm.ParcmError, match=words):
        parcm.Polyharmonic(parcm.Space(parcm.Mesh.box(2, 4)), 1, **options).solve()


def test_tension_alone_cannot_buckle_a_plate():
    with pytest.raises(parcm.InputError, match="compresses nowhere"):
        parcm.Polyharmonic(parcm.Space(parcm.Mesh.box(2, 2)), prestress=(1, 1, 0.5)).eigenmodes(1, buckling=True)
