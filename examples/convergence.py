"""A convergence study of C² elements in a few lines, with the exact solution as a numpy function."""

import numpy as np

import parcm


def exact(x, y):
    return np.sin(2 * np.pi * x) * np.sin(2 * np.pi * y)


for side in (2, 4, 8):
    space = parcm.Space(parcm.Mesh.box(2, side), smoothness=2)
    errors = parcm.Polyharmonic(space, exact=exact).solve().errors(exact)
    if space.mesh.comm.rank == 0:
        print(f"{space.dofs:6} DoFs, L2 error {errors[0]:.4e}")
