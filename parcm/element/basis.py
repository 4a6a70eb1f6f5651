"""The DoF matrix G and the basis C = G⁻¹, which is held and applied face by face.

The DoF (α_f, γ) of u is ⟨b^α_f, ∂^γ u on f⟩, with ∂ along the normal frame N of f. The solver scales it by
(k−s)!/k! · √(s!/γ!), s = |γ|, and gives N the length of the cells at f. G then has entries of order one
in any unit, and a rotation of the frame acts orthogonally on the DoFs.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from parcm.basics.arrays import Floats, Ints, Selection, transposed
from parcm.element.bernstein import bernstein_derivatives
from parcm.element.decomposition import Element, Layer
from parcm.element.lattice import Face, extend, lattice, lattice_index, lattices_up_to, multinomials, opposite
from parcm.element.simplex import barycentric, barycentric_gradients, normal_frames
from parcm.element.tensors import full_tensor, symmetric_powers


def layer_scale(element: Element, layer: Layer) -> Floats:
    """The solver's factor (γ,) on the DoFs of a layer."""
    return np.sqrt(multinomials(layer.order, layer.normal.shape[1])) / math.perm(element.degree, layer.order)


def _neighbours(element: Element, face: Face, layer: Layer) -> Ints:
    """The lattice index (α_f, μ) of α_f + μ: the coefficients that a layer's DoFs read."""
    tangential = extend(layer.tangential, face, element.dim)
    return lattice_index(tangential[:, None] + lattice(layer.order, element.dim + 1))


def measure_dofs(
    element: Element, face: Face, directions: Floats, coefficients: Floats, *, scaled: bool = True
) -> Floats:
    """The rows of G for one face applied to Bernstein `coefficients` (cell, α, column): (cell, DoF, column).

    `directions` (cell, normal, vertex) holds the face's frame dotted with each ∇λ.
    """
    layers = element.layers(len(face) - 1)
    cells, _, columns = coefficients.shape
    dofs = np.empty((cells, element.entity_dofs[len(face) - 1], columns))
    powers = symmetric_powers(directions, layers[-1].order if layers else 0)
    for layer in layers:
        values = powers[layer.order][:, None] @ coefficients[:, _neighbours(element, face, layer)]
        values *= math.perm(element.degree, layer.order)
        if scaled:
            values *= layer_scale(element, layer)[:, None]
        dofs[:, layer.rows] = values.reshape(dofs[:, layer.rows].shape)
    return dofs


def dof_matrix(element: Element, corners: Floats, frames: Mapping[Face, Floats] | None = None) -> Floats:
    """The paper's global DoFs of the Bernstein polynomials (DoF, α) on a simplex (vertex, coordinate).

    `frames` maps a face to its normal frame (normal, coordinate); the default is `normal_frames`.
    """
    corners = np.asarray(corners, dtype=float)
    gradients = barycentric_gradients(corners)
    identity = np.eye(element.size)[None]
    rows = []
    for face in element.face_dofs:
        directions = face_frame(corners, face, frames) @ gradients.T
        rows.append(measure_dofs(element, face, directions[None], identity, scaled=False)[0])
    return np.concatenate(rows)


def face_frame(corners: Floats, face: Face, frames: Mapping[Face, Floats] | None) -> Floats:
    """The frame that `frames` gives a face, or else its orthonormal one."""
    return np.asarray(frames[face]) if frames and face in frames else normal_frames(corners[list(face)])


@dataclass(frozen=True)
class _Stencil:
    """Which Bernstein coefficients, in DoF order, decide those that a face owns."""

    rows: slice  # the face's own
    support: Ints  # those of smaller faces
    reads: tuple[Ints, ...]  # for each layer (α_f, μ), as places in rows followed by support


@cache
def _stencils(element: Element) -> dict[Face, _Stencil]:
    """The faces that have derivative DoFs; on the others, the DoFs are the coefficients."""
    stencils = {}
    for face, rows in element.face_dofs.items():
        layers = element.layers(len(face) - 1)
        if layers and layers[-1].order > 0:
            reads = [element.point_dofs[_neighbours(element, face, layer)] for layer in layers]
            own = np.arange(rows.start, rows.stop)
            support = np.setdiff1d(np.concatenate([read.ravel() for read in reads]), own)
            places = np.empty(element.size, dtype=np.int64)
            places[np.concatenate([own, support])] = np.arange(len(own) + len(support))
            stencils[face] = _Stencil(rows, support, tuple(places[read] for read in reads))
    return stencils


