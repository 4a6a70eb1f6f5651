"""Carrying a function to another mesh of the same domain, or to another degree."""

from dataclasses import replace

import numpy as np

from parcm.basics.arrays import Floats, Ints, chunks, starts, transposed, unique_rows
from parcm.element.bernstein import elevation
from parcm.element.decomposition import Element
from parcm.element.simplex import barycentric, barycentric_gradients
from parcm.element.tensors import symmetric_power
from parcm.errors import InputError
from parcm.mesh.mesh import Mesh
from parcm.mesh.search import candidates
from parcm.runtime.parallel import Route, agreed
from parcm.space.piecewise import Piecewise


class Nearby:
    """Copies of a function's cells that lie near this rank's part of another mesh. Construction is collective."""

    def __init__(self, u: Piecewise, mesh: Mesh) -> None:
        self._mesh = mesh
        source = u.mesh
        box = [mesh.points.min(axis=0, initial=np.inf), mesh.points.max(axis=0, initial=-np.inf)]
        margin = source.diameters[:, None] / 2
        low = source.corners.min(axis=1) - margin
        high = source.corners.max(axis=1) + margin
        near = [
            np.flatnonzero(((low <= top) & (high >= bottom)).all(axis=1)) for bottom, top in mesh.comm.allgather(box)
        ]
        route = Route(mesh.comm, np.repeat(np.arange(len(near)), [len(cells) for cells in near]))
        sent = np.concatenate(near)
        self.cells = source.cells.map(lambda array: route.send(array[sent]))
        self.coefficients = route.send(u.coefficients[sent])
        self.gradients = barycentric_gradients(self.cells.corners)

    def holders(self, points: Floats) -> Ints:
        """The copy (point,) that each of the `points` lies deepest in."""
        cell, point, _, depths = candidates(self.cells, self.gradients, points, 0.25)
        counts = np.bincount(point, minlength=len(points))
        if not counts.all():
            raise InputError(f"the two functions' meshes differ at {self._mesh.place(points[counts.argmin()])}.")
        return cell[np.lexsort((-depths, point))[starts(counts)]]


def carried(u: Piecewise, mesh: Mesh) -> Piecewise:
    """On each cell of `mesh`, the polynomial that u has at its centre. On a refinement, that is u. Collective."""
    if mesh.whole_facets is u.mesh.whole_facets:
        return replace(u, mesh=mesh)
    nearby = Nearby(u, mesh)
    with agreed(mesh.comm):
        parents = nearby.holders(mesh.corners.mean(axis=1))
    weights = barycentric(nearby.cells.corners[parents], nearby.gradients[parents], mesh.corners)
    # Cells lie in their parents in few ways, and each way needs one blossom.
    kind = unique_rows(np.round(weights.reshape(len(weights), (mesh.dim + 1) ** 2) * 2.0**44))[1]
    order = np.argsort(kind, kind="stable")
    counts = np.bincount(kind)
    groups = np.split(order, np.cumsum(counts)[:-1])
    coefficients = np.empty((len(parents), u.element.size))
    for chunk in chunks(len(counts), 4 * u.element.size**2):
        blossoms = symmetric_power(weights[order[starts(counts)[chunk]]], u.element.degree)
        for cells, blossom in zip(groups[chunk], transposed(blossoms), strict=True):
            coefficients[cells] = nearby.coefficients[parents[cells]] @ blossom
    return Piecewise(mesh, u.element, coefficients)


def elevated(u: Piecewise, element: Element) -> Floats:
    """The Bernstein coefficients (cell, α) of u in an element of no lower degree. Not collective."""
    return u.coefficients @ elevation(u.element.degree, element.degree, element.dim).T
