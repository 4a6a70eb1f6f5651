"""What stresses add on curved supports, interfaces and fins, beyond the operators' terms. Calls are collective.

Those hold the penalties, and the fluxes of the stresses that need no quadrature. The fluxes of all others follow
here from the formulas. On a support, the adjoint's flux keeps the method adjoint consistent, and symmetric if the
form is. Derivatives of the rate have a penalty of their own here: without it their energy would be negative for some
functions, which would grow in time.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from parcm.assembly.boundaries.fins import Fins
from parcm.assembly.boundaries.links import Links, half_batches, link_rule
from parcm.assembly.boundaries.nitsche import UnitPenalty
from parcm.assembly.boundaries.traces import BoundaryBatch, boundary_batches
from parcm.assembly.pointwise.integrals import Exchange, Integral
from parcm.assembly.pointwise.sites import Site, normal_data
from parcm.assembly.pointwise.stresses import RATE, TEST, UNKNOWN, Stresses, fluxes_of, nonzero, stresses_of, tested
from parcm.basics.arrays import Bools, Floats
from parcm.element.lattice import lattices_up_to
from parcm.expressions.graph import Formula, Symbol, call, derivative, leaf, total
from parcm.expressions.taylor import Index
from parcm.runtime.parallel import agreed, reduce
from parcm.space.full import FullSpace
from parcm.space.supports import Support

_PROJECTOR, _DATA, _SHARE, _PENALTY = "projector", "data", "share", "penalty"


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


def _rate_sizes(stresses: Stresses, part: int) -> dict[int, Formula]:
    """By order, the size of the coefficients that join like derivatives of one component's rate and test function."""
    traces: dict[int, Formula] = {}
    for row, stress in stresses.items():
        entry = derivative(stress, row._replace(name=RATE))
        if row.part == part and row.order > 0 and entry != 0:
            traces[row.order] = traces.get(row.order, 0.0) + entry
    return {order: call("absolute", trace) for order, trace in traces.items()}


def _weighted(name: str, first: Sequence[Formula], second: Sequence[Formula]) -> Formula:
    """The product of two jets, with a site's data of this name as the weights."""
    return total(leaf(Symbol(name, n)) * a * b for n, (a, b) in enumerate(zip(first, second, strict=True)))


def _site(boundary: BoundaryBatch, **arrays: Floats) -> Site:
    """With the entries of `arrays` (cell, point, ...) as its data."""
    data = normal_data(boundary.normal)
    for name, array in arrays.items():
        data |= {Symbol(name, n): x for n, x in enumerate(np.moveaxis(array.reshape(*array.shape[:2], -1), -1, 0))}
    return Site(boundary.batch, data, facets=boundary.base)


def on_support(
    space: FullSpace, stresses: Stresses, where: Bools, part: int, support: Support, count: int | None = None
) -> Iterator[Integral]:
    """For stresses in some cells (cell,) or facets (cell, facet), and a curved support of one component.

    A `count` sets the rule's points in each direction.
    """
    chosen = where[support.cells] if where.ndim == 1 else where[support.cells, support.faces]
    if not reduce(space.mesh.comm, chosen.any(), "max"):
        return

    def on_boundary(given: Stresses) -> dict[Index, Formula]:
        if where.ndim == 1:
            return fluxes_of(given, part)
        return {row.partial: stress for row, stress in given.items() if row.part == part}

    misfit = [x - leaf(Symbol(_DATA, n)) for n, x in enumerate(_projected(space, UNKNOWN, part))]
    test, rate = _projected(space, TEST, part), _projected(space, RATE, part)
    work = _work(space, on_boundary(stresses), test)
    # The data does not depend on time, so the rate is its own misfit.
    for name, jet in ((UNKNOWN, misfit), (RATE, rate)):
        work += _work(space, on_boundary(stresses_of(tested(stresses), name)), jet)
    sizes = _rate_sizes(stresses, part) if where.ndim == 1 else {}
    penalty = total(size * _weighted(f"{_PENALTY} {order}", rate, test) for order, size in sizes.items())
    if found := stresses_of(penalty - work, TEST):
        sites, held = [], replace(support, cells=support.cells[chosen], faces=support.faces[chosen])
        with agreed(space.mesh.comm):
            units = {f"{_PENALTY} {order}": UnitPenalty(space, order) for order in sizes}
            for boundary in boundary_batches(space, held, count):
                projector, data = boundary.prescribed(support)
                penalties = {name: unit.on(boundary, projector) for name, unit in units.items()}
                sites.append(_site(boundary, **{_PROJECTOR: projector, _DATA: data}, **penalties))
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
