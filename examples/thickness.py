"""A plate's thickness, fitted to its measured deflection by scipy's optimiser and the adjoint."""

from scipy.optimize import minimize
from ufl import SpatialCoordinate, as_vector, div, dot, dx, grad, inner, pi, sin

import parcm

mesh = parcm.Mesh.box(2, 4)
x, y = SpatialCoordinate(mesh.ufl)
# The measurement is made up: a deflection, and the load that gives it in a plate of known thickness.
measured = (sin(pi * x) * sin(pi * y)) ** 2
load = div(div((1 + 0.4 * x - 0.3 * x * y) ** 3 * grad(grad(measured))))

shape = parcm.Constant(mesh, [1.0, 0.0, 0.0, 0.0])
thickness = dot(shape.ufl, as_vector([1, x, y, x * y]))
space = parcm.Space(mesh, degree=9)
plate = parcm.Variational(space, lambda u, v: (thickness**3 * inner(grad(grad(u)), grad(grad(v))) - load * v) * dx)


def misfit(u):
    return 1e4 * (u - measured) ** 2 * dx


def misfit_and_slopes(values):
    shape.value = values
    return parcm.integrate(misfit(plate.solve().ufl)), plate.sensitivity(misfit, shape)


bounds = [(0.9, 2)] + [(-0.4, 0.5)] * 3
fit = minimize(misfit_and_slopes, shape.value, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-13).x
if mesh.comm.rank == 0:
    print("thickness " + " ".join(f"{c:+.4f} {term}" for c, term in zip(fit, ("", "x", "y", "x y"), strict=True)))
space.interpolate(lambda x, y: fit[0] + fit[1] * x + fit[2] * y + fit[3] * x * y).plot("thickness.png")
