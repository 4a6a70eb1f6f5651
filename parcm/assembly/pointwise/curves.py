"""What stresses add on curved supports, interfaces and fins, beyond the operators' terms. Calls are collective.

Those hold the penalties, and the fluxes of the stresses that need no quadrature. The fluxes of all others follow
here from the formulas. On a support, the adjoint's flux keeps the method adjoint consistent, and symmetric if the
form is.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from parcm.assembly.boundaries.fins import Fins
from parcm.assembly.boundaries.links import Links, half_batches, link_rule
from parcm.assembly.boundaries.traces import BoundaryBatch, boundary_batches
from parcm.assembly.pointwise.integrals import Exchange, Integral
from parcm.assembly.pointwise.sites import Site, normal_data
from parcm.assembly.pointwise.stresses import TEST, UNKNOWN, Stresses, fluxes_of, nonzero, stresses_of, tested
from parcm.basics.arrays import Bools, Floats
from parcm.element.lattice import lattices_up_to
from parcm.expressions.graph import Formula, Symbol, leaf, total
from parcm.expressions.taylor import Index
from parcm.runtime.parallel import agreed, reduce
from parcm.space.full import FullSpace
from parcm.space.supports import Support

_PROJECTOR, _DATA, _SHARE = "projector", "data", "share"


def _indices(space: FullSpace) -> list[Index]:
    return [tuple(index) for index in lattices_up_to(space.element.smoothness, space.mesh.dim).tolist()]


def _projected(space: FullSpace, name: str, part: int) -> list[Formula]:
    """Π jet of one component."""
    jet = [leaf(Symbol(name, part, index)) for index in _indices(space)]
    return [
        total(leaf(Symbol(_PROJECTOR, row * len(jet) + n)) * x for n, x in enumerate(jet)) for row in range(len(jet))
    ]


def _work(space: FullSpace, fluxes: dict[Index, Formula], jet: Sequence[Formula]) -> Formula:
    return total(fluxes.get(index, 0.0) * x for index, x in zip(_indices(space), jet, strict=True))


def _site(boundary: BoundaryBatch, **arrays: Floats) -> Site:
    """With the entries of `arrays` (cell, point, ...) as its data."""
    data = normal_data(boundary.normal)
    for name, array in arrays.items():
        data |= {Symbol(name, n): x for n, x in enumerate(np.moveaxis(array.reshape(*array.shape[:2], -1), -1, 0))}
    return Site(boundary.batch, data)


def on_support(space: FullSpace, stresses: Stresses, where: Bools, part: int, support: Support) -> Iterator[Integral]:
    """For stresses in some cells (cell,) or facets (cell, facet), and a curved support of one component."""
    chosen = where[support.cells] if where.ndim == 1 else where[support.cells, support.faces]
    if not reduce(space.mesh.comm, chosen.any(), "max"):
        return

    def on_boundary(given: Stresses) -> dict[Index, Formula]:
        if where.ndim == 1:
            return fluxes_of(given, part)
        return {row.partial: stress for row, stress in given.items() if row.part == part}

    own, adjoint = on_boundary(stresses), on_boundary(stresses_of(tested(stresses), UNKNOWN))
    misfit = [x - leaf(Symbol(_DATA, n)) for n, x in enumerate(_projected(space, UNKNOWN, part))]
    if found := stresses_of(-_work(space, own, _projected(space, TEST, part)) - _work(space, adjoint, misfit), TEST):
        sites, held = [], replace(support, cells=support.cells[chosen], faces=support.faces[chosen])
        with agreed(space.mesh.comm):
            for boundary in boundary_batches(space, held):
                projector, data = boundary.prescribed(support)
                sites.append(_site(boundary, **{_PROJECTOR: projector, _DATA: data}))
        yield Integral(found, sites)


def on_links(space: FullSpace, stresses: Stresses, where: Bools, part: int, links: Links) -> Iterator[Integral]:
    """For stresses in some cells (cell,), and the curved joins of one component."""
    work = _work(space, fluxes_of(stresses, part), _projected(space, TEST, part))
    if found := stresses_of(-leaf(Symbol(_SHARE)) * work, TEST):
        joins, sites = links.joins, []
        shares = (links.shares * where[joins.cells])[:, None]
        for halves, boundary, projector in half_batches(space, joins, links.linked):
            sites.append(replace(_site(boundary, **{_PROJECTOR: projector, _SHARE: shares[halves]}), slots=halves))
        jumps = Exchange(space.mesh.comm, len(shares), len(link_rule(space)[1]), lambda x: x - joins.across(x))
        yield Integral(found, sites, jumps)


def on_fins(space: FullSpace, stresses: Stresses, where: Bools, fins: Fins) -> Iterator[Integral]:
    """For all the stresses in some cells (cell,)."""
    parts, within = sorted({row.part for row in stresses}), leaf(Symbol(_SHARE))
    found = {Symbol(TEST, p, index): -within * flux for p in parts for index, flux in fluxes_of(stresses, p).items()}
    if found := nonzero(found):
        sites = [
            Site(batch, normal_data(areas) | {Symbol(_SHARE): 1.0 * where[batch.cells, None]}, slots)
            for batch, areas, slots in fins.batches
        ]
        yield Integral(found, sites, Exchange(space.mesh.comm, fins.count, fins.points, fins.means))
