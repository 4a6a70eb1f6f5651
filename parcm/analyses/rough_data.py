"""What the supports' data holds between the points at which it is interpolated.

Intervals tell where to look. Values there tell how far the data is from a polynomial of a high degree.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from parcm.assembly.subdivision.shards import Shards
from parcm.basics.arrays import Bools, Floats, Ints, chunks
from parcm.element.lattice import extend, faces, lattice, lattice_index, multinomials
from parcm.element.quadrature import quadrature
from parcm.expressions.fields import Field
from parcm.expressions.intervals import Interval
from parcm.expressions.taylor import Taylor
from parcm.mesh.mesh import Mesh
from parcm.problem.posed import Posed
from parcm.runtime.parallel import reduce
from parcm.space.supports import Support

_SMOOTH = 1e-7  # the share of a bound that may be rough
_NEGLIGIBLE = 1e-5  # of the data's size. The fit leaves less than this beside a singular vertex
_ROUND_OFF = 1e-11  # of a function's size in a cell, where it vanishes on the facet
_FIT_DEGREE = 12  # at least, on lines and triangles
_MARGIN = 1e-5  # of a face: a switch so near its rim is on the rim, but for the rounding of a file
_TINY, _SINGULAR = 1e-6, 1e-30  # on so small a share of a face, only a singularity leaves so much roughness
_LAYER = 1e-2  # the thickness, over a shard's width, in which bounds show what a normal derivative holds
_HALVINGS_TO_VERTEX, _HALVINGS = 8, 16
_MOST_SHARDS = 32  # of one piece, times two for each dimension
_PIECES_AT_ONCE = 64


def unseen_data(posed: Posed) -> Floats:
    """(cell,): the height of peaks, patches and jumps inside its supported faces, over the data's size. Collective.

    It is zero for resolved data, for singularities and kinks at vertices, and for functions that take no intervals.
    """
    mesh = posed.whole_mesh
    heights, size = np.zeros(len(mesh.cells)), 0.0
    for part in range(posed.components):
        for support in posed.supports(part):
            for trace in _traces(mesh, support):
                try:
                    with np.errstate(all="ignore"):
                        own_heights, own_size = _measure(trace, posed.element.degree)
                except _NoIntervals:
                    continue
                np.maximum.at(heights, support.cells, own_heights)
                size = max(size, own_size)
    size = float(reduce(mesh.comm, size, "max"))
    return np.where(heights > _NEGLIGIBLE * size, np.minimum(heights / (size or 1.0), 1.0), 0.0)


class _NoIntervals(Exception):
    """A user's function does not run on intervals."""


