"""Where a plate's moments are unbounded.

Around a vertex, or an edge in 3D, the solution is a sum of terms r^(λ+1) F(θ) (Williams, 1952). Each cell there is
a wedge with four coefficients of F, and each of its facets gives two equations. The moments are unbounded if
the determinant has a zero with 0 < Re λ < 1, which the argument principle finds out.
"""

from itertools import combinations

import numpy as np

from parcm.basics.arrays import Bools, Floats, Ints, transposed
from parcm.element.bernstein import bernstein, differentiate
from parcm.element.lattice import lattice
from parcm.mesh.locate import Located
from parcm.mesh.mesh import Mesh
from parcm.problems.discretisation import Discretisation
from parcm.problems.interfaces import facets_of
from parcm.problems.tensors import pairings_at
from parcm.runtime.parallel import agreed, reduce

_NEAR = 1e-4  # of a cell's size
_MARGIN = 0.03  # 0 and 1 are zeros at smooth points too, and the small kinks of an approximate curve move them


def unbounded_moments(problem: Discretisation, located: Located) -> Bools:
    """(point,): whether loads in general make the moments infinite there. Collective."""
    mesh = problem.space.mesh
    if problem.space.element.smoothness != 1 or mesh.dim == 1:
        return np.zeros(len(located.points), dtype=bool)
    result = _under_point_forces(problem, located)
    with agreed(mesh.comm):
        own = _wedges(problem, located)
    keys, facets, numbers = (np.concatenate(column) for column in zip(*mesh.comm.allgather(own), strict=True))
    for key in np.unique(keys, axis=0):
        fan = (keys == key).all(axis=1)
        closed = len(np.unique(facets[fan, :, 0])) == fan.sum()
        plain = (
            closed and not facets[fan, :, 1:].any() and np.allclose(numbers[fan, 1:10], numbers[fan][0, 1:10], atol=0)
        )
        if not plain and not facets[fan, :, 4].any():  # beyond a periodic side, the fan goes on elsewhere
            result[key[0]] |= _is_singular(facets[fan], numbers[fan])
    return result


def _under_point_forces(problem: Discretisation, located: Located) -> Bools:
    """(point,): at a point load or a point support, away from the boundary and from other supports."""
    mesh, cells = problem.space.mesh, located.cells
    points, reach = located.points[located.point], _NEAR * mesh.diameters[cells, None]
    hit = (np.linalg.norm(points[:, None] - problem.load_points, axis=2) < reach).any(axis=1)
    supports = [applied.support for applied in problem.conditions] + [spring.support for spring in problem.springs]
    for support in (support for support in supports if support.dim == 0 and support.orders):
        hit |= (np.linalg.norm(points[:, None] - support.corners(mesh)[:, 0], axis=2) < reach).any(axis=1)
    edges = mesh.on_boundary[cells] | problem.interfaces.fixed[cells, :, 0]
    on_edge = (edges & (located.barycentric[:, ::-1] < _NEAR)).any(axis=1)
    counts = reduce(mesh.comm, [np.bincount(located.point, x, len(located.points)) for x in (hit, on_edge)])
    return (counts[0] > 0) & (counts[1] == 0)


def _wedges(problem: Discretisation, located: Located) -> tuple[Ints, Ints, Floats]:
    """The local wedges at the points.

    For each: the point and the ridge's vertices; for both facets their number, whether the value and the slope
    are fixed, and whether they are hinged or periodic; and the angle, then W (3·3) in the plane across the ridge, and
    there the direction of the first facet and the sense of the turn to the second.
    """
    mesh, interfaces = problem.space.mesh, problem.interfaces
    periodic = facets_of(mesh, [image.tag for image in problem.images])
    numbers = mesh.whole_facets.numbers[mesh.whole_facets.of_cells]
    table = np.dstack([numbers, interfaces.fixed, interfaces.hinges, periodic])
    found = []
    for pair in combinations(range(mesh.dim + 1), 2):
        chosen = (np.abs(located.barycentric[:, pair]) < _NEAR).all(axis=1)
        cells, point = located.cells[chosen], located.point[chosen]
        normals = _true_normals(mesh, cells, located.barycentric[chosen])[:, pair]
        angles = np.arccos(np.clip(-(normals[:, 0] * normals[:, 1]).sum(axis=1), -1, 1))
        pairings = pairings_at(problem.bending, cells, located.points[point].T[:, :, None])[:, 0]
        # Only plates are anisotropic, and in a solid any plane will do.
        in_plane = np.flatnonzero(lattice(2, mesh.dim)[:, :2].sum(axis=1) == 2)
        first, second = normals[:, 0, :2].T, normals[:, 1, :2].T
        sense = np.sign(first[1] * second[0] - first[0] * second[1]) if mesh.dim == 2 else np.ones(len(cells))
        start = np.arctan2(first[1], first[0]) - sense * np.pi / 2
        keys = np.column_stack([point, np.delete(mesh.cells.vertices[cells], pair, axis=1)])
        facets = table[cells][:, mesh.dim - np.array(pair)]
        found.append(
            (
                keys,
                facets,
                np.column_stack([angles, pairings[:, in_plane][:, :, in_plane].reshape(-1, 9), start, sense]),
            )
        )
    keys, facets, values = (np.concatenate(column) for column in zip(*found, strict=True))
    return keys, facets, values


