"""The paper's route to the basis: local frames, local DoFs, and the change to global DoFs.

The solver builds the product of these steps directly. All functions take one simplex, with `corners`
(vertex, coordinate), and list DoFs as `Element.decomposition` does.
"""

from collections.abc import Mapping

import numpy as np

from parcm.basics.arrays import Floats
from parcm.element.basis import dof_matrix, face_frame
from parcm.element.decomposition import Element
from parcm.element.lattice import Face, opposite
from parcm.element.simplex import barycentric_gradients, normal_frames
from parcm.element.tensors import symmetric_power


def local_frame(corners: Floats, face: Face) -> Floats:
    """The tangential-normal frame (normal, coordinate) of a face f, dual to ∇λ_i for i outside f.

    Its vector ∇_{f∪i} λ_i / |∇_{f∪i} λ_i|² is the perpendicular from f to the vertex i.
    """
    corners = np.asarray(corners, dtype=float)
    normals = normal_frames(corners[list(face)])
    return (corners[list(opposite(len(corners) - 1, face))] - corners[face[0]]) @ normals.T @ normals


def local_dof_matrix(element: Element, corners: Floats) -> Floats:
    """D (DoF, DoF): the local DoFs of the Bernstein polynomials, these too in DoF order.

    It is lower triangular, with k!/(k−s)! on its diagonal.
    """
    frames = {face: local_frame(corners, face) for face in element.face_dofs}
    return dof_matrix(element, corners, frames)[:, element.dof_points]


def local_basis(element: Element, corners: Floats) -> Floats:
    """Bernstein coefficients (α, DoF) of the basis dual to the local DoFs."""
    return np.linalg.inv(local_dof_matrix(element, corners))[element.point_dofs]


def local_to_global(element: Element, corners: Floats, frames: Mapping[Face, Floats] | None = None) -> Floats:
    """T (local DoF, global DoF), with local DoFs = T · global DoFs; the global basis is local_basis · T."""
    corners = np.asarray(corners, dtype=float)
    gradients = barycentric_gradients(corners)
    transformation = np.zeros((element.size, element.size))
    for face, rows in element.face_dofs.items():
        # The local frame is dual to these gradients, so its components in the global one are this inverse.
        others = gradients[list(opposite(element.dim, face))]
        components = np.linalg.inv(face_frame(corners, face, frames) @ others.T)
        for layer in element.layers(len(face) - 1):
            block = np.kron(np.eye(len(layer.tangential)), symmetric_power(components, layer.order))
            transformation[rows, rows][layer.rows, layer.rows] = block
    return transformation
