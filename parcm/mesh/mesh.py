"""The distributed mesh."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from parcm.basics import limits
from parcm.basics.arrays import Bools, Floats, Ints, Selection
from parcm.element.bernstein import bernstein
from parcm.element.lattice import faces, lattice
from parcm.element.simplex import barycentric_gradients, diameters, edge_vectors, measures
from parcm.errors import InputError
from parcm.formats.raw import RawMesh, Tag
from parcm.formats.reading import read_raw
from parcm.formulas.fields import Placement
from parcm.mesh.box import box_cells, box_tags
from parcm.mesh.cells import Cells, face_bits
from parcm.mesh.counts import box_counts, refined_counts
from parcm.mesh.partition import partition
from parcm.mesh.prepare import prepare
from parcm.mesh.refine import refine_cells
from parcm.mesh.tags import Tags
from parcm.mesh.topology import Entities
from parcm.runtime import report
from parcm.runtime.memory import require_memory
from parcm.runtime.parallel import Comm, agreed, communicator, reduce, share

_IMBALANCE = 1.1  # of the fullest rank over the mean, beyond which refined cells are partitioned again


def mesh_bytes(dim: int, cells: float) -> float:
    """Roughly the peak memory of making so many cells."""
    return cells * 40 * (dim + 1) * 2**dim


class Mesh:
    """A simplicial mesh, of which each rank holds a part. Make one with `box`, `read` or `from_arrays`.

    Its constructors and `refine` are collective.
    """

    def __init__(self, comm: Comm, cells: Cells, tags: Tags, placement: Placement) -> None:
        # With ascending vertices, all cells see a shared face in the same order, and no DoF is permuted.
        cells = cells.sorted_by(cells.vertices)
        self.comm, self.dim, self.tags, self.placement = comm, cells.dim, tags, placement
        self.entities = [Entities(comm, cells.vertices, dim) for dim in range(self.dim + 1)]
        vertices, facets = self.entities[0], self.entities[-2]
        points = np.empty((len(vertices), self.dim))
        points[vertices.of_cells] = cells.corners
        self.points = vertices.from_owners(points)  # (vertex, coordinate), the same to the bit on all ranks
        self.corners = self.points[vertices.of_cells]  # (cell, vertex, coordinate)
        self.diameters = diameters(self.corners)
        self.on_boundary = facets.over_cells(np.ones((1, 1), dtype=np.int64))[facets.of_cells] == 1  # (cell, facet)
        self.cells = replace(cells, corners=self.corners, bulges=self._boundary_bulges(cells))
        self.h = float(reduce(comm, self.diameters.max(initial=0.0), "max"))
        high, low = (reduce(comm, (s * self.points).max(axis=0, initial=-np.inf), "max") for s in (1, -1))
        self.bounds = np.array([-low, high])  # (end, coordinate)

    @classmethod
    def box(cls, dim: int, side: int, *, comm: Any = None) -> "Mesh":
        """The unit cube, `side` cubes a side, each split into dim! simplices. Tags: xmin, xmax, ymin, …"""
        comm = communicator(comm)
        total = box_counts(dim, side)[-1]
        require_memory(comm, mesh_bytes(dim, total), f"a mesh of {total:,} cells")
        with report.phase("mesh"):
            return cls(comm, box_cells(dim, side, share(comm, total)), box_tags(dim), Placement.identity(dim))

    @classmethod
    def read(cls, path: str | PathLike[str], *, feature_angle: float = 30, comm: Any = None) -> "Mesh":
        """The mesh in any file that meshio reads, with its tags.

        A boundary of straight facets that samples a curve is rebuilt between kinks sharper than
        `feature_angle`, in degrees; 0 keeps the polygon.
        """
        return cls._scatter(communicator(comm), lambda: read_raw(Path(path)), feature_angle)

    @classmethod
    def from_arrays(
        cls,
        points: Any,
        cells: Any,
        tags: Mapping[str, Any] | None = None,
        *,
        feature_angle: float = 30,
        comm: Any = None,
    ) -> "Mesh":
        """The mesh of rank 0's `points` (point, coordinate) and `cells` (cell, vertex).

        `tags` maps a name to its cells, facets, lines or points, each as a row of vertex numbers.
        """

        def rows(given: Any, most: int) -> Ints:
            array = np.asarray(given)
            if array.ndim != 2 or array.dtype.kind not in "iu" or not array.size or array.shape[1] > most:
                raise InputError(f"cells and tags must be rows of at most {most} whole vertex numbers.")
            return array.astype(np.int64)

        def raw() -> RawMesh:
            simplices = rows(cells, limits.DIMENSION + 1)
            members = {name: rows(given, simplices.shape[1]) for name, given in (tags or {}).items()}
            groups = {Tag(array.shape[1] - 1, None, str(name)): array for name, array in members.items()}
            return RawMesh(np.asarray(points, dtype=float).reshape(len(points), -1), simplices, groups)

        return cls._scatter(communicator(comm), raw, feature_angle)

    @classmethod
    def _scatter(cls, comm: Comm, source: Callable[[], RawMesh], feature_angle: float) -> "Mesh":
        with report.phase("mesh"):
            with agreed(comm):
                whole = prepare(source(), feature_angle) if comm.rank == 0 else None
            shell = comm.bcast(whole and replace(whole, cells=whole.cells.map(lambda array: array[:0])))
            for message in shell.notes:
                report.note(comm, message)
            for message in shell.warnings:
                report.warn(comm, message)
            return cls(comm, partition(comm, (whole or shell).cells), shell.tags, shell.placement)

    def refine(self, times: int = 1) -> "Mesh":
        """The mesh with every edge halved, `times` times. New vertices lie on a curved boundary."""
        total = refined_counts(self.counts, times)[-1]
        require_memory(self.comm, mesh_bytes(self.dim, total), f"a mesh of {total:,} cells")
        mesh = self
        with report.phase("mesh"):
            for _ in range(times):
                mesh = mesh._refined_once()
        return mesh

    def _refined_once(self) -> "Mesh":
        vertices, edges = self.entities[:2]
        numbers = np.empty((len(self.cells), self.dim + 1, self.dim + 1), dtype=np.int64)
        diagonal, (first, second) = np.arange(self.dim + 1), np.array(faces(self.dim, 1)).T
        numbers[:, diagonal, diagonal] = vertices.numbers[vertices.of_cells]
        numbers[:, first, second] = numbers[:, second, first] = vertices.total + edges.numbers[edges.of_cells]
        children = refine_cells(self.cells, numbers)
        with agreed(self.comm):
            unmoved = refine_cells(Cells.straight(self.cells.vertices, self.corners), numbers)
            folded = np.prod([np.linalg.det(edge_vectors(c.corners)) for c in (children, unmoved)], axis=0) <= 0
            if folded.any():
                raise InputError(
                    f"refining along the curved boundary folds a cell at {self.place(children.corners[folded][0])}. "
                    "Mesh the geometry more finely there."
                )
        if reduce(self.comm, len(children), "max") > _IMBALANCE * (self.counts[-1] << self.dim) / self.comm.size:
            children = partition(self.comm, children)
        return Mesh(self.comm, children, self.tags, self.placement)

    def _boundary_bulges(self, cells: Cells) -> Floats:
        """The bulges, kept only on the boundary and its edges: inner facets must stay flat for smoothness."""
        bulges = np.zeros_like(cells.bulges)
        carriers = (lattice(cells.order, self.dim + 1) > 0) @ (1 << np.arange(self.dim + 1))
        facets = faces(self.dim, self.dim - 1)
        for dim in range(1, min(self.dim, cells.order)):
            within = np.array([[set(face) <= set(facet) for face in faces(self.dim, dim)] for facet in facets])
            outer = self.entities[dim].over_cells(self.on_boundary @ within.astype(np.int64), "max")
            for face, entities in zip(faces(self.dim, dim), self.entities[dim].of_cells.T, strict=True):
                kept = np.ix_(outer[entities] > 0, carriers == face_bits(face))
                bulges[kept] = cells.bulges[kept]
        bulges[np.linalg.norm(bulges, axis=2) < 1e-13 * self.diameters[:, None]] = 0
        return bulges

    @property
    def counts(self) -> list[int]:
        """The numbers of vertices, edges, …, cells over all ranks."""
        return [entities.total for entities in self.entities]

    @property
    def extent(self) -> float:
        """The longest side of the bounding box."""
        return float(np.ptp(self.bounds, axis=0).max())

    @cached_property
    def gradients(self) -> Floats:
        """∇λ (cell, vertex, coordinate)."""
        return barycentric_gradients(self.corners)

    @cached_property
    def volumes(self) -> Floats:
        """The measure (cell,) of the straight cells."""
        return measures(self.corners)

    @cached_property
    def curved(self) -> Bools:
        """(cell, facet): the boundary facets that bulge."""
        outside = lattice(self.cells.order, self.dim + 1)[:, ::-1] > 0  # facet j lacks the vertex d − j
        return self.on_boundary & (self.cells.bulges.any(axis=2) @ ~outside)

    def entity_vertices(self, dim: int, entities: Selection = slice(None)) -> Ints:
        """The local vertices (entity, vertex) of local entities."""
        return np.searchsorted(self.entities[0].vertices[:, 0], self.entities[dim].vertices[entities])

    def entity_corners(self, dim: int, entities: Selection = slice(None)) -> Floats:
        """The corners (entity, vertex, coordinate) of local entities."""
        return self.points[self.entity_vertices(dim, entities)]

    def marks(self, dim: int) -> Ints:
        """The marks (cell, face) of the faces of one dimension."""
        return self.cells.marks[:, [face_bits(face) for face in faces(self.dim, dim)]]

    def offsets(self, cells: Selection, barycentric: Floats) -> Floats:
        """True minus straight position (cell, point, coordinate), at `barycentric` (..., point, vertex)."""
        return bernstein(barycentric, self.cells.order) @ self.cells.bulges[cells]

    def place(self, points: Floats) -> str:
        """The centre of `points` (..., coordinate), as messages show it."""
        return self.placement.describe(points)
