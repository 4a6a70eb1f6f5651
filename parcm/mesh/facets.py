"""The true boundary over straight boundary facets. Nothing here is collective."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parcm.basics.arrays import Floats, Ints, transposed
from parcm.element.bernstein import bernstein, differentiate
from parcm.element.lattice import Face, extend, faces, lattice
from parcm.element.simplex import measures, orthonormal_frames
from parcm.expressions.taylor import Part, Taylor
from parcm.mesh.mesh import Mesh


def dot(first: Sequence[Taylor], second: Sequence[Taylor]) -> Taylor:
    """The inner product of vectors given by their components."""
    return sum((a * b for a, b in zip(first, second, strict=True)), first[0].lift(0))


@dataclass(frozen=True)
class FacetPoints:
    """Points on the same local facet of several cells.

    Series here are in the variables (r, ξ_1, …, ξ_{d−1}): the distance from the true boundary, and
    Cartesian coordinates on the straight facet.
    """

    mesh: Mesh
    cells: Ints
    facet: int  # its index in faces(d, d − 1)
    on_facet: Floats  # (point, facet vertex) barycentric coordinates

    @property
    def face(self) -> Face:
        return faces(self.mesh.dim, self.mesh.dim - 1)[self.facet]

    @cached_property
    def frames(self) -> Floats:
        """(cell, vector, coordinate): the straight facet's outward normal, then its tangents."""
        inward = self.mesh.gradients[self.cells, self.mesh.dim - self.facet]
        tangents = orthonormal_frames(self.mesh.corners[self.cells][:, self.face])[:, :-1]
        normals = -inward / np.linalg.norm(inward, axis=1, keepdims=True)
        return np.concatenate([normals[:, None], tangents], axis=1)

    @cached_property
    def straight_measures(self) -> Floats:
        """(cell,)"""
        return measures(self.mesh.corners[self.cells][:, self.face])

    def bulge_derivatives(self, order: int) -> Floats:
        """∂^γ in ξ (cell, coordinate, γ, point) of the true position minus the straight one."""
        mesh = self.mesh
        degree = self.mesh.cells.order
        directions = self.frames[:, None, 1:] @ transposed(mesh.gradients[self.cells])[:, None]
        if order > degree or (order > 0 and mesh.dim == 1):
            return np.zeros((len(self.cells), mesh.dim, len(lattice(order, mesh.dim - 1)), len(self.on_facet)))
        derived = differentiate(transposed(mesh.cells.bulges[self.cells]), directions, degree, order)
        return derived @ bernstein(extend(self.on_facet, self.face, mesh.dim), degree - order).T

    def locate(self, heights: Floats) -> tuple[Floats, Floats]:
        """Points part of the way from the straight facet (height 0) to the true one (height 1).

        Returns positions (coordinate, cell, point) and barycentric coordinates (cell, point, vertex), with
        the points at each height in turn.
        """
        mesh = self.mesh
        straight = extend(self.on_facet, self.face, self.mesh.dim)
        offsets = heights[:, None, None] * mesh.offsets(self.cells, straight)[:, None]
        offsets = offsets.reshape(len(self.cells), len(heights) * len(straight), mesh.dim)
        straight = np.tile(straight, (len(heights), 1))
        coordinates = straight + offsets @ transposed(mesh.gradients[self.cells])
        return np.moveaxis(straight @ mesh.corners[self.cells] + offsets, -1, 0), coordinates

    def sliver_jacobians(self, heights: Floats) -> Floats:
        """∂x/∂(height, ξ) (cell, point, variable, component in `frames`), at the points of `locate`."""
        count = len(self.cells)
        dim = self.mesh.dim
        bulge = np.concatenate([self.bulge_derivatives(0), self.bulge_derivatives(1)], axis=2)
        slopes = np.einsum("cvx,cxjp->cpjv", self.frames, bulge)
        scales = np.where(np.arange(dim) > 0, heights[:, None], 1.0)[:, None, :, None]
        jacobians = slopes[:, None] * scales + np.diag(np.arange(dim) > 0)
        return jacobians.reshape(count, len(heights) * len(self.on_facet), dim, dim)

    def series(self, order: int) -> tuple[list[Taylor], list[Taylor], Floats]:
        """The true boundary's position and unit normal to `order`, and its measure over the straight one's."""
        dim = self.mesh.dim
        unit = np.eye(dim, dtype=int)
        parts: list[dict[tuple[int, ...], Part]] = [{(0,) * dim: x} for x in self.locate(np.ones(1))[0]]
        for s in range(1, order + 2):
            derivatives = self.bulge_derivatives(s)
            if s == 1:
                derivatives = derivatives + transposed(self.frames[:, 1:])[..., None]
            for axis in range(dim):
                for row, index in enumerate(lattice(s, dim - 1).tolist()):
                    parts[axis][(0, *index)] = derivatives[:, axis, row]
        position = [Taylor(part, dim, order + 1) for part in parts]
        # Gram and Schmidt: the tangents first, then the straight normal, which so becomes the true one.
        vectors = [[x.derivative(step) for x in position] for step in unit[1:].tolist()]
        vectors.append([position[0].truncated(order).lift(n[:, None]) for n in self.frames[:, 0].T])
        done: list[list[Taylor]] = []
        stretch = np.ones((len(self.cells), len(self.on_facet)))
        for vector in vectors:
            for earlier in done:
                overlap = dot(vector, earlier)
                vector = [x - overlap * e for x, e in zip(vector, earlier, strict=True)]
            inverse_length = np.power(dot(vector, vector), -0.5)
            done.append([x * inverse_length for x in vector])
            if len(done) < dim:
                stretch = stretch / inverse_length.value
        return [x.truncated(order) for x in position], done[-1], stretch
