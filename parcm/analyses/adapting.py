"""Solve, estimate, mark, bisect, and again. Everything here is collective."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Generic, Protocol, Self, TypeVar

from parcm.analyses import marking
from parcm.analyses.estimate import Estimate, estimate_modes, estimate_solution
from parcm.assembly.loads import FunctionLoad
from parcm.basics import limits
from parcm.errors import InputError, ParcmError, whole_number
from parcm.mesh.mesh import Mesh
from parcm.mesh.periodic import Image
from parcm.models.plate.form import Discretisation
from parcm.runtime import report
from parcm.runtime.parallel import reduce
from parcm.solvers.planning.choice import SolverOptions
from parcm.space.full import FullSpace
from parcm.space.piecewise import Piecewise
from parcm.space.transfer import carried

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


def goal_of(accuracy: float | None, max_dofs: int | None) -> Goal | None:
    if accuracy is None and max_dofs is not None:
        raise InputError("the budget of DoFs limits refinement towards an accuracy. Give one too, or drop the budget.")
    return None if accuracy is None else Goal(accuracy, max_dofs)


class Refinable(Protocol):
    """A problem on one mesh."""

    whole_mesh: Mesh
    space: FullSpace
    options: SolverOptions
    images: list[Image]

    @property
    def dofs(self) -> int: ...

    def on(self, mesh: Mesh) -> Self: ...

    def require_fit(self, mesh: Mesh) -> None:
        """Refuse a refinement on which it would not fit the memory."""


Problem = TypeVar("Problem", bound=Refinable)


@dataclass(frozen=True)
class Answer(Generic[Problem]):
    """A solution, its components, or some modes."""

    problem: Problem
    functions: list[Piecewise]
    eigenvalues: list[float] | None = None
    estimate: Estimate | None = None
    steps: list[tuple[int, float]] = field(default_factory=list)  # the DoFs and the estimate of each adaptive step
    shortfall: str | None = None  # why the goal was missed


Task = Callable[[Discretisation], Answer]


def solving(loads: Sequence[FunctionLoad] = (), *, estimate: bool = True, guess: Piecewise | None = None) -> Task:
    """Each solve starts from the solution before, and the first from the `guess`."""

    def task(problem: Discretisation) -> Answer:
        nonlocal guess
        here = [replace(load, u=carried(load.u, problem.space.mesh)) for load in loads]
        guess = u = problem.solve(here, guess)
        problem.release()
        return Answer(problem, [u], None, estimate_solution(problem, u, here) if estimate else None)

    return task


def finding_modes(count: int, *, estimate: bool = True) -> Task:
    def task(problem: Discretisation) -> Answer:
        found = problem.eigenmodes(count)
        return Answer(problem, found.shapes, found.values, estimate_modes(problem, found) if estimate else None)

    return task


def adapt(problem: Problem, task: Callable[[Problem], Answer[Problem]], goal: Goal) -> Answer[Problem]:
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
    answer, obstacle = task(problem), None
    while True:
        estimate = answer.estimate
        assert estimate is not None
        steps.append((answer.problem.dofs, estimate.relative))
        report.note(mesh.comm, f"step {len(steps)}: {steps[-1][0]:,} DoFs, estimate {steps[-1][1]:.2e}")
        if steps[-1][1] <= goal.accuracy:
            return replace(answer, steps=steps)
        obstacle = obstacle or _stagnation(steps, mesh.curve_error)
        if obstacle is None:
            try:
                finer, obstacle = _refined(answer.problem, estimate, goal, first_vertices)
                if finer is not None:
                    answer = task(finer)
                    continue
            except ParcmError as error:
                obstacle = f"The next step failed: {error}"
        shortfall = (
            f"the accuracy {goal.accuracy:g} was not reached: the estimate is {steps[-1][1]:.2g} on {steps[-1][0]:,} "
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


def _refined(
    problem: Problem, estimate: Estimate, goal: Goal, first_vertices: int
) -> tuple[Problem | None, str | None]:
    """The next problem; and if a full step did not fit, so that this one is smaller or missing, why."""
    element, mesh, obstacle = problem.space.element, problem.whole_mesh, None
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