@dataclass(frozen=True)
class _Trace:
    """One prescribed normal derivative on a support's faces. Times powers of the cells' sizes, all compare."""

    mesh: Mesh
    support: Support
    field: Field
    order: int
    derivatives: int  # that are yet to be taken of the field

    @cached_property
    def corners(self) -> Floats:
        return self.support.corners(self.mesh)

    @cached_property
    def _controls(self) -> Floats:
        """(face, α, coordinate): the Bernstein coefficients of the true faces."""
        mesh, support, order = self.mesh, self.support, self.mesh.cells.order
        own = lattice(order, support.dim + 1)
        places = np.array([lattice_index(extend(own, face, mesh.dim)) for face in faces(mesh.dim, support.dim)])
        return own / order @ self.corners + mesh.cells.bulges[support.cells[:, None], places[support.faces]]

    @cached_property
    def _normals(self) -> Floats:
        """(face, coordinate): those of the straight facets, outward. On smaller faces they have no use."""
        mesh, support = self.mesh, self.support
        inward = mesh.gradients[support.cells, (mesh.dim - support.faces) % (mesh.dim + 1)]
        return -inward / np.linalg.norm(inward, axis=1, keepdims=True)

    @cached_property
    def _lengths(self) -> Floats:
        return self.mesh.diameters[self.support.cells]

    def _points(self, shards: Shards, nodes: Floats) -> Floats:
        return _bernstein(nodes @ shards.inside, self.mesh.cells.order) @ self._controls[shards.simplices]

    def values(self, shards: Shards, nodes: Floats) -> Floats:
        """(shard, node), at barycentric `nodes` of the shards."""
        points = np.moveaxis(self._points(shards, nodes), -1, 0)
        normal = [np.broadcast_to(n[:, None], points.shape[1:]) for n in self._normals[shards.simplices].T]
        if self.derivatives:
            distance = Taylor.variable(0.0, 0, 1, self.derivatives)
            series = self.field.unchecked([distance * n + x for x, n in zip(points, normal, strict=True)])
            found = distance.lift(series).stacked(np.array([[self.derivatives]]), points.shape[1:])[0]
        else:
            found = np.broadcast_to(np.asarray(self.field.unchecked(list(points), normal), float), points.shape[1:])
        return _finite(found) * self._lengths[shards.simplices, None] ** self.order

    def bounds(self, shards: Shards) -> Interval:
        """Of the field itself, on the shards; and just inside them, if it is to be differentiated."""
        order, vertices = self.mesh.cells.order, self.support.dim + 1
        nodes = lattice(order, vertices) / order
        hulls = np.linalg.inv(_bernstein(nodes, order)) @ self._points(shards, nodes)
        if self.derivatives:
            depths = _LAYER * shards.widths * self._lengths[shards.simplices]
            hulls = np.hstack([hulls, hulls - (depths[:, None] * self._normals[shards.simplices])[:, None]])
        return self._bounds_on(hulls, shards.simplices)

    def _bounds_on(self, hulls: Floats, rows: Ints) -> Interval:
        point = Interval.on_simplices(hulls)
        try:
            return point[0].lift(self.field.unchecked(point, [point[0].known(n) for n in self._normals[rows].T]))
        except Exception as error:  # a user's function may fail in any way on a type that it was not written for
            raise _NoIntervals from error

    def in_units(self, bound: Floats, rows: Ints) -> Floats:
        """A bound on the field, in the units of `values`."""
        return bound * self._lengths[rows] ** (self.order - self.derivatives)

    def noise(self, rows: Ints) -> Floats:
        """What rounding, or a curve's own error, leaves of a function that should vanish on these faces."""
        cells = self.support.cells[rows]
        in_cells = _finite(self._bounds_on(self.mesh.corners[cells], rows).size)
        curved = self.mesh.cells.bulges[cells].any(axis=(1, 2))
        return self.in_units(in_cells, rows) * np.where(curved, _NEGLIGIBLE, _ROUND_OFF)


def _traces(mesh: Mesh, support: Support) -> Iterator[_Trace]:
    if not len(support.cells):
        return
    for order, field in support.data.traces:
        yield _Trace(mesh, support, field, order, 0)
    if support.data.function is not None:
        for order in support.orders:
            if order == 0 or (support.dim == mesh.dim - 1 > 0 and support.data.function.constant is None):
                yield _Trace(mesh, support, support.data.function, order, order)


def _measure(trace: _Trace, degree: int) -> tuple[Floats, float]:
    """The height (face,) of what polynomials miss, and the largest size."""
    dim, count = trace.support.dim, len(trace.support.cells)
    whole, heights = Shards.whole(np.arange(count), dim + 1), np.zeros(count)
    suspects = whole[_may_hide(trace.bounds(whole), count)]
    size = float(np.abs(trace.values(whole, lattice(4, dim + 1) / 4)).max())
    if dim == 0 or not len(suspects):
        return heights, size
    pieces = _clear_of_singular_vertices(trace, suspects)
    fit_degree = max(degree + 2, _FIT_DEGREE if dim <= 2 else 0)
    for chunk in chunks(len(pieces), 1, _PIECES_AT_ONCE):
        own = pieces[chunk]
        misfits, largest = _search(trace, own, fit_degree)
        np.maximum.at(heights, own.simplices, np.where(misfits > trace.noise(own.simplices), misfits, 0.0))
        size = max(size, largest)
    return heights, size


def _may_hide(bounds: Interval, count: int) -> Bools:
    resolved = ~bounds.switching & (bounds.rough <= _SMOOTH * bounds.size) & np.isfinite(bounds.size)
    return np.broadcast_to(~resolved, count)


