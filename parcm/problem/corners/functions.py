"""The singular functions χ (s − I s) that join a plate's space. Calls are collective unless they say otherwise.

I interpolates into the space, with zeros for the corner's own DoFs. The cut-off χ is the C¹ quintic that is one at the
vertices near the corner and zero at all others, with no other DoF. It ends before any edge but the corner's own two,
and before any interface, so the function meets all supports, and no term on a curve, a spring or a cut sees it.

There is one exception. For λ near 1, s − I s is mostly the slope at the corner, which a cut-off within the corner's own
cells would spoil. So if an edge is a single facet, χ is one at its far end too. The next facet's support is then met
only to the error of interpolating s there.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from parcm.basics.arrays import Array, Floats, Ints, chunks, ranges, starts, transposed
from parcm.element.basis import Basis, basis_block, block_shapes, layer_scale
from parcm.element.bernstein import dual_functionals, lattice_points
from parcm.element.lattice import extend, lattice, lattice_index
from parcm.element.tensors import symmetric_power
from parcm.mesh.curves import NOISE_ANGLE
from parcm.mesh.mesh import Mesh
from parcm.problem.corners.fans import Corner, Survey
from parcm.runtime.parallel import reduce
from parcm.space.full import FullSpace
from parcm.space.singular import CUTOFF_DEGREE, Pieces

# χ is one out to a share of the distance to the nearest thing that it must leave alone: the larger where cells are
# coarse, since what it cuts off falls with a high power of the layers of cells within it.
_SHARES = (0.4, 0.97)
_NEARLY_LINEAR = 1.25  # the greatest exponent of the exception
_LAYERS = (6, 24)  # the fewest that are wanted, and the most that are of use


@dataclass(frozen=True)
class _Real:
    """One real function of a corner: Re Σ (f·x) (w·x)^p, in the wedge's own coordinates."""

    corner: int
    label: list[float]
    powers: Array  # (term,)
    roots: Array  # (term,) those of w = (1, μ), above the real axis
    factors: Array  # (term, coordinate)


def singular_functions(space: FullSpace, whole: Mesh, survey: Survey) -> tuple[Pieces, Floats]:
    """Their local pieces, and their labels as `Singular` has them.

    A shape s with a complex exponent gives two functions, Re s and then Re is.
    """
    reals = [real for number, corner in enumerate(survey.corners) for real in _reals(number, corner)]
    cells, corners, weights, far_ends = _regions(whole, survey)
    counts = np.bincount([real.corner for real in reals])
    region = np.repeat(np.arange(len(cells)), counts[corners])
    functions = ranges(starts(counts)[corners], counts[corners])
    labels = np.array([real.label for real in reals])
    weights = weights[region] + far_ends[region] * (labels[functions, 2, None] < _NEARLY_LINEAR)
    kept = weights.any(axis=1)
    cells, corners, functions, weights = cells[region[kept]], corners[region[kept]], functions[kept], weights[kept]

    origins = np.array([corner.fan.origin for corner in survey.corners])[corners]
    frames = np.array([corner.frame for corner in survey.corners])[corners]
    middles = np.array([corner.angle / 2 for corner in survey.corners])[corners]
    powers, roots, factors = (array[functions] for array in _stacked(reals))
    # A point of each cell that is surely on the wedge's side of the branch cut, which lies behind the corner.
    inside = np.einsum("pv,pvx,pax->pa", weights + 1e-3, whole.corners[cells] - origins[:, None], frames)
    inside *= (whole.diameters[cells] / np.linalg.norm(inside, axis=1))[:, None]
    angles = (middles + np.angle(inside @ [1, 1j] * np.exp(-1j * middles)))[:, None]
    at_inside = inside[:, :1] + roots * inside[:, 1:]
    logarithms = np.log(at_inside * np.exp(-1j * angles)) + 1j * angles
    waves = np.stack([np.ones_like(roots), roots], axis=2) @ frames / at_inside[:, :, None]
    factors = factors @ frames * np.exp(powers * logarithms)[:, :, None]

    cutoffs = _cutoffs(whole.gradients[cells], weights)
    bare = Pieces(cells, functions, origins, powers, waves, factors, cutoffs, np.zeros((len(cells), 0)))

    def derivatives(chunk: slice, nodes: Floats, order: int) -> Floats:
        some = bare.map(lambda array: array[chunk])
        return some.uncut(some.offsets(whole.corners[some.cells], nodes), [order])[0]

    return replace(bare, interpolants=interpolated(space, cells, derivatives)), labels