def _true_normals(mesh: Mesh, cells: Ints, barycentric: Floats) -> Floats:
    """The unit normals (cell, vertex, coordinate) of the curved cells' facets, at one point in each."""
    gradients, order = mesh.gradients[cells], mesh.cells.order
    slopes = differentiate(transposed(mesh.cells.bulges[cells]), transposed(gradients)[:, None], order, 1)
    jacobians = np.eye(mesh.dim) + np.einsum("cxjb,cb->cxj", slopes, bernstein(barycentric, order - 1))
    normals = gradients @ np.linalg.inv(jacobians)
    return normals / np.linalg.norm(normals, axis=2, keepdims=True)


def _is_singular(facets: Ints, wedges: Floats) -> bool:
    corners = np.array([_MARGIN - 2j, 1 - _MARGIN - 2j, 1 - _MARGIN + 2j, _MARGIN + 2j])
    exponents = np.concatenate([np.linspace(a, b, 500) for a, b in zip(corners, np.roll(corners, -1), strict=True)])
    # (λ, wedge, facet, quantity, coefficient)
    angles, pairings = wedges[:, 0], wedges[:, 1:10].reshape(-1, 3, 3) / wedges[:, 1].max()
    traces = np.stack(
        [_traces(exponents, *wedge) for wedge in zip(angles, pairings, *wedges[:, 10:].T, strict=True)], 1
    )
    rows = []
    for number in np.unique(facets[:, :, 0]):
        wedge, end = np.nonzero(facets[:, :, 0] == number)
        sides = np.zeros((len(wedge), 4, len(exponents), len(angles), 4), dtype=complex)
        for side, (which, facet) in enumerate(zip(wedge, end, strict=True)):
            sides[side, :, :, which] = traces[:, which, facet].swapaxes(0, 1)
        _, *fixed, hinged, _ = facets[wedge[0], end[0]]
        for order, sign in ((0, -1), (1, 1)):  # outward slopes are opposite where the plate is smooth
            motions, forces = sides[:, order], sides[:, 3 - order]
            if fixed[order]:
                rows += list(motions)
            elif len(wedge) == 1 or (hinged and order):
                rows += list(forces)
            else:
                rows += [motions[0] + sign * motions[1], forces[0] - sign * forces[1]]
    phases = np.linalg.slogdet(np.stack(rows, axis=1).reshape(len(exponents), len(rows), -1))[0]
    return bool(np.angle(np.roll(phases, -1) / phases).sum() > np.pi)


def _traces(exponents: Floats, angle: float, pairing: Floats, start: float, sense: float) -> Floats:
    """The deflection, outward slope, moment and outward shear (λ, facet, quantity, coefficient) of a wedge.

    Its four functions are (x + μ y)^(λ+1), for the roots μ of the equation, as in Lekhnitskii's theory.
    """
    pairing = pairing + np.diag([0, 1e-4 * pairing[1, 1], 0])  # an isotropic plate's roots are double
    roots = np.roots([np.fliplr(pairing).trace(offset) for offset in range(-2, 3)])
    waves, power = np.stack([np.ones(4), roots]), exponents[:, None, None] + 1
    xx, xy, yy = pairing @ np.stack([np.ones(4), roots, roots**2])
    stresses, turns = np.array([[xx, xy / 2], [xy / 2, yy]]), start + sense * np.array([0, angle])
    rays = np.column_stack([np.cos(turns), np.sin(turns)])
    normals = rays[:, ::-1] * [1, -1] * sense * np.array([[1], [-1]])
    along, across = rays @ waves, normals @ waves  # (facet, root)
    bending, twisting = (np.einsum("fi,ijr,fj->fr", normals, stresses, x) for x in (normals, rays))
    shears = np.einsum("fi,ijr,jr->fr", normals, stresses, waves) + twisting * along
    values = np.exp(power * np.log(along / along[0]))
    return np.stack([values * x / along**n for n, x in enumerate((1, across, bending, shears))], axis=2)
