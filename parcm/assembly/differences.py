"""Derivatives of Bernstein polynomials, as differences along a cell's edges. Nothing here is collective."""

import math
from functools import cache

import numpy as np
from scipy import sparse

from parcm.basics.arrays import Floats, Selection, transposed
from parcm.element.lattice import lattice_sums
from parcm.element.tensors import symmetric_power
from parcm.mesh.mesh import Mesh


@cache
def differences(dim: int, degree: int, order: int) -> sparse.csr_matrix:
    """Sparse (γ·β, α): derivatives along the edges from vertex 0, less the factor k!/(k−order)!.

    Its entries are whole numbers, so it annihilates polynomials of lower degree exactly.
    """
    edges = np.column_stack([-np.ones(dim), np.eye(dim)])
    weights = symmetric_power(edges, order)
    neighbours = lattice_sums(degree - order, order, dim + 1)
    derivative, step = np.nonzero(weights)
    rows = derivative * len(neighbours) + np.arange(len(neighbours))[:, None]
    entries = np.broadcast_to(weights[derivative, step], rows.shape)
    shape = (len(weights) * len(neighbours), math.comb(degree + dim, dim))
    return sparse.csr_matrix((entries.ravel(), (rows.ravel(), neighbours[:, step].ravel())), shape=shape)


def edge_derivatives(mesh: Mesh, degree: int, cells: Selection, order: int) -> Floats:
    """The map (cell, γ, γ') from `differences` to the partial derivatives ∂^γ."""
    directions = transposed(mesh.gradients[cells, 1:])
    return math.perm(degree, order) * symmetric_power(directions, order)
