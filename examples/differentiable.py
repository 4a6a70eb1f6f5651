"""A C¹ function on two triangles as a JAX function, differentiable in its DoFs and in the point.

parcm supplies plain arrays and starts no MPI. Needs: pip install jax
"""

import jax
import jax.numpy as jnp
import numpy as np

from parcm.element import Element, barycentric_gradients, basis_coefficients, bernstein, lattice

jax.config.update("jax_enable_x64", True)

element = Element(2, smoothness=1)
points = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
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
bases = np.array([basis_coefficients(element, corners) for corners in points[cells]])  # (cell, α, DoF)
gradients = barycentric_gradients(points[cells])  # (cell, vertex, coordinate)
powers = lattice(element.degree, 3)  # (α, vertex)
multinomials = bernstein(np.ones(3), element.degree)


def evaluate(dofs, x):
    barycentric = jnp.einsum("cvx,cx->cv", gradients, x - points[cells[:, 0]]) + jnp.array([1.0, 0.0, 0.0])
    cell = jnp.argmax(barycentric.min(axis=1))
    table = jnp.stack([barycentric[cell] ** n for n in range(element.degree + 1)])
    polynomials = multinomials * table[powers, np.arange(3)].prod(axis=1)
    return polynomials @ jnp.asarray(bases)[cell] @ dofs[jnp.asarray(cell_dofs)[cell]]


dofs = jnp.asarray(np.random.default_rng(0).standard_normal(len(numbers)))
sides = [jnp.array([0.3, 0.7]) + shift for shift in (-1e-11, 1e-11)]
for name, derivative in (("gradient", jax.grad(evaluate, 1)), ("hessian", jax.hessian(evaluate, 1))):
    below, above = (jax.jit(derivative)(dofs, x) for x in sides)
    print(f"jump of the {name} across the diagonal {abs(below - above).max():.1e}")
