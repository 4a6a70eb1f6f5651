"""From a file's cells to simplices.

A solid is cut from its lowest corner, and each of its faces from their own lowest, so that neighbours agree (Dompierre,
Labbé, Vallet and Camarero, "How to subdivide pyramids, prisms and hexahedra into tetrahedra"). Lowest is meant along
a skew direction, so that periodic sides agree too.
"""

from collections import Counter, defaultdict
from collections.abc import Callable
from functools import cache

import numpy as np

from parcm.basics.arrays import Floats, Ints, classes, unique_rows
from parcm.element.lattice import lattice, lattice_index
from parcm.errors import InputError, place
from parcm.readers.drawing import Block, Damaged, Drawing
from parcm.readers.layouts import HEXAHEDRON, NAMES, PRISM, PYRAMID, QUADRILATERAL, Shape
from parcm.readers.raw import RawMesh, Tag

_FACES: dict[Shape, list[tuple[int, ...]]] = {
    PYRAMID: [(0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    PRISM: [(0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    HEXAHEDRON: [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
}
_MOST_OFF = 0.35  # of an edge's length
_HALVES = np.array([[[0, 1, 2], [0, 2, 3]], [[1, 2, 3], [1, 3, 0]]])  # of a quadrilateral, along either diagonal


def raw_mesh(drawing: Drawing) -> RawMesh:
    dim = max((block.layout.shape.dim for block in drawing.blocks), default=0)
    if dim == 0 or not drawing.points:
        raise InputError("it holds no cells. In Gmsh, mesh the model and give its surface a physical group.")
    width = max(part.shape[1] for part in drawing.points)
    points = np.concatenate([np.pad(part, ((0, 0), (0, width - part.shape[1]))) for part in drawing.points])
    places = _places(np.concatenate(drawing.point_numbers))
    blocks = [Block(b.layout, places(b.nodes)) for b in drawing.blocks if b.layout.shape.dim == dim]
    if len({block.layout.order for block in blocks}) > 1:
        raise InputError("it mixes cells of different orders. Save it with one order.")
    splitter = _Splitter(points, dim)
    notes = list(drawing.notes)
    warnings = []
    nodes = np.concatenate([splitter.nodes(block) for block in blocks])
    corners = lattice_index(blocks[0].layout.order * np.eye(dim + 1, dtype=int))

    counts = Counter[Shape]()
    for block in blocks:
        if not block.layout.shape.is_simplex:
            counts[block.layout.shape] += len(block.nodes)
    if counts:
        listing = " and ".join(f"{count:,} {NAMES[shape]}" for shape, count in counts.items())
        simplices = NAMES[Shape(dim, dim + 1)]
        notes.append(f"the file's {listing} are split into {simplices}, of which the mesh has {len(nodes):,}")
    unused = len(points) - len(np.unique(np.concatenate([block.nodes.ravel() for block in blocks])))
    if unused and not drawing.has_end_mark:
        warnings.append(f"{unused} points belong to no cell. If that is not meant, the file may be truncated.")
    return RawMesh(
        np.concatenate(splitter.points),
        nodes[:, corners],
        _groups(drawing, places, splitter),
        nodes if nodes.shape[1] > dim + 1 else None,
        {name: places(chosen) for name, chosen in drawing.point_sets.items()},
        notes,
        warnings,
        places(np.concatenate(drawing.drawn_points)) if drawing.drawn_points else None,
        [
            np.concatenate([splitter.simplices(part.layout.shape, places(part.corners)) for part in parts])
            for (entity_dim, _), parts in drawing.entities.items()
            if entity_dim == dim - 1
        ],
        sum(len(added) for added in splitter.points[1:]),
    )


def _places(numbers: Ints) -> Callable[[Ints], Ints]:
    """A function from the file's numbers of points to their indices."""
    order = np.argsort(numbers, kind="stable")
    ordered = numbers[order]
    twice = np.diff(ordered) == 0
    if twice.any():
        raise Damaged(f"it defines the node {ordered[twice.argmax()]} twice")

    def places(wanted: Ints) -> Ints:
        found = np.searchsorted(ordered, wanted)
        missing = np.append(ordered, 0)[found] != wanted
        if not missing.any():
            missing = found == len(ordered)  # the node 0 matches the padding
        if missing.any():
            raise Damaged(f"it refers to the node {wanted[missing][0]}, which it does not define")
        return order[found]

    return places


def _groups(drawing: Drawing, places: Callable[[Ints], Ints], splitter: "_Splitter") -> dict[Tag, Ints]:
    """A name that several numbers have stands for them all."""
    sharing = Counter((dim, name) for (dim, _), name in drawing.names.items())
    groups: dict[Tag, list[Ints]] = defaultdict(list)
    for tag, members in drawing.members.items():
        name = tag.name
        if not name and tag.number is not None:
            name = drawing.names.get((tag.dim, tag.number))
        shared = name is not None and sharing[tag.dim, name] > 1
        rows = [splitter.simplices(shape, places(corners)) for shape, corners in members]
        keys = [Tag(tag.dim, tag.number), Tag(tag.dim, None, name)] if shared else [Tag(tag.dim, tag.number, name)]
        for key in keys:
            groups[key] += rows
    return {tag: np.concatenate(rows) for tag, rows in groups.items()}


class _Splitter:
    def __init__(self, points: Floats, dim: int) -> None:
        self.points = [points]  # it adds the nodes of new edges
        self._dim = dim
        skew = np.sqrt([2, 0.3, 0.07, 0.011, 5, 7])[: points.shape[1]]
        with np.errstate(all="ignore"):
            self._heights = np.argsort(np.argsort(points @ skew))

    def _split(self, shape: Shape, corners: Ints) -> tuple[Ints, Ints]:
        """For each simplex, its cell, and its vertices (simplex, vertex) among that one's `corners` (cell, corner)."""
        cells = np.arange(len(corners))
        heights = self._heights[corners]
        if shape.is_simplex:
            return cells, np.broadcast_to(np.arange(shape.corners), corners.shape)
        if shape == QUADRILATERAL:
            diagonals = self._better_diagonals(corners) if self._dim == 2 else heights.argmin(axis=1) % 2
            cells = np.repeat(cells, 2)
            local = _HALVES[diagonals].reshape(-1, 3)
        else:
            apex = heights.argmin(axis=1)
            parts = []
            for face in map(np.array, _FACES[shape]):
                away = cells[(corners[:, face] != corners[cells, apex, None]).all(axis=1)]
                if len(face) == 4:
                    halves = face[_HALVES[heights[away][:, face].argmin(axis=1) % 2]]
                else:
                    halves = face[None, None]
                for half in np.broadcast_to(halves, (len(away), *halves.shape[1:])).swapaxes(0, 1):
                    parts.append(np.column_stack([away, apex[away], half]))
            rows = np.concatenate(parts)
            cells, local = rows[:, 0], rows[:, 1:]
        whole = (np.diff(np.sort(corners[cells[:, None], local], axis=1)) != 0).all(axis=1)  # corners may be collapsed
        return cells[whole], local[whole]

    def _better_diagonals(self, corners: Ints) -> Ints:
        """The shorter, or where a quadrilateral is not convex, the one inside it."""
        points = self.points[0][corners]
        points = np.pad(points, ((0, 0), (0, 0), (0, max(0, 3 - points.shape[2]))))[:, :, :3]
        with np.errstate(all="ignore"):
            edges = np.roll(points, -1, axis=1) - points
            diagonals = points[:, 2:] - points[:, :2]
            normals = np.cross(diagonals[:, 0], diagonals[:, 1])
            turns = (np.cross(np.roll(edges, 1, axis=1), edges) * normals[:, None]).sum(axis=2)
            lengths = (diagonals**2).sum(axis=2)
            flattest = turns.argmin(axis=1)
            convex = turns.min(axis=1) > 0.05 * (normals**2).sum(axis=1)
        return np.where(convex, lengths[:, 1] < 0.999 * lengths[:, 0], flattest % 2)

    def simplices(self, shape: Shape, corners: Ints) -> Ints:
        cells, local = self._split(shape, corners)
        return corners[cells[:, None], local]

    def nodes(self, block: Block) -> Ints:
        """The nodes (simplex, α) of a block's simplices, in lattice order."""
        layout, corners = block.layout, block.corners
        if layout.shape.is_simplex:
            return block.nodes[:, np.argsort(lattice_index(layout.weights))]
        if layout.order == 1:
            return self.simplices(layout.shape, corners)
        self._require_order(block)
        cells, local = self._split(layout.shape, corners)
        node_at = cache(lambda weights: self._node_at(block, np.array(weights)))
        kinds, kind = unique_rows(local)
        points = lattice(layout.order, self._dim + 1)
        nodes = np.empty((len(cells), len(points)), dtype=np.int64)
        for chosen, vertices in zip(classes(kind, 1)[0], kinds, strict=True):
            for column, weights in enumerate(points @ np.eye(layout.shape.corners, dtype=int)[vertices]):
                nodes[chosen, column] = node_at(tuple(weights))[cells[chosen]]
        return nodes

    def _require_order(self, block: Block) -> None:
        """Programs disagree on the order of these cells' nodes, and a wrong one would bend the mesh unseen."""
        layout = block.layout
        points = self.points[0]
        for node in np.flatnonzero(np.count_nonzero(layout.weights, axis=1) == 2):
            ends = points[block.corners[:, layout.weights[node] > 0]]
            shares = layout.weights[node] / layout.order
            off = np.linalg.norm(points[block.nodes[:, node]] - shares[shares > 0] @ ends, axis=1)
            far = off > _MOST_OFF * np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) + 1e-12 * np.abs(ends).max()
            if far.any():
                raise InputError(
                    f"a node of its {NAMES[layout.shape]} lies far from its edge at {place(ends[far][0].mean(0))}, as "
                    "when they are not listed in the format's order. Export cells of first order, or in Gmsh's format."
                )

    def _node_at(self, block: Block, weights: Ints) -> Ints:
        """The node (cell,) with these weights (corner,). One that the file lacks lies on its face, or else straight."""
        layout = block.layout
        points = self.points[0]
        on_faces = [face for face in _FACES.get(layout.shape, ()) if len(face) == 4 and weights[list(face)].sum() == 2]
        centres = [np.isin(np.arange(len(weights)), face) for face in on_faces]
        for wanted in (weights, *centres):
            known = (layout.weights == wanted).all(axis=1)
            if known.any():
                return block.nodes[:, known.argmax()]
        shares = np.zeros(len(layout.weights))
        shares[layout.corners] = weights / layout.order
        for centre in centres:  # the centre of a face with eight nodes
            counts = np.count_nonzero(layout.weights, axis=1)
            shares = ~layout.weights[:, ~centre].any(axis=1) * np.where(counts == 1, -0.25, 0.5)
        self.points.append(shares[shares != 0] @ points[block.nodes[:, shares != 0]])
        return sum(map(len, self.points[:-1])) + np.arange(len(block.nodes))
