"""No patch and no peak is missed. Every expected value is a closed form."""

import math

import meshes
import numpy as np
import pytest
import ufl
from ufl import And, FacetNormal, SpatialCoordinate, conditional, ds, dx, exp, grad, inner, lt

import parcm
from parcm.assembly.coefficients import watched_field
from parcm.assembly.subdivision.domain import watchful_batches
from parcm.assembly.subdivision.watching import take_quadrature_error
from parcm.element.lattice import lattice
from parcm.expressions.fields import Field

pytestmark = pytest.mark.mpi
PI = math.pi
R2, R3 = "((x-.43)^2 + (y-.37)^2)", "((x-.43)^2 + (y-.37)^2 + (z-.52)^2)"


def moments(mesh, given):
    """∫ f and ∫ f x, from the loads on the cubic Bernstein polynomials."""
    field, found = Field(given, "f", mesh.placement), np.zeros(2)
    for batch in watchful_batches(mesh, [watched_field(field)], 5):
        assert len(set(batch.cells)) == len(batch.cells)
        loads = batch.moments(field.values(batch.points), 3)
        found += loads.sum(), (loads * (mesh.corners[batch.cells, :, 0] @ lattice(3, mesh.dim + 1).T / 3)).sum()
    return mesh.comm.allreduce(found)


@pytest.mark.parametrize(
    ("dim", "given", "total", "tolerance"),
    [
        (1, "abs(x-.43) < 1e-6", 2e-6, 1e-9),
        (1, "exp(-(x-.43)^2/1e-10)", PI**0.5 * 1e-5, 1e-10),
        (2, "(1+sign(1e-4-abs(x-.43))) * (1+sign(1e-4-abs(y-.37)))", 16e-8, 1e-10),
        (2, "max(abs(.6*(x-.43)+.8*(y-.5)), abs(.8*(x-.43)-.6*(y-.5))) <= .01", 4e-4, 1e-12),
        (2, f"{R2} < .09", PI * 0.09, 1e-8),
        (2, f"where({R2} > 1e-10, 0, 1)", PI * 1e-10, 1e-8),
        (2, f"abs(sqrt{R2} - .3) < 1e-5", 4 * PI * 0.3e-5, 1e-8),
        (2, f".09 < {R2} < .09001", PI * 1e-5, 1e-8),
        (2, f"max(0, 1 - {R2}/1e-4)", PI * 0.5e-4, 1e-8),
        (2, f"exp(-{R2}/1e-9)", PI * 1e-9, 1e-10),
        (2, "exp(-(x-.43)^2/1e-9)", (PI * 1e-9) ** 0.5, 1e-10),
        (2, lambda x, y: ((np.abs(x - 0.43) < 1e-3) & ~(y > 0.1)).astype(float), 2e-4, 1e-11),
        (2, lambda x, y: np.exp(-((x - 0.43) * (x - 0.43) + (y - 0.3) * (y - 0.3)) / 1e-9), PI * 1e-9, 1e-10),
        (3, "(abs(x-.43) < 1e-3) * (abs(y-.37) < 1e-3) * (abs(z-.52) < 1e-3)", 8e-9, 1e-11),
        (3, f"{R3} < .09", 4 / 3 * PI * 0.027, 1e-7),
        (3, f"exp(-{R3}/2.5e-9)", (PI * 2.5e-9) ** 1.5, 1e-9),
    ],
)
def test_small_loads_have_their_force_and_their_centre(dim, given, total, tolerance):
    mesh = meshes.random_mesh(dim, 3 if dim < 3 else 1, 0)
    assert moments(mesh, given) == pytest.approx([total, 0.43 * total], rel=tolerance, abs=0)


@pytest.mark.parametrize(
    ("given", "total"),
    [
        ("where(sin(20*pi*x) > .9999, 1, 0)", math.acos(0.9999) / PI),
        ("(tanh((x-.31+1e-4)/1e-5) - tanh((x-.31-1e-4)/1e-5)) / 2", 2e-4),
    ],
)
def test_thin_parallel_strips_have_their_force(given, total):
    for mesh in (parcm.Mesh.box(2, 4), meshes.random_mesh(2, 3, 0)):
        assert moments(mesh, given)[0] == pytest.approx(total, rel=1e-9, abs=0)
        assert take_quadrature_error(mesh) == 0


