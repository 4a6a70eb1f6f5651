"""What the data holds inside cells that no degree near the solution's can follow. Everything here is collective.

A higher degree sees little more of a thin soft layer or of a tiny patch than the solution did. So the cells that the
quadrature had to subdivide are judged by their data alone.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parcm.assembly.pointwise.sites import Inputs
from parcm.assembly.pointwise.stresses import TEST, UNKNOWN, entries_of
from parcm.assembly.pointwise.watchful import watchful_sites
from parcm.basics.arrays import Bools, Floats, Ints, sum_by, transposed
from parcm.element.bernstein import bernstein
from parcm.expressions.graph import Evaluator, Formula, Symbol, leaf
from parcm.mesh.locate import locate
from parcm.problem.posed import Posed
from parcm.runtime.parallel import agreed
from parcm.space.piecewise import Piecewise

_WITHIN = "within"
_MOST_DEGREE = 4  # of the polynomials that the data is held against
_STIFF = 1e-3  # the contrast beyond which a cell's own derivatives are not to be trusted
_AT_A_VERTEX = 1e-9


@dataclass(frozen=True)
class Hidden:
    """Of one component."""

    order: int  # of its leading terms
    contrasts: Floats  # (cell,) the energy that the stiffness hides under a uniform stress, over that which is seen
    ripples: Floats  # (cell,) the size of what the load hides, as a wave that is just too short for the degree
    sharp: Bools  # (cell,) whether the derivatives of that order or more vary too finely there


def hidden_in(posed: Posed, part: int, order: int, stiffnesses: Floats, solution: Sequence[Piecewise]) -> Hidden:
    """For a component whose leading terms are of this `order`, and have these `stiffnesses` (cell,)."""
    mesh, within = posed.mesh, {}
    stiffness: Formula = 0.0
    load: Formula = 0.0
    value, first = Symbol(TEST, part, (0,) * mesh.dim), Symbol(TEST, part, (order,) + (0,) * (mesh.dim - 1))
    for number, integrand in enumerate(own for own in posed.split.integrands if not own.outer):
        within[Symbol(_WITHIN, number)] = integrand.where(mesh).astype(float)
        share, stresses = leaf(Symbol(_WITHIN, number)), integrand.stresses()
        load += share * stresses.get(value, 0.0)
        for (row, column), entry in entries_of(stresses).items():
            if (row.part, row.order) == (part, order) and column == row._replace(name=UNKNOWN):
                stiffness += share * entry
    inputs = posed.given.plus({UNKNOWN: posed.field(solution)}, within)
    degree = min(posed.element.degree - order, _MOST_DEGREE)
    with agreed(mesh.comm):
        contrasts = _contrasts(_samples(posed, first, stiffness, inputs, degree), len(mesh.cells))
        missed = _missed(_samples(posed, value, load, inputs, degree), len(mesh.cells)) / np.sqrt(mesh.volumes)
    ripples = missed * (mesh.diameters / posed.element.degree) ** (2 * order) / stiffnesses
    return Hidden(order, contrasts, ripples, (contrasts > _STIFF) | _under_forces(posed, part))


class _Sample(NamedTuple):
    cells: Ints
    values: Floats  # (cell, point)
    weights: Floats  # (cell, point)
    table: Floats  # (cell, point, β) the Bernstein polynomials


def _samples(posed: Posed, row: Symbol, formula: Formula, inputs: Inputs, degree: int) -> Iterator[_Sample]:
    """Of a formula that goes with a derivative of the test function, in the straight cells that it subdivides."""
    if math.isfinite(inputs.degree(formula)):
        return
    mesh, evaluate = posed.mesh, Evaluator({row: formula})
    stress = formula * leaf(row._replace(name=UNKNOWN)) if row.order else formula
    for site in watchful_sites(mesh, np.ones(len(mesh.cells), dtype=bool), degree + 2, degree, {row: stress}, inputs):
        batch = site.batch
        if batch.subdivided and batch.barycentric.min() > -1e-9 and batch.weights.min() >= 0:  # and so no sliver
            values = np.broadcast_to(evaluate(inputs.on(site))[row], batch.weights.shape)
            yield _Sample(batch.cells, values, batch.weights, bernstein(batch.barycentric, degree))


class _Sums(NamedTuple):
    """Over some of each cell's points."""

    cells: Ints
    norms: Floats  # (cell,) a function's, squared
    moments: Floats  # (cell, β)
    grams: Floats  # (cell, β, β)


def _norms(sums: Iterator[_Sums], count: int) -> tuple[Floats, Floats]:
    """A function's squared norm (cell,), and that of its projection on the polynomials."""
    norms, projected, parts = np.zeros(count), np.zeros(count), list(sums)
    if parts:
        cells, *columns = (np.concatenate(column) for column in zip(*parts, strict=True))
        distinct, slots = np.unique(cells, return_inverse=True)
        own, moments, grams = (sum_by(slots, column, len(distinct)) for column in columns)
        norms[distinct] = own
        projected[distinct] = np.einsum("ca,cab,cb->c", moments, np.linalg.pinv(grams, 1e-13, hermitian=True), moments)
    return norms, projected


def _projection(sample: _Sample, values: Floats, weights: Floats) -> _Sums:
    weighted = sample.table * weights[:, :, None]
    norms, moments = (weights * values**2).sum(axis=1), (values[:, None] @ weighted)[:, 0]
    return _Sums(sample.cells, norms, moments, transposed(sample.table) @ weighted)


def _contrasts(samples: Iterator[_Sample], count: int) -> Floats:
    """Under a uniform stress the strain is 1/D. This is its energy over that of the best polynomial, less one."""

    def of(sample: _Sample) -> _Sums:
        stiffness = np.abs(sample.values)
        stiffness = np.maximum(stiffness, 1e-12 * stiffness.max(initial=0) + 1e-150)
        return _projection(sample, 1 / stiffness, stiffness * sample.weights)

    true, seen = _norms(map(of, samples), count)
    return np.divide(true - seen, seen, out=np.zeros(count), where=seen > 0).clip(0)


def _missed(samples: Iterator[_Sample], count: int) -> Floats:
    """The L2 norm (cell,) of the part of a load that no polynomial has."""
    whole, seen = _norms((_projection(own, own.values, own.weights) for own in samples), count)
    return np.sqrt((whole - seen).clip(0))


def _under_forces(posed: Posed, part: int) -> Bools:
    """(cell,): those that hold a point load, other than at a vertex."""
    found, points = np.zeros(len(posed.mesh.cells), dtype=bool), posed.load_points[posed.forces[:, part] != 0]
    if len(points):
        located = locate(posed.mesh, points, None)
        found[located.cells[located.barycentric.max(axis=1) < 1 - _AT_A_VERTEX]] = True
    return found
