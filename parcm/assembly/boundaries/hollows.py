"""Keeping the energy positive in cells that a hollow boundary cuts into.

In 3D, the sliver that is taken from a cell can reach a little into its neighbours. On a coarse curve, that
leaves some polynomials of the highest degrees with negative energy. They are stiffened, and the lower degrees
are left exact. The need vanishes as the mesh is refined, so the order of convergence stays.
"""

import math
from functools import cache

import numpy as np

from parcm.basics.arrays import Floats
from parcm.element.bernstein import bernstein_mass, elevation

_FLOOR = 1e-2  # of a polynomial's energy in the straight cell


@cache
def _orthonormal(degree: int, dim: int) -> Floats:
    """Bernstein coefficients (α, polynomial) of orthonormal polynomials, by ascending degree."""
    root = np.linalg.cholesky(bernstein_mass(degree, dim)).T
    found = np.zeros((len(root), 0))
    for lower in range(degree + 1):
        spanned = np.linalg.qr(root @ elevation(lower, degree, dim))[0]
        new = np.linalg.svd(spanned - found @ (found.T @ spanned), full_matrices=False)[0]
        found = np.hstack([found, new[:, : spanned.shape[1] - found.shape[1]]])
    return np.linalg.solve(root, found)


def stiffening(mass: Floats, degree: int, dim: int) -> Floats:
    """What to add to a cell's `mass` matrix (α, α), over its straight measure, to make it positive."""
    basis = _orthonormal(degree, dim)
    relative = basis.T @ mass @ basis
    if np.linalg.eigvalsh(relative)[0] > 0:
        return np.zeros_like(mass)
    sizes = [math.comb(lower + dim, dim) for lower in range(degree - 1, -1, -1)]
    kept = next((n for n in sizes if np.linalg.eigvalsh(relative[:n, :n])[0] > _FLOOR), 0)
    coupling = relative[:kept, kept:]
    values, vectors = np.linalg.eigh(
        relative[kept:, kept:] - coupling.T @ np.linalg.solve(relative[:kept, :kept], coupling)
    )
    functionals = bernstein_mass(degree, dim) @ basis[:, kept:] @ vectors
    return functionals * (np.maximum(np.abs(values), _FLOOR) - values) @ functionals.T
