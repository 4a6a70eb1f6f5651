"""The referee's meshes, made from arrays."""

import itertools
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from scipy.spatial import ConvexHull

import parcm
from parcm.basics.arrays import Floats, Ints
from parcm.runtime.parallel import MPI

Test = Callable[[Floats], np.ndarray]  # of points (..., coordinate)
# Gmsh's number for a simplex of order 2, and the order of its edges, by its count of vertices.
QUADRATIC = {
    2: (8, [(0, 1)]),
    3: (9, [(0, 1), (1, 2), (2, 0)]),
    4: (11, [(0, 1), (1, 2), (2, 0), (3, 0), (3, 2), (3, 1)]),
}


@dataclass(frozen=True)
class Drawing:
    """A mesh in the coordinates of its solution, and how it is then placed and saved."""

    points: Floats
    cells: Ints
    tags: dict[str, Ints] = field(default_factory=dict)
    angle: float = 0  # in degrees, about the origin
    shift: Sequence[float] | float = 0
    decimals: int | None = None
    feature_angle: float = 30
    semi_axes: Sequence[float] | float | None = None  # if given, cells are of order 2, and follow such ellipses

    def but(self, **changes: object) -> "Drawing":
        return replace(self, **changes)

    @property
    def rotation(self) -> Floats:
        matrix = np.eye(self.points.shape[1])
        if self.angle:
            cos, sin = np.cos(np.radians(self.angle)), np.sin(np.radians(self.angle))
            matrix[:2, :2] = [[cos, -sin], [sin, cos]]
        return matrix

    def placed(self, points: Floats) -> Floats:
        return points @ self.rotation.T + self.shift

    def facets(self) -> tuple[Ints, Ints]:
        """All facets, and how many cells each has."""
        corners = self.cells.shape[1]
        facets = self.cells[:, list(itertools.combinations(range(corners), corners - 1))]
        return np.unique(np.sort(facets.reshape(-1, corners - 1), axis=1), axis=0, return_counts=True)

    def with_facets(self, **tests: Test) -> "Drawing":
        """With a tag for the facets whose vertices all pass each test."""
        facets, _ = self.facets()
        tags = {name: facets[test(self.points[facets]).all(axis=1)] for name, test in tests.items()}
        return self.but(tags=self.tags | tags)

    def with_cells(self, **tests: Test) -> "Drawing":
        """With a tag for the cells whose centres pass each test."""
        centres = self.points[self.cells].mean(axis=1)
        return self.but(tags=self.tags | {name: self.cells[test(centres)] for name, test in tests.items()})

    def mesh(self) -> parcm.Mesh:
        if self.semi_axes is not None:
            comm = MPI.COMM_WORLD
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder) / "curved.msh"
                path.write_text(self.quadratic_text())
                return parcm.Mesh.read(comm.bcast(path))
        points = self.placed(self.points)
        if self.decimals is not None:
            points = points.round(self.decimals)
        return parcm.Mesh.from_arrays(points, self.cells, self.tags, feature_angle=self.feature_angle)

    def quadratic_text(self) -> str:
        """A Gmsh file of order 2. A boundary edge whose ends lie on one ellipse has its middle node there too."""
        facets, counts = self.facets()
        outer = {edge for facet in facets[counts == 1].tolist() for edge in itertools.combinations(facet, 2)}
        radii = np.linalg.norm(self.points / self.semi_axes, axis=1)
        nodes, middles = list(self.points), {}

        def middle(first: int, second: int) -> int:
            edge = min(first, second), max(first, second)
            if edge not in middles:
                point = (self.points[first] + self.points[second]) / 2
                if edge in outer and np.isclose(radii[first], radii[second]):
                    point *= radii[first] / np.linalg.norm(point / self.semi_axes)
                middles[edge] = len(nodes)
                nodes.append(point)
            return middles[edge]

        names, elements = [], []
        for number, (name, rows) in enumerate(({"body": self.cells} | self.tags).items(), 1):
            kind, edges = QUADRATIC[rows.shape[1]]
            names.append(f'{rows.shape[1] - 1} {number} "{name}"')
            for row in rows.tolist():
                members = row + [middle(row[first], row[second]) for first, second in edges]
                elements.append(f"{len(elements) + 1} {kind} 2 {number} {number} " + _words(np.add(members, 1)))
        in_space = np.pad(self.placed(np.array(nodes)), ((0, 0), (0, 3 - self.points.shape[1])))
        places = [f"{number} {_words(point)}" for number, point in enumerate(in_space, 1)]
        lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
        for title, rows in ("PhysicalNames", names), ("Nodes", places), ("Elements", elements):
            lines += [f"${title}", str(len(rows)), *rows, f"$End{title}"]
        return "\n".join(lines) + "\n"


def _words(numbers: np.ndarray) -> str:
    return " ".join(map(repr, numbers.tolist()))


def on_plane(axis: int, place: float) -> Test:
    return lambda points: np.isclose(points[..., axis], place, rtol=1e-12, atol=1e-14)


def on_circle(radius: float) -> Test:
    return lambda points: np.isclose(np.linalg.norm(points, axis=-1), radius)


