"""The distributed mesh."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from parcm.basics import limits
from parcm.basics.arrays import Bools, Floats, Ints, Selection
from parcm.element.bernstein import bernstein
from parcm.element.lattice import faces
from parcm.element.simplex import barycentric_gradients, diameters, edge_vectors, measures
from parcm.errors import InputError, whole_number
from parcm.expressions.placement import Placement, far_centre
from parcm.expressions.reminders import HasUfl
from parcm.mesh.bisection import bisect_cells
from parcm.mesh.box import box_cells, box_extent, box_tags
from parcm.mesh.bulges import bent, bulges_on, bulging
from parcm.mesh.cells import Cells, face_bits
from parcm.mesh.connection import split_entities
from parcm.mesh.counts import box_counts, refined_counts
from parcm.mesh.partition import partition
from parcm.mesh.periodic import Image, PeriodicLike, images
from parcm.mesh.prepare import prepare
from parcm.mesh.refine import refine_cells
from parcm.mesh.selection import WhereLike, select
from parcm.mesh.tags import Tags
from parcm.mesh.topology import Entities
from parcm.readers.raw import RawMesh, Tag
from parcm.readers.reading import read_raw
from parcm.runtime import report
from parcm.runtime.memory import require_memory
from parcm.runtime.parallel import Comm, CommLike, agreed, bounding_box, communicator, reduce, share

if TYPE_CHECKING:
    from ufl import Mesh as Domain

_IMBALANCE = 1.1  # of the fullest rank over the mean, beyond which refined cells are partitioned again


def mesh_bytes(dim: int, cells: float) -> float:
    """Roughly the peak memory of making so many cells."""
    return cells * 40 * (dim + 1) * 2**dim


class Mesh(HasUfl):
    """A simplicial mesh, of which each rank holds a part. Make one with `box`, `read` or `from_arrays`.

    Its constructors and `refine` are collective.
    """

    def __init__(self, comm: Comm, cells: Cells, tags: Tags, placement: Placement, curve_error: float = 0.0) -> None:
        self.curve_error = curve_error  # how far the boundary may lie from the one that was meant, over the extent
        # With ascending vertices, all cells see a shared face in the same order, and no DoF is permuted.
        cells = cells.sorted_by(cells.vertices)
        self.comm = comm  #: The MPI communicator.
        self.dim = cells.dim  #: The dimension.
        self.tags = tags
        self.placement = placement
        self.entities = [Entities(comm, cells.vertices, dim) for dim in range(self.dim + 1)]
        vertices, facets = self.entities[0], self.entities[-2]
        points = np.empty((len(vertices), self.dim))
        points[vertices.of_cells] = cells.corners
        self.points = vertices.from_owners(points)  # (vertex, coordinate), the same to the bit on all ranks
        self.corners = self.points[vertices.of_cells]  # (cell, vertex, coordinate)
        self.diameters = diameters(self.corners)
        self.on_boundary = facets.over_cells(np.ones((1, 1), dtype=np.int64))[facets.of_cells] == 1  # (cell, facet)
        self.whole_facets = facets  # as they are before a `cut`
        self.cuts = np.zeros_like(self.on_boundary)
        cells = replace(cells, corners=self.corners)
        # Inner facets between tags remember their curves, but a space that is not cut there needs them flat.
        self.drawn = self.cells = cells
        self.bent = np.zeros_like(self.on_boundary)  # (cell, facet): the inner facets that are drawn curved
        if cells.order > 1:
            self.bent = self.between_tags & (facets.over_cells(bent(cells).astype(np.int64))[facets.of_cells] > 0)
            self.drawn = replace(cells, bulges=bulges_on(cells, self.entities, self.on_boundary | self.bent))
            self.cells = replace(cells, bulges=bulges_on(cells, self.entities, self.on_boundary))
        self.h = float(reduce(comm, self.diameters.max(initial=0.0), "max"))  #: The largest diameter of a cell.
        self.bounds = bounding_box(comm, self.points)  # (end, coordinate)

    @classmethod
    def box(
        cls,
        dim: int,
        side: int | Sequence[int],
        *,
        size: ArrayLike = 1.0,
        origin: ArrayLike = 0.0,
        comm: CommLike = None,
    ) -> "Mesh":
        """A box of `side` bricks along each axis, each split into dim! simplices. Tags: xmin, xmax, ymin, …

        `side`, `size` and `origin` are each one number, or one for each axis.
        """
        comm = communicator(comm)
        total = box_counts(dim, side)[-1]
        lengths, corner = box_extent(dim, size, origin)
        require_memory(comm, mesh_bytes(dim, total), f"a mesh of {total:,} cells")
        with report.phase("mesh"):
            cells = box_cells(dim, side, share(comm, total))
            centre = far_centre(corner, corner + lengths)
            cells = replace(cells, corners=cells.corners * lengths + (corner - centre))
            return cls(comm, cells, box_tags(dim), Placement.identity(dim).centred(centre))

    @classmethod
    def read(
        cls, path: str | PathLike[str], *, feature_angle: float = 30, as_drawn: bool = False, comm: CommLike = None
    ) -> "Mesh":
        """The mesh in a file, with its tags.

        A boundary of straight facets that samples a curve is rebuilt between kinks sharper than
        `feature_angle`, in degrees; 0 keeps the polygon. Kinks from rounded coordinates, and between curved cells,
        are mended. With `as_drawn`, nothing is rebuilt or mended.
        """
        return cls._scatter(communicator(comm), lambda: read_raw(Path(path)), feature_angle, as_drawn)

    @classmethod
    def from_arrays(
        cls,
        points: ArrayLike,
        cells: ArrayLike,
        tags: Mapping[str, ArrayLike] | None = None,
        *,
        feature_angle: float = 30,
        as_drawn: bool = False,
        comm: CommLike = None,
    ) -> "Mesh":
        """The mesh of rank 0's `points` (point, coordinate) and `cells` (cell, vertex).

        `tags` maps a name to its cells, facets, lines or points, each as a row of vertex numbers.
        `feature_angle` and `as_drawn` are as for `read`.
        """

        def rows(given: ArrayLike, most: int) -> Ints:
            array = np.asarray(given)
            if array.ndim != 2 or array.dtype.kind not in "iu" or not array.size or array.shape[1] > most:
                raise InputError(f"cells and tags must be rows of at most {most} whole vertex numbers.")
            return array.astype(np.int64)

        def raw() -> RawMesh:
            simplices = rows(cells, limits.DIMENSION + 1)
            members = {name: rows(given, simplices.shape[1]) for name, given in (tags or {}).items()}
            groups = {Tag(array.shape[1] - 1, None, str(name)): array for name, array in members.items()}
            return RawMesh(np.asarray(points, dtype=float).reshape(len(points), -1), simplices, groups)

        return cls._scatter(communicator(comm), raw, feature_angle, as_drawn)

    @classmethod
    def _scatter(cls, comm: Comm, source: Callable[[], RawMesh], feature_angle: float, as_drawn: bool) -> "Mesh":
        with report.phase("mesh"):
            with agreed(comm):
                whole = prepare(source(), feature_angle, as_drawn=as_drawn) if comm.rank == 0 else None
            without_cells = None if whole is None else replace(whole, cells=whole.cells.map(lambda array: array[:0]))
            shell = comm.bcast(without_cells)
            for message in shell.notes:
                report.note(comm, message)
            for message in shell.warnings:
                report.warn(comm, message)
            cells = shell.cells if whole is None else whole.cells
            return cls(comm, partition(comm, cells), shell.tags, shell.placement, shell.curve_error)

    def refine(self, times: int = 1, where: WhereLike | None = None, *, periodic: PeriodicLike = ()) -> "Mesh":
        """The mesh with every edge halved, `times` times. New vertices lie on a curved boundary.

        `where` confines that to the cells whose centres satisfy a function, or that touch a tag, and to the
        neighbours that keep the mesh conforming. The pairs of tags in `periodic` then stay matched.
        """
        mesh = self
        if where is not None:
            pairs = images(self.comm, self.cells, self.tags, periodic)
            for _ in range(whole_number(times, "the number of refinements", 0, limits.LOCAL_REFINEMENTS)):
                chosen = select(mesh.comm, mesh.cells, mesh.entities[0], mesh.tags, mesh.placement, where)
                total = mesh.counts[-1] + reduce(self.comm, int(chosen.sum())) * 2**self.dim
                require_memory(self.comm, mesh_bytes(self.dim, total), f"a mesh of {total:,} cells")
                mesh = mesh.bisect(np.outer(chosen, np.full(self.dim + 1, self.dim)), pairs)
            return mesh
        total = refined_counts(self.counts, times)[-1]
        require_memory(self.comm, mesh_bytes(self.dim, total), f"a mesh of {total:,} cells")
        with report.phase("mesh"):
            for _ in range(times):
                mesh = mesh.halve_edges()
        return mesh

    def bisect(self, depths: Ints, periodic: Sequence[Image] = ()) -> "Mesh":
        """The mesh whose cells at each corner are bisected `depths` (cell, vertex) times."""
        with report.phase("mesh"):
            return self._of_children(*bisect_cells(self.comm, self.drawn, depths, self.tags, periodic))

    def halve_edges(self) -> "Mesh":
        """One step of uniform refinement, with no check of the memory that it needs."""
        vertices, edges = self.entities[:2]
        numbers = np.empty((len(self.cells), self.dim + 1, self.dim + 1), dtype=np.int64)
        diagonal = np.arange(self.dim + 1)
        first, second = np.array(faces(self.dim, 1)).T
        numbers[:, diagonal, diagonal] = vertices.numbers[vertices.of_cells]
        numbers[:, first, second] = numbers[:, second, first] = vertices.total + edges.numbers[edges.of_cells]
        children = refine_cells(self.drawn, numbers)
        unmoved = refine_cells(Cells.straight(self.cells.vertices, self.corners), numbers)
        signs = [np.sign(np.linalg.det(edge_vectors(c.corners))) for c in (children, unmoved)]
        return self._of_children(children, signs[0] != signs[1])

    def _of_children(self, children: Cells, folded: Bools) -> "Mesh":
        with agreed(self.comm):
            if folded.any():
                raise InputError(
                    f"refining along the curved boundary folds a cell at {self.place(children.corners[folded][0])}. "
                    "Mesh the geometry more finely there."
                )
            tiny = diameters(children.corners) < limits.LEAST_CELL * np.abs(self.bounds).max()
            if tiny.any():
                raise InputError(
                    f"the cells at {self.place(children.corners[tiny][0])} would be too small for double precision. "
                    "Refine less there, or put the origin at that place."
                )
        if reduce(self.comm, len(children), "max") > _IMBALANCE * reduce(self.comm, len(children)) / self.comm.size:
            children = partition(self.comm, children)
        return Mesh(self.comm, children, self.tags, self.placement, self.curve_error)

    def cut(self, facets: Bools) -> "Mesh":
        """The same cells, parted along some inner `facets` (cell, facet), which then take their curves.

        Each entity in them has a copy for each side. With no facets, it is this mesh itself.
        """
        if not reduce(self.comm, facets.any(), "max"):
            return self
        parted = copy(self)
        parted.__dict__.pop("curved", None)
        parted.cuts = facets
        parted.entities = split_entities(self.comm, self.cells.vertices, self.entities, facets)
        parted.points = np.empty((len(parted.entities[0]), self.dim))
        parted.points[parted.entities[0].of_cells] = self.corners
        curves = self.on_boundary | (facets & self.bent)
        parted.cells = replace(self.cells, bulges=bulges_on(self.drawn, self.entities, curves))
        return parted

    @property
    def between_tags(self) -> Bools:
        """(cell, facet): the inner facets that have a tag, or whose cells have different ones. Collective."""
        own = self.marks(self.dim).astype(np.int64)
        return ~self.on_boundary & ((self.marks(self.dim - 1) > 0) | (self.whole_facets.across(own) != own))

    @property
    def counts(self) -> list[int]:
        """The numbers of vertices, edges, …, cells over all ranks."""
        return [entities.total for entities in self.entities]

    @property
    def extent(self) -> float:
        """The longest side of the bounding box."""
        return float(np.ptp(self.bounds, axis=0).max())

    @cached_property
    def ufl(self) -> "Domain":
        """The domain, for forms in UFL."""
        from parcm.expressions.ufl_objects import domain

        return domain(self.dim, self)

    def tag(self, name: str | int) -> int:
        """A number that stands for a tag in `dx` and `ds`, for a UFL that takes no names there. Not collective."""
        return self.tags.id_of(name)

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
        """(cell, facet): the boundary facets that bulge, and the cuts that are bent."""
        return (self.on_boundary & bulging(self.cells)) | (self.cuts & self.bent)

    def entity_vertices(self, dim: int, entities: Selection = slice(None)) -> Ints:
        """The local vertices (entity, vertex) of local entities."""
        vertices = np.empty((len(self.entities[dim]), dim + 1), dtype=np.int64)
        vertices[self.entities[dim].of_cells] = self.entities[0].of_cells[:, np.array(faces(self.dim, dim))]
        return vertices[entities]

    def entity_corners(self, dim: int, entities: Selection = slice(None)) -> Floats:
        """The corners (entity, vertex, coordinate) of local entities."""
        return self.points[self.entity_vertices(dim, entities)]

    def marks(self, dim: int) -> Ints:
        """The marks (cell, face) of the faces of one dimension."""
        return self.cells.marks[:, [face_bits(face) for face in faces(self.dim, dim)]]

    def offsets(self, cells: Selection, barycentric: Floats) -> Floats:
        """True minus straight position (cell, point, coordinate), at `barycentric` (..., point, vertex)."""
        return bernstein(barycentric, self.cells.order) @ self.cells.bulges[cells]

    def true_points(self, cells: Ints, nodes: Floats) -> tuple[Floats, Floats]:
        """Where the curved cells put `nodes` (..., point, vertex): the points, and their barycentric coordinates."""
        offsets = self.offsets(cells, nodes)
        barycentric = nodes + offsets @ self.gradients[cells].swapaxes(1, 2) if offsets.any() else nodes
        return nodes @ self.corners[cells] + offsets, barycentric

    def place(self, points: Floats) -> str:
        """The centre of `points` (..., coordinate), as messages show it."""
        return self.placement.describe(points, self.extent)
