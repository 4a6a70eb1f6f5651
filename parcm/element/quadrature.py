"""Collapsed Gauss–Jacobi rules, and Bernstein polynomials on them by sum factorisation."""

import math
from functools import cache, lru_cache

import numpy as np

from parcm.basics.arrays import Floats
from parcm.element.bernstein import bernstein


@cache
def _gauss_jacobi(count: int, power: int) -> tuple[Floats, Floats]:
    """Points in (0, 1) and weights, summing to one, for the weight (1 − t)^power (Golub and Welsch)."""
    n = np.arange(1, count)
    total = 2 * n + power
    diagonal = np.concatenate([[-power / (power + 2)], -(power**2) / (total * (total + 2))])
    beside = 2 * n * (n + power) / (total * np.sqrt(total**2 - 1.0))
    points, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
    return (points + 1) / 2, vectors[0] ** 2


@cache
def quadrature(dim: int, count: int) -> tuple[Floats, Floats]:
    """Barycentric points (point, vertex) and weights (point,) that sum to one.

    The rule has `count` points in each direction, and is exact up to degree 2·count − 1.
    """
    if dim == 0:
        return np.ones((1, 1)), np.ones(1)
    first, first_weights = _gauss_jacobi(count, dim - 1)
    rest, rest_weights = quadrature(dim - 1, count)
    scaled = ((1 - first)[:, None, None] * rest).reshape(-1, dim)
    points = np.column_stack([np.repeat(first, len(rest)), scaled])
    return points, np.outer(first_weights, rest_weights).ravel()


@lru_cache(maxsize=16)
def _factors(dim: int, count: int, degree: int) -> tuple[Floats, list[tuple[slice, Floats]]]:
    """B^α = B^(α_0)(t) · B^(α_1…)(rest): the first factor, and the second for each run of equal α_0."""
    first = _gauss_jacobi(count, dim - 1)[0]
    rest = quadrature(dim - 1, count)[0]
    runs = []
    for rest_degree in range(degree + 1):
        run = slice(math.comb(rest_degree + dim - 1, dim), math.comb(rest_degree + dim, dim))
        runs.append((run, np.ascontiguousarray(bernstein(rest, rest_degree))))
    return np.ascontiguousarray(bernstein(np.column_stack([first, 1 - first]), degree)), runs


def evaluate_on_rule(coefficients: Floats, dim: int, count: int, degree: int) -> Floats:
    """The values (..., point) of polynomials with Bernstein `coefficients` (..., α)."""
    first, runs = _factors(dim, count, degree)
    flat = coefficients.reshape(-1, coefficients.shape[-1])
    partial = np.stack([flat[:, run] @ table.T for run, table in runs], axis=1)
    return (first @ partial).reshape(*coefficients.shape[:-1], count**dim)


def moments_on_rule(values: Floats, dim: int, count: int, degree: int) -> Floats:
    """Σ values · B^α (cell, α) over the points, from `values` (cell, point): the transpose of the above."""
    first, runs = _factors(dim, count, degree)
    partial = first.T @ values.reshape(len(values), count, count ** (dim - 1))
    return np.concatenate([partial[:, n] @ table for n, (_, table) in enumerate(runs)], axis=1)
