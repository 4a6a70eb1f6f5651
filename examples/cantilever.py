"""A square plate clamped along one edge, under its own weight. Runs on any number of ranks."""

import parcm

mesh = parcm.Mesh.box(2, 16)
space = parcm.Space(mesh, smoothness=1, degree=7)
plate = parcm.Polyharmonic(space, source=1, boundary={"xmin": "clamped", "*": "free"}, poisson_ratio=0.3)
u = plate.solve()
tip, root = u([1, 0.5]), u.resultants([0, 0.5])
u.write("cantilever.vtu")
u.plot("cantilever.png")
if mesh.comm.rank == 0:
    print(f"deflection at the tip {tip:.7f}")
    print(f"moment at the wall {root['moment'][0, 0]:.4f}")
