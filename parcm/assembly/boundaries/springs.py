"""Elastic supports, of energy ½ ∫ K u² + C (∂u/∂n)² over facets, lines or points."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from parcm.assembly.boundaries.nitsche import NitschePart
from parcm.assembly.boundaries.traces import boundary_batches
from parcm.basics.arrays import Bools, Floats, transposed
from parcm.element.bernstein import bernstein
from parcm.element.lattice import extend, faces
from parcm.element.quadrature import quadrature
from parcm.element.simplex import measures
from parcm.space.full import FullSpace
from parcm.space.supports import Support


@dataclass(frozen=True)
class Spring:
    support: Support  # its orders are those that have a stiffness
    stiffnesses: Floats  # (face, 2): K and C, shared out among the cells at each face


def spring_parts(space: FullSpace, springs: Sequence[Spring]) -> list[NitschePart]:
    """They are penalties without fluxes. Not collective."""
    parts = []
    for spring in springs:
        for face in np.unique(spring.support.faces).tolist():
            chosen = spring.support.faces == face
            cells, traces = spring.support.cells[chosen], _traces(space, spring, chosen, face)
            slots = np.full(len(space.mesh.cells), -1)
            slots[cells] = np.arange(len(cells))
            data, remainders = np.zeros((*traces.shape[:2], 1)), np.zeros((len(cells), space.element.size, 1))
            parts.append(NitschePart(space, spring.support, slots, traces, np.zeros_like(traces), data, remainders))
    return parts


def _traces(space: FullSpace, spring: Spring, chosen: Bools, face: int) -> Floats:
    """T (face, row, α), with the energy ½ |T u|², for the `chosen` faces, which are one `face` of their cells."""
    mesh, element, roots = space.mesh, space.element, np.sqrt(spring.stiffnesses[chosen])
    support = replace(spring.support, cells=spring.support.cells[chosen], faces=spring.support.faces[chosen])
    if support.dim < mesh.dim - 1:
        (points, weights), corners = quadrature(support.dim, element.degree + 1), support.corners(mesh)
        values = bernstein(extend(points, faces(mesh.dim, support.dim)[face], mesh.dim), element.degree)
        return (roots[:, :1] * np.sqrt(np.outer(measures(corners), weights)))[:, :, None] * values
    found, done = [], 0
    for batch in boundary_batches(space, support):
        own, done = roots[done : done + len(batch.cells), :, None, None], done + len(batch.cells)
        rows = [own[:, 0] * batch.jets[:, :, 0]]
        if 1 in support.orders:
            normals = np.stack(batch.normal, axis=-1)[:, :, :, None]
            rows.append(own[:, 1] * (transposed(normals) @ batch.jets[:, :, 1 : mesh.dim + 1])[:, :, 0])
        found.append(np.linalg.qr(np.hstack([np.sqrt(batch.weights)[:, :, None] * row for row in rows]), "r"))
    return np.concatenate(found)
