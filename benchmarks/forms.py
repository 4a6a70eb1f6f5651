"""A plate written as a form, beside Polyharmonic. Usage: mpirun -n 2 python forms.py"""

import time

from mpi4py import MPI
from ufl import SpatialCoordinate, dx, grad, inner, sin

import parcm


def as_form(space):
    x = SpatialCoordinate(space.mesh.ufl)
    return parcm.Variational(space, lambda u, v: (inner(grad(grad(u)), grad(grad(v))) - sin(5 * x[0]) * v) * dx)


def built_in(space):
    return parcm.Polyharmonic(space, "sin(5*x)")


def timed(pose, dim, side):
    MPI.COMM_WORLD.Barrier()
    begun = time.perf_counter()
    u = pose(parcm.Space(parcm.Mesh.box(dim, side))).solve()
    return MPI.COMM_WORLD.allreduce(time.perf_counter() - begun, MPI.MAX), u


for dim, side in ((2, 32), (2, 128), (3, 2), (3, 6)):
    rounds = [[timed(pose, dim, side) for pose in (built_in, as_form)] for _ in range(3)]
    (first, u), (second, other) = (min(runs, key=lambda run: run[0]) for runs in zip(*rounds, strict=True))
    apart = u.errors(other)[0] / u.norms()[0]
    if MPI.COMM_WORLD.rank == 0:
        times = f"{first:.2f} | {second:.2f} | {second / first:.2f}"
        print(f"| {dim}D, n = {side} | {u.space.dofs:,} | {times} | {apart:.0e} |")
