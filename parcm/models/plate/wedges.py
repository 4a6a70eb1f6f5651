"""Where a plate's moments are unbounded: under point forces, and at the fans of cells that are singular."""

from itertools import combinations

import numpy as np

from parcm.assembly.terms import pairings_at
from parcm.basics.arrays import Bools, Floats, Ints, transposed
from parcm.element.bernstein import bernstein, differentiate
from parcm.element.lattice import lattice
from parcm.mesh.locate import Located
from parcm.mesh.mesh import Mesh
from parcm.models.plate.exponents import is_singular
from parcm.models.plate.material import Resultants
from parcm.problem.interfaces import facets_of
from parcm.problem.posed import Posed
from parcm.runtime.parallel import agreed, reduce

_NEAR = 1e-4  # of a cell's size


def unbounded_moments(problem: Posed, located: Located) -> Bools:
    """(point,): whether loads in general make the moments infinite there. Collective."""
    mesh, resultants = problem.mesh, problem.form.derived
    if not isinstance(resultants, Resultants) or mesh.dim == 1:
        return np.zeros(len(located.points), dtype=bool)
    result = _under_point_forces(problem, located)
    with agreed(mesh.comm):
        own = _wedges(problem, resultants, located)
    keys, facets, numbers = (np.concatenate(column) for column in zip(*mesh.comm.allgather(own), strict=True))
    for key in np.unique(keys, axis=0):
        fan = (keys == key).all(axis=1)
        closed = len(np.unique(facets[fan, :, 0])) == fan.sum()
        one_material = np.allclose(numbers[fan, 1:10], numbers[fan][0, 1:10], atol=0)
        plain = closed and one_material and not facets[fan, :, 1:].any()
        if not plain and not facets[fan, :, 4].any():  # beyond a periodic side, the fan goes on elsewhere
            result[key[0]] |= is_singular(facets[fan], numbers[fan])
    return result


def _under_point_forces(problem: Posed, located: Located) -> Bools:
    """(point,): at a point load or a point support, away from the boundary and from other supports."""
    mesh, cells = problem.mesh, located.cells
    points, reach = located.points[located.point], _NEAR * mesh.diameters[cells, None]
    hit = (np.linalg.norm(points[:, None] - problem.load_points, axis=2) < reach).any(axis=1)
    for support in (support for support in problem.supports(0) if support.dim == 0):
        hit |= (np.linalg.norm(points[:, None] - support.corners(mesh)[:, 0], axis=2) < reach).any(axis=1)
    edges = mesh.on_boundary[cells] | problem.interfaces[0].fixed[cells, :, 0]
    on_edge = (edges & (located.barycentric[:, ::-1] < _NEAR)).any(axis=1)
    counts = reduce(mesh.comm, [np.bincount(located.point, x, len(located.points)) for x in (hit, on_edge)])
    return (counts[0] > 0) & (counts[1] == 0)


def _wedges(problem: Posed, resultants: Resultants, located: Located) -> tuple[Ints, Ints, Floats]:
    """The local wedges at the points.

    For each: the point and the ridge's vertices; for both facets their number, whether the value and the slope
    are fixed, and whether they are hinged or periodic; and the angle, then W (3·3) in the plane across the ridge, and
    there the direction of the first facet and the sense of the turn to the second.
    """
    mesh, interfaces = problem.mesh, problem.interfaces[0]
    periodic = facets_of(mesh, [image.tag for image in problem.images])
    numbers = mesh.whole_facets.numbers[mesh.whole_facets.of_cells]
    table = np.dstack([numbers, interfaces.fixed, interfaces.hinges, periodic])
    found = []
    for pair in combinations(range(mesh.dim + 1), 2):
        chosen = (np.abs(located.barycentric[:, pair]) < _NEAR).all(axis=1)
        cells, point = located.cells[chosen], located.point[chosen]
        normals = _true_normals(mesh, cells, located.barycentric[chosen])[:, pair]
        angles = np.arccos(np.clip(-(normals[:, 0] * normals[:, 1]).sum(axis=1), -1, 1))
        pairings = pairings_at(resultants.terms, cells, located.points[point].T[:, :, None])[:, 0]
        # Only plates are anisotropic, and in a solid any plane will do.
        in_plane = np.flatnonzero(lattice(2, mesh.dim)[:, :2].sum(axis=1) == 2)
        first, second = normals[:, 0, :2].T, normals[:, 1, :2].T
        sense = np.sign(first[1] * second[0] - first[0] * second[1]) if mesh.dim == 2 else np.ones(len(cells))
        start = np.arctan2(first[1], first[0]) - sense * np.pi / 2
        keys = np.column_stack([point, np.delete(mesh.cells.vertices[cells], pair, axis=1)])
        facets = table[cells][:, mesh.dim - np.array(pair)]
        stiffnesses = pairings[:, in_plane][:, :, in_plane].reshape(-1, 9)
        found.append((keys, facets, np.column_stack([angles, stiffnesses, start, sense])))
    keys, facets, values = (np.concatenate(column) for column in zip(*found, strict=True))
    return keys, facets, values


def _true_normals(mesh: Mesh, cells: Ints, barycentric: Floats) -> Floats:
    """The unit normals (cell, vertex, coordinate) of the curved cells' facets, at one point in each."""
    gradients, order = mesh.gradients[cells], mesh.cells.order
    slopes = differentiate(transposed(mesh.cells.bulges[cells]), transposed(gradients)[:, None], order, 1)
    jacobians = np.eye(mesh.dim) + np.einsum("cxjb,cb->cxj", slopes, bernstein(barycentric, order - 1))
    normals = gradients @ np.linalg.inv(jacobians)
    return normals / np.linalg.norm(normals, axis=2, keepdims=True)