def grid(*ticks: Sequence[float]) -> Drawing:
    """The bricks between the `ticks` of each axis, split along their diagonals. Tags: xmin, xmax, ymin, …"""
    shape = [len(axis) for axis in ticks]
    points = np.array(list(itertools.product(*ticks)), dtype=float)
    strides = [int(np.prod(shape[axis + 1 :])) for axis in range(len(shape))]
    lowest = np.array(list(np.ndindex(*np.subtract(shape, 1)))) @ strides
    paths = np.array([np.cumsum([0, *order]) for order in itertools.permutations(strides)])
    sides = {}
    for axis, places in enumerate(ticks):
        sides["xyz"[axis] + "min"] = on_plane(axis, places[0])
        sides["xyz"[axis] + "max"] = on_plane(axis, places[-1])
    return Drawing(points, (lowest[:, None, None] + paths).reshape(-1, len(shape) + 1)).with_facets(**sides)


def box(counts: Sequence[int], size: Sequence[float] | float = 1, jitter: float = 0, grading: float = 1) -> Drawing:
    """Vertices move at random by up to `jitter` of a brick, within their faces; `grading` crowds them at the origin."""
    drawing = grid(*(np.linspace(0, 1, count + 1) for count in counts))
    unit = drawing.points
    shifts = np.random.default_rng(len(unit)).uniform(-jitter, jitter, unit.shape) / counts
    return drawing.but(points=(unit + shifts * (unit > 0) * (unit < 1)) ** grading * size)


def _wedges(count: int, rings: int, place: Callable[[int, float, float], complex]) -> Drawing:
    """Triangles about a point, each split into rings². place(wedge, outward, along) takes shares from 0 to 1."""
    numbers: dict[complex, int] = {}
    points, cells = [], []

    def vertex(wedge: int, ring: int, step: int) -> int:
        point = complex(place(wedge, ring / rings, step / max(ring, 1)))
        key = complex(round(point.real, 9), round(point.imag, 9))
        if key not in numbers:
            numbers[key] = len(points)
            points.append([point.real, point.imag])
        return numbers[key]

    for wedge, ring in itertools.product(range(count), range(rings)):
        inner = [vertex(wedge, ring, step) for step in range(ring + 1)]
        outer = [vertex(wedge, ring + 1, step) for step in range(ring + 2)]
        cells += [[inner[step], outer[step], outer[step + 1]] for step in range(ring + 1)]
        cells += [[inner[step], outer[step + 1], inner[step + 1]] for step in range(ring)]
    return Drawing(np.array(points), np.array(cells))


def polygon(corners: Sequence[complex], rings: int) -> Drawing:
    """A convex polygon, with `rings` facets on each side."""
    centre = np.mean(corners)

    def place(side: int, outward: float, along: float) -> complex:
        on_side = (1 - along) * corners[side] + along * corners[(side + 1) % len(corners)]
        return centre + outward * (on_side - centre)

    return _wedges(len(corners), rings, place)


def sector(degrees: float, rings: int, radius: float = 1, grading: float = 1) -> Drawing:
    """From the x axis, anticlockwise. Its arc is the tag `rim`."""
    count = int(np.ceil(degrees / 60))

    def place(wedge: int, outward: float, along: float) -> complex:
        return radius * outward**grading * np.exp(1j * np.radians(degrees) * (wedge + along) / count)

    return _wedges(count, rings, place).with_facets(rim=on_circle(radius))


def disc(rings: int, radius: float = 1, grading: float = 1) -> Drawing:
    return sector(360, rings, radius, grading)


def ellipse(rings: int, semi_axes: Sequence[float]) -> Drawing:
    round_one = disc(rings)
    return round_one.but(points=round_one.points * semi_axes)


def annulus(inner: float, outer: float, rings: int, around: int) -> Drawing:
    """Tags: `hole` and `rim`."""
    radii = np.geomspace(inner, outer, rings + 1)
    points = np.outer(radii, np.exp(2j * np.pi * np.arange(around) / around)).ravel()
    here = np.arange(rings * around)
    ahead = here - here % around + (here + 1) % around
    cells = np.vstack([np.c_[here, here + around, ahead + around], np.c_[here, ahead + around, ahead]])
    return Drawing(np.c_[points.real, points.imag], cells).with_facets(hole=on_circle(inner), rim=on_circle(outer))


def l_shape(count: int, grading: float = 1) -> Drawing:
    """(−1, 1)² without the quarter where x and y are negative. The two edges of that quarter are the tag `notch`."""
    ticks = np.linspace(-1, 1, 2 * count + 1)
    ticks = np.sign(ticks) * np.abs(ticks) ** grading
    square = grid(ticks, ticks)
    kept = square.cells[(square.points[square.cells].mean(axis=1) > 0).any(axis=1)]
    used, cells = np.unique(kept, return_inverse=True)
    drawing = Drawing(square.points[used], cells.reshape(-1, 3))
    return drawing.with_facets(notch=lambda points: np.abs(points.max(axis=-1)) < 1e-14)


def ball(splits: int) -> Drawing:
    """The unit ball of order 2: an octahedron's faces, each split into splits², and joined to the centre."""
    lattice = np.array(list(np.ndindex(*[2 * splits + 1] * 3))) - splits
    surface = lattice[np.abs(lattice).sum(axis=1) == splits]
    points = surface / np.linalg.norm(surface, axis=1, keepdims=True)
    hull = ConvexHull(points).simplices
    return Drawing(np.vstack([points, np.zeros(3)]), np.c_[hull, np.full(len(hull), len(points))], semi_axes=1)
