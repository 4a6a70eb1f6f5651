"""The choice of a solver by predicted time and memory, and the refusal of runs that cannot fit."""

import math
from bisect import bisect_right
from dataclasses import dataclass, replace

from parcm.basics.programs import compiled_kernel
from parcm.element.decomposition import Element
from parcm.errors import InputError, unknown
from parcm.mesh.counts import box_counts
from parcm.runtime import report
from parcm.runtime.memory import gigabytes, memory_budget
from parcm.runtime.parallel import Comm, PETSc, has_package, reduce
from parcm.solvers.planning.cost import Cost, Job, predict
from parcm.solvers.planning.outline import Outline
from parcm.solvers.planning.plan import Plan

KINDS = ("auto", "direct", "iterative")
COARSE_KINDS = ("auto", "direct", "multilevel")
_DEFAULT_TOLERANCE = 1e-13
_HEADROOM = 0.7  # auto keeps within this share of the memory if it can
_QUICK_SECONDS = 0.15  # times m²; below it, the direct solver's last digit is worth more than any saving
_LONG_SECONDS = 5.0


class TooLargeError(InputError):
    """A solve that would not fit the memory."""


def require_tolerance(tolerance: float | None) -> None:
    if tolerance is not None and not 0 < tolerance < 1:
        raise InputError(f"the tolerance must be between 0 and 1, such as 1e-10, not {tolerance}.")


@dataclass(frozen=True)
class SolverOptions:
    solver: str = "auto"
    assembled: bool = False
    coarse: str = "auto"
    tolerance: float | None = None
    solves: float = 1  # about how many the matrix will serve
    gain: float | None = None  # if given, an iteration from a guess only divides that guess's error by so much

    def __post_init__(self) -> None:
        for what, given, known in (("solver", self.solver, KINDS), ("coarse solver", self.coarse, COARSE_KINDS)):
            if given not in known:
                raise unknown(what, str(given), known)
        require_tolerance(self.tolerance)

    @property
    def reduction(self) -> float:
        return self.tolerance or _DEFAULT_TOLERANCE

    @property
    def needs_matrix(self) -> bool:
        """PETSc's own preconditioners need the entries."""
        return self.assembled or PETSc.Options().getString("pc_type", "python") not in ("python", "none")


def this_job(comm: Comm) -> Job:
    """Collective."""
    compiled = bool(reduce(comm, compiled_kernel() is not None, "min"))
    return Job(comm.size, memory_budget(comm), has_package(comm, "mumps"), compiled)


def _plans(element: Element, outline: Outline, job: Job, options: SolverOptions) -> list[Plan]:
    """Those that the options allow."""
    # Beyond the order of the vertex DoFs, the polynomials would be dependent.
    lean, full = (min(element.smoothness + extra, element.smoothness_vector[0]) for extra in (0, 1))
    # A curved solid's exact operator is so dear that it pays to do more between two products with it.
    iterative = Plan("iterative", options.needs_matrix, False, full, 4 if outline.curved and element.dim > 2 else 2)
    direct = Plan("direct", True)
    if options.solver == "direct":
        return [direct]
    plans = []
    if options.solver == "auto" and (job.factor_copies == 1 or not outline.plain):
        plans.append(direct)
    if options.coarse != "multilevel":
        plans.append(iterative)
        if outline.regular or element.dim < 3:
            plans.append(replace(iterative, coarse_degree=lean))
    if options.coarse != "direct":
        plans.append(replace(iterative, multilevel=True))
    return plans


def pick(element: Element, outline: Outline, job: Job, options: SolverOptions) -> tuple[Plan, Cost]:
    """The fastest plan that fits well, or else the leanest, and its cost. Not collective."""
    costs = {
        plan: predict(element, outline, job, plan, options.solves) for plan in _plans(element, outline, job, options)
    }
    first, cost = next(iter(costs.items()))
    suits_cycle = outline.plain or (outline.symmetric and element.dim > 2) or job.factor_copies > 1
    if first.kind == "direct" and not suits_cycle and cost.bytes <= job.memory:
        return first, cost
    room = max(_HEADROOM * job.memory, min(cost.bytes for cost in costs.values()))
    fitting = [(plan, cost) for plan, cost in costs.items() if cost.bytes <= room]
    # On a line the factor has no fill, and the condition is the worst of all.
    quick = _QUICK_SECONDS * max(element.smoothness, 1) ** 2
    if first.kind == "direct" and cost.bytes <= room and (cost.seconds < quick or element.dim == 1):
        return first, cost
    return min(fitting, key=lambda pair: pair[1].seconds)


def _dofs(element: Element, outline: Outline) -> int:
    return outline.components * element.dimension(outline.counts)


def require_fit(comm: Comm, element: Element, outline: Outline, options: SolverOptions) -> tuple[Plan, Cost]:
    """`pick` for this job, or an error that says what would fit. Collective."""
    job = this_job(comm)
    plan, cost = pick(element, outline, job, options)
    if cost.bytes <= job.memory:
        return plan, cost

    def leanest(problem: Outline) -> float:
        return pick(element, problem, replace(job, memory=0), SolverOptions("iterative"))[1].bytes

    if leanest(outline) <= job.memory:
        cure = "--solver iterative, without --assembled or --coarse, would fit."
    else:
        sides = range(1, int((outline.counts[-1] / math.factorial(element.dim)) ** (1 / element.dim)) + 1)
        like = replace(outline, thinness=1.0, paired=0.0, curved=0)
        side = bisect_right(sides, job.memory, key=lambda n: leanest(replace(like, counts=box_counts(element.dim, n))))
        cure = f"With --solver iterative, it would fit in {gigabytes(leanest(outline))}"
        cure += f", and {box_counts(element.dim, side)[-1]:,} cells (--box {side}) would fit here." if side else "."
    raise TooLargeError(
        f"the {plan.kind} solve of {_dofs(element, outline):,} DoFs needs about {gigabytes(cost.bytes)}, but "
        f"the job has {gigabytes(job.memory)}. {cure} (PARCM_MEMORY_GB overrides the memory of each rank.)"
    )


def choose(comm: Comm, element: Element, outline: Outline, options: SolverOptions) -> Plan:
    """Collective."""
    plan, cost = require_fit(comm, element, outline, options)
    if options.gain is not None:  # it only estimates the error of a solve, which has said all this
        return plan
    if options.solver == "auto" or cost.seconds > _LONG_SECONDS:
        size = f"{_dofs(element, outline):,} DoFs, in about {gigabytes(cost.bytes)}"
        report.note(comm, f"{'chose' if options.solver == 'auto' else 'starting'} the {plan.kind} solver for {size}")
    if plan.kind == "direct" and comm.size > 1 and not has_package(comm, "mumps"):
        report.warn(
            comm, "this PETSc has no MUMPS, so every rank factorises the whole matrix; --solver iterative does not."
        )
    if not this_job(comm).compiled and plan.kind == "iterative" and cost.seconds > _LONG_SECONDS:
        report.warn(
            comm, "parcm's kernel is not compiled, so this is slow. Install parcm again where there is a C compiler."
        )
    return plan
