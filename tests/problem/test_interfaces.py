import meshes
import numpy as np
import pytest

import parcm
from parcm.element.lattice import extend, faces
from parcm.element.tensors import full_tensor

pytestmark = pytest.mark.mpi

CANTILEVER = {"left": "clamped", "*": "free"}
BEAMS = {  # the problem, a place along x, and the beam's deflection there
    "step": ({"source": 1, "boundary": CANTILEVER, "rigidity": {"thick": 8, "*": 1}}, 1, 23 / 1024),
    "hinge": ({"source": 1, "boundary": CANTILEVER | {"right": "simply-supported"}, "hinge": "joint"}, 0.5, 7 / 384),
    "clamped joint": ({"source": {"thick": 3, "*": 1}, "boundary": {"joint": "clamped", "*": "free"}}, 1, 1 / 128),
    "prop": ({"source": 1, "boundary": CANTILEVER | {"joint": "simply-supported"}}, 1, 11 / 768),
}


def jumps(u, order):
    """The largest jump of a derivative over all inner facets, by the size of that derivative."""
    mesh, piecewise = u.space.mesh, u.scalar
    weights, facets = np.sqrt(np.arange(1, mesh.dim + 1)), mesh.entities[-2]
    places = [extend(weights[None] / weights.sum(), facet, mesh.dim) for facet in faces(mesh.dim, mesh.dim - 1)]
    values = piecewise.derivatives(np.arange(len(mesh.cells)), np.concatenate(places), order).swapaxes(1, 2)
    sums = facets.combine(facets.of_cells.ravel(), values.reshape(-1, values.shape[2]))[facets.of_cells]
    found = np.abs(sums - 2 * values)[~mesh.on_boundary].max(initial=0), np.abs(values).max(initial=0)
    return np.divide(*np.max(mesh.comm.allgather(found), axis=0))


@pytest.mark.parametrize("name", BEAMS)
@pytest.mark.parametrize(("dim", "solver"), [(1, "direct"), (2, "direct"), (2, "iterative"), (3, "iterative")])
def test_beams_have_their_closed_forms_on_turned_meshes(name, dim, solver):
    mesh, axes = meshes.halves(dim, 2 if dim == 3 else 4, turned=True)
    options, x, deflection = BEAMS[name]
    problem = parcm.Polyharmonic(parcm.Space(mesh, 1, max(5, 2**dim + 1)), **options, solver=solver)
    u = problem.solve()
    assert u(np.array([x, 0.3, 0.6])[:dim] @ axes) == pytest.approx(deflection, rel=1e-9)
    assert problem.estimate(u) < 1e-8


def test_rounded_coordinates_do_not_make_an_interface_smoother():
    mesh, axes = meshes.halves(2, 6, turned=True, decimals=6)
    for options, x, deflection in BEAMS.values():
        assert parcm.Polyharmonic(parcm.Space(mesh), **options).solve()([x, 0.3] @ axes) == pytest.approx(
            deflection, 3e-5
        )


@pytest.mark.parametrize(("smoothness", "degree"), [(0, 2), (2, 9), (3, 13)])
def test_a_step_is_exact_for_any_smoothness(smoothness, degree):
    # D u^(m+1) is (1 − x)^(m+1) / (m+1)!, so u(1) is the integral of that times (1 − x)^m / m!, over D.
    mesh, axes = meshes.halves(2, 2, turned=True)
    u = parcm.Polyharmonic(parcm.Space(mesh, smoothness, degree), **BEAMS["step"][0]).solve()
    power, factorials = 2 * smoothness + 2, np.prod(np.arange(1, smoothness + 1)) ** 2 * (smoothness + 1)
    assert u([1, 0.3] @ axes) == pytest.approx((1 + 7 * 0.5**power) / (8 * power * factorials), rel=1e-9)


@pytest.mark.parametrize(("dim", "smoothness"), [(2, 1), (2, 2), (3, 1)])
def test_interfaces_that_cross_meet_and_end_leave_the_space_conforming(dim, smoothness):
    mesh, _ = meshes.halves(dim, 2 if dim == 3 else 4, turned=True)
    space = parcm.Space(mesh, smoothness)
    for options in (
        {"rigidity": {"thick": 8, "*": 1}, "tension": {"near": 30}},
        {"rigidity": {"corner": 50, "thick": 8, "*": 1}},
        {"boundary": {"stub": "simply-supported"}},
    ):
        u = parcm.Polyharmonic(space, "1 + x", **options).solve()
        assert max(jumps(u, order) for order in range(smoothness + 1)) < 1e-9
    u = parcm.Polyharmonic(space, "1 + x", hinge=["stub"]).solve()
    assert jumps(u, 0) < 1e-11 and jumps(u, 1) > 1e-2


