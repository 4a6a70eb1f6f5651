"""Small meshes for tests, as arrays and as files."""

import math
import struct

import numpy as np

import parcm
from parcm.element.lattice import faces
from parcm.mesh.box import box_cells
from parcm.readers.nodes import node_order

SIDES = {"wall": (0, 0), "tip": (0, 1), "bottom": (1, 0), "top": (1, 1)}


def box_arrays(dim, side):
    cells = box_cells(dim, side, range(side**dim * math.factorial(dim)))
    points = np.empty(((side + 1) ** dim, dim))
    points[cells.vertices] = cells.corners
    return points, cells.vertices


def facets_where(points, cells, chosen):
    dim = cells.shape[1] - 1
    facets = np.unique(np.sort(cells[:, np.array(faces(dim, dim - 1))].reshape(-1, dim), axis=1), axis=0)
    return facets[chosen(points[facets]).all(axis=1)]


def side_tags(points, cells):
    return {name: facets_where(points, cells, lambda x, a=a, v=v: x[..., a] == v) for name, (a, v) in SIDES.items()}


def jittered(dim, side, seed):
    """The unit cube with its vertices moved at random, within the faces that they lie on."""
    points, cells = box_arrays(dim, side)
    shifts = np.random.default_rng(seed).uniform(-0.17, 0.17, points.shape) / side
    return points + shifts * (points > 0) * (points < 1), cells


def renumbered(points, cells, tags, seed):
    """The same mesh with its vertices, its cells and each cell's vertices shuffled."""
    rng = np.random.default_rng(seed)
    new = rng.permutation(len(points))
    return (
        points[np.argsort(new)],
        rng.permuted(rng.permutation(new[cells]), axis=1),
        {k: new[v] for k, v in tags.items()},
    )


def random_mesh(dim, side, seed, **options):
    points, cells = jittered(dim, side, seed)
    tags = side_tags(points, cells) if dim > 1 else {}
    return parcm.Mesh.from_arrays(*renumbered(points, cells, tags, seed), **options)


def rotation(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def disc_arrays(rings):
    """The unit disc, with 6·rings boundary edges."""
    from scipy.spatial import Delaunay

    turns = np.concatenate(
        [[0], *(r / rings * np.exp(2j * np.pi * np.arange(6 * r) / (6 * r)) for r in range(1, rings + 1))]
    )
    points = np.column_stack([turns.real, turns.imag])
    return points, Delaunay(points).simplices


def ball_arrays():
    """The unit ball: a twice-split octahedron's surface, joined to the centre."""
    from scipy.spatial import ConvexHull

    grid = np.array([p for p in np.ndindex(5, 5, 5) if np.abs(np.array(p) - 2).sum() == 2]) - 2.0
    points = grid / np.linalg.norm(grid, axis=1, keepdims=True)
    hull = ConvexHull(points).simplices
    return np.vstack([points, np.zeros(3)]), np.column_stack([hull, np.full(len(hull), len(points))])


def round_mesh_text(points, cells, order):
    """A Gmsh file of high order, whose boundary nodes lie on the unit sphere."""
    dim = points.shape[1]
    weights = node_order("gmsh", dim, order)
    outer = np.abs(np.linalg.norm(points, axis=1) - 1) < 1e-12
    nodes, rows = {}, []
    for cell in cells:
        keys = [tuple(sorted((v, w) for v, w in zip(cell, node, strict=True) if w)) for node in weights]
        rows.append([nodes.setdefault(key, len(nodes)) for key in keys])
    positions = np.array([sum(points[v] * w for v, w in key) / order for key in nodes])
    on_sphere = np.array([all(outer[v] for v, _ in key) for key in nodes])
    positions[on_sphere] /= np.linalg.norm(positions[on_sphere], axis=1, keepdims=True)
    kind = {2: [2, 9, 21, 23, 25, 42], 3: [4, 11, 29, 30]}[dim][order - 1]
    return gmsh2_text(positions, [(dim, kind, 1, "body", np.array(rows))])


def plate_groups(side=4):
    """The points of a square plate, and its groups: dimension, Gmsh's cell type, number, name and members."""
    points, cells = jittered(2, side, 0)
    lines = [(1, 1, 11 + i, name, rows) for i, (name, rows) in enumerate(side_tags(points, cells).items())]
    return points, [*lines, (2, 2, 1, "plate", cells)]


def _in_space(points):
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1]))).tolist()


def _names(groups):
    named = {f'{dim} {number} "{name}"' for dim, _, number, name, _ in groups if name}
    return "\n".join(["$PhysicalNames", str(len(named)), *sorted(named), "$EndPhysicalNames\n"])


