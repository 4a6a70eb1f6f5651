"""The C¹ element in 4D, of degree 17, on two cells that share a facet: smoothness and polynomial reproduction."""

import numpy as np

import parcm
from parcm.runtime.parallel import MPI

rng = np.random.default_rng(0)
points = np.vstack([np.zeros(4), np.eye(4), np.full(4, 0.6)]) + 0.1 * rng.random((6, 4))
space = parcm.Space(parcm.Mesh.from_arrays(points, [[0, 1, 2, 3, 4], [1, 2, 3, 4, 5]], comm=MPI.COMM_SELF))
print(f"degree {space.element.degree}, {space.dofs:,} DoFs")

vector = space.numbering.vector()
vector.array[:] = rng.standard_normal(space.dofs)
u, on_facet = space.function(vector), rng.dirichlet(np.ones(4), 50)
for order in range(3):
    first, second = u.derivatives(np.arange(2), np.array([np.insert(on_facet, i, 0, axis=1) for i in (0, 4)]), order)
    jump = np.abs(first - second).max() / np.abs(first).max()
    print(f"relative jump of the derivatives of order {order}: {jump:.1e}")
    assert jump < 1e-9 if order < 2 else jump > 1e-2

slopes = rng.uniform(-0.5, 0.5, (3, 4)).tolist()


def polynomial(*x):
    a, b, c = (0.5 + sum(w * xi for w, xi in zip(row, x, strict=True)) for row in slopes)
    return a**9 * b**8 + c**16 * a


inside = np.concatenate([rng.dirichlet(np.ones(5), 100) @ corners for corners in space.mesh.corners])
exact = polynomial(*inside.T)
error = np.abs(space.interpolate(polynomial)(inside) - exact).max() / np.abs(exact).max()
print(f"relative error of the interpolant of a polynomial of degree 17: {error:.1e}")
assert error < 1e-8
