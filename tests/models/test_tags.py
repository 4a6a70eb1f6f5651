"""Tags in dx and ds, on every UFL that parcm supports."""

import meshes
import pytest
import ufl
from ufl import ds, dx

import parcm

pytestmark = pytest.mark.mpi


def takes_names():
    try:
        dx("steel")
    except (ValueError, TypeError):
        return False
    return True


def test_a_number_stands_for_a_name():
    mesh = meshes.halves(2, 2)[0]
    x, _ = ufl.SpatialCoordinate(mesh.ufl)
    assert parcm.integrate(x * dx(mesh.tag("thick"))) == pytest.approx(1 / 8)
    assert parcm.integrate(x * ds(mesh.tag("right"))) == pytest.approx(1)
    with pytest.raises(parcm.InputError, match="unknown tag 'thin'. Did you mean 'thick'"):
        mesh.tag("thin")
    with pytest.raises(parcm.InputError, match="unknown tag for dx 'right'.*another dimension"):
        parcm.integrate(x * dx(mesh.tag("right")))
    with pytest.raises(parcm.InputError, match="inside the body"):
        parcm.integrate(x * ds(mesh.tag("joint")))
    with pytest.raises(parcm.InputError, match="inside the body"):
        parcm.Variational(parcm.Space(mesh), lambda u, v: u * v * dx + v * ds(mesh.tag("joint")))


def test_the_number_holds_on_refined_meshes():
    mesh = parcm.Mesh.box(1, 2)
    tip = ds(mesh.tag("xmax"))

    def beam(u, v):
        return u.dx(0, 0) * v.dx(0, 0) * dx - v * tip

    cantilever = parcm.Variational(parcm.Space(mesh.refine()), beam, {"xmin": "clamped", "*": "free"})
    assert cantilever.solve()([1]) == pytest.approx(1 / 3)


def test_a_name_works_or_the_message_gives_the_cure():
    def beam(tip="xmax"):
        space, boundary = parcm.Space(parcm.Mesh.box(1, 2)), {"xmin": "clamped", "*": "free"}
        return parcm.Variational(space, lambda u, v: u.dx(0, 0) * v.dx(0, 0) * dx - v * ds(tip), boundary)

    if takes_names():
        assert beam().solve()([1]) == pytest.approx(1 / 3)
        with pytest.raises(parcm.InputError, match="unknown tag for ds 'xmaks'. Did you mean 'xmax'"):
            beam("xmaks")
    else:
        with pytest.raises(parcm.InputError, match=r'mesh.tag\("name"\)'):
            beam()