def _clear_of_singular_vertices(trace: _Trace, shards: Shards) -> Shards:
    """Pieces that shrink towards singularities on the faces' rims, so that those look smooth on each."""
    dim, clear = trace.support.dim, []
    for _ in range(_HALVINGS_TO_VERTEX + dim):
        rows, vertices = np.nonzero((shards.inside == 0).any(axis=2))
        tips, around = shards.inside[rows, vertices, None], shards[rows]
        singular = np.zeros(len(shards), dtype=bool)
        if len(rows):
            tiny = Shards(around.simplices, tips + _TINY * (around.inside - tips), around.shares)
            smooth = trace.bounds(tiny).rough <= _SINGULAR * _finite(trace.bounds(around).size)
            singular[rows[~np.broadcast_to(smooth, len(rows))]] = True
        clear.append(shards[~singular])
        if not singular.any():
            break
        shards = shards[singular].bisected(trace.corners)
    return Shards.joined(clear)


def _search(trace: _Trace, pieces: Shards, degree: int) -> tuple[Floats, float]:
    """How far (piece,) the data is from its fit of this `degree`, and its largest size."""
    dim, count = trace.support.dim, len(pieces)
    inside = pieces.inside + _MARGIN * (pieces.inside.mean(axis=1, keepdims=True) - pieces.inside)
    corners = inside @ trace.corners[pieces.simplices]

    def on_faces(shards: Shards) -> Shards:
        return Shards(pieces.simplices[shards.simplices], shards.inside @ inside[shards.simplices], shards.shares)

    shards, misfits, largest = Shards.whole(np.arange(count), dim + 1), np.zeros(count), 0.0
    (fit_nodes, fitting), (nodes, _) = _fitting(dim, degree), quadrature(dim, 3 if dim <= 2 else 1)
    fits = trace.values(on_faces(shards), fit_nodes) @ fitting.T
    first = trace.bounds(on_faces(shards))
    first_ranges = np.broadcast_to(first.high - first.low, count)
    for remaining in reversed(range(_HALVINGS * dim)):
        shards = shards.bisected(corners)
        placed, owners = on_faces(shards), shards.simplices
        values, bounds = trace.values(placed, nodes), trace.bounds(placed)
        fitted = np.einsum("sna,sa->sn", _bernstein(nodes @ shards.inside, degree), fits[owners])
        np.maximum.at(misfits, owners, np.abs(values - fitted).max(axis=1))
        largest = max(largest, float(np.abs(values).max()))
        suspect = _may_hide(bounds, len(shards))
        crowded = np.bincount(owners[suspect], minlength=count)[owners] > _MOST_SHARDS << dim
        abandoned = suspect & (crowded | (remaining == 0))
        if abandoned.any() and not trace.derivatives:
            # Bounds that have not closed in hold something that is finer still.
            ranges = np.broadcast_to(_finite(bounds.high - bounds.low), len(shards))
            hidden = trace.in_units(ranges * (abandoned & (ranges > first_ranges[owners] / 2)), placed.simplices)
            np.maximum.at(misfits, owners, hidden)
            largest = max(largest, float(hidden.max()))
        shards = shards[suspect & ~abandoned]
        if not len(shards):
            break
    return misfits, largest


@cache
def _fitting(dim: int, degree: int) -> tuple[Floats, Floats]:
    """Barycentric nodes, and the map (α, node) from values there to the nearest polynomial."""
    nodes, weights = quadrature(dim, degree + 1)
    roots = np.sqrt(weights)
    return nodes, np.linalg.pinv(roots[:, None] * _bernstein(nodes, degree)) * roots


def _bernstein(barycentric: Floats, degree: int) -> Floats:
    """(..., α) at points (..., vertex)."""
    vertices = barycentric.shape[-1]
    powers = barycentric[..., None] ** np.arange(degree + 1)
    values = multinomials(degree, vertices)
    for vertex, exponents in enumerate(lattice(degree, vertices).T):
        values = values * powers[..., vertex, exponents]
    return values


def _finite(values: Floats | float) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)