def test_thin_parallel_slabs_have_their_force():
    found = moments(parcm.Mesh.box(3, 1), "sin(10*pi*x) > .9999")[0]
    assert found == pytest.approx(math.acos(0.9999) / PI, rel=1e-9)


@pytest.mark.parametrize(("dim", "radius2", "centre"), [(2, R2, (0.43, 0.37)), (3, R3, (0.43, 0.37, 0.52))])
def test_a_broad_peak_gets_larger_rules_and_a_narrow_one_on_it_is_still_seen(dim, radius2, centre):
    mesh, broad = meshes.random_mesh(dim, 2, 0), f"exp(-60*{radius2})"
    total = math.prod((PI / 240) ** 0.5 * (math.erf(60**0.5 * c) + math.erf(60**0.5 * (1 - c))) for c in centre)
    batches = watchful_batches(mesh, [watched_field(Field(broad, "f", mesh.placement))], 5)
    assert not any(batch.subdivided for batch in batches)
    assert moments(mesh, broad)[0] == pytest.approx(total, rel=1e-9)
    narrow = f"{total / (PI * 1e-8) ** (dim / 2)} * exp(-{radius2}/1e-8)"
    assert moments(mesh, f"{broad} + {narrow}")[0] == pytest.approx(2 * total, rel=1e-7)


def test_a_weak_peak_on_a_wave_and_a_chequerboard_are_seen():
    mesh = meshes.random_mesh(2, 3, 0)
    assert moments(mesh, f"sin(2*pi*x) + 1e-2*exp(-{R2}/1e-5)")[0] == pytest.approx(PI * 1e-7, rel=1e-3)
    assert moments(mesh, lambda x, y: (np.floor(7 * x) + np.floor(7 * y)) % 2)[0] == pytest.approx(24 / 49, rel=1e-12)


@pytest.mark.parametrize("text", ["sin(5*x)*sin(5*y)*sin(5*z)", "1+x*y^4", "exp(x)/(2+y)", "x>y", "sign(z-.5)"])
def test_resolved_loads_and_jumps_along_facets_are_not_subdivided(text):
    mesh = parcm.Mesh.box(3, 2)
    batches = watchful_batches(mesh, [watched_field(Field(text, "f", mesh.placement))], 5)
    assert not any(batch.subdivided for batch in batches)


def test_a_patch_far_from_the_origin_is_seen():
    points, cells = meshes.box_arrays(2, 3)
    mesh = parcm.Mesh.from_arrays(points + np.array([5.4e6, 3e5]), cells)
    x, y = SpatialCoordinate(mesh.ufl)
    radius2 = (x - 5400000.43) ** 2 + (y - 300000.37) ** 2
    assert parcm.integrate(conditional(lt(radius2, 1e-4), 1, 0) * dx) == pytest.approx(PI * 1e-4, rel=1e-6)
    assert parcm.integrate(exp(-radius2 / 1e-4) * dx) == pytest.approx(PI * 1e-4, rel=1e-6)


def test_a_chosen_degree_is_obeyed():
    mesh = parcm.Mesh.box(2, 2)
    x, _ = SpatialCoordinate(mesh.ufl)
    assert parcm.integrate(conditional(lt(x, 0.01), 1, 0) * dx) == pytest.approx(0.01)
    assert parcm.integrate(conditional(lt(x, 0.01), 1, 0) * dx(degree=1)) == 0


def test_a_strip_reaches_a_curved_boundary(comm, folder):
    mesh = meshes.read_content(comm, folder / "disc.msh", meshes.round_mesh_text(*meshes.disc_arrays(2), 4))
    x, normal = SpatialCoordinate(mesh.ufl)[0], FacetNormal(mesh.ufl)[0]
    strip, ramp = conditional(And(lt(0.3, x), lt(x, 0.31)), 1, 0), ufl.min_value(ufl.max_value(x - 0.3, 0), 0.01)
    inside = parcm.integrate(strip * dx)
    assert inside == pytest.approx(parcm.integrate(ramp * normal * ds), rel=1e-7)  # by the divergence theorem
    assert inside == pytest.approx(np.diff([t * (1 - t * t) ** 0.5 + math.asin(t) for t in (0.3, 0.31)])[0], 1e-5)


