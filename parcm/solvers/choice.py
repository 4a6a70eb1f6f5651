"""The choice of a solver by predicted time and memory, and the refusal of runs that cannot fit."""

import math
import os
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass

from parcm.element.decomposition import Element
from parcm.errors import InputError, unknown
from parcm.mesh.counts import box_counts
from parcm.runtime import report
from parcm.runtime.memory import gigabytes, memory_budget
from parcm.runtime.parallel import Comm, PETSc, has_package
from parcm.solvers.cost import Cost, Job, predict
from parcm.solvers.plan import Plan

KINDS = ("auto", "direct", "iterative")
COARSE_KINDS = ("direct", "multilevel")
_DEFAULT_TOLERANCE = 1e-13
_HEADROOM = 0.7  # auto keeps a factorisation within this share of the memory
_QUICK_SECONDS = 0.3  # below this, the direct solver's certainty is worth more than any saving
_LONG_SECONDS = 5.0


@dataclass(frozen=True)
class SolverOptions:
    solver: str = "auto"
    assembled: bool = False
    coarse: str = "direct"
    tolerance: float | None = None
    solves: int = 1  # about how many the matrix will serve

    def __post_init__(self) -> None:
        for what, given, known in (("solver", self.solver, KINDS), ("coarse solver", self.coarse, COARSE_KINDS)):
            if given not in known:
                raise unknown(what, str(given), known)
        if self.tolerance is not None and not 0 < self.tolerance < 1:
            raise InputError(f"the tolerance must be between 0 and 1, such as 1e-10, not {self.tolerance}.")

    @property
    def needs_matrix(self) -> bool:
        """PETSc's own preconditioners need the entries."""
        return self.assembled or PETSc.Options().getString("pc_type", "python") not in ("python", "none")


def this_job(comm: Comm) -> Job:
    """Collective."""
    return Job(comm.size, memory_budget(comm), has_package(comm, "mumps"))


def pick(element: Element, counts: Sequence[int], job: Job, options: SolverOptions) -> tuple[str, Cost]:
    """The kind of solver for a job, and its cost. Not collective.

    Auto takes the lower product of time and memory, which is what an allocation is charged for.
    """
    costs = {
        kind: predict(element, counts, job, kind, options.needs_matrix, options.solves, options.coarse == "multilevel")
        for kind in KINDS[1:]
    }
    direct, iterative = costs.values()
    kind = options.solver
    if kind == "auto":
        cheaper = direct.seconds < _QUICK_SECONDS or direct.seconds * direct.bytes < iterative.seconds * iterative.bytes
        fits = direct.bytes < max(_HEADROOM * job.memory, iterative.bytes)
        kind = "direct" if cheaper and fits and job.factor_copies == 1 else "iterative"
    return kind, costs[kind]


def require_fit(comm: Comm, element: Element, counts: Sequence[int], options: SolverOptions) -> tuple[str, Cost]:
    """`pick` for this job, or an error that says what would fit. Collective."""
    job = this_job(comm)
    budget = job.memory
    kind, cost = pick(element, counts, job, options)
    if cost.bytes <= budget:
        return kind, cost

    def leanest(sizes: Sequence[int]) -> float:
        return predict(element, sizes, job, "iterative", multilevel=True).bytes

    if leanest(counts) <= budget:
        needs_multilevel = predict(element, counts, job, "iterative").bytes > budget
        cure = f"--solver iterative{' --coarse multilevel' * needs_multilevel}, without --assembled, would fit."
    else:
        sides = range(1, int((counts[-1] / math.factorial(element.dim)) ** (1 / element.dim)) + 1)
        side = bisect_right(sides, budget, key=lambda side: leanest(box_counts(element.dim, side)))
        cure = f"With --solver iterative --coarse multilevel, it would fit in {gigabytes(leanest(counts))}"
        cure += f", and {box_counts(element.dim, side)[-1]:,} cells (--box {side}) would fit here." if side else "."
    raise InputError(
        f"the {kind} solve of {element.dimension(counts):,} DoFs needs about {gigabytes(cost.bytes)}, but the job "
        f"has {gigabytes(budget)}. {cure} (PARCM_MEMORY_GB overrides the memory of each rank.)"
    )


def choose(comm: Comm, element: Element, counts: Sequence[int], options: SolverOptions) -> Plan:
    """Collective."""
    kind, cost = require_fit(comm, element, counts, options)
    if options.solver == "auto" or cost.seconds > _LONG_SECONDS:
        size = f"{element.dimension(counts):,} DoFs, in about {gigabytes(cost.bytes)}"
        report.note(comm, f"{'chose' if options.solver == 'auto' else 'starting'} the {kind} solver for {size}")
    if kind == "direct" and comm.size > 1 and not has_package(comm, "mumps"):
        report.warn(
            comm, "this PETSc has no MUMPS, so every rank factorises the whole matrix; --solver iterative does not."
        )
    assembled = kind == "direct" or options.needs_matrix
    return Plan(
        kind,
        assembled,
        options.coarse == "multilevel",
        int(os.environ.get("CD", element.smoothness + 1)),
        int(os.environ.get("NU", 2)),
    )
