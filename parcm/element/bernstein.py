"""Bernstein polynomials B^α = k!/α! · λ^α: values, derivatives, integrals and dual functionals."""

import math
import sys
from functools import cache, reduce
from operator import mul

import numpy as np

from parcm.basics.arrays import CHUNK_ENTRIES, Floats, chunks, transposed
from parcm.element.lattice import lattice, lattice_sums, lowered, multinomials
from parcm.element.libraries import floats, joined, library, like, pick, pick_or_zero, solution
from parcm.element.tensors import symmetric_power


def bernstein(barycentric: Floats, degree: int) -> Floats:
    """The values (..., α) at points with barycentric coordinates (..., vertex)."""
    (barycentric,) = floats(barycentric)
    *batch, entries = barycentric.shape
    points = lattice(degree, entries)
    if degree < 0 or 0 in batch:
        return like(barycentric, np.zeros((*batch, len(points))))
    xp, coordinates = library(barycentric), barycentric.reshape(-1, entries).T
    ascending = [xp.ones_like(coordinates)]
    for _ in range(degree):
        ascending.append(ascending[-1] * coordinates)
    powers = xp.stack(ascending, 1)  # (vertex, exponent, point)
    weights = like(barycentric, multinomials(degree, entries)[:, None])
    budget = CHUNK_ENTRIES // 16 if xp is np else sys.maxsize  # numpy is faster on chunks that fit the cache
    parts = []
    for chunk in chunks(math.prod(batch), len(points), budget):
        factors = (pick(powers[vertex, :, chunk], points[:, vertex], 0) for vertex in range(entries))
        parts.append(reduce(mul, factors, weights))
    return joined(parts, 1).T.reshape(*batch, len(points))


def differentiate(coefficients: Floats, directions: Floats, degree: int, order: int) -> Floats:
    """Bernstein coefficients (..., γ, β) of the derivatives ∂^γ, from coefficients (..., α).

    `directions` (..., direction, vertex) holds each direction dotted with each ∇λ.
    """
    neighbours = lattice_sums(degree - order, order, directions.shape[-1]).T
    return float(math.perm(degree, order)) * (symmetric_power(directions, order) @ pick(coefficients, neighbours, -1))


def bernstein_derivatives(barycentric: Floats, directions: Floats, degree: int, order: int) -> Floats:
    """∂^γ B^α (..., point, γ, α) at `barycentric` (..., point, vertex); `directions` as above."""
    shifted = pick_or_zero(bernstein(barycentric, degree - order), lowered(degree, order, barycentric.shape[-1]), -1)
    return float(math.perm(degree, order)) * symmetric_power(directions, order)[..., None, :, :] @ shifted


def derivatives_at(coefficients: Floats, gradients: Floats, barycentric: Floats, degree: int, order: int) -> Floats:
    """The partial derivatives (cell, γ, point) of the polynomials with `coefficients` (cell, α).

    `gradients` is ∇λ (cell, vertex, coordinate); `barycentric` is (cell, point, vertex) or (point, vertex).
    """
    derived = differentiate(coefficients, transposed(gradients), degree, order)
    return derived @ transposed(bernstein(barycentric, degree - order))


def bernstein_integral(degree: int, dim: int) -> float:
    """∫ B^α over a simplex of unit measure, the same for every α."""
    return 1 / math.comb(degree + dim, dim)


@cache
def bernstein_mass(degree: int, dim: int) -> Floats:
    """∫ B^α B^β (α, β) over a simplex of unit measure."""
    weights = multinomials(degree, dim + 1)
    products = multinomials(2 * degree, dim + 1)[lattice_sums(degree, degree, dim + 1)]
    return np.outer(weights, weights) / products * bernstein_integral(2 * degree, dim)


def elevation(lower: int, degree: int, dim: int) -> Floats:
    """The coefficients (α, β) in `degree` of the Bernstein polynomials B^β of a `lower` degree."""
    sums, weights = lattice_sums(lower, degree - lower, dim + 1), multinomials(degree, dim + 1)
    matrix = np.zeros((len(weights), len(sums)))
    products = np.outer(multinomials(lower, dim + 1), multinomials(degree - lower, dim + 1))
    matrix[sums, np.arange(len(sums))[:, None]] = products / weights[sums]
    return matrix


def lattice_points(degree: int, dim: int) -> Floats:
    """Barycentric coordinates (α, vertex) of the principal lattice; for degree 0, of the centroid."""
    return lattice(degree, dim + 1) / degree if degree else np.full((1, dim + 1), 1 / (dim + 1))


@cache
def _vandermonde(degree: int, dim: int) -> Floats:
    return bernstein(lattice_points(degree, dim), degree)


def dual_functionals(values: Floats, degree: int, dim: int) -> Floats:
    """⟨b^α, Π u⟩ (..., α), where Π interpolates the `values` (..., α) of u on the principal lattice.

    The b^α are dual to the Bernstein polynomials, so these are the interpolant's coefficients.
    """
    (values,) = floats(values)
    columns = values.reshape(-1, values.shape[-1]).T
    # A solve, unlike a product with the inverse, is backward stable.
    return solution(_vandermonde(degree, dim), columns).T.reshape(values.shape)
