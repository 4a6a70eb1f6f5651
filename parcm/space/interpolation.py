"""The DoFs of a smooth function: ⟨b^α_f, Π ∂^γ u⟩, with Π the Lagrange interpolation on the face f."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from parcm.basics.arrays import Floats, chunks
from parcm.element.basis import layer_scale
from parcm.element.bernstein import dual_functionals, lattice_points
from parcm.element.decomposition import Element, Layer
from parcm.element.lattice import lattice_index
from parcm.expressions.taylor import Operand, Taylor

# From the coordinates of points (entity, point), as series along the frame, and the slice of entities.
Sampler: TypeAlias = Callable[[list[Taylor], slice], Operand]


def sample_layer(element: Element, layer: Layer, corners: Floats, frames: Floats, function: Sampler) -> Floats:
    """One layer's scaled DoFs (entity, α_f, γ). Not collective.

    The entities have `corners` (entity, vertex, coordinate) and `frames` (entity, normal, coordinate).
    """
    face_dim = corners.shape[1] - 1
    normals = frames.shape[1]
    degree = element.degree - layer.order
    nodes = lattice_points(degree, face_dim)
    steps = [tuple(step) for step in np.eye(normals, dtype=int).tolist()] if layer.order else []
    dofs = np.empty((len(corners), len(layer.tangential), len(layer.normal)))
    for chunk in chunks(len(corners), len(nodes) * len(layer.normal)):
        positions = np.moveaxis(nodes @ corners[chunk], -1, 0)
        point = []
        for axis, x in enumerate(positions):
            slopes = {step: frames[chunk, j, axis, None] for j, step in enumerate(steps)}
            point.append(Taylor({(0,) * normals: x, **slopes}, normals, layer.order))
        values = point[0].lift(function(point, chunk)).stacked(layer.normal, positions.shape[1:])
        coefficients = dual_functionals(values, degree, face_dim)[:, :, lattice_index(layer.tangential)]
        dofs[chunk] = np.moveaxis(coefficients, 0, -1) * layer_scale(element, layer)
    return dofs
