"""The DoF matrix G and the basis C = G⁻¹, which is held and applied face by face.

The DoF (α_f, γ) of u is ⟨b^α_f, ∂^γ u on f⟩, with ∂ along the normal frame N of f. The solver scales it by
(k−s)!/k! · √(s!/γ!), s = |γ|, and gives N the length of the cells at f. G then has entries of order one
in any unit, and a rotation of the frame acts orthogonally on the DoFs.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from parcm.basics.arrays import Floats, Ints, Selection, transposed
from parcm.element.decomposition import Element, Layer
from parcm.element.lattice import Face, extend, faces, lattice, lattice_index, lattices_up_to, multinomials, opposite
from parcm.element.libraries import joined, library, like, pick, pick_or_zero
from parcm.element.tensors import symmetric_powers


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
    dofs = [coefficients[:, :0]]
    powers = symmetric_powers(directions, layers[-1].order if layers else 0)
    for layer in layers:
        values = powers[layer.order][:, None] @ pick(coefficients, _neighbours(element, face, layer), 1)
        values = values * float(math.perm(element.degree, layer.order))
        if scaled:
            values = values * like(values, layer_scale(element, layer)[:, None])
        dofs.append(values.reshape(cells, layer.rows.stop - layer.rows.start, columns))
    return joined(dofs, 1)


@dataclass(frozen=True)
class _Stencil:
    """Which Bernstein coefficients, in DoF order, decide those that a face owns."""

    rows: slice  # the face's own
    support: Ints  # those of smaller faces
    known: tuple[Ints, ...]  # for each layer (α_f·γ, rows and support): the entry γ·μ of its power, or −1

    @property
    def own(self) -> int:
        """The number of the face's own."""
        return self.rows.stop - self.rows.start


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
            width = len(own) + len(support)
            places = np.empty(element.size, dtype=np.int64)
            places[np.concatenate([own, support])] = np.arange(width)
            known = tuple(
                _known(layer, places[read], len(own), width) for layer, read in zip(layers, reads, strict=True)
            )
            stencils[face] = _Stencil(rows, support, known)
    return stencils


def _known(layer: Layer, reads: Ints, own: int, width: int) -> Ints:
    """Of the coefficients (α_f, μ) that a layer `reads`, those of lower layers and of smaller faces."""
    entries = np.full((len(layer.tangential), len(layer.normal), width), -1, dtype=np.int32)
    point, neighbour = np.nonzero((reads < layer.rows.start) | (reads >= own))
    entries[point, :, reads[point, neighbour]] = np.arange(len(layer.normal)) * reads.shape[1] + neighbour[:, None]
    return entries.reshape(-1, width)


def block_shapes(element: Element) -> dict[Face, tuple[int, int]]:
    """The shape of one cell's block of the basis, for each face that has one."""
    return {face: (stencil.own, stencil.own + len(stencil.support)) for face, stencil in _stencils(element).items()}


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
    by_entry = np.vectorize(math.comb)(lattices_up_to(highest, dim)[:, None], lattice(order, dim))
    return by_entry.prod(axis=2).astype(float)


def basis_block(element: Element, face: Face, directions: Floats) -> Floats:
    """The map (cell, own, own + support) from a face's scaled DoFs and its support to its coefficients.

    It is block substitution in G, whose diagonal blocks are symmetric powers and so invert exactly.
    """
    layers = element.layers(len(face) - 1)
    width = block_shapes(element)[face][1]
    cells = len(directions)
    normal_part = pick(directions, np.array(opposite(element.dim, face)), -1)
    roots = [np.sqrt(multinomials(order, normal_part.shape[-1])) for order in range(layers[-1].order + 1)]
    inverses = symmetric_powers(library(directions).linalg.inv(normal_part), layers[-1].order)
    inverses = [inverse / like(inverse, root) for inverse, root in zip(inverses, roots, strict=True)]
    if len(face) == 1:  # Taylor's formula is the substitution in closed form, and has none of its cancellation
        sums = (like(directions, _binomials(element.dim, layers[-1].order, layer.order)) for layer in layers)
        return joined([binomials @ inverse for binomials, inverse in zip(sums, inverses, strict=True)], 2)
    powers = symmetric_powers(directions, layers[-1].order)
    block = like(directions, np.zeros((cells, 0, width)))
    for layer, places in zip(layers, _stencils(element)[face].known, strict=True):
        weights = powers[layer.order] * like(directions, roots[layer.order][:, None])
        known = pick_or_zero(weights.reshape(cells, math.prod(weights.shape[1:])), places, 1)
        remainder = like(directions, np.eye(width)[layer.rows]) - known
        # The coefficients of lower layers are no inputs: their rows of the block stand in for them.
        remainder = remainder * like(directions, np.arange(width) >= layer.rows.start)
        remainder = remainder - known[:, :, : layer.rows.start] @ block
        by_point = remainder.reshape(cells, len(layer.tangential), len(layer.normal), width)
        solved = inverses[layer.order][:, None] @ by_point
        block = joined([block, solved.reshape(cells, len(places), width)], 1)
    return block


