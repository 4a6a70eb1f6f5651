"""Members of the space, and their values at points."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from parcm.arrays import Floats, Ints, chunks, sum_by
from parcm.element.bernstein import derivatives_at
from parcm.element.decomposition import whole_number
from parcm.element.lattice import lattice
from parcm.element.tensors import full_tensor
from parcm.errors import InputError
from parcm.mesh.mesh import Mesh
from parcm.mesh.search import candidates
from parcm.parallel import reduce
from parcm.space.space import Space

# How far outside a cell, as a share of its size, a point on the boundary may be: users round their
# coordinates, and a curved boundary is itself approximate.
_REACH_STRAIGHT = 1e-4
_REACH_CURVED = 2e-2

Extras: TypeAlias = Callable[["Function", Ints, Floats, Floats], dict[str, Floats]]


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


def own_coordinates(mesh: Mesh, points: Any) -> tuple[Floats, tuple[int, ...]]:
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
        flat = inside
    return flat, given.shape[:-1]


def locate(mesh: Mesh, points: Floats, what: str | None = "the point") -> Located:
    """Find `points`, which all ranks must give alike. Collective.

    A point outside the mesh is an error that calls it `what`, unless that is None.
    """
    cells, point, coordinates, depths = candidates(mesh.cells, mesh.gradients, points, _REACH_CURVED)
    near = (depths >= -_REACH_STRAIGHT) | mesh.cells.bulges.any(axis=(1, 2))[cells]
    deepest = np.full(len(points), -np.inf)
    np.maximum.at(deepest, point[near], depths[near])
    deepest = reduce(mesh.comm, deepest, "max")
    kept = near & (depths >= np.minimum(deepest, 0)[point] - 1e-9)
    holders = reduce(mesh.comm, np.bincount(point[kept], minlength=len(points)))
    if what is not None and not holders.all():
        raise InputError(
            f"{what} {mesh.place(points[holders.argmin()])} is outside the mesh, which spans "
            f"{mesh.place(mesh.bounds[0])} to {mesh.place(mesh.bounds[1])}. Check its coordinates and units."
        )
    return Located(points, point[kept], cells[kept], coordinates[kept], holders)


class Function:
    """A member of a space, held as a local array of DoFs."""

    def __init__(
        self, space: Space, dofs: Floats, coefficients: Floats | None = None, extras: Extras | None = None
    ) -> None:
        self.space = space
        self.dofs = dofs
        self._extras = extras
        if coefficients is not None:
            self.coefficients = coefficients

    @cached_property
    def coefficients(self) -> Floats:
        """The Bernstein coefficients (cell, α) on this rank's cells."""
        return self.space.coefficients(self.dofs)

    @property
    def vector(self) -> Any:
        """A new PETSc Vec of all DoFs. Collective."""
        numbering = self.space.numbering
        vector = numbering.vector()
        rows = numbering.numbers - numbering.start
        owned = (rows >= 0) & (rows < numbering.owned)
        vector.array_w[rows[owned]] = self.dofs[owned]
        return vector

    def __call__(self, points: Any, order: int = 0) -> Any:
        """∇^order u (..., dim, …, dim) at `points` (..., coordinate), which all ranks give alike. Collective.

        Where a derivative jumps between cells, the result is its mean over them.
        """
        mesh = self.space.mesh
        whole_number(order, "the order of a derivative", 0, self.space.element.degree)
        flat, shape = own_coordinates(mesh, points)
        tensors = full_tensor(self.at(locate(mesh, flat), order), order, mesh.dim)
        result = tensors.reshape((*shape, *tensors.shape[1:]))
        return result if result.ndim else float(result)

    def at(self, located: Located, order: int) -> Floats:
        """The partial derivatives (point, γ) of one order; NaN outside the mesh. Collective."""
        return located.mean(
            self.space.mesh, self.derivatives(located.cells, located.barycentric[:, None], order)[..., 0]
        )

    def derivatives(self, cells: Ints, barycentric: Floats, order: int) -> Floats:
        """∂^γ u (cell, γ, point) at `barycentric` (cell, point, vertex) or (point, vertex). Not collective."""
        mesh, element = self.space.mesh, self.space.element
        result = np.zeros((len(cells), len(lattice(order, mesh.dim)), barycentric.shape[-2]))
        if order <= element.degree:
            for chunk in chunks(len(cells), element.size * (barycentric.shape[-2] + 2**order)):
                chosen, where = cells[chunk], barycentric[chunk] if barycentric.ndim == 3 else barycentric
                result[chunk] = derivatives_at(
                    self.coefficients[chosen], mesh.gradients[chosen], where, element.degree, order
                )
        return result

    def extras(self, cells: Ints, barycentric: Floats, points: Floats) -> dict[str, Floats]:
        """Further quantities (cell, point, ...) to report, by name, at `points` (coordinate, cell, point)."""
        return self._extras(self, cells, barycentric, points) if self._extras else {}
