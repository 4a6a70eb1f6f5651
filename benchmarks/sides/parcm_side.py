"""parcm, with its default settings."""

import time

import numpy as np
import scipy.sparse.csgraph
import scipy.spatial  # noqa: F401
from common import CASE, DIM, EXACT, HAS_DATA, NONLINEAR, SMOOTHNESS, nonlinear_source, peak_megabytes, report, source
from mpi4py import MPI

from parcm import Mesh, Polyharmonic, Space, Variational

if NONLINEAR:
    from ufl import SpatialCoordinate, cos, dot, dx, grad, inner, sin

    import parcm.models.lowering  # noqa: F401


def energy(u):
    load = nonlinear_source(*SpatialCoordinate(mesh.ufl), sin, cos)
    return (inner(grad(grad(u)), grad(grad(u))) / 2 + dot(grad(u), grad(u)) ** 2 / 4 - load * u) * dx


comm = MPI.COMM_WORLD
arrays = dict(np.load(CASE["mesh"])) if "mesh" in CASE else None
comm.Barrier()
start = time.perf_counter()
mesh = Mesh.from_arrays(**arrays) if arrays else Mesh.box(DIM, CASE["n"])
space = Space(mesh, SMOOTHNESS, CASE["degree"])
u = (
    Variational(space, energy=energy)
    if NONLINEAR
    else Polyharmonic(space, source, boundary_data=EXACT if HAS_DATA else None)
).solve()
comm.Barrier()
seconds, megabytes = time.perf_counter() - start, comm.allreduce(peak_megabytes())
error = u.errors(EXACT)[0]
if comm.rank == 0:
    report(seconds, megabytes, error, space.dofs)
