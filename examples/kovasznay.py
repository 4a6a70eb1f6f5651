"""The flow behind a grid, by the stream function of Navier–Stokes. The velocity has no divergence at all."""

import numpy as np
from ufl import as_vector, div, dot, dx, grad

import parcm

REYNOLDS = 40
DECAY = REYNOLDS / 2 - np.hypot(REYNOLDS / 2, 2 * np.pi)


def kovasznay(x, y):
    return y - np.exp(DECAY * (2 * x - 0.5)) * np.sin(4 * np.pi * y) / (4 * np.pi)


def residual(stream, v):
    velocity = as_vector([stream.dx(1), -stream.dx(0)])
    return div(grad(stream)) * (div(grad(v)) / (2 * REYNOLDS) + dot(velocity, grad(v))) * dx  # a side is two spacings


mesh = parcm.Mesh.box(2, 12)
flow = parcm.Variational(parcm.Space(mesh, degree=8), residual, parcm.Condition("clamped", kovasznay))
stream = flow.solve()
error = stream.errors(kovasznay)[1]
if mesh.comm.rank == 0:
    print(f"{len(flow.statistics.corrections)} Newton steps, velocity error {error:.3e}")
stream.plot("kovasznay.png")
