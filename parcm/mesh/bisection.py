"""Local refinement by newest-vertex bisection, in Maubach's form. Everything here is collective.

A cell keeps its vertices in an order of its own, and counts its generation; `Cells.lineage` holds
1 + place + (d + 1) · generation. First cells are ordered along one direction. Neighbours then split a common
facet alike, as with the colouring of Diening, Gehring and Storn, and so do periodic images. Only finitely many
shapes ever arise, and the result depends on no numbering and no rank count.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parcm.basics.arrays import Bools, Ints, find_rows, unique_rows
from parcm.element.lattice import faces
from parcm.element.simplex import edge_vectors
from parcm.mesh.cells import Cells, heights
from parcm.mesh.periodic import MATCHING, Image, find_points, tagged_facets
from parcm.mesh.refine import child
from parcm.mesh.tags import Tags
from parcm.mesh.topology import meeting_ranks
from parcm.runtime.parallel import Comm, Route, offset, reduce


class _Midpoints:
    """The numbers of the edges' midpoints, each kept at a rank hashed from its edge."""

    def __init__(self, comm: Comm, first_number: int) -> None:
        self._comm = comm
        self._next = first_number
        self._edges = np.zeros((0, 2), dtype=np.int64)
        self._numbers = np.zeros(0, dtype=np.int64)

    def numbers(self, edges: Ints, *, create: bool) -> Ints:
        """(...) for `edges` (..., end); −1 where the edge is whole, unless it is split now."""
        distinct, inverse = unique_rows(np.sort(edges.reshape(-1, 2), axis=1))
        route = Route(self._comm, meeting_ranks(self._comm, distinct))
        asked = route.send(distinct)
        if create:
            new = unique_rows(asked[find_rows(asked, self._edges) < 0])[0]
            self._edges = np.concatenate([self._edges, new])
            self._numbers = np.append(self._numbers, self._next + offset(self._comm, len(new)) + np.arange(len(new)))
            self._next += reduce(self._comm, len(new))
        numbers = np.append(self._numbers, -1)[find_rows(asked, self._edges)]  # a row that is not found takes the last
        return route.reply(numbers)[inverse].reshape(edges.shape[:-1])


class _PeriodicSplits:
    """The midpoints that each periodic side has gained, which its partner must gain too."""

    def __init__(self, comm: Comm, tags: Tags, images: Sequence[Image]) -> None:
        self._comm = comm
        self._tags = tags
        self._images = images
        self._gained = {image.tag: np.zeros((0, len(image.shift))) for image in images}

    def record(self, cells: Cells, ends: Ints) -> None:
        """`cells` are split between their vertices 0 and `ends` (cell,). Not collective."""
        for tag, gained in self._gained.items():
            cell, facet = tagged_facets(cells, self._tags, tag)
            cell = cell[(facet[:, 0] == 0) & (facet == ends[cell, None]).any(axis=1)]
            self._gained[tag] = np.concatenate([gained, (cells.corners[cell, 0] + cells.corners[cell, ends[cell]]) / 2])

    def lagging(self, cells: Cells) -> Bools:
        """(cell,) whether the image of one of its edges is split."""
        result = np.zeros(len(cells), dtype=bool)
        if cells.dim == 1:
            return result
        for image in self._images:
            cell, facet = tagged_facets(cells, self._tags, image.tag)
            edges = cells.corners[cell[:, None, None], facet[:, np.array(faces(cells.dim - 1, 1))]]
            radii = 10 * MATCHING * np.linalg.norm(edges[:, :, 1] - edges[:, :, 0], axis=2)
            wanted = edges.mean(axis=2).reshape(-1, cells.dim) + image.shift
            offered = self._gained[image.partner]
            found = find_points(self._comm, wanted, radii.ravel(), offered, np.zeros(len(offered), dtype=np.int64))
            result[cell[(found.reshape(radii.shape) >= 0).any(axis=1)]] = True
        return result


def bisect_cells(comm: Comm, cells: Cells, depths: Ints, tags: Tags, images: Sequence[Image]) -> tuple[Cells, Bools]:
    """The conforming refinement in which the cells at each corner are bisected `depths` (cell, vertex) times.

    Also says (cell,) which children a curve has turned inside out.
    """
    dim = cells.dim
    fresh = 1 + np.argsort(np.argsort(heights(cells.corners), axis=1, kind="stable"), axis=1)
    lineage = np.where(cells.lineage > 0, cells.lineage, fresh).astype(np.int32)
    cells = replace(cells, lineage=lineage).sorted_by(lineage)
    depths = np.take_along_axis(depths, np.argsort(lineage, axis=1), axis=1)
    folded = np.zeros(len(cells), dtype=bool)
    midpoints = _Midpoints(comm, reduce(comm, cells.vertices.max(initial=0), "max") + 1)
    periodic = _PeriodicSplits(comm, tags, images)
    while True:
        hanging = midpoints.numbers(cells.vertices[:, np.array(faces(dim, 1))], create=False) >= 0
        marked = (depths > 0).any(axis=1) | hanging.any(axis=1) | periodic.lagging(cells)
        if not reduce(comm, marked.any(), "max"):
            return cells, folded
        parents = _select(cells, marked)
        generations = (parents.lineage[:, 0] - 1) // (dim + 1)
        ends = dim - generations % dim
        split_edges = np.column_stack([parents.vertices[:, 0], parents.vertices[np.arange(len(ends)), ends]])
        numbers = midpoints.numbers(split_edges, create=True)
        periodic.record(parents, ends)
        all_cells = [_select(cells, ~marked)]
        all_depths = [depths[~marked]]
        all_folded = [folded[~marked]]
        for end in np.unique(ends).tolist():
            alike = ends == end
            for half in _halves(dim, end):
                born, turned = _half(_select(parents, alike), half, numbers[alike])
                all_cells.append(born)
                all_depths.append(depths[marked][alike][:, half].min(axis=2) - 1)
                all_folded.append(folded[marked][alike] | turned)
        cells = Cells.joined(all_cells)
        depths = np.concatenate(all_depths)
        folded = np.concatenate(all_folded)


def _select(cells: Cells, chosen: Bools) -> Cells:
    return cells.map(lambda array: array[chosen])


def _halves(dim: int, end: int) -> list[Ints]:
    """Each child's vertices (vertex, end), as midpoints of the parent's, when the edge (0, end) is split."""
    whole = [(i, i) for i in range(dim + 1)]
    return [np.array([*whole[first : first + end], (0, end), *whole[end + 1 :]]) for first in (0, 1)]


def _half(parents: Cells, half: Ints, midpoints: Ints) -> tuple[Cells, Bools]:
    vertices = np.where(half[:, 0] == half[:, 1], parents.vertices[:, half[:, 0]], midpoints[:, None])
    born = replace(child(parents, half, vertices), lineage=parents.lineage + parents.dim + 1)
    moved = np.linalg.det(edge_vectors(born.corners))
    unmoved = np.linalg.det(edge_vectors(parents.corners[:, half].mean(axis=2)))
    return born, np.sign(moved) != np.sign(unmoved)
