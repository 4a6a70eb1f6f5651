"""The geometry of straight simplices, batched. `corners` is always (..., vertex, coordinate)."""

import math

import numpy as np

from parcm.basics.arrays import Floats, transposed


def edge_vectors(corners: Floats) -> Floats:
    """The edges (..., edge, coordinate) that leave the first vertex."""
    return corners[..., 1:, :] - corners[..., :1, :]


def barycentric_gradients(corners: Floats) -> Floats:
    """∇λ (..., vertex, coordinate) of full-dimensional simplices."""
    others = transposed(np.linalg.inv(edge_vectors(np.asarray(corners, dtype=float))))
    return np.concatenate([-others.sum(axis=-2, keepdims=True), others], axis=-2)


def barycentric(corners: Floats, gradients: Floats, points: Floats) -> Floats:
    """λ (..., point, vertex) of `points` (..., point, coordinate)."""
    coordinates = (points - corners[..., :1, :]) @ transposed(gradients)
    coordinates[..., 0] += 1
    return coordinates


def measures(corners: Floats) -> Floats:
    """The length, area or volume (...) of simplices of any dimension."""
    edges = edge_vectors(corners)
    dim = edges.shape[-2]
    if dim == edges.shape[-1]:
        return np.abs(np.linalg.det(edges)) / math.factorial(dim)
    return np.sqrt(np.abs(np.linalg.det(edges @ transposed(edges)))) / math.factorial(dim)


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


def normal_frames(corners: Floats) -> Floats:
    """Orthonormal bases (..., normal, coordinate) of the simplices' normal planes."""
    corners = np.asarray(corners, dtype=float)
    return orthonormal_frames(corners)[..., corners.shape[-2] - 1 :, :]
