"""Aifantis's strain-gradient elasticity in a cube, with a manufactured solution. Usage: strain_gradient.py [SIDE]"""

import sys

from ufl import Identity, SpatialCoordinate, as_vector, div, dx, exp, grad, inner, sin, sym, tr

import parcm

LAME, SHEAR, LENGTH = 1.5, 1.0, 0.2
EXACT = ["sin(2*x + y) * z", "exp(x - z) * y", "sin(3*y*z) + x"]

mesh = parcm.Mesh.box(3, int(sys.argv[1]) if sys.argv[1:] else 2)
x, y, z = SpatialCoordinate(mesh.ufl)


def stress(u):
    return 2 * SHEAR * sym(grad(u)) + LAME * tr(grad(u)) * Identity(3)


exact = as_vector([sin(2 * x + y) * z, exp(x - z) * y, sin(3 * y * z) + x])
force = -div(stress(exact) - LENGTH**2 * div(grad(stress(exact))))


def residual(u, v):
    return (inner(stress(u), grad(v)) + LENGTH**2 * inner(grad(stress(u)), grad(grad(v))) - inner(force, v)) * dx


walls = [parcm.Condition("clamped", component) for component in EXACT]
u = parcm.Variational(parcm.Space(mesh, smoothness=1, components=3), residual, walls).solve()
error = u.errors(EXACT)[0]
if mesh.comm.rank == 0:
    print(f"L2 error {error:.3e}")
u.plot("strain_gradient.png")
