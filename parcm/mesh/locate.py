"""Finding users' points in the distributed mesh."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from parcm.basics.arrays import Floats, Ints, sum_by
from parcm.errors import InputError
from parcm.mesh.mesh import Mesh
from parcm.mesh.search import candidates
from parcm.runtime.parallel import reduce

# How far outside a cell, as a share of its size, a point on the boundary may be: users round their
# coordinates, and a curved boundary is itself approximate.
_REACH_STRAIGHT = 1e-4
_REACH_CURVED = 2e-2


@dataclass(frozen=True)
class Located:
    """The pairs of a point and a local cell that holds it."""

    points: Floats  # (point, coordinate): all points, the same on every rank
    point: Ints  # (pair,)
    cells: Ints  # (pair,)
    barycentric: Floats  # (pair, vertex)
    holders: Ints  # (point,) how many cells hold each point, over all ranks

    def mean(self, mesh: Mesh, values: Floats) -> Floats:
        """The mean (point, ...) of `values` (pair, ...) over the cells at each point. Collective."""
        sums = reduce(mesh.comm, sum_by(self.point, values, len(self.points)))
        return (sums.T / np.where(self.holders > 0, self.holders, np.nan)).T


def own_coordinates(mesh: Mesh, points: ArrayLike) -> tuple[Floats, tuple[int, ...]]:
    """Users' points as an array (point, coordinate) in the mesh's coordinates, and the shape of the batch."""
    given = np.asarray(points, dtype=float)
    if mesh.dim == 1 and (given.ndim == 0 or (given.ndim == 1 and len(given) != 1)):
        given = given[..., None]
    origin, axes = np.array(mesh.placement.origin), np.array(mesh.placement.axes)
    if given.ndim == 0 or given.shape[-1] not in axes.shape or not np.isfinite(given).all():
        raise InputError(f"a point of this mesh has {mesh.dim} finite coordinates; {np.ravel(given)[:6]} has not.")
    flat = given.reshape(-1, given.shape[-1])
    if flat.shape[1] != mesh.dim:
        inside = (flat - origin) @ axes.T
        if np.abs(origin + inside @ axes - flat).max(initial=0) > _REACH_STRAIGHT * mesh.extent:
            raise InputError("a point lies off the plane of the mesh. Check its coordinates.")
        return inside, given.shape[:-1]
    return flat - mesh.placement.shift, given.shape[:-1]


def locate(mesh: Mesh, points: Floats, what: str | None = "the point", *, generous: bool = False) -> Located:
    """Find `points`, which all ranks must give alike. Collective.

    A point outside the mesh is an error that calls it `what`, unless that is None. With `generous`, a cell
    also holds the points that rounding may have put just beyond it.
    """
    cells, point, coordinates, depths = candidates(mesh.cells, mesh.gradients, points, _REACH_CURVED)
    near = (depths >= -_REACH_STRAIGHT) | mesh.cells.bulges.any(axis=(1, 2))[cells]
    deepest = np.full(len(points), -np.inf)
    np.maximum.at(deepest, point[near], depths[near])
    deepest = reduce(mesh.comm, deepest, "max")
    slack = 1e-9
    if generous:
        slack = _REACH_STRAIGHT * np.where(mesh.curved[cells].any(axis=1), 10, 1)
    kept = near & (depths >= np.minimum(deepest, 0)[point] - slack)
    holders = reduce(mesh.comm, np.bincount(point[kept], minlength=len(points)))
    if what is not None and not holders.all():
        raise InputError(
            f"{what} {mesh.place(points[holders.argmin()])} is outside the mesh, which spans "
            f"{mesh.place(mesh.bounds[0])} to {mesh.place(mesh.bounds[1])}. Check its coordinates and units."
        )
    return Located(points, point[kept], cells[kept], coordinates[kept], holders)
