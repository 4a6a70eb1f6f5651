"""Finding the planes that rounded points in space came from. One rank does this."""

from itertools import combinations

import numpy as np

from parcm.basics.arrays import Bools, Floats, Ints, classes, unique_rows
from parcm.element.lattice import faces
from parcm.mesh.chains import CORNER, angle, components, straightest_partners, unit
from parcm.mesh.shapes import Shapes, fit

_LEAST_FACETS = 12  # of a plane that no plain kinks surround
_MOST_FAILURES = 3  # of seeds on one smooth surface, which is then taken for curved
_MOST_ROUNDS = 20  # of a seed's growth


def planes(points: Floats, slack: Floats, facets: Ints, triangles: Ints) -> Shapes:
    """The planes that the `facets` (facet, node), with the vertices `triangles`, lie on but for rounding."""
    sides = triangles[:, np.array(faces(2, 1))].reshape(-1, 2)
    facet = np.arange(len(sides)) // 3
    along = unit(points[sides[:, 1]] - points[sides[:, 0]])
    to_apex = points[triangles[:, ::-1].ravel()] - points[sides[:, 0]]
    inward = to_apex - (to_apex * along).sum(axis=1, keepdims=True) * along
    partners = straightest_partners(unique_rows(sides)[1], unit(inward), CORNER)
    normals = np.cross(along, unit(inward))[::3]
    widths = (slack[triangles].max(axis=1) * np.abs(normals)).sum(axis=1)
    tilts = 3 * widths[facet] / np.linalg.norm(inward, axis=1) + 1e-13
    bends = angle(unit(inward), -unit(inward[partners])) / (tilts + tilts[partners])  # below 1, rounding explains it
    level = bends <= 1
    surface = components(len(facets), facet[level], facet[partners[level]])

    shape, point = unique_rows(np.column_stack([np.repeat(surface, facets.shape[1]), facets.ravel()]))[0].T
    off, plane_normals, _ = fit(points[point], shape, np.zeros(surface.max() + 1, dtype=bool))
    own_widths = (np.abs(plane_normals) * slack[point]).sum(axis=1)
    mean_widths = np.bincount(shape, own_widths) / np.bincount(shape)  # by which the best plane itself may be off
    in_plane = np.bincount(shape, np.abs(off) > 1.5 * own_widths + mean_widths[shape]) == 0
    plainly_bounded = np.bincount(surface[facet], bends > 3) >= np.bincount(surface[facet], ~level) / 2
    plain = in_plane & plainly_bounded
    wanted = (plain & (np.bincount(surface) > 1))[shape]
    shapes = Shapes(flats=[point[wanted][own] for own in classes(shape[wanted], 1)[0]])

    # Other surfaces may hold planes that meet at slight kinks, or that run into a gentle curve.
    neighbours = np.where(level, facet[partners], facet).reshape(-1, 3)
    for members in classes(np.where(plain[surface], -1 - np.arange(len(facets)), surface), _LEAST_FACETS)[0]:
        own_neighbours = np.searchsorted(members, neighbours[members])
        found = _planes_within(points[facets[members]], widths[members], normals[members], own_neighbours)
        shapes.flats += [np.unique(facets[members[chosen]]) for chosen in found]
    return shapes


def _planes_within(nodes: Floats, widths: Floats, normals: Floats, neighbours: Ints) -> list[Bools]:
    """The facets (facet,) of each plane in a surface without plain kinks. `nodes` is (facet, node, coordinate)."""
    # Planes grow from where the normals vary least, over a few facets each way.
    projectors = (normals[:, :, None] * normals[:, None]).reshape(-1, 9)
    for _ in range(8):
        projectors = (projectors + projectors[neighbours].sum(axis=1)) / 4
    evenness = (projectors**2).sum(axis=1)
    untried = np.ones(len(nodes), dtype=bool)
    found, heights, ups = [], [], []
    failures = 0
    while failures < _MOST_FAILURES and untried.sum() >= _LEAST_FACETS // 2:
        seed = int(np.where(untried, evenness, -1).argmax())
        chosen = _grown(nodes, widths, neighbours, seed)
        is_new = untried[chosen].mean() > 0.5
        if is_new and chosen.sum() >= _LEAST_FACETS and _bulge(nodes[chosen]) < 0.8 * widths[chosen].mean():
            found.append(chosen)
            centre, axes = _axes(nodes[chosen])
            ups.append(axes[:, 0])
            heights.append((nodes.mean(axis=1) - centre) @ axes[:, 0])
        else:
            failures += 1
        untried &= ~chosen
    # Each of two planes has run on past the kink between them. They part where they cross.
    for first, second in combinations(range(len(found)), 2):
        shared = found[first] & found[second]
        if shared.any():
            above = heights[first] - heights[second] * np.sign(ups[first] @ ups[second])
            on_first_side = above * above[found[first] & ~shared].sum() > 0
            found[first] = found[first] & (~shared | on_first_side)
            found[second] = found[second] & ~found[first]
    return [chosen for chosen in found if chosen.sum() > 1]


def _axes(nodes: Floats) -> tuple[Floats, Floats]:
    """The centre of `nodes` (..., coordinate), and as columns the normal of their plane and two directions in it."""
    flat = nodes.reshape(-1, 3)
    centre = flat.mean(axis=0)
    return centre, np.linalg.eigh((flat - centre).T @ (flat - centre))[1]


def _grown(nodes: Floats, widths: Floats, neighbours: Ints, seed: int) -> Bools:
    """The facets (facet,) in one plane with the seed."""
    chosen = np.zeros(len(nodes), dtype=bool)
    chosen[[seed, *neighbours[seed]]] = True
    for _ in range(_MOST_ROUNDS):
        centre, axes = _axes(nodes[chosen])
        heights = (nodes - centre) @ axes[:, 0]
        near = np.abs(heights).max(axis=1) <= 1.4 * widths
        near[seed] = True
        first, side = np.nonzero(near[:, None] & near[neighbours])
        parts = components(len(nodes), first, neighbours[first, side])
        before, chosen = chosen, parts == parts[seed]
        if np.array_equal(before, chosen):
            break
    return chosen


def _bulge(nodes: Floats) -> float:
    """How far the quadric that fits `nodes` (..., coordinate) best leaves a plane."""
    centre, axes = _axes(nodes)
    height, x, y = ((nodes.reshape(-1, 3) - centre) @ axes).T
    x, y = x / np.ptp(x), y / np.ptp(y)
    basis = np.column_stack([np.ones(len(x)), x, y, x * x, x * y, y * y])
    return float(np.ptp(basis @ np.linalg.lstsq(basis, height, rcond=None)[0]))
