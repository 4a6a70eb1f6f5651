"""A clamped disc that deflects by more than its thickness, and so stretches. Lengths are in thicknesses and radii."""

import numpy as np
from scipy.spatial import Delaunay
from ufl import as_vector, dx, grad, inner, outer, sym, tr

import parcm

POISSON, LOAD, RINGS = 0.3, 500.0, 6

turns = np.concatenate([[0], *(r * np.exp(2j * np.pi * np.arange(6 * r) / (6 * r)) for r in range(1, RINGS + 1))])
points = np.column_stack([turns.real, turns.imag]) / RINGS
mesh = parcm.Mesh.from_arrays(points, Delaunay(points).simplices)


def stored(strain):
    return ((1 - POISSON) * inner(strain, strain) + POISSON * tr(strain) ** 2) / 2


def energy(u):
    in_plane, w = as_vector([u[0], u[1]]), u[2]
    stretch = sym(grad(in_plane)) + outer(grad(w), grad(w)) / 2
    return (stored(grad(grad(w))) + 12 * stored(stretch) - LOAD * w) * dx


space = parcm.Space(mesh, smoothness=1, degree=6, components=3)
u = parcm.Variational(space, energy=energy, boundary=["simply-supported", "simply-supported", "clamped"]).solve()
centre = u([0, 0])[2]
if mesh.comm.rank == 0:
    print(f"centre deflection {centre:.8f}, where linear theory has {LOAD / 64}")
u.plot("von_karman.png")
