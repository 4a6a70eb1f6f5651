"""The element: the lattice of degree k, split among the sub-simplices that own its points."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from parcm.basics import limits
from parcm.basics.arrays import Ints
from parcm.element.lattice import Face, extend, faces, lattice, lattice_index, opposite
from parcm.errors import InputError, whole_number


@dataclass(frozen=True)
class Layer:
    """The DoFs of one face at one distance: the pairs (α_f, γ), with γ running fastest."""

    order: int  # s = |γ|, the order of the normal derivatives
    tangential: Ints  # α_f (point, face vertex)
    normal: Ints  # γ (derivative, normal)
    rows: slice  # among the face's DoFs


@dataclass(frozen=True, init=False)
class Element:
    """The C^m element of degree k on a simplex of dimension d.

    `smoothness` is m, or the whole vector (r_0, …, r_d) of the orders of smoothness at vertices, edges, …
    DoFs are listed face by face, by ascending dimension.

    >>> argyris = Element(2, smoothness=1)
    >>> argyris.degree, argyris.smoothness_vector, argyris.entity_dofs
    (5, (2, 1, 0), (6, 1, 0))
    """

    dim: int  #: d, the dimension of the simplex.
    degree: int  #: k, the degree of the polynomials.
    smoothness_vector: tuple[int, ...]  #: (r_0, …, r_d), the orders of smoothness at vertices, edges, …

    def __init__(self, dim: int, smoothness: int | Sequence[int] = 1, degree: int | None = None) -> None:
        dim = whole_number(dim, "the dimension", 1, limits.DIMENSION)
        vector = _smoothness_vector(dim, smoothness)
        least = 2 * vector[0] + 1
        if least > limits.DEGREE:
            raise InputError(
                f"this smoothness needs degree {least} in {dim}D, beyond the limit of {limits.DEGREE}. "
                "Lower the smoothness."
            )
        if isinstance(degree, numbers.Integral) and degree < least:
            raise InputError(
                f"degree {degree} is too low: C^{vector[dim - 1]} in {dim}D needs degree {least} or more. "
                "Raise the degree, or lower the smoothness."
            )
        degree = whole_number(least if degree is None else degree, "the degree", least, limits.DEGREE)
        if math.comb(degree + dim, dim) > limits.CELL_DOFS:
            raise InputError(
                f"degree {degree} in {dim}D has {math.comb(degree + dim, dim):,} DoFs in each cell, beyond "
                f"the limit of {limits.CELL_DOFS:,}. Lower the degree or the smoothness."
            )
        object.__setattr__(self, "dim", dim)
        object.__setattr__(self, "degree", degree)
        object.__setattr__(self, "smoothness_vector", vector)

    def raised(self) -> "Element":
        """The element of the next degree, to which the limits on users' input do not apply."""
        element = object.__new__(Element)
        vars(element).update(dim=self.dim, degree=self.degree + 1, smoothness_vector=self.smoothness_vector)
        return element

    @property
    def smoothness(self) -> int:
        """m, the order of smoothness across facets."""
        return self.smoothness_vector[self.dim - 1]

    @property
    def size(self) -> int:
        """The number of DoFs in a cell."""
        return math.comb(self.degree + self.dim, self.dim)

    def layers(self, face_dim: int) -> tuple[Layer, ...]:
        """The reference lattice set of a face of this dimension, by ascending distance."""
        return _layers(self, face_dim)

    @cached_property
    def entity_dofs(self) -> tuple[int, ...]:
        """The number of DoFs on one vertex, one edge, …, one cell."""
        by_dimension = (self.layers(face_dim) for face_dim in range(self.dim + 1))
        return tuple(layers[-1].rows.stop if layers else 0 for layers in by_dimension)

    def dimension(self, entity_counts: Sequence[int]) -> int:
        """The dimension of the space on a mesh with these numbers of vertices, edges, …, cells."""
        return sum(int(count) * dofs for count, dofs in zip(entity_counts, self.entity_dofs, strict=True))

    @cached_property
    def decomposition(self) -> dict[Face, Ints]:
        """For each face f, the lattice points S(f) (point, vertex) that it owns, in the order of its DoFs."""
        owned = {}
        for face_dim in range(self.dim + 1):
            for face in faces(self.dim, face_dim):
                points = [
                    extend(layer.tangential, face, self.dim)[:, None]
                    + extend(layer.normal, opposite(self.dim, face), self.dim)
                    for layer in self.layers(face_dim)
                ]
                flat = [block.reshape(-1, self.dim + 1) for block in points]
                owned[face] = np.concatenate([np.zeros((0, self.dim + 1), dtype=np.int64), *flat])
        return owned

    @cached_property
    def face_dofs(self) -> dict[Face, slice]:
        """For each face, its DoFs among the cell's."""
        slices, start = {}, 0
        for face, points in self.decomposition.items():
            slices[face] = slice(start, start + len(points))
            start += len(points)
        return slices

    @cached_property
    def dof_points(self) -> Ints:
        """The lattice index (DoF,) of each DoF's point."""
        return lattice_index(np.concatenate(list(self.decomposition.values())))

    @cached_property
    def point_dofs(self) -> Ints:
        """The DoF (α,) of each lattice point: the inverse of `dof_points`."""
        return np.argsort(self.dof_points)

    def star(self, vertex: int | None) -> Ints:
        """The DoFs on the faces that contain a vertex; for None, all DoFs."""
        chosen = [rows for face, rows in self.face_dofs.items() if vertex is None or vertex in face]
        return np.concatenate([np.arange(rows.start, rows.stop) for rows in chosen])


def _smoothness_vector(dim: int, smoothness: int | Sequence[int]) -> tuple[int, ...]:
    if np.ndim(smoothness) == 0:
        m = whole_number(smoothness, "the smoothness", 0, limits.DEGREE)
        return (*(m * 2 ** (dim - 1 - face_dim) for face_dim in range(dim)), 0)
    vector = tuple(whole_number(r, "each order of smoothness", 0, limits.DEGREE) for r in np.ravel(smoothness))
    if len(vector) != dim + 1 or vector[-1] != 0 or any(vector[i] < 2 * vector[i + 1] for i in range(dim)):
        raise InputError(
            f"the smoothness vector {vector} is not admissible in {dim}D: it needs {dim + 1} entries, each at "
            f"least twice the next and the last zero, such as {_smoothness_vector(dim, 1)}."
        )
    return vector


@cache
def _layers(element: Element, face_dim: int) -> tuple[Layer, ...]:
    degree, vector = element.degree, element.smoothness_vector
    layers, start = [], 0
    for order in range(vector[face_dim] + 1):
        tangential = lattice(degree - order, face_dim + 1)
        # The nearest face with j vertices is that of the j largest entries.
        descending = np.sort(tangential, axis=1)[:, ::-1]
        distances = degree - np.cumsum(descending, axis=1)[:, :face_dim]
        tangential = tangential[(distances > np.array(vector[:face_dim])).all(axis=1)]
        normal = lattice(order, element.dim - face_dim)
        count = len(tangential) * len(normal)
        if count:
            layers.append(Layer(order, tangential, normal, slice(start, start + count)))
            start += count
    return tuple(layers)
