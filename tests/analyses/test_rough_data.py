import meshes
import numpy as np
import pytest
from ufl import dx, grad, inner

import parcm
from parcm.analyses.rough_data import unseen_data
from parcm.runtime.parallel import reduce

pytestmark = pytest.mark.mpi
PEAK = "exp(-((x-.41)/.002)**2)"


def posed_on(mesh, smoothness=0, **options):
    return parcm.Polyharmonic(parcm.Space(mesh, smoothness=smoothness), **options)._posed  # noqa: SLF001


def largest(posed):
    return reduce(posed.mesh.comm, unseen_data(posed).max(initial=0), "max")


@pytest.mark.parametrize("data", ["where(abs(x-.405)<.005,1,0)*y", f"y*y*{PEAK}", "y*(abs(x-.41)<1e-8)"])
def test_a_patch_or_a_peak_marks_its_own_cell_alone(data):
    posed = posed_on(parcm.Mesh.box(2, 4), boundary_data=data)
    corners = posed.mesh.corners
    holds = ((corners[:, :, 1] == 1) & (np.abs(corners[:, :, 0] - 0.375) < 0.13)).sum(axis=1) == 2
    assert unseen_data(posed) == pytest.approx(1.0 * holds, rel=0.25, abs=0)


@pytest.mark.parametrize(
    ("dim", "smoothness", "options", "height"),
    [
        (2, 0, {"boundary_data": f"1+.01*{PEAK}"}, 0.01),
        (2, 0, {"boundary_data": "where(x>.4,1,0)"}, 1),
        (2, 0, {"boundary_data": "exp(-((x-.01)/.001)**2)"}, 1),
        (2, 0, {"boundary_data": f"hypot(x,y)**.5*(1-y)+{PEAK}"}, 0.6),
        (2, 0, {"exact": PEAK}, 1),
        (2, 0, {"boundary_data": lambda x, y: np.where(abs(x - 0.41) < 0.001, 1, 0)}, 1),
        (2, 1, {"boundary_data": f"y*(1-y)**2*{PEAK}"}, 1),
        (2, 1, {"boundary": {"ymax": parcm.Condition("clamped", data=[0, f"ny*{PEAK}"])}}, 1),
        (3, 0, {"boundary_data": "where(hypot(x-.41,y-.13)<.002,1,0)"}, 1),
        (3, 0, {"boundary_data": "z*(abs(x-.41)<1e-5)"}, 1),
    ],
)
def test_all_kinds_of_data_are_watched(dim, smoothness, options, height):
    assert largest(posed_on(parcm.Mesh.box(dim, 2), smoothness, **options)) == pytest.approx(height, rel=0.5)


@pytest.mark.parametrize(
    ("dim", "smoothness", "data"),
    [
        (1, 1, PEAK),
        (2, 0, None),
        (2, 1, "sin(5*x)*exp(y)"),
        (2, 0, "hypot(x,y)**.5"),
        (2, 0, "1+x+hypot(x-1,y-1)**1.5"),
        (2, 1, "(x*x+y*y)**1.25*sin(2.5*atan2(y,x))"),
        (2, 0, "abs(x-.5)+(x>=.50000001)"),
        (2, 0, f"sin(pi*x)*sin(pi*y)*{PEAK}"),
        (2, 0, lambda x, y: np.interp(x, [0.4, 0.41], [0, 1])),
        (3, 0, "(x*x+y*y+z*z)**.25"),
        (3, 0, "(x*x+y*y)**(1/3)*sin(2/3*atan2(y,x))"),
    ],
)
def test_what_a_higher_degree_would_notice_counts_for_nothing(dim, smoothness, data):
    assert largest(posed_on(parcm.Mesh.box(dim, 2), smoothness, boundary_data=data)) == 0


def test_a_peak_fades_as_it_is_resolved():
    found = [largest(posed_on(parcm.Mesh.box(2, [n, 1]), boundary_data=PEAK)) for n in (4, 64, 256)]
    assert found[0] > 0.9
    assert 0 < found[1] < 0.1
    assert found[2] == 0


def test_each_component_is_watched():
    space = parcm.Space(parcm.Mesh.box(2, 2), smoothness=0, components=2)
    boundary = ["clamped", parcm.Condition("clamped", data=PEAK)]
    problem = parcm.Variational(space, lambda u, v: inner(grad(u), grad(v)) * dx, boundary)
    assert largest(problem._posed) > 0.9  # noqa: SLF001


def test_a_curved_facet_is_searched_where_it_truly_lies(comm, folder):
    disc = meshes.read_content(comm, folder / "disc.msh", meshes.round_mesh_text(*meshes.disc_arrays(2), 4))
    spot = "where(hypot(x-{0}*cos(.25),y-{0}*sin(.25))<.003,1,0)"
    assert largest(posed_on(disc, boundary_data=spot.format(1))) > 0.9
    for data in (spot.format(np.cos(np.pi / 12)), "sin(3*x)*y", "abs(1-x*x-y*y)"):
        assert largest(posed_on(disc, boundary_data=data)) == 0