def test_crossing_steps_reproduce_a_piecewise_polynomial():
    # With D = a(x) b(y), the moments of u = p(x) + q(y) are continuous if a p'' and b q'' are constant.
    mesh, _ = meshes.halves(2, 4)
    rigidity = {"corner": 6, "thick": 2, "near": 3, "*": 1}

    def exact(x, y):
        return np.where(x < 0.5, 0.5, 1) * (x - 0.5) ** 2 + np.where(y < 0.5, 1 / 3, 1) * (y - 0.5) ** 2

    along_x = parcm.Condition("free", moment=lambda x, y: 2 * np.where(y < 0.5, 3, 1))
    along_y = parcm.Condition("free", moment=lambda x, y: 2 * np.where(x < 0.5, 2, 1))
    boundary = {"left": along_x, "right": along_x, "front": along_y, "back": along_y}
    u = parcm.Polyharmonic(parcm.Space(mesh), exact, boundary, rigidity=rigidity, foundation=1).solve()
    assert u.errors(exact)[0] < 1e-10
    sides = u.sides([0.5, 0.5])
    assert [side["tags"] for side in sides] == [["corner", "near", "thick"], ["thick"], ["near"], []]
    assert [side["moment"][0, 0] for side in sides] == pytest.approx([-6, -2, -6, -2])
    assert sides[0]["hessian"] == pytest.approx(full_tensor(np.array([1, 0, 2 / 3]), 2, 2), abs=1e-8)
    assert u.sides([0.3, 0.3]) == []


def test_a_panel_between_clamped_lines_feels_nothing_of_its_neighbours_load():
    mesh, axes = meshes.halves(2, 4, turned=True)
    u = parcm.Polyharmonic(parcm.Space(mesh, 1, 8), {"corner": 1}, {"joint": "clamped", "rib": "clamped"}).solve()
    loaded, *others = u(np.array([[0.25, 0.25], [0.55, 0.45], [0.45, 0.55], [0.55, 0.55]]) @ axes)
    assert loaded == pytest.approx(1.26532e-3 / 16, rel=1e-2) and np.abs(others).max() < 1e-14 * loaded
    ringed = parcm.Polyharmonic(parcm.Space(meshes.boss()), {"boss": 1}, {"ring": "clamped"}).solve()
    assert ringed([0, 0]) == pytest.approx(1 / 1024, rel=1e-4) and abs(ringed([0.55, 0.1])) < 1e-17


def radial_centre(ratio, ring):
    """The centre of a clamped disc with ν = 0.3 under a unit load, from each part's a + b r² + c log r + d r² log r."""

    def traces(r, rigidity):
        log = np.log(r)
        u = np.array([1, r**2, log, r**2 * log, r**4 / 64 / rigidity])
        slope = np.array([0, 2 * r, 1 / r, 2 * r * log + r, r**3 / 16 / rigidity])
        bend = np.array([0, 2, -1 / r**2, 2 * log + 3, 3 * r**2 / 16 / rigidity])
        return u, slope, rigidity * (bend + 0.3 * slope / r), np.eye(5)[3]

    def row(inner, outer):
        return [*inner[:2], *outer[:4], inner[4] + outer[4]]

    inner, outer, rim, none = traces(0.5, ratio), traces(0.5, 1), traces(1.0, 1), np.zeros(5)
    value, slope, moment = (row(a, -b) for a, b in zip(inner[:3], outer[:3], strict=True))
    rows = {
        "step": [slope, moment, row(none, outer[3])],
        "hinge": [row(inner[2], none), row(none, outer[2]), row(none, outer[3])],
        "support": [slope, moment, row(inner[0], none)],
    }[ring]
    matrix = np.array([value, *rows, row(none, rim[0]), row(none, rim[1])])
    return np.linalg.solve(matrix[:, :6], -matrix[:, 6])[0]


@pytest.mark.parametrize(
    ("ratio", "ring", "solver"),
    [
        (8, "step", "iterative"),
        (1000, "step", "direct"),
        (0.01, "step", "direct"),
        (1, "hinge", "direct"),
        (3, "support", "direct"),
    ],
)
def test_a_curved_interface_is_solved_on_its_curve(ratio, ring, solver):
    options = {"hinge": {"hinge": "ring"}, "support": {"boundary": {"ring": "simply-supported"}}}.get(ring, {})
    errors = []
    for rings in (6, 12):
        space = parcm.Space(meshes.boss(rings))
        plate = parcm.Polyharmonic(
            space, 1, rigidity={"boss": ratio, "*": 1}, poisson_ratio=0.3, solver=solver, **options
        )
        errors.append(abs(plate.solve()([0, 0]) / radial_centre(ratio, ring) - 1))
    assert errors[0] < 1e-3 and errors[1] < min(1e-5, errors[0] / 8)


