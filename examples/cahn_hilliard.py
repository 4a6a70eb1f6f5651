"""Phase separation by u_t = Δ(u³ − u − ε²Δu), with one factorisation for all steps.

Each step takes ε²Δ²u and a stabilising −SΔu at the new time, and the rest at the old. Sliding walls give
∂u/∂n = 0 and, naturally, no flux through them. Usage: cahn_hilliard.py [STEPS]
"""

import sys

import parcm

EPSILON, STEP, STABILISATION = 0.03, 2e-3, 2.0

space = parcm.Space(parcm.Mesh.box(2, 16))
implicit = parcm.Polyharmonic(
    space, boundary="sliding", rigidity=EPSILON**2, tension=STABILISATION, foundation=1 / STEP
)
u = space.interpolate("0.1 + 0.2*cos(5*pi*x)*cos(4*pi*y) + 0.1*cos(3*pi*x)*cos(7*pi*y)")
for step in range(1, 1 + (int(sys.argv[1]) if sys.argv[1:] else 100)):
    old = parcm.Load(lambda u: u / STEP, u)
    explicit = parcm.Load(lambda u: (1 + STABILISATION) * u - u**3, u, order=1)
    u = implicit.solve([old, explicit])
    if step % 10 == 0:
        mass, size = u.integral(), u.norms()[0]
        if space.mesh.comm.rank == 0:
            print(f"step {step}: mass {mass:.12f}, L2 norm {size:.6f}")
u.plot("cahn_hilliard.png")
