"""Solve, estimate, mark, bisect, and again. Everything here is collective."""

from collections.abc import Callable
from dataclasses import replace

from parcm.analyses import marking
from parcm.analyses.answer import Answer, Estimate
from parcm.analyses.estimate import estimates_of, richer_problem
from parcm.analyses.goals import Goal
from parcm.element.decomposition import Element
from parcm.errors import InputError, ParcmError
from parcm.problem.posed import Posed
from parcm.runtime import report
from parcm.runtime.parallel import reduce

_GROWTH = 2.5  # of the DoFs in one step, where the function is smooth
_AIM = 0.75  # of the accuracy, so that the last step seldom just misses it
_PATIENCE = 4  # steps, in which the excess must fall by a tenth
_PATIENCE_WITH_LAYERS = 12
_LAYER = 0.1  # a hidden error above this is a layer's, however large the rest
_MILDER_STEPS = 4
_KINKS = 100  # a curve's error in slope is at most about so many times that in place
_INFINITE = 0.02  # an infinite energy keeps the estimate above this


def adapt(problem: Posed, task: Callable[[Posed], Answer], goal: Goal) -> Answer:
    """The first answer that meets the goal; or the last one, with the reason why there is no better."""
    _require_reachable(problem, goal)
    mesh = problem.whole_mesh
    first_vertices = reduce(mesh.comm, mesh.cells.vertices.max(initial=0), "max") + 1
    steps: list[tuple[int, float]] = []
    estimates: list[Estimate] = []
    excesses: list[float] = []

    def solved(posed: Posed) -> tuple[Answer, Estimate]:
        answer = task(posed)
        estimate = Estimate.worst(estimates_of(answer))
        estimates.append(estimate)
        excesses.append(goal.excess(answer))
        steps.append((posed.dofs, estimate.relative))
        report.note(mesh.comm, f"step {len(steps)}: {posed.dofs:,} DoFs, estimate {estimate.relative:.2e}")
        return answer, estimate

    answer, estimate = solved(problem)
    obstacle = None
    while excesses[-1] > 1:
        obstacle = obstacle or _stagnation(excesses, estimates, goal, mesh.curve_error)
        if obstacle is None:
            try:
                finer = _raised(answer.posed, goal)
                if finer is None:
                    finer, obstacle = _refined(answer.posed, estimate, excesses[-1], goal, first_vertices)
                if finer is not None:
                    answer, estimate = solved(finer)
                    continue
            except ParcmError as error:
                obstacle = f"The next step failed: {error}"
        where = f"on {answer.posed.dofs:,} DoFs, most of it around {mesh.place(estimate.place())}"
        return replace(answer, steps=steps, shortfall=f"{goal.missed(answer)} {where}. {obstacle}")
    return replace(answer, steps=steps)


def _require_reachable(problem: Posed, goal: Goal) -> None:
    mesh = problem.whole_mesh
    if goal.max_dofs is not None and problem.dofs > goal.max_dofs:
        raise InputError(
            f"the first mesh has {problem.dofs:,} DoFs, beyond the budget of {goal.max_dofs:,}. "
            "Raise the budget, or start from a coarser mesh."
        )
    if goal.relative <= (problem.options.tolerance or 0):
        raise InputError("the solver's tolerance must be below the accuracy. Lower it, or drop it.")
    if mesh.curve_error > goal.relative:
        report.warn(
            mesh.comm,
            f"the mesh gives its curves to only about {mesh.curve_error:.0e} of their size. The error bars hold that, "
            "and refinement cannot cure it. Mesh them more finely, or with cells of a higher order.",
        )


def _stagnation(excesses: list[float], estimates: list[Estimate], goal: Goal, curve_error: float) -> str | None:
    estimate = estimates[-1].relative
    # The error of a layer or a peak in the data does not fall until the cells are as thin as it.
    has_layers = any(own.hidden > min(own.relative**2, _LAYER) for own in estimates)
    patience = _PATIENCE_WITH_LAYERS if has_layers else _PATIENCE
    stalled = len(excesses) > 1 and excesses[-1] > 0.9 * excesses[-2]
    if goal.digits is not None and stalled and estimate**2 < curve_error:
        return "The rest is the geometry's error. Mesh the curves more finely, or with cells of a higher order."
    if len(excesses) <= patience or min(excesses[-patience:]) < 0.9 * min(excesses[:-patience]):
        return None
    if estimate < min(_KINKS * curve_error, _INFINITE):
        return (
            "It has stopped falling, as it does at the small kinks between the cells of a supported curve. Mesh the "
            "curves more finely, or with cells of a higher order."
        )
    if estimate < 1e-6:
        return "It has stopped falling, as it does when round-off takes over. Ask for less."
    return (
        "It has stopped falling, as it does where the energy is infinite: under a point load on a membrane, or "
        "where the data jumps. Spread the load, or smooth the data."
    )


def _raised(problem: Posed, goal: Goal) -> Posed | None:
    """The problem in the degree that suits the goal, if that is higher and within the budget and the memory."""
    element, mesh = problem.element, problem.whole_mesh
    degree = goal.degree_for(element)
    if degree == element.degree:
        return None
    higher = Posed(mesh, Element(mesh.dim, element.smoothness_vector, degree), problem.statement, problem.options)
    try:
        richer_problem(higher).require_fit(mesh)
    except InputError:
        return None
    return higher if goal.max_dofs is None or higher.dofs <= goal.max_dofs else None


def _refined(
    problem: Posed, estimate: Estimate, excess: float, goal: Goal, first_vertices: int
) -> tuple[Posed | None, str | None]:
    """The next problem; and if a full step did not fit, so that this one is smaller or missing, why."""
    element, mesh, obstacle = problem.element, problem.whole_mesh, None
    reduction = min(_GROWTH ** (marking.order(element) / mesh.dim), excess / _AIM)
    for attempt in range(_MILDER_STEPS + 1):
        depths = marking.depths(estimate, element, reduction ** (0.55**attempt), first_vertices)
        finer = mesh.bisect(depths, problem.images)
        try:
            problem.raised().require_fit(finer)  # as the estimate will need
        except InputError:
            obstacle = "A finer mesh would not fit the memory. Use more nodes, or a higher degree."
            continue
        candidate = problem.on(finer)
        if goal.max_dofs is None or candidate.dofs <= goal.max_dofs:
            return candidate, obstacle
        obstacle = f"A finer mesh would exceed the budget of {goal.max_dofs:,} DoFs. Raise it, or try a higher degree."
    return None, obstacle
