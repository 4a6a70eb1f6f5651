"""Every name and argument that release f398fe0 added to the library, used as its manual gave it.

These tests may grow, but never change.
"""

import logging
import math
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from pytest import approx
from ufl import (
    CellDiameter,
    CellVolume,
    FacetNormal,
    SpatialCoordinate,
    as_vector,
    conditional,
    dot,
    dS,
    ds,
    dx,
    exp,
    grad,
    inner,
    lt,
)

import parcm
from parcm import element as el

pytestmark = pytest.mark.mpi

STRIP = Path(__file__).with_name("f398fe0") / "strip.msh"
BEAM = {"xmin": "clamped", "*": "free"}
FIELDS = "u moment moment-max moment-min moment-xx moment-yy moment-xy shear shear-x shear-y estimate"


def bending(u, v):
    return inner(grad(grad(u)), grad(grad(v)))


def test_the_new_names_are_exported():
    assert {"Constant", "Evolution", "Variational", "integrate"} <= set(parcm.__all__)
    assert "stiffness" in el.__all__


def test_shaped_boxes_and_local_refinement(comm):
    box = parcm.Mesh.box(dim=2, side=(4, 2), size=(2, 1), origin=(-1, 3), comm=comm)
    assert box.counts == [15, 30, 16]
    assert parcm.Space(box, 0, 1).interpolate("x + y").integral() == approx(2 * 3.5)
    assert parcm.Space(parcm.Mesh.box(2, 1, size=2, origin=1), 0, 1).interpolate("x").integral() == approx(4 * 2)
    assert 16 < box.refine(times=1, where=lambda x, y: x < -0.5).counts[-1] < 64

    pairs = [("xmin", "xmax")]
    matched = box.refine(1, where="xmin", periodic=pairs)
    assert 16 < matched.counts[-1] < 64
    u = parcm.Polyharmonic(parcm.Space(matched, 0, 2), "x", "free", foundation=1, periodic=pairs).solve()
    assert u([-1, 3.3]) == approx(u([1, 3.3]), abs=1e-12)


def test_vector_fields(comm, folder):
    space = parcm.Space(parcm.Mesh.box(2, 2), smoothness=1, degree=5, components=2)
    assert (space.components, space.dofs) == (2, 140)
    u = space.interpolate(["x*y", lambda x, y: x**2])
    assert u([0.5, 0.4]) == approx([0.2, 0.25])
    assert u([0.5, 0.4], 1) == approx(np.array([[0.4, 0.5], [1, 0]]))
    assert u.integral() == approx([1 / 4, 1 / 3])
    assert u.errors(["x*y + 3", "x^2 + 4"])[0] == approx(5)
    assert [part([0.5, 0.4]) for part in u.components] == approx([0.2, 0.25])
    assert space.function(2 * u.vector)([0.5, 0.4]) == approx([0.4, 0.5])
    assert u.time is None
    u.time = 1.5
    u.save(folder / "u.sol")
    loaded = parcm.Function.load(folder / "u.sol")
    assert (loaded.time, loaded([0.5, 0.4])) == (1.5, approx([0.2, 0.25]))
    u.write(folder / "u.vtu")
    if comm.rank == 0:
        assert all(f'Name="{name}"'.encode() in (folder / "u.vtu").read_bytes() for name in ("u", "u_0", "u_1"))


