"""The first state of a problem in time, projected in the sense of the form's rate. Everything here is collective."""

from collections.abc import Sequence

import numpy as np

from parcm.assembly.coefficients import watched_field
from parcm.assembly.pointwise.sites import Inputs, Polynomials
from parcm.assembly.pointwise.stresses import RATE
from parcm.assembly.subdivision.domain import watchful_batches
from parcm.assembly.subdivision.watching import voice_doubts
from parcm.basics.arrays import Bools, Floats
from parcm.element.bernstein import bernstein_mass
from parcm.expressions.fields import Field
from parcm.expressions.graph import Symbol, named
from parcm.problem.jacobian import Jacobian
from parcm.problem.posed import Posed
from parcm.runtime import report
from parcm.runtime.parallel import Vec, agreed, reduce

_SAME = 1e-11  # of a component's size: the rounding of its DoFs
_REDUCTION = 1e-10


def rates_of(posed: Posed) -> list[Symbol]:
    """Those that the form holds. Not collective."""
    return named([integrand.formula for integrand in posed.split.integrands], RATE)


def evolving(posed: Posed) -> Bools:
    """(component,): whether it has a rate. The others follow from those at each time. Not collective."""
    return np.isin(np.arange(posed.components), [symbol.part for symbol in rates_of(posed)])


def fitted(posed: Posed, interpolant: Polynomials, fields: Sequence[Field]) -> Polynomials:
    """In each cell, the polynomials that are nearest to the `fields` in L², which may be rough.

    The `interpolant` stays where the form takes derivatives of the rate, since those of the fit would be worse.
    """
    mesh, degree, coefficients = posed.mesh, interpolant.degree, interpolant.coefficients.copy()
    differentiated = {symbol.part for symbol in rates_of(posed) if symbol.order}
    with agreed(mesh.comm):
        for part, (field, own) in enumerate(zip(fields, coefficients, strict=True)):
            if field.constant is not None or part in differentiated:
                continue
            moments = np.zeros_like(own)  # of the interpolant's error, so that an exact one gains no rounding
            for batch in watchful_batches(mesh, [watched_field(field)], degree + 2):
                if batch.count or batch.subdivided:  # no sliver
                    error = field.values(batch.points) - batch.derivatives(own[batch.cells], degree, 0)[:, 0]
                    moments[batch.cells] += batch.moments(error, degree)
            own += np.linalg.solve(bernstein_mass(degree, mesh.dim), moments.T / mesh.volumes).T
    voice_doubts(mesh)
    return Polynomials(degree, coefficients)


def lost_part(posed: Posed, state: Polynomials, free: Vec) -> Polynomials | None:
    """What the `state` has beyond the function with these `free` DoFs; None if that is only rounding."""

    def largest(coefficients: Floats) -> Floats:
        return reduce(posed.mesh.comm, np.abs(coefficients).max(axis=(1, 2), initial=0.0), "max")

    lost = state.coefficients - posed.product.field(free).coefficients
    counts = evolving(posed) & (largest(lost) > _SAME * largest(state.coefficients))
    return Polynomials(state.degree, lost * counts[:, None, None]) if counts.any() else None


def projection(jacobian: Jacobian, inputs: Inputs, shift: float, free: Vec, lost: Polynomials) -> Vec:
    """The free DoFs that best make up for the `lost` part, by the Jacobian of a very short step at these `inputs`.

    That is the rate's term, but for what this leaves open, as the constants where only the rate's gradient counts.
    """
    residual, ksp = jacobian.residual, jacobian.solver.ksp
    posed, loads = residual.posed, lost.zeros()
    for integral in residual.integrals:
        if named(integral.stresses.values(), RATE):
            integral.linearised(inputs, RATE).add_action(lost, loads)
    load, found = posed.product.loads(residual.operators, loads) * shift, free.duplicate()
    jacobian.move(inputs)
    jacobian.precondition(free, shift)
    tolerance = ksp.getTolerances()[0]
    ksp.setTolerances(rtol=_REDUCTION)
    try:
        ksp.solve(load, found)
    finally:
        ksp.setTolerances(rtol=tolerance)
    if ksp.getConvergedReason() < 0:
        report.warn(posed.mesh.comm, "the initial state could not be projected, so it is interpolated.")
        found.zeroEntries()
    return found