def block_shapes(element: Element) -> dict[Face, tuple[int, int]]:
    """The shape of one cell's block of the basis, for each face that has one."""
    sizes = {face: (s.rows.stop - s.rows.start, len(s.support)) for face, s in _stencils(element).items()}
    return {face: (own, own + support) for face, (own, support) in sizes.items()}


def face_supports(element: Element) -> dict[Face, Ints]:
    """For each face that has a block, the DoFs of smaller faces that its last columns stand for."""
    return {face: stencil.support for face, stencil in _stencils(element).items()}


@cache
def taylor_sums(element: Element) -> Floats:
    """A vertex's block is this matrix (own, own) times its own diagonal blocks, one for each layer."""
    highest = element.smoothness_vector[0]
    return np.hstack([_binomials(element.dim, highest, order) for order in range(highest + 1)])


@cache
def _binomials(dim: int, highest: int, order: int) -> Floats:
    """δ over γ (δ, γ), for |δ| ≤ highest and |γ| = order."""
    return (
        np.vectorize(math.comb)(lattices_up_to(highest, dim)[:, None], lattice(order, dim)).prod(axis=2).astype(float)
    )


def basis_block(element: Element, face: Face, directions: Floats) -> Floats:
    """The map (cell, own, own + support) from a face's scaled DoFs and its support to its coefficients.

    It is block substitution in G, whose diagonal blocks are symmetric powers and so invert exactly.
    """
    layers = element.layers(len(face) - 1)
    own, width = block_shapes(element)[face]
    cells = len(directions)
    normal_part = directions[..., list(opposite(element.dim, face))]
    inverses = symmetric_powers(np.linalg.inv(normal_part), layers[-1].order)
    for order, inverse in enumerate(inverses):
        inverse /= np.sqrt(multinomials(order, normal_part.shape[-1]))
    block = np.zeros((cells, own, width))
    if len(face) == 1:  # Taylor's formula is the substitution in closed form, and has none of its cancellation
        for layer, inverse in zip(layers, inverses, strict=True):
            block[:, :, layer.rows] = _binomials(element.dim, layers[-1].order, layer.order) @ inverse
        return block
    powers = symmetric_powers(directions, layers[-1].order)
    for layer, reads in zip(layers, _stencils(element)[face].reads, strict=True):
        points, derivatives = len(layer.tangential), len(layer.normal)
        known = np.zeros((cells, points, derivatives, width))
        point, neighbour = np.nonzero((reads < layer.rows.start) | (reads >= own))
        known[:, point, :, reads[point, neighbour]] = powers[layer.order][:, :, neighbour].transpose(2, 0, 1)
        known = known.reshape(cells, points * derivatives, width)
        remainder = -(known[:, :, : layer.rows.start] @ block[:, : layer.rows.start])
        remainder[:, :, own:] -= known[:, :, own:]
        remainder *= np.tile(np.sqrt(multinomials(layer.order, layer.normal.shape[1])), points)[:, None]
        remainder[:, :, layer.rows] = np.eye(points * derivatives)
        solved = inverses[layer.order][:, None] @ remainder.reshape(cells, points, derivatives, width)
        block[:, layer.rows] = solved.reshape(cells, points * derivatives, width)
    return block


