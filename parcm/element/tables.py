"""The element's tables on simplices with `corners` (..., vertex, coordinate), in the library of the corners.

`frames` maps a face to its normal frame (..., normal, coordinate); the default is `normal_frames`.
"""

import math
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from parcm.basics.arrays import Floats, transposed
from parcm.element.basis import Basis, basis_block, block_shapes, layer_scale, measure_dofs
from parcm.element.bernstein import bernstein_derivatives, bernstein_mass, differentiate
from parcm.element.decomposition import Element
from parcm.element.lattice import Face, multinomials
from parcm.element.libraries import floats, joined, library, like, pick
from parcm.element.simplex import barycentric, barycentric_gradients, measures, normal_frames
from parcm.element.tensors import full_tensor

Frames: TypeAlias = Mapping[Face, Floats] | None


def face_frame(corners: Floats, face: Face, frames: Frames) -> Floats:
    """The frame that `frames` gives a face, or else its orthonormal one."""
    if frames and face in frames:
        return like(corners, frames[face])
    return normal_frames(pick(corners, np.array(face), -2))


def _directions(corners: Floats, gradients: Floats, face: Face, frames: Frames) -> Floats:
    """(cell, normal, vertex), with all cells along one axis."""
    directions = face_frame(corners, face, frames) @ transposed(gradients)
    return directions.reshape(math.prod(corners.shape[:-2]), *directions.shape[-2:])


def _for_each(corners: Floats, matrix: Floats) -> Floats:
    """The same matrix (cell, row, column) in every cell."""
    return library(corners).broadcast_to(like(corners, matrix), (math.prod(corners.shape[:-2]), *matrix.shape))


def dof_matrix(element: Element, corners: Floats, frames: Frames = None) -> Floats:
    """The paper's global DoFs of the Bernstein polynomials (..., DoF, α)."""
    (corners,) = floats(corners)
    gradients, identity = barycentric_gradients(corners), _for_each(corners, np.eye(element.size))
    rows = [
        measure_dofs(element, face, _directions(corners, gradients, face, frames), identity, scaled=False)
        for face in element.face_dofs
    ]
    return joined(rows, 1).reshape(*corners.shape[:-2], element.size, element.size)


def basis_coefficients(element: Element, corners: Floats, frames: Frames = None) -> Floats:
    """Bernstein coefficients (..., α, DoF) of the basis dual to the paper's global DoFs: `dof_matrix` inverted."""
    (corners,) = floats(corners)
    gradients = barycentric_gradients(corners)
    blocks = {
        face: basis_block(element, face, _directions(corners, gradients, face, frames))
        for face in block_shapes(element)
    }
    scales = [
        np.tile(layer_scale(element, layer), len(layer.tangential))
        for face in element.face_dofs
        for layer in element.layers(len(face) - 1)
    ]
    coefficients = Basis(element, blocks).expand(_for_each(corners, np.diag(np.concatenate(scales))))
    return coefficients.reshape(*corners.shape[:-2], element.size, element.size)


def tabulate(element: Element, corners: Floats, points: Floats, order: int = 0, frames: Frames = None) -> Floats:
    """∇^order of the basis functions (..., point, DoF, dim, …, dim) at `points` (..., point, coordinate).

    Two simplices that list their common vertices in the same order share their DoFs there, and their basis
    functions join smoothly.
    """
    (unrounded,) = floats(corners)
    corners, points = floats(corners, points)
    if library(unrounded) is not library(corners):  # rounding numpy's corners to the points' precision may flip a frame
        defaults = {face: face_frame(unrounded, face, None) for face in block_shapes(element)}
        frames = {**defaults, **(frames or {})}
    gradients, basis = barycentric_gradients(corners), basis_coefficients(element, corners, frames)
    coordinates = barycentric(corners, gradients, points)
    derivatives = bernstein_derivatives(coordinates, transposed(gradients), element.degree, order)
    return full_tensor(transposed(derivatives @ basis[..., None, :, :]), order, element.dim)


def stiffness(element: Element, corners: Floats, frames: Frames = None) -> Floats:
    """The matrix (..., DoF, DoF) of ∫ ∇^(m+1) u : ∇^(m+1) v, in the basis of `tabulate`."""
    (corners,) = floats(corners)
    order = element.smoothness + 1
    directions = transposed(barycentric_gradients(corners))[..., None, :, :]
    functions = transposed(basis_coefficients(element, corners, frames))
    derived = differentiate(functions, directions, element.degree, order)  # (..., DoF, γ, β)
    weighted = derived @ like(corners, bernstein_mass(element.degree - order, element.dim))
    weighted = weighted * like(corners, multinomials(order, element.dim)[:, None])
    shape = (*derived.shape[:-2], derived.shape[-2] * derived.shape[-1])
    return derived.reshape(shape) @ transposed(weighted.reshape(shape)) * measures(corners)[..., None, None]