def test_a_plate_with_every_new_keyword_and_its_results():
    # The problem of f398fe0/hinged.toml. Its deflection is the same for all y, so no force along y changes it.
    plate = parcm.Polyharmonic(
        parcm.Space(parcm.Mesh.read(STRIP)),
        1,
        {"wall": "clamped"},
        stiffness={"left": (5, 2, 0, 1), "right": (1, 3, 0, 0.5, 0, 0)},
        angle={"left": 90, "*": 0},
        prestress={"left": (0, 7, 0)},
        hinge="joint",
        periodic=[("bottom", "top")],
        spring={"tip": 10},
        coarse="auto",
    )
    u = plate.solve()
    assert u([[0.5, 0.3], [1, 0.3]]) == approx([7 / 768, 1 / 40])
    assert plate.estimate(u=u) < 1e-8

    reactions, extremes = plate.reactions(u=u), plate.extremes(u=u)
    assert (reactions["wall"]["force"], reactions["tip"]["force"]) == approx((3 / 4, 1 / 4))
    assert reactions["tip"]["moment"] == approx([1 / 4, 1 / 8])
    for name, least, greatest, places in (("u", 0, 1 / 40, (0, 1)), ("moment", -1 / 4, 1 / 32, (0, 3 / 4))):
        assert (extremes[name]["min"], extremes[name]["max"]) == approx((least, greatest), abs=1e-7)
        assert (extremes[name]["min_at"][0], extremes[name]["max_at"][0]) == approx(places, abs=1e-3)
    assert (extremes["moment"]["unbounded"], extremes["moment"]["unbounded_at"]) == (False, None)

    assert u.sides([0.25, 0.3]) == []
    left, right = sorted(u.sides(point=[0.5, 0.3]), key=lambda side: side["toward"][0])
    assert (left["tags"], right["tags"], right["toward"]) == (["left"], ["right"], approx([1, 0]))
    assert (left["value"], left["gradient"][0], left["shear"][0]) == approx((7 / 768, 5 / 192, 1 / 4))
    assert (left["hessian"][0, 0], right["moment"][0, 0]) == approx((0, 0), abs=1e-10)


def test_a_picture_of_every_field(comm, folder):
    # A narrow plate has few pixels.
    plate = parcm.Polyharmonic(parcm.Space(parcm.Mesh.box(2, (2, 1), size=(1, 0.02))), 1, BEAM)
    plate.solve(accuracy=1e-2).plot(path=folder / "fields.svg", mesh=True, field=FIELDS.split())
    if comm.rank == 0:
        assert "<svg" in (folder / "fields.svg").read_text()


def test_a_spring_against_the_slope():
    boundary = {"xmin": "simply-supported", "*": "free"}
    u = parcm.Polyharmonic(parcm.Space(parcm.Mesh.box(2, 1)), 1, boundary, spring={"xmin": (0, 4)}).solve()
    assert u([1, 0.5]) == approx(1 / 8 + 1 / 2 / 4)


def test_solutions_and_modes_to_an_accuracy(comm, caplog):
    space = parcm.Space(parcm.Mesh.box(2, 1))
    plate = parcm.Polyharmonic(space, "sin(pi*x)*sin(pi*y)", "simply-supported", prestress=(-1, 0, 0))
    u = plate.solve(accuracy=1e-2, max_dofs=5000)
    assert u.space.mesh.counts[-1] > 2 and plate.estimate(u) <= 1e-2
    assert u([0.5, 0.5]) == approx(1 / (4 * math.pi**4 - math.pi**2), rel=1e-3)
    assert 0.25 < plate.estimate(u.space.function(2 * u.vector)) < 2  # its error is as large as the solution

    modes = plate.eigenmodes(1, buckling=True, accuracy=1e-2, max_dofs=5000)
    assert modes.eigenvalues == approx([4 * math.pi**2], rel=1e-3)
    assert plate.estimate(modes.shapes[0]) <= 1e-2

    caplog.clear()
    with caplog.at_level(logging.WARNING, logger="parcm"):
        assert plate.solve(accuracy=1e-9, max_dofs=60).space.dofs <= 60
    assert bool(caplog.records) == (comm.rank == 0)


def test_integrals_of_constants_functions_and_geometry():
    mesh = parcm.Mesh.read(STRIP)
    x, u = SpatialCoordinate(mesh.ufl), parcm.Space(mesh).interpolate("x^2*y")
    weights = parcm.Constant(mesh=mesh, value=[1, 2])
    assert parcm.integrate(form=u.ufl * dx("left")) == approx(1 / 48)
    assert parcm.integrate(dot(weights.ufl, x) * dx) == approx(3 / 2)
    weights.value = [4, 0]
    assert (list(weights.value), parcm.integrate(dot(weights.ufl, x) * dx)) == ([4, 0], approx(2))
    assert parcm.integrate(dot(grad(u.ufl), FacetNormal(mesh.ufl)) * ds("tip")) == approx(1)
    assert parcm.integrate(CellDiameter(mesh.ufl) / CellVolume(mesh.ufl) * dx) == approx(8 * 0.5**0.5)
    assert parcm.integrate(conditional(lt(x[0], 0.5), exp(x[1]), 0) * dx(degree=12)) == approx((math.e - 1) / 2)