@dataclass(frozen=True)
class Basis:
    """C = G⁻¹ on a batch of cells, as the blocks (cell, own, own + support) of `basis_block`."""

    element: Element
    blocks: dict[Face, Floats]

    def expand(self, dofs: Floats) -> Floats:
        """C·dofs: Bernstein coefficients (cell, α, column) from DoFs (cell, DoF, column)."""
        values = np.array(dofs, order="C")
        for face, stencil in _stencils(self.element).items():
            read = np.concatenate([values[:, stencil.rows], values[:, stencil.support]], axis=1)
            values[:, stencil.rows] = self.blocks[face] @ read
        return values.take(self.element.point_dofs, axis=1)

    def contract(self, loads: Floats) -> Floats:
        """Cᵀ·loads: loads on the DoFs (cell, DoF, column) from loads on Bernstein polynomials."""
        return self._contract(loads.take(self.element.dof_points, axis=1), self._steps(None))

    def transform(self, matrices: Floats, vertex: int | None = None) -> Floats:
        """Cᵀ K C (cell, DoF, DoF), for symmetric K on the Bernstein polynomials of element.star(vertex).

        The basis functions of a star need no other polynomial, and no other block. K is overwritten.
        """
        steps = self._steps(vertex)
        return self._contract(np.ascontiguousarray(transposed(self._contract(matrices, steps))), steps)

    def diagonal_blocks(self, matrices: Floats, vertex: int) -> dict[Face, Floats]:
        """Those (cell, DoF, DoF) of `transform`, for the faces that begin with the vertex. It takes far less work."""
        star = self.element.star(vertex)
        own = {face: rows for face, rows in self.element.face_dofs.items() if face[0] == vertex}
        columns = np.concatenate([np.arange(rows.start, rows.stop) for rows in own.values()])
        functions = np.tile(star[:, None] == columns, (len(matrices), 1, 1)).astype(float)
        for rows, support, block in self._steps(vertex):
            functions[:, rows] = transposed(block) @ np.concatenate([functions[:, rows], functions[:, support]], axis=1)
        images, runs = matrices @ functions, (np.searchsorted(columns, [r.start, r.stop]) for r in own.values())
        return {
            face: transposed(functions[:, :, a:b]) @ images[:, :, a:b] for face, (a, b) in zip(own, runs, strict=True)
        }

    def _steps(self, vertex: int | None) -> list[tuple[slice, Ints, Floats]]:
        return [
            (rows, support, transposed(self.blocks[face][:, :, columns]))
            for face, rows, support, columns in _star_stencils(self.element, vertex)
        ]

    @staticmethod
    def _contract(values: Floats, steps: list[tuple[slice, Ints, Floats]]) -> Floats:
        for rows, support, block in reversed(steps):
            spread = block @ values[:, rows]
            values[:, rows] = spread[:, : rows.stop - rows.start]
            values[:, support] += spread[:, rows.stop - rows.start :]
        return values


@cache
def _star_stencils(element: Element, vertex: int | None) -> list[tuple[Face, slice, Ints, Selection]]:
    """For each face in a star: its rows and its support within the star, and the block columns to keep."""
    star = element.star(vertex)
    result: list[tuple[Face, slice, Ints, Selection]] = []
    for face, stencil in _stencils(element).items():
        if vertex is None or vertex in face:
            own = stencil.rows.stop - stencil.rows.start
            start = int(np.searchsorted(star, stencil.rows.start))
            kept = np.isin(stencil.support, star)
            columns = slice(None) if kept.all() else np.flatnonzero(np.concatenate([np.ones(own), kept]))
            result.append((face, slice(start, start + own), np.searchsorted(star, stencil.support[kept]), columns))
    return result


def basis_coefficients(element: Element, corners: Floats, frames: Mapping[Face, Floats] | None = None) -> Floats:
    """Bernstein coefficients (α, DoF) of the basis dual to the paper's global DoFs: `dof_matrix` inverted."""
    corners = np.asarray(corners, dtype=float)
    gradients = barycentric_gradients(corners)
    blocks = {
        face: basis_block(element, face, (face_frame(corners, face, frames) @ gradients.T)[None])
        for face in block_shapes(element)
    }
    scales = [
        np.tile(layer_scale(element, layer), len(layer.tangential))
        for face in element.face_dofs
        for layer in element.layers(len(face) - 1)
    ]
    return Basis(element, blocks).expand(np.diag(np.concatenate(scales))[None])[0]


def tabulate(
    element: Element, corners: Floats, points: Floats, order: int = 0, frames: Mapping[Face, Floats] | None = None
) -> Floats:
    """∇^order of the basis functions (point, DoF, dim, …, dim) at `points` (point, coordinate).

    The simplex has `corners` (vertex, coordinate). Two simplices that list their common vertices in the
    same order share their DoFs there, and their basis functions join smoothly.
    """
    corners = np.asarray(corners, dtype=float)
    gradients = barycentric_gradients(corners)
    coordinates = barycentric(corners, gradients, np.asarray(points, dtype=float))
    derivatives = bernstein_derivatives(coordinates, gradients.T, element.degree, order)
    return full_tensor(transposed(derivatives @ basis_coefficients(element, corners, frames)), order, element.dim)