def test_a_smooth_load_keeps_the_plain_rules_on_a_curve(comm, folder):
    mesh = meshes.read_content(comm, folder / "disc.msh", meshes.round_mesh_text(*meshes.disc_arrays(4), 4))
    watched = watched_field(Field("exp(sin(2*x+1)*cos(3*y))", "f", mesh.placement))
    plain, watchful = (sum(batch.weights.size for batch in watchful_batches(mesh, own, 7)) for own in ([], [watched]))
    assert watchful == plain


def tip_of_cantilever(low, high):
    """Of unit length and rigidity, under a unit force spread between two places."""
    return ((high**3 - low**3) / 6 - (high**4 - low**4) / 24) / (high - low)


def test_a_beam_feels_a_patch_as_an_expression_a_function_a_tag_and_a_form():
    space, ends = parcm.Space(parcm.Mesh.box(1, 3)), {"xmax": "free"}
    (x,) = SpatialCoordinate(space.mesh.ufl)
    patch = conditional(lt(abs(x - 0.4), 1e-4), 5e3, 0)
    problems = [
        parcm.Polyharmonic(space, "5e3*(0.3999 < x < 0.4001)", ends),
        parcm.Polyharmonic(space, {"*": lambda x: np.where(abs(x - 0.4) < 1e-4, 5e3, 0)}, ends),
        parcm.Variational(space, lambda u, v: (u.dx(0, 0) * v.dx(0, 0) - patch * v) * dx, ends),
    ]
    for problem in problems:
        assert problem.solve()([1.0]) == pytest.approx(tip_of_cantilever(0.3999, 0.4001), rel=1e-9)


def test_each_tag_keeps_its_own_patch():
    points, cells = meshes.box_arrays(1, 2)
    mesh = parcm.Mesh.from_arrays(points, cells, {"left": cells[:1], "tip": [[2]]})
    source = {"left": "5e3*(abs(x-0.4) < 1e-4)", "*": "1e4*(abs(x-0.8) < 1e-4) + 1e9*(abs(x-0.1) < 1e-4)"}
    expected = tip_of_cantilever(0.3999, 0.4001) + 2 * tip_of_cantilever(0.7999, 0.8001)
    assert parcm.Polyharmonic(parcm.Space(mesh), source, {"tip": "free"}).solve()([1.0]) == pytest.approx(expected)


def test_a_small_foundation_carries_the_whole_load(warnings):
    space = parcm.Space(parcm.Mesh.box(2, 2))
    x, y = SpatialCoordinate(space.mesh.ufl)
    bed = conditional(lt((x - 0.43) ** 2 + (y - 0.37) ** 2, 1e-4), 1e4, 0)
    plate = parcm.Polyharmonic(space, f"2e4*({R2} < 1e-4) + 1", "sliding", foundation=f"1e4*({R2} < 1e-4)")
    assert parcm.integrate(bed * plate.solve().ufl * dx) == pytest.approx(2 * PI + 1, rel=1e-8)

    def form(u, v):
        return (inner(grad(grad(u)), grad(grad(v))) + bed * (u + u**3) * v - v) * dx

    u = parcm.Variational(space, form, "sliding").solve().ufl
    assert parcm.integrate(bed * (u + u**3) * dx) == pytest.approx(1, rel=1e-7)
    assert "warning" not in warnings()


def test_a_manufactured_peak_is_loaded_in_full():
    """In one dimension the solution is exact at the vertices, if the loads are."""
    plate = parcm.Polyharmonic(parcm.Space(parcm.Mesh.box(1, 2), 0, 3), exact="tanh(1e3*(x-0.43))")
    assert plate.solve()([0.5]) == pytest.approx(1, rel=1e-8)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_short_edge_load_is_carried(dim):
    space = parcm.Space(parcm.Mesh.box(dim, 1), 0, 2)
    edge = parcm.Condition("free", force="-500*nx*(abs(y-0.4) < 1e-3)")
    u = parcm.Polyharmonic(space, 0, {"xmin": edge, "*": "free"}, foundation=1).solve()
    assert parcm.integrate(u.ufl * dx) == pytest.approx(1, rel=1e-10)


