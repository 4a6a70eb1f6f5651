"""Solve, estimate, mark, bisect, and again. Everything here is collective."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace

from parcm.analyses import marking
from parcm.analyses.answer import Answer, Estimate
from parcm.analyses.estimate import estimates_of
from parcm.basics import limits
from parcm.errors import InputError, ParcmError, whole_number
from parcm.problem.posed import Posed
from parcm.runtime import report
from parcm.runtime.parallel import reduce

_GROWTH = 2.5  # of the DoFs in one step, where the function is smooth
_AIM = 0.75  # of the accuracy, so that the last step seldom just misses it
_PATIENCE = 4  # steps, in which the estimate must fall by a tenth
_MILDER_STEPS = 4
_KINKS = 100  # a curve's error in slope is at most about so many times that in place
_INFINITE = 0.02  # an infinite energy keeps the estimate above this


@dataclass(frozen=True)
class Goal:
    accuracy: float
    max_dofs: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.accuracy, numbers.Real) or not 0 < self.accuracy < 1:
            raise InputError(f"the accuracy must be between 0 and 1, such as 1e-4, not {self.accuracy!r}.")
        if self.max_dofs is not None:
            whole_number(self.max_dofs, "the budget of DoFs", 1, limits.CELLS)


def adapt(problem: Posed, task: Callable[[Posed], Answer], goal: Goal) -> Answer:
    """The first answer that meets the goal; or the last one, with the reason why there is no better."""
    mesh = problem.whole_mesh
    if goal.max_dofs is not None and problem.dofs > goal.max_dofs:
        raise InputError(
            f"the first mesh has {problem.dofs:,} DoFs, beyond the budget of {goal.max_dofs:,}. "
            "Raise the budget, or start from a coarser mesh."
        )
    if goal.accuracy <= (problem.options.tolerance or 0):
        raise InputError("the solver's tolerance must be below the accuracy. Lower it, or drop it.")
    if mesh.curve_error > goal.accuracy:
        report.warn(
            mesh.comm,
            f"the mesh gives its curves to only about {mesh.curve_error:.0e} of their size, which the estimate cannot "
            "see and refinement cannot cure. Mesh them more finely, or with cells of a higher order.",
        )
    steps: list[tuple[int, float]] = []
    first_vertices = reduce(mesh.comm, mesh.cells.vertices.max(initial=0), "max") + 1

    def estimated(posed: Posed) -> tuple[Answer, Estimate]:
        answer = task(posed)
        return answer, Estimate.worst(estimates_of(answer))

    answer, estimate = estimated(problem)
    obstacle = None
    while True:
        dofs = answer.posed.dofs
        steps.append((dofs, estimate.relative))
        report.note(mesh.comm, f"step {len(steps)}: {dofs:,} DoFs, estimate {estimate.relative:.2e}")
        if estimate.relative <= goal.accuracy:
            return replace(answer, steps=steps)
        obstacle = obstacle or _stagnation(steps, mesh.curve_error)
        if obstacle is None:
            try:
                finer, obstacle = _refined(answer.posed, estimate, goal, first_vertices)
                if finer is not None:
                    answer, estimate = estimated(finer)
                    continue
            except ParcmError as error:
                obstacle = f"The next step failed: {error}"
        shortfall = (
            f"the accuracy {goal.accuracy:g} was not reached: the estimate is {estimate.relative:.2g} on {dofs:,} "
            f"DoFs, most of it around {mesh.place(estimate.place())}. {obstacle}"
        )
        return replace(answer, steps=steps, shortfall=shortfall)


def _stagnation(steps: list[tuple[int, float]], curve_error: float) -> str | None:
    estimates = [estimate for _, estimate in steps]
    if len(steps) <= _PATIENCE or min(estimates[-_PATIENCE:]) < 0.9 * min(estimates[:-_PATIENCE]):
        return None
    if min(estimates) < min(_KINKS * curve_error, _INFINITE):
        return (
            "It has stopped falling, as it does at the small kinks between the cells of a supported curve. Mesh the "
            "curves more finely, or with cells of a higher order."
        )
    if min(estimates) < 1e-6:
        return "It has stopped falling, as it does when round-off takes over. Ask for less."
    return (
        "It has stopped falling, as it does where the energy is infinite: under a point load on a membrane, or "
        "where the data jumps. Spread the load, or smooth the data."
    )


def _refined(problem: Posed, estimate: Estimate, goal: Goal, first_vertices: int) -> tuple[Posed | None, str | None]:
    """The next problem; and if a full step did not fit, so that this one is smaller or missing, why."""
    element, mesh, obstacle = problem.element, problem.whole_mesh, None
    reduction = min(_GROWTH ** (marking.order(element) / mesh.dim), estimate.relative / (_AIM * goal.accuracy))
    for attempt in range(_MILDER_STEPS + 1):
        depths = marking.depths(estimate, element, reduction ** (0.55**attempt), first_vertices)
        finer = mesh.bisect(depths, problem.images)
        try:
            problem.require_fit(finer)
        except InputError:
            obstacle = "A finer mesh would not fit the memory. Use more nodes, or a higher degree."
            continue
        candidate = problem.on(finer)
        if goal.max_dofs is None or candidate.dofs <= goal.max_dofs:
            return candidate, obstacle
        obstacle = f"A finer mesh would exceed the budget of {goal.max_dofs:,} DoFs. Raise it, or try a higher degree."
    return None, obstacle