def _reals(number: int, corner: Corner) -> list[_Real]:
    """Not collective."""
    found: list[_Real] = []
    for shape in corner.shapes:
        half, power = len(shape.roots) // 2, shape.exponent - 1
        for unit in (1, 1j) if power.imag else (1,):
            upper, lower = unit * shape.factors[:half], (unit * shape.factors[half:]).conj()
            label = [*corner.fan.origin, shape.exponent.real, shape.exponent.imag, len(found)]
            if power.imag:
                powers, roots = np.repeat([power, power.conjugate()], half), np.tile(shape.roots[:half], 2)
                found.append(_Real(number, label, powers, roots, np.concatenate([upper, lower])))
            else:
                found.append(_Real(number, label, np.full(half, power), shape.roots[:half], upper + lower))
    return found


def _stacked(reals: Sequence[_Real]) -> tuple[Array, Array, Array]:
    """Their powers, roots and factors (function, term, ...), filled up with terms that are zero. Not collective."""
    most = max(len(real.roots) for real in reals)
    factors = np.zeros((len(reals), most, 2), dtype=complex)
    for own, real in zip(factors, reals, strict=True):
        own[: len(real.factors)] = real.factors
    powers = np.array([np.resize(real.powers, most) for real in reals])
    return powers, np.array([np.resize(real.roots, most) for real in reals]), factors


def _regions(mesh: Mesh, survey: Survey) -> tuple[Ints, Ints, Floats, Floats]:
    """The pairs of a cell and a corner whose cut-off may be other than zero in it, by cell.

    Beside them: its values (pair, vertex), and ones at the far ends of the corner's edges that are single facets.
    """
    vertices, total = mesh.entities[0], len(survey.corners)
    sizes = vertices.over_cells(mesh.diameters[:, None], "max")
    origins = np.array([corner.fan.origin for corner in survey.corners]) @ [1, 1j]
    rays = np.array([corner.rays for corner in survey.corners]) @ [1, 1j]
    points = mesh.points @ [1, 1j]

    def on_rays(corner: Ints, vertex: Ints) -> Array:
        turns = (points[vertex] - origins[corner])[..., None] / rays[corner]
        return (np.abs(turns.imag) <= NOISE_ANGLE * turns.real).any(axis=-1)

    def allowed(corner: Ints, vertex: Ints) -> Array:
        on_own_edge = survey.straight[vertex] & on_rays(corner, vertex)
        return survey.inner[vertex] | on_own_edge | (points[vertex] == origins[corner])

    clear, outer = np.empty(total), np.flatnonzero(~survey.inner)
    for chunk in chunks(total, 8 * len(outer)):
        some = np.arange(total)[chunk, None]
        distances = np.where(allowed(some, outer), np.inf, np.abs(points[outer] - origins[some]))
        clear[chunk] = distances.min(axis=1, initial=np.inf)
    clear = reduce(mesh.comm, clear, "min")

    by_number, by_x = np.argsort(vertices.numbers), np.argsort(points.real)
    fans = [corner.fan.vertices for corner in survey.corners]
    place, vertex = _between(vertices.numbers[by_number], np.concatenate(fans), np.concatenate(fans))
    neighbours = np.repeat(np.arange(total), [len(fan) for fan in fans])[place], by_number[vertex]
    corner, vertex = _between(points.real[by_x], origins.real - clear, origins.real + clear)
    vertex = by_x[vertex]
    reach = np.clip(_SHARES[0] * clear[corner], *np.outer(_LAYERS, sizes[vertex]))
    near = np.abs(points[vertex] - origins[corner]) < np.minimum(reach, _SHARES[1] * clear[corner])
    corner, vertex = np.append(corner[near], neighbours[0]), np.append(vertex[near], neighbours[1])
    inside = allowed(corner, vertex)
    kept = inside | (survey.on_edges[vertex] & on_rays(corner, vertex))
    corner, vertex, inside = corner[kept], vertex[kept], inside[kept]

    by_vertex = np.argsort(vertices.of_cells, axis=None)
    place, found = _between(vertices.of_cells.ravel()[by_vertex], vertex, vertex)
    cells, slots = np.divmod(by_vertex[found], 3)
    keys, pair = np.unique(cells * total + corner[place], return_inverse=True)
    weights, far_ends = np.zeros((2, len(keys), 3))
    weights[pair, slots], far_ends[pair, slots] = inside[place], ~inside[place]
    return keys // total, keys % total, weights, far_ends