def gmsh2_text(points, groups):
    rows = [
        f"{kind} 2 {number} {number} " + " ".join(map(str, row + 1)) for _, kind, number, _, m in groups for row in m
    ]
    nodes = [f"{i} {x!r} {y!r} {z!r}" for i, (x, y, z) in enumerate(_in_space(points), 1)]
    elements = [f"{i} {row}" for i, row in enumerate(rows, 1)]
    body = ["$Nodes", len(nodes), *nodes, "$EndNodes", "$Elements", len(rows), *elements, "$EndElements\n"]
    return "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n" + _names(groups) + "\n".join(map(str, body))


def gmsh4_bytes(points, groups, binary=False, physicals=None):
    """Format 4.1, with one entity for each group; `physicals` replaces the group numbers of chosen entities."""

    def row(layout, *values):
        return struct.pack("=" + layout, *values) if binary else " ".join(map(str, values)).encode() + b"\n"

    def section(name, rows):
        return b"$" + name + b"\n" + b"".join(rows) + b"\n" * binary + b"$End" + name + b"\n"

    entities = [row("4Q", *(sum(group[0] == dim for group in groups) for dim in range(4)))]
    total = sum(len(group[4]) for group in groups)
    elements = [row("4Q", len(groups), total, 1, total)]
    for entity, (dim, kind, number, name, members) in enumerate(groups, 1):
        numbers = (physicals or {}).get(name, [number])
        entities.append(row(f"i6dQ{len(numbers)}iQ", entity, 0, 0, 0, 1, 1, 0, len(numbers), *numbers, 0))
        elements.append(row("3iQ", dim, entity, kind, len(members)))
        elements += [row(f"{dim + 2}Q", 1, *(member + 1).tolist()) for member in members]
    nodes = [row("4Q", 1, len(points), 1, len(points)), row("3iQ", 2, 1, 0, len(points))]
    nodes += [row("Q", i + 1) for i in range(len(points))] + [row("3d", *x) for x in _in_space(points)]
    head = section(b"MeshFormat", [b"4.1 1 8\n" + struct.pack("=i", 1) if binary else b"4.1 0 8\n"])
    return (
        head
        + _names(groups).encode()
        + section(b"Entities", entities)
        + section(b"Nodes", nodes)
        + section(b"Elements", elements)
    )


def read_content(comm, path, content, **options):
    """Write a file on rank 0, and read it as a mesh on all."""
    if comm.rank == 0:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return parcm.Mesh.read(path, **options)


def volume(mesh):
    return parcm.Space(mesh, 0, 2).interpolate(1).integral()


def turn(dim, seed=1):
    """A rotation by no special angle."""
    return np.linalg.qr(np.random.default_rng(seed).standard_normal((dim, dim)))[0]


def halves(dim, side, turned=False, decimals=16):
    """The unit cube, jittered, with tags on x = 0, 1/2 and 1 and on y = 1/2, and cell tags for x < 1/2 and y < 1/2."""
    points, cells = box_arrays(dim, side)
    shifts = np.random.default_rng(0).uniform(-0.17, 0.17, points.shape) / side
    points = points + shifts * (points % 0.5 != 0)
    planes = {"left": (0, 0), "joint": (0, 0.5), "right": (0, 1)}
    planes |= {"front": (1, 0), "rib": (1, 0.5), "back": (1, 1)} if dim > 1 else {}
    tags = {name: facets_where(points, cells, lambda x, a=a, v=v: x[..., a] == v) for name, (a, v) in planes.items()}
    centres = points[cells].mean(axis=1)
    tags |= {"thick": cells[centres[:, 0] < 0.5], "near": cells[centres[:, -1 if dim == 1 else 1] < 0.5]}
    if dim > 1:
        tags["corner"] = cells[(centres[:, :2] < 0.5).all(axis=1)]
        tags["stub"] = facets_where(points, cells, lambda x: (x[..., 0] == 0.5) & (x[..., 1] <= 0.5))
    axes = turn(dim) if turned else np.eye(dim)
    return parcm.Mesh.from_arrays(*renumbered((points @ axes).round(decimals), cells, tags, 2)), axes


def boss(rings=6):
    """The unit disc of straight cells, with a ring at half its radius."""
    points, cells = disc_arrays(rings)
    radii = np.linalg.norm(points, axis=1)
    ring = facets_where(points, cells, lambda x: np.abs(np.linalg.norm(x, axis=-1) - 0.5) < 1e-9)
    return parcm.Mesh.from_arrays(points, cells, {"ring": ring, "boss": cells[(radii[cells] < 0.51).all(axis=1)]})


def l_shape(dim=2):
    """(−1, 1)^dim without the part where x > 0 and all other coordinates are negative."""
    points, cells = box_arrays(dim, 4 if dim == 2 else 2)
    points = 2 * points - 1
    centres = points[cells].mean(axis=1)
    return parcm.Mesh.from_arrays(points, cells[(centres[:, 0] < 0) | (centres[:, 1:] > 0).any(axis=1)])