def test_a_short_edge_moment_is_carried():
    """By reciprocity with v = x²/2, which a uniform moment makes of a cantilever."""
    edge = parcm.Condition("free", moment="500*(abs(y-0.4) < 1e-3)")
    u = parcm.Polyharmonic(parcm.Space(parcm.Mesh.box(2, 1)), 0, {"xmin": "clamped", "xmax": edge, "*": "free"}).solve()
    assert parcm.integrate(u.ufl.dx(0, 0) * dx) == pytest.approx(1, rel=1e-10)


def test_a_moving_peak_is_followed():
    space = parcm.Space(parcm.Mesh.box(1, 3), 0, 2)
    (x,) = SpatialCoordinate(space.mesh.ufl)

    def form(t, u, rate, v):
        return ((rate - 1e4 * exp(-((x - 0.2 - t) ** 2) / 1e-8)) * v + u.dx(0) * v.dx(0)) * dx

    *_, (_, u) = parcm.Evolution(space, form, "free").steps(0, end=0.5, step=0.125)
    assert parcm.integrate(u.ufl * dx) == pytest.approx(0.5 * PI**0.5, rel=1e-8)


def test_a_patch_that_starts_from_nothing_is_seen():
    space = parcm.Space(parcm.Mesh.box(1, 3), 0, 2)
    (x,) = SpatialCoordinate(space.mesh.ufl)
    patch = conditional(lt(abs(x - 0.4), 1e-4), 5e3, 0)
    heat = parcm.Evolution(space, lambda t, u, rate, v: ((rate - t * patch) * v + u.dx(0) * v.dx(0)) * dx, "free")
    *_, (_, u) = heat.steps(0, end=1, step=1 / 16)
    assert parcm.integrate(u.ufl * dx) == pytest.approx(0.5, rel=1e-2)


def test_a_jump_in_a_stiffness_is_warned_of_once_and_a_kink_is_not(warnings):
    space = parcm.Space(parcm.Mesh.box(1, 3))
    (x,) = SpatialCoordinate(space.mesh.ufl)
    parcm.Polyharmonic(space, 1, rigidity="max(x, 0.9)").solve()
    parcm.Variational(space, lambda u, v: (ufl.max_value(x, 0.9) * u.dx(0, 0) * v.dx(0, 0) - v) * dx).solve()
    assert "jumps" not in warnings()
    for mesh in (space.mesh, space.mesh.refine()):
        parcm.Polyharmonic(parcm.Space(mesh), 1, rigidity="1 + (x > 0.9)").solve()
    assert warnings().count("the rigidity jumps inside some cells") == 1
    stepped = conditional(lt(x, 0.9), 1, 2)
    parcm.Variational(space, lambda u, v: (stepped * u.dx(0, 0) * v.dx(0, 0) - v) * dx).solve()
    assert warnings().count("a coefficient of the form jumps inside some cells") == 1


def test_a_function_that_takes_no_intervals_is_sampled_with_a_warning(warnings):
    u = parcm.Polyharmonic(parcm.Space(parcm.Mesh.box(1, 2)), lambda x: np.interp(x, [0, 1], [384, 384])).solve()
    assert u([0.5]) == pytest.approx(1) and warnings().count("the source cannot be evaluated on intervals") == 1


def test_what_the_budget_cannot_resolve_is_warned_of(warnings):
    mesh = parcm.Mesh.box(1, 3)
    (x,) = SpatialCoordinate(mesh.ufl)
    assert parcm.integrate(x**-0.5 * dx) == pytest.approx(2, rel=1e-7) and "warning" not in warnings()
    assert take_quadrature_error(mesh) == 0
    found = parcm.integrate(conditional(lt(0.9999, ufl.sin(1e7 * x)), 1, 0) * dx)
    assert "too fine or too singular" in warnings()
    assert take_quadrature_error(mesh) > abs(found * PI / math.acos(0.9999) - 1) > 1e-6
    assert take_quadrature_error(mesh) == 0
