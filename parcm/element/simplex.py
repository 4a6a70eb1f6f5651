"""The geometry of straight simplices, batched. `corners` is always (..., vertex, coordinate)."""

import math

import numpy as np

from parcm.basics.arrays import Floats, transposed
from parcm.element.libraries import absolute_determinant, decided_by_numpy, floats, joined, library, like


def edge_vectors(corners: Floats) -> Floats:
    """The edges (..., edge, coordinate) that leave the first vertex."""
    return corners[..., 1:, :] - corners[..., :1, :]


def barycentric_gradients(corners: Floats) -> Floats:
    """∇λ (..., vertex, coordinate) of full-dimensional simplices."""
    (corners,) = floats(corners)
    others = transposed(library(corners).linalg.inv(edge_vectors(corners)))
    return joined([-others.sum(-2)[..., None, :], others], -2)


def barycentric(corners: Floats, gradients: Floats, points: Floats) -> Floats:
    """λ (..., point, vertex) of `points` (..., point, coordinate)."""
    return (points - corners[..., :1, :]) @ transposed(gradients) + like(corners, np.eye(corners.shape[-2])[0])


def measures(corners: Floats) -> Floats:
    """The length, area or volume (...) of simplices of any dimension."""
    edges = edge_vectors(corners)
    dim = edges.shape[-2]
    if dim == edges.shape[-1]:
        return absolute_determinant(edges) / math.factorial(dim)
    return absolute_determinant(edges @ transposed(edges)) ** 0.5 / math.factorial(dim)


def diameters(corners: Floats) -> Floats:
    """The longest edge (...)."""
    first, second = np.triu_indices(corners.shape[-2], 1)
    squares = ((corners[..., first, :] - corners[..., second, :]) ** 2).sum(axis=-1)
    return np.sqrt(squares.max(axis=-1, initial=0))


def orthonormal_frames(corners: Floats) -> Floats:
    """Orthonormal frames (..., vector, coordinate): first the simplex's tangents, then its normals."""
    dim = corners.shape[-1]
    if corners.shape[-2] == 1 or corners.size == 0:
        return np.broadcast_to(np.eye(dim), (*corners.shape[:-2], dim, dim)).copy()
    return transposed(np.linalg.qr(transposed(edge_vectors(corners)), mode="complete")[0])


def qr_normals(corners: Floats) -> Floats:
    """`normal_frames` straight from LAPACK. Its zeros are exact, which keeps congruent cells' constraints equal."""
    return orthonormal_frames(corners)[..., corners.shape[-2] - 1 :, :]


def normal_frames(corners: Floats) -> Floats:
    """Orthonormal bases (..., normal, coordinate) of the simplices' normal planes.

    They are those of LAPACK's QR. Its reflections are made again here, where they have derivatives.
    """
    (corners,) = floats(corners)
    edges = edge_vectors(corners)
    *batch, count, dim = edges.shape
    frames = like(corners, np.tile(np.eye(dim), (*batch, 1, 1)))
    if count == 0 or 0 in batch:
        return frames[..., count:, :]
    signs = decided_by_numpy(_reflection_signs, corners, (*batch, count))
    for index in range(count):
        edge = frames @ edges[..., index, :, None]
        length = (transposed(edge) @ edge) ** 0.5
        first_axis = like(corners, np.eye(dim - index)[:, :1])
        mirror = edge + signs[..., index, None, None] * length * first_axis
        reflected = frames - mirror @ (transposed(mirror) @ frames) * (2 / (transposed(mirror) @ mirror))
        frames = reflected[..., 1:, :]  # the first vector now lies along the edge
    return frames


def _reflection_signs(corners: Floats) -> Floats:
    """(..., edge). Where an edge lies across the first axis, they hang on LAPACK's own rounding.

    So they start from the corners: edges that were rounded to single precision would break such a tie another way.
    """
    edges = edge_vectors(corners)
    factors, scales = np.linalg.qr(transposed(edges), mode="raw")
    diagonal = np.diagonal(factors, axis1=-2, axis2=-1)
    # A reflection gives the diagonal the opposite sign. LAPACK makes none for an edge along the axis.
    return np.where(scales == 0, np.sign(diagonal), -np.sign(diagonal))
