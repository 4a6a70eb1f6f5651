"""Where a problem cuts its mesh, and how smoothly the sides are joined again. Everything here is collective."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from parcm.basics.arrays import Bools, Ints
from parcm.element.decomposition import Element
from parcm.element.lattice import lattices_up_to
from parcm.errors import InputError
from parcm.expressions.fields import Field
from parcm.mesh.joins import Joins
from parcm.mesh.mesh import Mesh
from parcm.mesh.periodic import MATCHING
from parcm.mesh.tags import TagKey
from parcm.problem.conditions import Applied
from parcm.problem.jumps import Jump
from parcm.runtime.parallel import agreed, reduce

HingeLike: TypeAlias = TagKey | Sequence[TagKey]


@dataclass(frozen=True)
class Interfaces:
    joins: Joins  # on the cut mesh; none where both sides are clamped, or nothing is continuous
    glued: Ints  # (half,) the highest normal derivative that is continuous
    fixed: Bools  # (cell, facet, order) those that a support prescribes
    hinges: Bools  # (cell, facet)

    @property
    def mesh(self) -> Mesh:
        return self.joins.mesh

    @property
    def linked(self) -> Bools:
        """(half, order): the normal derivatives that are continuous but not prescribed."""
        orders = np.arange(self.fixed.shape[2])
        return (orders <= self.glued[:, None]) & ~self.fixed[self.joins.cells, self.joins.facets]


def facets_of(mesh: Mesh, tags: Sequence[int]) -> Bools:
    """(cell, facet): those with any of the tags. Not collective."""
    masks = [mesh.tags.carrying(tag)[mesh.marks(mesh.dim - 1)] for tag in tags]
    return np.logical_or.reduce([np.zeros_like(mesh.on_boundary), *masks])


def hinge_facets(mesh: Mesh, element: Element, given: HingeLike) -> Bools:
    """(cell, facet), from a tag or several."""
    keys = [given] if isinstance(given, str | int) else list(given)
    if keys and element.smoothness == 0:
        raise InputError("with smoothness 0 the slope may jump everywhere, so a hinge means nothing. Drop it.")
    tags = [mesh.tags.find(key, range(mesh.dim - 1, mesh.dim), "tag for a hinge") for key in keys]
    for key, tag in zip(keys, tags, strict=True):
        if not reduce(mesh.comm, (facets_of(mesh, [tag]) & ~mesh.on_boundary).any(), "max"):
            raise InputError(f"the hinge '{key}' lies on the boundary. For a hinged edge, make it simply-supported.")
    return facets_of(mesh, tags) & ~mesh.on_boundary


def needed_cuts(
    mesh: Mesh, element: Element, jumps: Sequence[Jump], conditions: Sequence[Applied], order: int
) -> Bools:
    """(cell, facet): wherever a component is less smooth than the element, and along every curve that counts.

    In all cells, the form has derivatives of it up to this `order` at least. Not collective.
    """
    m, at_vertices = element.smoothness, element.smoothness_vector[0]
    supported = _fixed(mesh, element, conditions).any(axis=2) & ~mesh.on_boundary
    cuts = supported & (mesh.bent | (at_vertices >= order))
    for jump in jumps:
        if jump.concentrated:
            too_smooth = at_vertices >= 2 * order - 1
        elif jump.order is None:  # a step in the load reaches only the derivatives of twice the order
            too_smooth = order <= m and at_vertices >= 2 * order
        elif jump.order == 0:
            too_smooth = at_vertices >= 2 * order
        else:
            too_smooth = at_vertices >= order
        cuts |= jump.facets & (mesh.bent | too_smooth)
    return cuts


def interfaces_of(
    joins: Joins, element: Element, conditions: Sequence[Applied], hinges: Bools, orders: Ints, smooth_sides: bool
) -> Interfaces:
    """From all the `joins` of a cut mesh, for a component with derivatives up to `orders` (cell,) in the form.

    Only its lower ones are continuous; or with `smooth_sides`, all the element's between periodic sides.
    """
    fixed, own = _fixed(joins.mesh, element, conditions), orders[joins.cells]
    glued = np.minimum(own, joins.across(own)) - 1
    glued[joins.shifts.any(axis=1) & smooth_sides] = element.smoothness
    glued = np.where(hinges[joins.cells, joins.facets], np.minimum(glued, 0), glued)
    binding = (glued >= 0) & ~fixed[joins.cells, joins.facets].all(axis=1)
    return Interfaces(joins.where(binding), glued[binding], fixed, hinges)


def _fixed(mesh: Mesh, element: Element, conditions: Sequence[Applied]) -> Bools:
    fixed = np.zeros((*mesh.on_boundary.shape, element.smoothness + 1), dtype=bool)
    for support in (applied.support for applied in conditions if applied.support.dim == mesh.dim - 1):
        fixed[support.cells, support.faces] = np.isin(np.arange(element.smoothness + 1), support.orders)
    return fixed


def require_periodic(joins: Joins, exact: Field, smoothness: int) -> None:
    """Refuse an exact solution whose derivatives differ between periodic sides."""
    mesh, outer = joins.mesh, joins.shifts.any(axis=1)
    skew = np.sqrt(np.arange(1, mesh.dim + 1))  # a facet's centre may well lie on a line of symmetry
    points = skew / skew.sum() @ joins.corners[outer]
    sides = [points, points + joins.shifts[outer], mesh.corners.mean(axis=1)]
    with agreed(mesh.comm):
        series = [exact.series(x.T, smoothness + 1) for x in sides]
        indices = lattices_up_to(smoothness + 1, mesh.dim)
        own, other, inside = (s.stacked(indices, (len(x),)) for s, x in zip(series, sides, strict=True))
    units = mesh.extent ** indices.sum(axis=1)[:, None]
    scale = reduce(mesh.comm, np.abs(inside * units).max(initial=0), "max")
    apart = (np.abs(own - other) * units > MATCHING * scale).any(axis=0)
    with agreed(mesh.comm):
        if apart.any():
            raise InputError(
                f"the exact solution is not periodic: it differs between {mesh.place(points[apart][0])} and "
                f"{mesh.place(sides[1][apart][0])}. Make it periodic, or give those sides a condition."
            )
