"""The error estimate. Everything here is collective.

The whole problem is solved again in a higher degree, from the answer as its start. The change is the estimate of the
error: of its energy here, and of each single number in `bars`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parcm.analyses.answer import Answer, Blind, Estimate
from parcm.analyses.energies import LeadingEnergy
from parcm.analyses.hidden import hidden_in
from parcm.analyses.modes import find_modes
from parcm.analyses.rough_data import unseen_data
from parcm.analyses.solving import Solving, method_for
from parcm.analyses.unseen import gap_of_forces, least_gaps, seen_share
from parcm.assembly.subdivision.watching import take_quadrature_error
from parcm.basics.arrays import Floats
from parcm.errors import SolverError
from parcm.problem.posed import Posed
from parcm.runtime import report
from parcm.runtime.parallel import reduce
from parcm.space.piecewise import Piecewise

_SAFETY = 1.4  # a higher degree sees nearly all of a smooth error, but only about half of a singular one
_FEW_DOFS = 5000  # up to here, the degree is raised by two
_GAIN = 1000.0  # by which an iteration divides the start's error
_SHARE_OF_A_SOLVE = 0.25  # that this takes
_VANISHING = 0.25  # a component that keeps less of its energy in the higher degree is on its way to zero
_INFLUENCE = 3.0  # what is hidden may weigh so much more in a quantity than its share of the whole
_NOISE = 1e-24  # of the whole energy


def richer_problem(posed: Posed) -> Posed:
    """A small problem goes up two degrees, since on a coarse mesh symmetry may leave one with nothing to add."""
    richer = posed.raised()
    if posed.dofs <= _FEW_DOFS or posed.mesh.dim == 1:
        richer = richer.raised()
    richer.options = replace(posed.options, tolerance=None, gain=_GAIN, solves=_SHARE_OF_A_SOLVE)
    return richer


def estimates_of(answer: Answer) -> list[Estimate]:
    """One for each of its functions. They are kept in the answer, with the richer answer that they come from."""
    if not answer.estimates:
        with report.phase("estimate"), report.without_repeats():
            take_quadrature_error(answer.posed.mesh)  # that of other problems
            answer.richer = _solved_again(answer)
            if answer.richer is None:
                answer.estimates = [_unresolved(answer.posed) for _ in answer.functions]
            else:
                answer.estimates = _of_changes(answer, answer.richer)
    return answer.estimates


def estimate_other(answer: Answer, parts: Sequence[Piecewise]) -> Estimate:
    """For any function, from a solution on its mesh. Their distance is orthogonal to that one's error."""
    (own,), (solution,) = estimates_of(answer), answer.functions
    with report.phase("estimate"):
        squares = own.squares + _relative_squares(LeadingEnergy(answer.posed, solution), parts, solution)
    return _estimate(answer.posed, squares)


def _solved_again(answer: Answer) -> Answer | None:
    """None if the higher degree has no solution near it."""
    posed = richer_problem(answer.posed)
    try:
        if answer.eigenvalues is not None:
            return find_modes(posed, len(answer.eigenvalues), answer)
        (start,) = answer.functions
        return Solving(method_for(posed, start), start, answer.loads, reactions=bool(answer.reactions))(posed)
    except SolverError as error:
        report.warn(posed.mesh.comm, f"no number has an error bar, since in degree {posed.element.degree} {error}")
        return None


def _unresolved(posed: Posed) -> Estimate:
    mesh = posed.whole_mesh
    return _estimate(posed, np.full(len(mesh.cells), 1 / mesh.counts[-1]))


def _estimate(posed: Posed, squares: Floats, hidden: float = 0.0) -> Estimate:
    mesh = posed.whole_mesh
    return Estimate(mesh, float(np.sqrt(reduce(mesh.comm, squares.sum()))), squares, hidden)


def _of_changes(answer: Answer, richer: Answer) -> list[Estimate]:
    posed, mesh, energy = answer.posed, answer.posed.mesh, LeadingEnergy(richer.posed, richer.functions[0])
    unseen = unseen_data(posed)
    in_data = _INFLUENCE * (take_quadrature_error(mesh) + reduce(mesh.comm, unseen.max(initial=0), "max"))
    gaps = least_gaps(posed, answer.functions[0])
    gap = min(reduce(mesh.comm, gaps.min(initial=np.inf), "min"), gap_of_forces(posed, energy.orders))
    hidden = [
        hidden_in(richer.posed, part, order, energy.stiffnesses(part), richer.functions[0])
        for part, order in enumerate(energy.orders)
    ]
    answer.blind = Blind(gaps, gap, hidden)
    factors = np.maximum(_SAFETY**2, 1 / seen_share(gaps, posed.element.degree, richer.posed.element.degree))
    contrasts = np.max([own.contrasts for own in hidden], axis=0)
    in_volume, volume = reduce(mesh.comm, [contrasts @ mesh.volumes, mesh.volumes.sum()])
    found = []
    for own, better in zip(answer.functions, richer.functions, strict=True):
        squares, lost = factors * _relative_squares(energy, own, better), np.zeros(len(mesh.cells))
        if in_volume > 0:
            lost = contrasts * _relative_squares(energy, [None] * len(better), better)
        # A quantity's error is the solution's times its influence function's, whose energy may be spread evenly.
        in_energy = reduce(mesh.comm, lost.sum())
        share = _INFLUENCE * np.sqrt(in_energy * max(in_energy, in_volume / volume))
        found.append(_estimate(posed, squares + lost + unseen**2, float(share) + in_data))
    return found


def _relative_squares(energy: LeadingEnergy, parts: Sequence[Piecewise | None], better: Sequence[Piecewise]) -> Floats:
    """(cell,). Each component is measured against its own size, so that none hides behind another's units."""
    comm = better[0].mesh.comm
    changes, before, after = [], [], []
    for part, (own, other) in enumerate(zip(parts, better, strict=True)):
        changes.append(energy.of_change(part, own, other))
        after.append(max(reduce(comm, energy.of(part, other).sum()), energy.least(part, other)))
        before.append(reduce(comm, energy.of(part, own).sum()) if len(parts) > 1 and own is not None else after[-1])
    whole, squares = max(sum(after), 1e-300), np.zeros(len(changes[0]))
    for change, old, new in zip(changes, before, after, strict=True):
        is_zero = new < _VANISHING * old or new <= _NOISE * whole
        squares += change / (whole if is_zero else new)
    return squares
