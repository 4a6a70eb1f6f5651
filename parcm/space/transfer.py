"""Carrying a function to another mesh of the same domain, or to another degree."""

from dataclasses import replace
from functools import partial

import numpy as np

from parcm.basics.arrays import Array, Floats, Ints, chunks, starts, transposed, unique_rows
from parcm.element.bernstein import elevation
from parcm.element.decomposition import Element
from parcm.element.simplex import barycentric, barycentric_gradients
from parcm.element.tensors import symmetric_power
from parcm.errors import InputError
from parcm.mesh.mesh import Mesh
from parcm.mesh.search import candidates
from parcm.runtime.parallel import Route, agreed
from parcm.space.piecewise import Piecewise
from parcm.space.singular import CUTOFF_DEGREE, Pieces


class Nearby:
    """Copies of a function's cells that lie near this rank's part of another mesh. Construction is collective."""

    def __init__(self, u: Piecewise, mesh: Mesh) -> None:
        self._mesh = mesh
        source = u.mesh
        moved = replace(source.cells, corners=source.corners + _shift(source, mesh))
        box = [mesh.points.min(axis=0, initial=np.inf), mesh.points.max(axis=0, initial=-np.inf)]
        margin = source.diameters[:, None] / 2
        low = moved.corners.min(axis=1) - margin
        high = moved.corners.max(axis=1) + margin
        near = [
            np.flatnonzero(((low <= top) & (high >= bottom)).all(axis=1)) for bottom, top in mesh.comm.allgather(box)
        ]
        targets, sent = np.repeat(np.arange(len(near)), [len(cells) for cells in near]), np.concatenate(near)
        route = Route(mesh.comm, targets)
        self.cells = moved.map(lambda array: route.send(array[sent]))
        self.coefficients = route.send(u.coefficients[sent])
        self.gradients = barycentric_gradients(self.cells.corners)
        self.pieces: Pieces | None = None  # of the copies
        if u.singular is not None:
            places, chosen = u.singular.pieces.within(sent)
            counts = route.send(np.bincount(places, minlength=len(sent)))
            pieces = u.singular.pieces.take(chosen).map(partial(_sent, Route(mesh.comm, targets[places])))
            cells = np.repeat(np.arange(len(counts)), counts)
            self.pieces = replace(pieces, cells=cells, origins=pieces.origins + _shift(source, mesh))

    def holders(self, points: Floats) -> Ints:
        """The copy (point,) that each of the `points` lies deepest in."""
        cell, point, _, depths = candidates(self.cells, self.gradients, points, 0.25)
        counts = np.bincount(point, minlength=len(points))
        if not counts.all():
            raise InputError(f"the two functions' meshes differ at {self._mesh.place(points[counts.argmin()])}.")
        return cell[np.lexsort((-depths, point))[starts(counts)]]


def _shift(source: Mesh, target: Mesh) -> Floats:
    """(coordinate,): two meshes of one body may have their coordinates from different centres."""
    first, second = (np.array(mesh.placement.axes) @ mesh.placement.origin for mesh in (source, target))
    return first - second


def _sent(route: Route, array: Array) -> Array:
    if np.iscomplexobj(array):
        return route.send(array.real.copy()) + 1j * route.send(array.imag.copy())
    return route.send(array)


def carried(u: Piecewise, mesh: Mesh) -> Piecewise:
    """On each cell of `mesh`, the formula that u has at its centre. On a refinement, that is u. Collective."""
    if mesh.whole_facets is u.mesh.whole_facets:
        return replace(u, mesh=mesh)
    nearby = Nearby(u, mesh)
    with agreed(mesh.comm):
        parents = nearby.holders(mesh.corners.mean(axis=1))
    weights = barycentric(nearby.cells.corners[parents], nearby.gradients[parents], mesh.corners)
    coefficients = _restricted(nearby.coefficients, parents, weights, u.element.degree)
    if u.singular is None or nearby.pieces is None:
        return Piecewise(mesh, u.element, coefficients)
    cells, chosen = nearby.pieces.within(parents)
    pieces = replace(
        nearby.pieces.take(chosen),
        cells=cells,
        cutoffs=_restricted(nearby.pieces.cutoffs, chosen, weights[cells], CUTOFF_DEGREE),
        interpolants=_restricted(nearby.pieces.interpolants, chosen, weights[cells], nearby.pieces.degree),
    )
    return Piecewise(mesh, u.element, coefficients, singular=replace(u.singular, pieces=pieces))


def _restricted(coefficients: Floats, parents: Ints, weights: Floats, degree: int) -> Floats:
    """The coefficients (cell, α) on cells whose corners lie at `weights` (cell, corner, vertex) in their `parents`."""
    size = coefficients.shape[1]
    # Cells lie in their parents in few ways, and each way needs one blossom.
    kind = unique_rows(np.round(weights.reshape(len(weights), weights.shape[1] ** 2) * 2.0**44))[1]
    order = np.argsort(kind, kind="stable")
    counts = np.bincount(kind)
    groups = np.split(order, np.cumsum(counts)[:-1])
    result = np.empty((len(parents), size))
    for chunk in chunks(len(counts), 4 * size**2):
        blossoms = symmetric_power(weights[order[starts(counts)[chunk]]], degree)
        for cells, blossom in zip(groups[chunk], transposed(blossoms), strict=True):
            result[cells] = coefficients[parents[cells]] @ blossom
    return result


def elevated(u: Piecewise, element: Element) -> Floats:
    """The Bernstein coefficients (cell, α) of u in an element of no lower degree. Not collective."""
    return u.coefficients @ elevation(u.element.degree, element.degree, element.dim).T
