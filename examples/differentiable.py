"""A C¹ function on two triangles as a JAX function, differentiable in its DoFs, the point and the mesh.

The element starts no MPI. Needs: pip install jax
"""

import jax
import jax.numpy as jnp
import numpy as np

from parcm.element import Element, stiffness, tabulate

jax.config.update("jax_enable_x64", True)

element = Element(2, smoothness=1)
points = jnp.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
cells = np.array([[0, 1, 2], [1, 2, 3]])  # ascending, so that shared faces share their DoFs as they are

numbers = {}
cell_dofs = np.array(
    [
        [
            numbers.setdefault((tuple(cell[list(face)]), i), len(numbers))
            for face, owned in element.decomposition.items()
            for i in range(len(owned))
        ]
        for cell in cells
    ]
)


def evaluate(dofs, x, points):
    cell = (x.sum() > 1).astype(int)
    return tabulate(element, points[cells][cell], x[None])[0] @ dofs[cell_dofs][cell]


dofs = jnp.asarray(np.random.default_rng(0).standard_normal(len(numbers)))
sides = [jnp.array([0.3, 0.7]) + shift for shift in (-1e-11, 1e-11)]
for name, derivative in (("gradient", jax.grad(evaluate, 1)), ("hessian", jax.hessian(evaluate, 1))):
    below, above = (jax.jit(derivative)(dofs, x, points) for x in sides)
    print(f"jump of the {name} across the diagonal {abs(below - above).max():.1e}")


def energy(points):
    return jnp.einsum("ci,cij,cj", dofs[cell_dofs], stiffness(element, points[cells]), dofs[cell_dofs]) / 2


print("force on each vertex", -jax.jit(jax.grad(energy))(points), sep="\n")
