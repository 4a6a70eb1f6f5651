"""The loads that are no part of a form. Each is added to loads (component, cell, α). Everything here is collective."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parcm.assembly.boundaries.traces import add_edge_loads, add_natural_data
from parcm.assembly.coefficients import watched_field
from parcm.assembly.loads import (
    FunctionLoad,
    add_load,
    add_point_loads,
    add_sharp_edge_loads,
    add_source,
    manufactured_source,
)
from parcm.assembly.pointwise.sites import Polynomials
from parcm.assembly.subdivision.watching import voice_doubts
from parcm.assembly.terms import Term
from parcm.basics.arrays import Floats, unique_rows
from parcm.expressions.fields import Field
from parcm.problem.conditions import Applied
from parcm.problem.posed import Posed
from parcm.runtime import report
from parcm.runtime.parallel import agreed
from parcm.space.full import FullSpace
from parcm.space.supports import BoundaryData, Support

_DERIVATIVES_GAIN = 1e4  # a manufactured source is much rougher than the functions that it is derived from


def add_stated_loads(posed: Posed, terms: Sequence[Sequence[Term]], loads: Polynomials) -> None:
    """Those on edges and at points, and those that make an exact solution solve each component's `terms`."""
    space = posed.space
    for part, own in enumerate(loads.coefficients):
        with agreed(space.mesh.comm):
            if posed.exact is not None:
                _add_manufactured(posed, part, terms[part], posed.exact, own)
            for applied in posed.conditions[part]:
                if applied.force or applied.moment:
                    _add_edge_loads(space, applied, own)
        if len(posed.forces):
            add_point_loads(space, posed.load_points, posed.forces[:, part], own)
    voice_doubts(space.mesh)


def _add_edge_loads(space: FullSpace, applied: Applied, loads: Floats) -> None:
    """Not collective."""
    for support, share in applied.shares():
        whole = np.zeros_like(loads)
        plain = ~add_sharp_edge_loads(space, support, applied.force, applied.moment, whole)
        rest = replace(support, cells=support.cells[plain], faces=support.faces[plain])
        add_edge_loads(space, rest, applied.force, applied.moment, whole)
        loads += share * whole


def _add_manufactured(posed: Posed, part: int, terms: Sequence[Term], exact: Field, loads: Floats) -> None:
    """The source, and the data of all natural conditions. Not collective."""
    space, interfaces = posed.space, posed.interfaces[part]
    watched = [watched_field(exact), *(own for term in terms for own in term.coefficient.watched)]
    watched = [replace(own, gain=_DERIVATIVES_GAIN) for own in dict.fromkeys(watched)]
    add_source(space, manufactured_source(terms, exact), watched, loads)
    supports = [applied.where(applied.outer) for applied in posed.conditions[part]]
    # A smooth exact solution has moments at a hinge, which load both of its sides.
    cells, facets = np.nonzero(interfaces.hinges)
    kinds, kind = unique_rows(interfaces.fixed[cells, facets])
    for index, fixed in enumerate(kinds):
        orders, chosen = tuple({0, *np.flatnonzero(fixed).tolist()}), kind == index
        supports.append(Support(orders, BoundaryData(), space.mesh.dim - 1, cells[chosen], facets[chosen]))
    for support in supports:
        if len(support.orders) <= space.element.smoothness:
            add_natural_data(space, terms, support, exact, loads)


def function_loads(posed: Posed, given: Sequence[FunctionLoad]) -> Polynomials | None:
    """Those of one solve, on the first component; None if there are none."""
    if not given:
        return None
    loads = posed.zeros()
    space = posed.space
    with report.phase("assemble"), agreed(space.mesh.comm):
        for load in given:
            add_load(space, load, loads.coefficients[0])
    return loads
