"""Pairs of facets that are joined: across a cut, or between periodic sides. Everything here is collective."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from parcm.basics.arrays import Array, Bools, Floats, Ints
from parcm.element.lattice import faces
from parcm.errors import InputError
from parcm.mesh.bulges import bent
from parcm.mesh.cells import heights
from parcm.mesh.mesh import Mesh
from parcm.mesh.periodic import MATCHING, Image, find_points
from parcm.runtime.parallel import Route, agreed, reduce

_DIRECTIONS = 3  # rounding may order two vertices differently on periodic sides, but not along all directions


@dataclass(frozen=True)
class Joins:
    """The local halves of the pairs. A half is a cell and one of its facets."""

    mesh: Mesh
    cells: Ints  # (half,)
    facets: Ints  # (half,)
    shifts: Floats  # (half, coordinate) the other half's position, less this one's
    partners: Ints  # (half,) the other half's index times the rank count, plus its rank
    attempt: int = 0  # the direction of `heights` along which both halves order their vertices alike

    def across(self, values: Array) -> Array:
        """`values` (half, ...) as the other halves have them."""
        route, wanted = self._exchange
        return route.reply(values[wanted])

    @cached_property
    def _exchange(self) -> tuple[Route, Ints]:
        indices, ranks = np.divmod(self.partners, self.mesh.comm.size)
        route = Route(self.mesh.comm, ranks)
        return route, route.send(indices)

    def where(self, chosen: Bools) -> "Joins":
        """The pairs that are `chosen` (half,) on both of their sides."""
        comm = self.mesh.comm
        partners = self.across((np.cumsum(chosen) - 1) * comm.size + comm.rank)[chosen]
        return Joins(self.mesh, self.cells[chosen], self.facets[chosen], self.shifts[chosen], partners, self.attempt)

    @property
    def first(self) -> Bools:
        """(half,): true for one half of each pair."""
        return self.partners > self.across(self.partners)

    @cached_property
    def vertices(self) -> Ints:
        """(half, facet vertex): the cell's vertices, in an order that both halves share. Not collective."""
        local = np.array(faces(self.mesh.dim, self.mesh.dim - 1))[self.facets]
        keys = heights(self.mesh.corners[self.cells[:, None], local], self.attempt)
        return np.take_along_axis(local, np.argsort(keys, axis=1, kind="stable"), axis=1)

    @property
    def corners(self) -> Floats:
        """(half, facet vertex, coordinate), in the order of `vertices`. Not collective."""
        return self.mesh.corners[self.cells[:, None], self.vertices]

    @property
    def normals(self) -> Floats:
        """(half, coordinate), outward. Not collective."""
        inward = self.mesh.gradients[self.cells, self.mesh.dim - self.facets]
        return -inward / np.linalg.norm(inward, axis=1, keepdims=True)

    @cached_property
    def curved(self) -> Bools:
        """(half,)"""
        own = bent(self.mesh.cells)[self.cells, self.facets]
        inner = ~self.mesh.on_boundary[self.cells, self.facets]
        return np.where(inner, self.mesh.curved[self.cells, self.facets], own | self.across(own))


def join(mesh: Mesh, images: Sequence[Image]) -> Joins:
    """The pairs across the mesh's cuts, and between the periodic `images`."""
    comm = mesh.comm
    marks = mesh.marks(mesh.dim - 1)
    masks = [mesh.tags.carrying(image.tag)[marks] for image in images]
    with agreed(comm):
        for image, mask in zip(images, masks, strict=True):
            wrong = mask & (~mesh.on_boundary | (sum(masks) > 1))
            if wrong.any():
                raise InputError(
                    f"the periodic side '{mesh.tags.tags[image.tag]}' lies inside the body, or in another periodic "
                    f"side, in the cell at {mesh.place(mesh.corners[wrong.any(axis=1)][0])}. Tag the boundary alone."
                )
    joined = np.logical_or.reduce([mesh.cuts, *masks])
    codes = ((np.cumsum(joined.ravel()) - 1) * comm.size + comm.rank).reshape(joined.shape)
    partners = mesh.whole_facets.across(codes)
    shifts = np.zeros((*joined.shape, mesh.dim))
    centres = mesh.corners[:, np.array(faces(mesh.dim, mesh.dim - 1))].mean(axis=2)
    for image, mask in zip(images, masks, strict=True):
        other = mesh.tags.carrying(image.partner)[marks]
        radii = MATCHING * mesh.diameters[np.nonzero(mask)[0]]
        partners[mask] = find_points(comm, centres[mask] + image.shift, radii, centres[other], codes[other])
        shifts[mask] = image.shift
    cells, facets = np.nonzero(joined)
    joins = Joins(mesh, cells, facets, shifts[joined], partners[joined])
    if not images:
        return joins
    _refuse_mismatch(joins, images, joins.partners < 0)
    for attempt in range(_DIRECTIONS):
        joins = replace(joins, attempt=attempt)
        gaps = np.abs(joins.across(joins.corners) - joins.corners - joins.shifts[:, None]).max(axis=(1, 2))
        apart = gaps > 2 * MATCHING * mesh.diameters[cells]
        if not reduce(comm, apart.any(), "max"):
            break
    same_way = (joins.normals * joins.across(joins.normals)).sum(axis=1) > 0
    _refuse_mismatch(joins, images, apart | same_way)
    return joins


def _refuse_mismatch(joins: Joins, images: Sequence[Image], wrong: Bools) -> None:
    mesh = joins.mesh
    with agreed(mesh.comm):
        if wrong.any():
            half = wrong.argmax()
            corners = joins.corners[half]
            mark = mesh.marks(mesh.dim - 1)[joins.cells[half], joins.facets[half]]
            image = next(image for image in images if mesh.tags.carrying(image.tag)[mark])
            own, other = (mesh.tags.tags[tag] for tag in (image.tag, image.partner))
            raise InputError(
                f"the periodic sides '{own}' and '{other}' do not match: the facet at {mesh.place(corners)} has no "
                f"opposite image at {mesh.place(corners + image.shift)}. One side must be a translate of the other, "
                "and meshed alike (in Gmsh, with Periodic Curve or Periodic Surface)."
            )
