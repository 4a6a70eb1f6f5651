"""The paper's route to the basis: local frames, local DoFs, and the change to global DoFs.

The solver builds the product of these steps directly. All functions take `corners`
(..., vertex, coordinate), and list DoFs as `Element.decomposition` does.
"""

import numpy as np

from parcm.basics.arrays import Floats, transposed
from parcm.element.decomposition import Element
from parcm.element.lattice import Face, opposite
from parcm.element.libraries import floats, joined, library, pick, pick_or_zero
from parcm.element.simplex import barycentric_gradients
from parcm.element.tables import Frames, dof_matrix, face_frame
from parcm.element.tensors import symmetric_power


def _others(rows: Floats, face: Face) -> Floats:
    """Of `rows` (..., vertex, coordinate), those of the vertices outside the face."""
    return pick(rows, np.array(opposite(rows.shape[-2] - 1, face), dtype=int), -2)


def local_frame(corners: Floats, face: Face) -> Floats:
    """The tangential-normal frame (..., normal, coordinate) of a face f, dual to ∇λ_i for i outside f.

    Its vector ∇_{f∪i} λ_i / |∇_{f∪i} λ_i|² is the perpendicular from f to the vertex i.
    """
    (corners,) = floats(corners)
    normals = face_frame(corners, face, None)
    return (_others(corners, face) - corners[..., face[0], None, :]) @ transposed(normals) @ normals


def local_dof_matrix(element: Element, corners: Floats) -> Floats:
    """D (..., DoF, DoF): the local DoFs of the Bernstein polynomials, these too in DoF order.

    It is lower triangular, with k!/(k−s)! on its diagonal.
    """
    frames = {face: local_frame(corners, face) for face in element.face_dofs}
    return pick(dof_matrix(element, corners, frames), element.dof_points, -1)


def local_basis(element: Element, corners: Floats) -> Floats:
    """Bernstein coefficients (..., α, DoF) of the basis dual to the local DoFs."""
    matrix = local_dof_matrix(element, corners)
    return pick(library(matrix).linalg.inv(matrix), element.point_dofs, -2)


def local_to_global(element: Element, corners: Floats, frames: Frames = None) -> Floats:
    """T (..., local DoF, global DoF), with local DoFs = T · global DoFs; the global basis is local_basis · T."""
    (corners,) = floats(corners)
    gradients = barycentric_gradients(corners)
    blocks: list[Floats] = []  # each layer's symmetric power, flattened
    places = np.full((element.size, element.size), -1)  # of T's entries among those of the blocks
    for face, rows in element.face_dofs.items():
        # The local frame is dual to these gradients, so its components in the global one are this inverse.
        directions = face_frame(corners, face, frames) @ transposed(_others(gradients, face))
        components = library(corners).linalg.inv(directions)
        for layer in element.layers(len(face) - 1):
            size, first = len(layer.normal), sum(block.shape[-1] for block in blocks)
            entries = first + np.arange(size**2).reshape(size, size)
            for start in range(rows.start + layer.rows.start, rows.start + layer.rows.stop, size):
                places[start : start + size, start : start + size] = entries  # the same at each tangential point
            blocks.append(symmetric_power(components, layer.order).reshape(*corners.shape[:-2], size**2))
    return pick_or_zero(joined(blocks, -1), places, -1)
