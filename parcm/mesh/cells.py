"""Cells as self-contained records, which can be sent to any rank."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

import numpy as np

from parcm.basics.arrays import Array, Floats, Ints
from parcm.element.lattice import Face, lattice, lattice_index


def face_bits(face: Face) -> int:
    """The column of `Cells.marks` that belongs to a face."""
    return sum(1 << vertex for vertex in face)


def face_members(dim: int) -> Ints:
    """(face_bits, vertex): one where the face has the vertex, else zero."""
    return (np.arange(1 << (dim + 1))[:, None] >> np.arange(dim + 1)) & 1


def heights(corners: Floats, attempt: int = 0) -> Floats:
    """Keys (..., vertex) that order vertices along a skew direction, whatever their numbers and however moved."""
    direction = np.sqrt(np.array([2, 3, 5, 7, 11, 13, 17, 19, 23])[attempt : attempt + corners.shape[-1]])
    return (corners - corners[..., :1, :]) @ direction


@dataclass(frozen=True)
class Cells:
    vertices: Ints  # (cell, vertex) global numbers
    corners: Floats  # (cell, vertex, coordinate)
    marks: Ints  # (cell, face_bits) the tags of every face
    bulges: Floats  # (cell, α, coordinate) Bernstein coefficients of true position minus straight position
    pieces: Ints  # (cell,) the connected part of the mesh
    lineage: Ints  # (cell, vertex) the state of `bisection`; zeros in a cell that it has not met

    @classmethod
    def straight(cls, vertices: Ints, corners: Floats) -> "Cells":
        """Untagged straight cells of one piece."""
        marks = np.zeros((len(vertices), 1 << vertices.shape[1]), dtype=np.int32)
        pieces = np.zeros(len(vertices), dtype=np.int64)
        lineage = np.zeros(vertices.shape, dtype=np.int32)
        return cls(vertices, corners, marks, np.zeros_like(corners), pieces, lineage)

    @classmethod
    def joined(cls, parts: Sequence["Cells"]) -> "Cells":
        return cls(*(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(cls)))

    def __len__(self) -> int:
        return len(self.vertices)

    @property
    def dim(self) -> int:
        return self.corners.shape[2]

    @property
    def order(self) -> int:
        """The polynomial degree of the geometry."""
        points = self.bulges.shape[1]
        return next(q for q in range(points) if math.comb(q + self.dim, q) == points)

    def map(self, function: Callable[[Array], Array]) -> "Cells":
        """The cells with `function` applied to each array, to select or send them."""
        return Cells(*(function(getattr(self, f.name)) for f in fields(self)))

    def sorted_by(self, keys: Array) -> "Cells":
        """The same cells, each with its vertices in ascending order of `keys` (cell, vertex)."""
        order = np.argsort(keys, axis=1, kind="stable")
        cell = np.arange(len(self))[:, None]
        old_faces = (1 << order) @ face_members(self.dim).T
        old_points = lattice_index(lattice(self.order, self.dim + 1).T[np.argsort(order)].swapaxes(1, 2))
        return Cells(
            self.vertices[cell, order],
            self.corners[cell, order],
            self.marks[cell, old_faces],
            self.bulges[cell, old_points],
            self.pieces,
            self.lineage[cell, order],
        )