def test_a_load_on_a_round_patch_has_its_true_area():
    space = parcm.Space(meshes.boss())
    u = parcm.Polyharmonic(space, {"boss": 1}, "free", foundation=1).solve()
    assert u.integral() == pytest.approx(np.pi / 4, rel=2e-5)  # the polygon's is 4.5% less


def cored_ball(points, cells):
    """The cells of a ball, shrunk to half their size, in a shell that reaches out to where they were."""
    surface, count = np.sort(cells[:, :3], axis=1), len(points)
    prisms = np.hstack([surface, surface + count])
    shell = np.concatenate([prisms[:, first : first + 4] for first in range(3)])
    tags = {"core": cells, "skin": surface}
    return parcm.Mesh.from_arrays(
        np.vstack([points / 2, points[:-1]]), np.vstack([cells, shell]), tags, feature_angle=60
    )


def test_a_curved_interface_in_a_solid():
    mesh = cored_ball(*meshes.ball_arrays())
    u = parcm.Polyharmonic(parcm.Space(mesh.refine(), 0, 3), 1, rigidity={"core": 10, "*": 1}).solve()
    radius = (meshes.volume(mesh) / (4 * np.pi / 3)) ** (1 / 3)  # the rebuilt spheres are a little small
    assert u([0, 0, 0]) == pytest.approx(radius**2 * (0.75 / 6 + 0.25 / 60), rel=5e-4)
    assert len(u.sides([0.5, 0, 0])) == 2


def test_a_curved_hinge_in_a_solid():
    points, cells = meshes.ball_arrays()
    quarter = cells[(points[cells, :2] >= 0).all(axis=(1, 2))]
    mesh = cored_ball(points, quarter)
    exact = "x*y + z^2"  # some hollows of this mesh are so deep that only constant curvatures are left unstiffened
    hinged = parcm.Polyharmonic(parcm.Space(mesh), exact=exact, hinge="skin", solver="direct").solve()
    assert hinged.errors(exact)[0] < 1e-10


def test_modes_and_saved_solutions_keep_the_interfaces(folder):
    mesh, _ = meshes.halves(2, 4)
    supports = {"left": "clamped", "right": "clamped", "*": "sliding"}
    modes = parcm.Polyharmonic(parcm.Space(mesh, 1, 8), boundary=supports, hinge="joint").eigenmodes(1)
    assert modes.eigenvalues[0] == pytest.approx((2 * 1.875104068711961) ** 4, rel=1e-9)  # two cantilevers
    u = parcm.Polyharmonic(parcm.Space(meshes.boss()), 1, rigidity={"boss": 8, "*": 1}).solve()
    u.save(folder / "boss.sol")
    loaded = parcm.Function.load(folder / "boss.sol")
    assert loaded.space.dofs == u.space.dofs and loaded.norms() == pytest.approx(u.norms(), rel=1e-12)
    assert loaded.space.function(loaded.vector).norms() == pytest.approx(u.norms(), rel=1e-10)
    inner, outer = (side["hessian"][0, 0] for side in loaded.sides([0.5, 0]))
    assert outer == pytest.approx(8 * inner, rel=0.05)


def test_a_manufactured_solution_passes_a_hinge():
    mesh, _ = meshes.halves(2, 4, turned=True)
    exact = "x^3*y^2 - y^4"
    assert parcm.Polyharmonic(parcm.Space(mesh), exact=exact, hinge="rib").solve().errors(exact)[0] < 1e-12


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"boundary": CANTILEVER, "hinge": "joint"}, r"mechanism: the part that starts at \(0.5, 0\)"),
        (
            {"boundary": {"left": "simply-supported", "right": "simply-supported", "*": "free"}, "hinge": "joint"},
            "mechanism",
        ),
        ({"hinge": "left"}, "lies on the boundary"),
        ({"hinge": "jiont"}, "Did you mean 'joint'"),
    ],
)
def test_bad_hinges_are_refused(options, words):
    with pytest.raises(parcm.InputError, match=words):
        parcm.Polyharmonic(parcm.Space(meshes.halves(2, 4)[0]), 1, **options).solve()
