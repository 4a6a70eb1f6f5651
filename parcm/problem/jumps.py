"""Where a form is not smooth. Everything here is collective."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parcm.assembly.integration import Batch
from parcm.assembly.pointwise.sites import Inputs, Site
from parcm.assembly.pointwise.stresses import DIAMETER, RATE, TEST, UNKNOWN, VOLUME, entries_of
from parcm.basics.arrays import Bools, Floats, Ints
from parcm.element.lattice import lattices_up_to
from parcm.errors import InputError
from parcm.expressions.graph import POSITION, Evaluator, Formula, Symbol, derivative, named, symbols
from parcm.mesh.joins import Joins
from parcm.mesh.mesh import Mesh
from parcm.problem.form import Form, Integrand
from parcm.runtime.parallel import agreed, reduce

_ROUNDING = 1e-9  # of a stress


@dataclass(frozen=True)
class Jump:
    """Of a part of the form, across some inner facets."""

    order: int | None  # of that part's highest derivatives; None for a source
    facets: Bools  # (cell, facet)
    concentrated: bool = False  # whether it is a load on those facets themselves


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


def orders_in_cells(mesh: Mesh, integrands: Sequence[Integrand], components: int) -> Ints:
    """(component, cell): the highest derivative that the form integrates. Not collective."""
    orders = np.zeros((components, len(mesh.cells)), dtype=np.int64)
    for integrand in integrands:
        if integrand.outer:  # an energy of the boundary's own asks for smoothness along it, and a flux for none
            where = np.ones(len(mesh.cells), dtype=bool)
            present = [a for a, b in entries_of(integrand.stresses()) if (a.part, a.order) == (b.part, b.order)]
        else:
            where = integrand.where(mesh)
            present = named([integrand.formula], TEST, UNKNOWN, RATE)
        for part, order in {(symbol.part, symbol.order) for symbol in present}:
            orders[part, where] = np.maximum(orders[part, where], order)
    return orders


def jumps_between_sides(joins: Joins, integrands: Sequence[Integrand], given: Inputs, depth: int) -> bool:
    """Whether the form differs between periodic sides, by a trial with random values for its unknown and constants.

    A stress on a derivative of order j is compared up to its own derivatives of order j + `depth`.
    """
    mesh, sides = joins.mesh, joins.where(joins.shifts.any(axis=1))
    inner = [integrand for integrand in integrands if not integrand.outer]
    formulas = [_with_slopes(integrand, depth, mesh.dim) for integrand in inner]
    keys = sorted({key for own in formulas for key in own})
    if not keys:
        return False
    present = sorted({symbol for own in formulas for formula in own.values() for symbol in symbols(formula)})
    local = {*given.fields, *given.coefficients, POSITION, DIAMETER, VOLUME}
    trial = dict(zip(present, np.random.default_rng(0).uniform(0.1, 0.9, len(present)), strict=True))
    value_of = given.on(_probes(sides))
    values = np.zeros((len(sides.cells), 2, len(keys)))
    with agreed(mesh.comm):
        for integrand, own in zip(inner, formulas, strict=True):
            within = integrand.where(mesh)[sides.cells, None]
            found = Evaluator(own)(lambda symbol: value_of(symbol) if symbol.name in local else trial[symbol])
            for key, value in found.items():
                values[:, :, keys.index(key)] += np.where(within, value, 0)
    sizes = reduce(mesh.comm, np.abs(np.nan_to_num(values)).max(axis=(0, 1), initial=0), "max")
    alike = np.abs(values[:, 0] - sides.across(values[:, 0])) <= _ROUNDING * sizes
    return not reduce(mesh.comm, alike.all(), "min")


def _with_slopes(integrand: Integrand, depth: int, dim: int) -> dict[tuple[Symbol, tuple[int, ...]], Formula]:
    """Its stresses and their partial derivatives, up to the order of each one's row plus `depth`."""
    found = {}
    for row, stress in integrand.stresses().items():
        if row.order + depth < 0:
            continue
        for index in lattices_up_to(row.order + depth, dim).tolist():
            slope = stress
            for axis in np.repeat(np.arange(dim), index).tolist():
                slope = derivative(slope, axis)
            found[row, tuple(index)] = slope
    return found


def _probes(sides: Joins) -> Site:
    """For each half, a point of its facet that the other half shares, and then its cell's centre."""
    mesh, count = sides.mesh, len(sides.cells)
    skew = np.sqrt(np.arange(1, mesh.dim + 1))  # a facet's centre may well lie on a line of symmetry
    barycentric: Floats = np.zeros((count, 2, mesh.dim + 1))
    barycentric[np.arange(count)[:, None], 0, sides.vertices] = skew / skew.sum()
    barycentric[:, 1] = 1 / (mesh.dim + 1)
    points = np.moveaxis(barycentric @ mesh.corners[sides.cells], -1, 0)
    return Site(Batch(mesh, sides.cells, points, np.ones((count, 2)), barycentric))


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
