"""Where a solution's derivatives are unbounded: at singular corners, and under forces on points and ridges."""

from dataclasses import dataclass

import numpy as np

from parcm.analyses.angular import SMOOTH
from parcm.analyses.fans import Ridge, corners_of, leading_order
from parcm.basics.arrays import Bools, Floats, Ints, chunks
from parcm.element.lattice import contained
from parcm.mesh.locate import Located, locate
from parcm.mesh.mesh import Mesh
from parcm.problem.posed import Posed
from parcm.runtime.parallel import reduce

_NEAR = 1e-4  # of a cell's size


@dataclass(frozen=True)
class Singularities:
    """Those of one component, the same on all ranks. An order is that of the lowest derivative that is unbounded."""

    mesh: Mesh  # without cuts
    corners: list[Ridge]
    corner_orders: Ints  # (corner,)
    forces: Floats  # (force, coordinate): point loads, point supports and point springs
    force_orders: Ints  # (force,)

    def places(self, order: int) -> Floats:
        """(place, coordinate): where the derivatives of this order are unbounded. Not collective."""
        centres = np.reshape([corner.points.mean(axis=0) for corner in self.corners], (-1, self.mesh.dim))
        return np.vstack([centres[self.corner_orders <= order], self.forces[self.force_orders <= order]])

    def orders_at(self, located: Located) -> Ints:
        """(point,). Collective."""
        mesh, points = self.mesh, located.points[located.point]
        orders = _on_corners(mesh, located, self.corners, self.corner_orders, SMOOTH)
        reach = _NEAR * mesh.diameters[located.cells, None]
        for chunk in chunks(len(points), mesh.dim * len(self.forces) + 1):
            under = np.linalg.norm(points[chunk, None] - self.forces, axis=2) < reach[chunk]
            own = np.where(under, self.force_orders, SMOOTH).min(axis=1, initial=SMOOTH)
            orders[chunk] = np.minimum(orders[chunk], own)
        return _least(mesh, located, orders)


def singularities_of(posed: Posed, part: int) -> Singularities:
    """Collective."""
    mesh, corners = posed.whole_mesh, corners_of(posed, part)
    supports = [support for support in posed.supports(part) if 0 in support.orders]
    ridges = mesh.entities[max(mesh.dim - 2, 0)]
    held = [ridges.numbers[ridges.of_cells[own.cells, own.faces]] for own in supports if own.dim == mesh.dim - 2]
    forced = {number for some in mesh.comm.allgather(held) for numbers in some for number in numbers.tolist()}
    orders = [min(own.unbounded_order, own.order_under_force if own.number in forced else SMOOTH) for own in corners]

    pinned = [support.corners(mesh)[:, 0] for support in supports if support.dim == 0]
    loaded = posed.load_points[posed.forces[:, part] != 0]
    forces = np.unique(
        np.vstack([loaded, *(points for some in mesh.comm.allgather(pinned) for points in some)]), axis=0
    )
    return Singularities(mesh, corners, np.array(orders, dtype=int), forces, _under(posed, part, corners, forces))


def orders_on_line_loads(posed: Posed, part: int, located: Located) -> Ints:
    """(point,): the order of the derivatives that jump there, unless a cut gives each side's. Collective."""
    mesh = posed.mesh
    loaded = np.logical_or.reduce([applied.loaded_inside(mesh) for applied in posed.conditions[part]]) & ~mesh.cuts
    on_load = (loaded[located.cells] & _on_facets(mesh, located)).any(axis=1)
    return _least(mesh, located, np.where(on_load, 2 * leading_order(posed, part) - 1, SMOOTH))


def _under(posed: Posed, part: int, corners: list[Ridge], forces: Floats) -> Ints:
    """The orders (force,) that forces at these points make. Collective."""
    mesh, dim = posed.mesh, posed.mesh.dim
    if not len(forces):
        return np.zeros(0, dtype=int)
    # The fundamental solution goes like r^(2p−d), with a logarithm if d is even. A beam's shear has no one value.
    power = 2 * leading_order(posed, part) - dim
    order = max(power + 1 if dim % 2 and dim > 1 else power, 0)
    located = locate(mesh, forces, None)
    orders = np.full(len(located.cells), order)
    if dim == 2:
        borne = np.array([corner.order_under_force for corner in corners], dtype=int)
        orders = _on_corners(posed.whole_mesh, located, corners, borne, order)
    absorbing = posed.interfaces[part].fixed[:, :, 0] | (mesh.on_boundary & (dim == 1))
    on_support = (absorbing[located.cells] & _on_facets(mesh, located)).any(axis=1)
    absorbed = reduce(mesh.comm, np.bincount(located.point, on_support, len(forces))) > 0
    return np.where(absorbed, SMOOTH, _least(mesh, located, orders))


def _on_facets(mesh: Mesh, located: Located) -> Bools:
    """(pair, facet): whether the point lies on the true facet."""
    cells, straight = located.cells, located.barycentric
    pulled_back = straight
    for _ in range(4 if mesh.cells.order > 1 else 0):
        pulled_back = straight - (mesh.offsets(cells, pulled_back[:, None]) * mesh.gradients[cells]).sum(axis=2)
    return pulled_back[:, ::-1] < np.where(mesh.curved[cells], 10 * _NEAR, _NEAR)


def _on_corners(mesh: Mesh, located: Located, corners: list[Ridge], values: Ints, elsewhere: int) -> Ints:
    """(pair,): the least of the `values` (corner,) of those that the point lies on."""
    if not corners:
        return np.full(len(located.cells), elsewhere)
    ridges, numbers = mesh.entities[mesh.dim - 2], np.array([corner.number for corner in corners])
    own, by_number = ridges.numbers[ridges.of_cells[located.cells]], np.argsort(numbers)
    index = by_number[np.searchsorted(numbers, own, sorter=by_number) % len(numbers)]
    facets_at = contained(mesh.dim, mesh.dim - 1, mesh.dim - 2)  # (facet, ridge)
    hit = (_on_facets(mesh, located).astype(int) @ facets_at == 2) & (numbers[index] == own)
    return np.where(hit.any(axis=1), np.where(hit, values[index], SMOOTH).min(axis=1), elsewhere)


def _least(mesh: Mesh, located: Located, orders: Ints) -> Ints:
    """(point,): the least of `orders` (pair,) over the cells at each point. Collective."""
    negated = np.full(len(located.points), -SMOOTH)
    np.maximum.at(negated, located.point, -orders)
    return -reduce(mesh.comm, negated, "max")