def test_an_energy_and_its_sensitivities():
    mesh = parcm.Mesh.box(2, 1)
    space, force = parcm.Space(mesh), parcm.Constant(mesh, 3.0)
    pressure = space.interpolate(1)

    def energy(u):
        return (bending(u, u) / 2 - pressure.ufl * u) * dx - force.ufl * u * ds("xmax")

    def tip(u):
        return u * ds("xmax")

    beam = parcm.Variational(space=space, energy=energy, boundary=BEAM, solver="direct", tolerance=1e-10)
    assert beam.solve()([1, 0.5]) == approx(1 / 8 + 3 / 3)
    assert beam.sensitivity(goal=tip, parameter=force) == approx(1 / 3)
    assert beam.sensitivity(tip, pressure).dot(space.interpolate("x").vector) == approx(11 / 120)
    force.value = 6
    assert (force.value, beam.solve()([1, 0.5])) == (6, approx(1 / 8 + 6 / 3))


@pytest.mark.parametrize("solver", ["auto", "iterative"])
def test_a_nonlinear_residual_from_guesses(solver):
    mesh = parcm.Mesh.box(2, 2)
    x = SpatialCoordinate(mesh.ufl)

    def residual(u, v):
        return (bending(u, v) + (u**3 - 24 - x[0] ** 12) * v) * dx(degree=17)

    problem = parcm.Variational(parcm.Space(mesh), residual, parcm.Condition("clamped", "x^4"), solver=solver)
    assert problem.snes.getComm().size == mesh.comm.size
    assert problem.solve(guess="x^4 + x*y").errors("x^4")[0] < 1e-10
    statistics = problem.statistics
    assert statistics.residuals[-1] < statistics.residuals[0] and statistics.corrections[0] > 0
    assert statistics.iterations > 0
    assert problem.solve(parcm.Space(parcm.Mesh.box(2, 1)).interpolate("x^3")).errors("x^4")[0] < 1e-10


def test_a_form_to_an_accuracy():
    mesh = parcm.Mesh.box(1, 1)
    x = SpatialCoordinate(mesh.ufl)
    boundary = parcm.Condition("clamped", "exp(4*x)")
    problem = parcm.Variational(
        parcm.Space(mesh), lambda u, v: (bending(u, v) - 256 * exp(4 * x[0]) * v) * dx, boundary
    )
    u = problem.solve(accuracy=1e-2, max_dofs=1000)
    assert u.space.mesh.counts[-1] > 1 and problem.estimate(u=u) <= 1e-2
    assert u.errors("exp(4*x)")[2] < 3e-2 * u.norms()[2]


def test_a_condition_for_each_component():
    space = parcm.Space(parcm.Mesh.box(2, 2), components=2)

    def residual(u, v):
        return (bending(u, v) - v[0] - v[1]) * dx

    boundary = {"xmin": ["clamped", "simply-supported"], "xmax": ["free", "simply-supported"], "*": "free"}
    assert parcm.Variational(space, residual, boundary).solve()([0.5, 0.3]) == approx([17 / 384, 5 / 384])
    quartic = parcm.Condition("clamped", "x^4/24")
    raised = parcm.Condition("clamped", "x^4/24 + 1")
    u = parcm.Variational(space, residual=residual, boundary=[quartic, raised]).solve()
    assert u([0.5, 0.3]) == approx([1 / 384, 1 + 1 / 384])


def test_forms_with_a_hinge_and_periodic_sides():
    # The problem of f398fe0/hinged.toml, and an evolution that starts at rest in its solution.
    space = parcm.Space(parcm.Mesh.read(STRIP))
    boundary, joins = {"wall": "clamped", "tip": "free"}, {"hinge": "joint", "periodic": [("bottom", "top")]}

    def residual(u, v):
        return bending(u, v) * dx("left") + (bending(u, v) - v) * dx + 10 * u * v * ds("tip")

    def form(t, u, rate, v):
        return rate * v * dx + residual(u, v)

    u = parcm.Variational(space, residual, boundary, **joins).solve()
    assert u([0.5, 0.3]) == approx(7 / 768)
    *_, (_, later) = parcm.Evolution(space, form, boundary, **joins).steps(u, 1, 0.5)
    assert later([0.5, 0.3]) == approx(7 / 768)


