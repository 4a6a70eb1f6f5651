"""Phase separation by u_t = Δ(u³ − u − ε²Δu) on a periodic square. Usage: cahn_hilliard.py [END [INITIAL]]"""

import sys

from ufl import div, dot, dx, grad

import parcm

EPSILON = 0.04
END = float(sys.argv[1]) if sys.argv[1:] else 0.05
INITIAL = sys.argv[2] if sys.argv[2:] else "0.1 + 0.2*cos(4*pi*x + 1)*cos(2*pi*y) + 0.1*sin(2*pi*x)*sin(6*pi*y + 2)"


def form(t, u, rate, v):
    return (rate * v + dot(grad(u**3 - u), grad(v)) + EPSILON**2 * div(grad(u)) * div(grad(v))) * dx


mesh = parcm.Mesh.box(2, 12)
separation = parcm.Evolution(parcm.Space(mesh), form, periodic=[("xmin", "xmax"), ("ymin", "ymax")])
for t, u in separation.steps(INITIAL, end=END, step=1e-5, tolerance=1e-3):
    c = u.ufl
    energy = parcm.integrate(((c**2 - 1) ** 2 / 4 + EPSILON**2 * dot(grad(c), grad(c)) / 2) * dx)
    mass, size = u.integral(), u.norms()[0]
    u.write("cahn_hilliard.pvd")
    if mesh.comm.rank == 0:
        print(f"t {t:.6f}, mass {mass:.12f}, energy {energy:.12f}, norm {size:.6e}")
u.plot("cahn_hilliard.png")