class _StarStencil(NamedTuple):
    """A face's stencil among the DoFs of a star."""

    face: Face
    rows: slice
    support: Ints
    columns: Selection  # those of the face's block that lie in the star


class _Step(NamedTuple):
    """One face's factor of Cᵀ."""

    rows: slice
    support: Ints
    block: Floats  # (cell, own + support, own)


@dataclass(frozen=True)
class Basis:
    """C = G⁻¹ on a batch of cells, as the blocks (cell, own, own + support) of `basis_block`."""

    element: Element
    blocks: dict[Face, Floats]

    def expand(self, dofs: Floats) -> Floats:
        """C·dofs: Bernstein coefficients (cell, α, column) from DoFs (cell, DoF, column)."""
        stencils, done = _stencils(self.element), dofs[:, :0]
        for dim in range(self.element.dim + 1):
            found = [done]
            for face in faces(self.element.dim, dim):
                own = dofs[:, self.element.face_dofs[face]]
                if face in stencils:
                    own = self.blocks[face] @ joined([own, pick(done, stencils[face].support, 1)], 1)
                found.append(own)
            done = joined(found, 1)
        return pick(done, self.element.point_dofs, 1)

    def contract(self, loads: Floats) -> Floats:
        """Cᵀ·loads: loads on the DoFs (cell, DoF, column) from loads on Bernstein polynomials."""
        return self._contract(loads.take(self.element.dof_points, axis=1), self._steps(None))

    def transform(self, matrices: Floats, vertex: int | None = None) -> Floats:
        """Cᵀ K C (cell, DoF, DoF), for symmetric K on the Bernstein polynomials of element.star(vertex).

        The basis functions of a star need no other polynomial, and no other block. K is overwritten.
        """
        steps = self._steps(vertex)
        one_side = self._contract(matrices, steps)
        return self._contract(np.ascontiguousarray(transposed(one_side)), steps)

    def _steps(self, vertex: int | None) -> list[_Step]:
        return [
            _Step(rows, support, transposed(self.blocks[face][:, :, columns]))
            for face, rows, support, columns in _star_stencils(self.element, vertex)
        ]

    @staticmethod
    def _contract(values: Floats, steps: list[_Step]) -> Floats:
        for rows, support, block in reversed(steps):
            spread = block @ values[:, rows]
            values[:, rows] = spread[:, : rows.stop - rows.start]
            values[:, support] += spread[:, rows.stop - rows.start :]
        return values


@cache
def _star_stencils(element: Element, vertex: int | None) -> list[_StarStencil]:
    """Those of the faces that contain a vertex; for None, of all faces."""
    star = element.star(vertex)
    result = []
    for face, stencil in _stencils(element).items():
        if vertex is None or vertex in face:
            start = int(np.searchsorted(star, stencil.rows.start))
            kept = np.isin(stencil.support, star)
            columns = slice(None) if kept.all() else np.flatnonzero(np.concatenate([np.ones(stencil.own), kept]))
            support = np.searchsorted(star, stencil.support[kept])
            result.append(_StarStencil(face, slice(start, start + stencil.own), support, columns))
    return result