def test_a_form_with_terms_between_cells_is_refused():
    with pytest.raises(parcm.InputError, match="dS"):
        parcm.Variational(parcm.Space(parcm.Mesh.box(2, 1)), lambda u, v: u * v * dx + u("+") * v("+") * dS)


def test_steps_in_time_and_their_series(comm, folder):
    mesh = parcm.Mesh.box(1, 3)
    speed = parcm.Constant(mesh, 1.0)

    def form(t, u, rate, v):
        return dot(rate - as_vector([speed.ufl, 0]), v) * dx

    drift = parcm.Evolution(space=parcm.Space(mesh, components=2), form=form, boundary="free", solver="direct")
    steps = list(drift.steps(initial=["x", "x^2"], end=3, step=0.5, start=2))
    assert [t for t, _ in steps] == [u.time for _, u in steps] == approx([2.5, 3])
    assert steps[-1][1](0.5) == approx([0.5 + 1, 0.25])
    assert drift.ts.getComm().size == comm.size
    for _, u in steps:
        u.write(folder / "u.pvd")

    speed.value = 2
    *_, (_, u) = drift.steps(["x", "x^2"], end=2.75, step=0.25, start=2)
    assert u(0.5) == approx([0.5 + 2 * 0.75, 0.25])
    u.write(folder / "u.pvd")
    if comm.rank == 0:
        entries = ElementTree.parse(folder / "u.pvd").iter("DataSet")
        assert [float(entry.get("timestep")) for entry in entries] == approx([2.5, 2.75])


def test_steps_that_adapt_to_a_tolerance():
    decay = parcm.Evolution(parcm.Space(parcm.Mesh.box(1, 3)), lambda t, u, rate, v: (rate + t * u) * v * dx, "free")
    *_, (t, u) = decay.steps("x", end=1, step=1, tolerance=1e-4)
    assert (t, u(1)) == (approx(1), approx(math.exp(-1 / 2), rel=1e-2))


def test_the_elements_stiffness_batches_and_frames():
    element = parcm.Element(2, 1)
    corners = np.array([[[0, 0], [1, 0], [0, 1]], [[0, 0], [2, 0], [0, 3.0]]])
    matrices = el.stiffness(element=element, corners=corners, frames=None)
    assert matrices.shape == (2, 21, 21)
    # The second barycentric coordinate squared is x² and x²/4, of energy 4 · area and area / 4.
    powers = el.lattice(5, 3)[:, 1]
    dofs = el.dof_matrix(element, corners) @ (powers * (powers - 1) / 20)
    assert np.einsum("ci,cij,cj->c", dofs, matrices, dofs) == approx([2, 3 / 4])

    frames = {(0, 1): -el.normal_frames(corners[0, :2])}
    points = [[0.2, 0.1]]
    ratios = el.tabulate(element, corners[0], points, frames=frames) / el.tabulate(element, corners[0], points)
    assert sorted(ratios[0]) == approx([-1] + [1] * 20)
    signs = ratios[0]
    assert el.basis_coefficients(element, corners[0], frames=frames) == approx(
        el.basis_coefficients(element, corners[0]) * signs, abs=1e-12
    )
    assert el.stiffness(element, corners[0], frames=frames) == approx(matrices[0] * np.outer(signs, signs), abs=1e-9)


def test_the_element_takes_arrays_of_jax_and_is_differentiable():
    import jax

    def trace(corners):
        return el.stiffness(parcm.Element(1, 0, 1), corners).trace()

    # The linear element on a line of length h has the trace 2/h.
    value, slopes = jax.jit(jax.value_and_grad(trace))(jax.numpy.array([[0.0], [2.0]]))
    assert float(value) == approx(1, rel=1e-5)
    assert np.asarray(slopes).ravel() == approx([1 / 2, -1 / 2], rel=1e-5)
