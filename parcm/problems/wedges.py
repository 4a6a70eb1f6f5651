"""Where a plate's moments are unbounded.

Around a vertex, or an edge in 3D, the solution is a sum of terms r^(λ+1) F(θ) (Williams, 1952). Each cell there is
a wedge with four coefficients of F, and each of its facets gives two equations. The moments are unbounded if
the determinant has a zero with 0 < Re λ < 1, which the argument principle finds out.
"""

from itertools import combinations

import numpy as np

from parcm.basics.arrays import Bools, Floats, Ints, transposed
from parcm.element.bernstein import bernstein, differentiate
from parcm.mesh.locate import Located
from parcm.mesh.mesh import Mesh
from parcm.problems.discretisation import Discretisation
from parcm.problems.interfaces import facets_of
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
        plain = closed and not facets[fan, :, 1:].any() and np.allclose(numbers[fan, 1:], numbers[fan][0, 1:], atol=0)
        if not plain and not facets[fan, :, 4].any():  # beyond a periodic side, the fan goes on elsewhere
            result[key[0]] |= _is_singular(facets[fan], *numbers[fan].T)
    return result


def _under_point_forces(problem: Discretisation, located: Located) -> Bools:
    """(point,): at a point load or a point support, away from the boundary and from other supports."""
    mesh, cells = problem.space.mesh, located.cells
    points, reach = located.points[located.point], _NEAR * mesh.diameters[cells, None]
    hit = (np.linalg.norm(points[:, None] - problem.load_points, axis=2) < reach).any(axis=1)
    for support in (c.support for c in problem.conditions if c.support.dim == 0 and c.support.orders):
        hit |= (np.linalg.norm(points[:, None] - support.corners(mesh)[:, 0], axis=2) < reach).any(axis=1)
    edges = mesh.on_boundary[cells] | problem.interfaces.fixed[cells, :, 0]
    on_edge = (edges & (located.barycentric[:, ::-1] < _NEAR)).any(axis=1)
    counts = reduce(mesh.comm, [np.bincount(located.point, x, len(located.points)) for x in (hit, on_edge)])
    return (counts[0] > 0) & (counts[1] == 0)


def _wedges(problem: Discretisation, located: Located) -> tuple[Ints, Ints, Floats]:
    """The local wedges at the points.

    For each: the point and the ridge's vertices; for both facets their number, whether the value and the slope
    are fixed, and whether they are hinged or periodic; and the angle, the rigidity and Poisson's ratio.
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
        terms = [term.coefficient.values(cells, located.points[point].T[:, :, None])[:, 0] for term in problem.bending]
        rigidity = sum(terms)
        keys = np.column_stack([point, np.delete(mesh.cells.vertices[cells], pair, axis=1)])
        facets = table[cells][:, mesh.dim - np.array(pair)]
        found.append((keys, facets, np.column_stack([angles, rigidity, 1 - terms[0] / rigidity])))
    keys, facets, values = (np.concatenate(column) for column in zip(*found, strict=True))
    return keys, facets, values


def _true_normals(mesh: Mesh, cells: Ints, barycentric: Floats) -> Floats:
    """The unit normals (cell, vertex, coordinate) of the curved cells' facets, at one point in each."""
    gradients, order = mesh.gradients[cells], mesh.cells.order
    slopes = differentiate(transposed(mesh.cells.bulges[cells]), transposed(gradients)[:, None], order, 1)
    jacobians = np.eye(mesh.dim) + np.einsum("cxjb,cb->cxj", slopes, bernstein(barycentric, order - 1))
    normals = gradients @ np.linalg.inv(jacobians)
    return normals / np.linalg.norm(normals, axis=2, keepdims=True)


def _is_singular(facets: Ints, angles: Floats, rigidities: Floats, ratios: Floats) -> bool:
    corners = np.array([_MARGIN - 2j, 1 - _MARGIN - 2j, 1 - _MARGIN + 2j, _MARGIN + 2j])
    exponents = np.concatenate([np.linspace(a, b, 500) for a, b in zip(corners, np.roll(corners, -1), strict=True)])
    # (λ, wedge, facet, quantity, coefficient)
    traces = np.stack(
        [_traces(exponents, *wedge) for wedge in zip(angles, rigidities / rigidities.max(), ratios, strict=True)], 1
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


def _traces(exponents: Floats, angle: float, rigidity: float, ratio: float) -> Floats:
    """The deflection, outward slope, moment and outward shear (λ, facet, quantity, coefficient) of a wedge."""
    power, outward = exponents[:, None, None], np.array([-1, 1])[:, None]
    waves = power + np.array([1, 1, -1, -1])
    phases = waves * outward * angle / 2 - np.array([0, 1, 0, 1]) * np.pi / 2
    values, slopes = np.cos(phases), -outward * waves * np.sin(phases)
    moments = rigidity * ((power + 1) * (1 + ratio * power) - waves**2) * values
    shears = rigidity * ((power + 1) ** 2 + (1 - ratio) * power * (power - 1) - waves**2) * slopes
    return np.stack([values, slopes, moments, shears], axis=2)
