import pytest

import parcm

pytestmark = pytest.mark.mpi


def test_a_patch_of_compression_between_the_quadrature_points_buckles_a_beam():
    space, at, width = parcm.Space(parcm.Mesh.box(1, 64)), 0.37, 0.004
    prestress = [f"where(abs(x-{at})<{width / 2},-1,0)"]
    modes = parcm.Polyharmonic(space, boundary="simply-supported", prestress=prestress).eigenmodes(1, buckling=True)
    # The patch acts as a rotational spring of stiffness −λ·width, against the beam's own flexibility there.
    flexibility = (at**3 + (1 - at) ** 3) / 3
    assert modes.eigenvalues[0] == pytest.approx(1 / (width * flexibility), rel=0.03)
