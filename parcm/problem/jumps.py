"""Where a form is not smooth. Everything here is collective."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parcm.assembly.pointwise.stresses import RATE, TEST, UNKNOWN
from parcm.basics.arrays import Bools
from parcm.errors import InputError
from parcm.expressions.graph import Formula, derivative, named
from parcm.mesh.mesh import Mesh
from parcm.problem.form import Form, Integrand
from parcm.runtime.parallel import reduce


@dataclass(frozen=True)
class Jump:
    """Of a part of the form, across some inner facets."""

    order: int | None  # of that part's highest derivatives; None for a source
    facets: Bools  # (cell, facet)


def jumps_of(mesh: Mesh, form: Form, integrands: Sequence[Integrand]) -> list[Jump]:
    """At the borders of the integrands, and those of the coefficients in them and in the mass."""
    jumps = [Jump(term.order, term.coefficient.jumps(mesh)) for term in form.mass]
    for integrand in integrands:
        if integrand.tag is not None:
            jumps.append(Jump(_order(integrand.formula), borders(mesh, integrand)))
        for symbol in named([integrand.formula], *form.coefficients):
            multiplied = derivative(integrand.formula, symbol)
            jumps.append(Jump(_order(multiplied), form.coefficients[symbol.name].jumps(mesh)))
    return jumps


def _order(formula: Formula) -> int | None:
    order = max((symbol.order for symbol in named([formula], TEST, UNKNOWN, RATE)), default=0)
    if order == 0 and not named(Integrand(formula).stresses().values(), UNKNOWN, RATE):
        return None
    return order


def borders(mesh: Mesh, integrand: Integrand) -> Bools:
    """(cell, facet): the inner facets at which an integrand ends. One over inner facets is refused."""
    where = integrand.where(mesh)
    if not integrand.outer:
        labels = where.astype(np.int64)[:, None]
        return (mesh.whole_facets.across(labels) != labels) & ~mesh.on_boundary
    if reduce(mesh.comm, (where & ~mesh.on_boundary).any(), "max"):
        raise InputError(
            f"the tag '{integrand.tag}' has facets inside the body, and ds is the boundary's. Tag that alone."
        )
    return np.zeros_like(where)


def cuts_of(mesh: Mesh, form: Form) -> Bools:
    """(cell, facet): where its functions are less smooth than their elements. Only tags can follow a refinement."""
    cuts = np.zeros_like(mesh.on_boundary)
    for own in (parts[0].mesh for parts in form.functions.values()):
        if own.whole_facets is mesh.whole_facets:
            cuts |= own.cuts
        elif reduce(mesh.comm, own.cuts.any(), "max"):
            cuts |= mesh.between_tags
    return cuts