def _between(ascending: Array, lows: Array, highs: Array) -> tuple[Ints, Ints]:
    """The pairs of an interval and an entry that lies in it. Not collective."""
    first = np.searchsorted(ascending, lows)
    counts = np.searchsorted(ascending, highs, side="right") - first
    return np.repeat(np.arange(len(lows)), counts), ranges(first, counts)


def _cutoffs(gradients: Floats, weights: Floats) -> Floats:
    """The quintics (cell, α) with `weights` (cell, vertex), and no slope across the edges. Not collective."""
    points = lattice(CUTOFF_DEGREE, 3)
    found = weights[:, points.argmax(axis=1)]
    products = gradients @ transposed(gradients)
    for place in np.flatnonzero(points.max(axis=1) == 2):
        opposite = points[place].argmin()
        across = products[:, opposite] / products[:, opposite, opposite, None]
        found[:, place] = weights[:, opposite] - ((weights - weights[:, opposite, None]) * across).sum(axis=1)
    return found


def interpolated(space: FullSpace, cells: Ints, derivatives: Callable[[slice, Floats, int], Floats]) -> Floats:
    """The interpolants (cell, α) of functions on some `cells`, which may come more than once. Not collective.

    `derivatives` gives ∂^γ (cell, γ, point) for a run of them, at barycentric nodes, of one order.
    """
    element = space.element
    layers = [(face, layer) for face in element.face_dofs for layer in element.layers(len(face) - 1)]
    result = np.empty((len(cells), element.size))
    for chunk in chunks(len(cells), 8 * element.size):
        some = cells[chunk]
        dofs = np.zeros((len(some), element.size))
        for order in sorted({layer.order for _, layer in layers}):
            own, degree = [(face, layer) for face, layer in layers if layer.order == order], element.degree - order
            nodes = [extend(lattice_points(degree, len(face) - 1), face, element.dim) for face, _ in own]
            ends = np.cumsum([len(on_face) for on_face in nodes])
            sampled = np.split(derivatives(chunk, np.vstack(nodes), order), ends[:-1], axis=2)
            for (face, layer), values in zip(own, sampled, strict=True):
                dim = len(face) - 1
                if order:
                    values = symmetric_power(space.scaled_frames(dim, space.entities_at(face, some)), order) @ values
                along = transposed(dual_functionals(values, degree, dim)[:, :, lattice_index(layer.tangential)])
                on_face = dofs[:, element.face_dofs[face]]
                on_face[:, layer.rows] = (along * layer_scale(element, layer)).reshape(len(some), -1)
        distinct, which = np.unique(some, return_inverse=True)
        blocks = {
            face: basis_block(element, face, space.directions(face, distinct))[which] for face in block_shapes(element)
        }
        result[chunk] = Basis(element, blocks).expand(dofs[:, :, None])[:, :, 0]
    return result
