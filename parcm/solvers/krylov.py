"""Conjugate gradients on the factored operator, preconditioned by Cholesky or by a multilevel cycle."""

from typing import Any

import numpy as np

from parcm.assembly.operator import Operator
from parcm.errors import SolverError
from parcm.runtime import report
from parcm.runtime.parallel import PETSc
from parcm.solvers.cycle import Cycle
from parcm.solvers.direct import NOT_POSITIVE, choose_cholesky, explaining_mumps, factorise
from parcm.solvers.planning.plan import Plan

_MOST_ITERATIONS = 3000
_EXACT_PRECONDITIONERS = ("cholesky", "lu", "redundant")


def reason_name(reasons: Any, reason: int) -> str:
    """Of a value in one of PETSc's lists of reasons."""
    return next((name for name, value in vars(reasons).items() if value == reason), str(reason))


class LinearSolver:
    """A KSP that is set up once, for any number of right sides. All calls are collective."""

    def __init__(self, operator: Operator, plan: Plan, tolerance: float) -> None:
        self.plan, self.iterations, self._last_norm = plan, 0, 0.0
        self._comm = comm = operator.free.numbering.comm
        self._empty = operator.free.numbering.total == 0
        with report.phase("assemble"):
            factored = operator.factored()
            self.matrix = operator.assembled() if plan.assembled else None
        self.ksp = ksp = PETSc.KSP().create(comm)
        ksp.setOperators(factored, self.matrix or factored)
        # With an exact preconditioner, this norm is the energy of the error, in any units.
        if PETSc.Options().getString("ksp_type", "cg") == "cg":
            ksp.setType("cg")
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setTolerances(rtol=tolerance, atol=1e-300, divtol=1e12, max_it=_MOST_ITERATIONS)
        ksp.setMonitor(lambda _, step, norm: report.progress(comm, f"iteration {step}, residual {norm:.2e}"))
        if plan.kind == "direct":
            choose_cholesky(comm, ksp.getPC())
        else:
            ksp.getPC().setType("python")
        ksp.setFromOptions()
        if self._empty:
            return
        if ksp.getPC().getType() == "python" and ksp.getPC().getPythonContext() is None:
            with report.phase("assemble"):
                ksp.getPC().setPythonContext(Cycle(operator, plan))
        with report.phase("solve"):
            report.progress(comm, "setting up the preconditioner")
            factorise(ksp, self.matrix, operator.free.space.mesh.dim)

    @property
    def tolerance(self) -> float:
        """The reduction asked for, by the method or by -ksp_rtol."""
        return float(self.ksp.getTolerances()[0])

    def norm(self, load: Any) -> float:
        """The norm of a PETSc Vec that `solve` reduces."""
        self.solve(load, load.duplicate(), enough=np.inf)
        return self._last_norm

    def solve(self, load: Any, solution: Any, reduction: float | None = None, enough: float = 0.0) -> None:
        """Solve for a PETSc Vec, and count the iterations.

        It stops at the tolerance or at another `reduction`, or sooner at a residual whose `norm` is `enough`.
        """
        if self._empty:
            return
        largest = load.norm(PETSc.NormType.INFINITY)
        if not np.isfinite(largest):
            raise SolverError("the loads overflow. Scale the problem to numbers nearer one.")
        (tolerance, floor), unit = self.ksp.getTolerances()[:2], largest or 1.0
        wanted = tolerance if reduction is None else min(reduction, 0.1)
        self.ksp.setTolerances(rtol=wanted, atol=min(max(floor, enough / unit), 1e300))
        with report.phase("solve"), explaining_mumps():
            self.ksp.solve(load / unit, solution)  # inner products then cannot underflow
            solution.scale(largest)
        self.ksp.setTolerances(rtol=tolerance, atol=floor)
        self._last_norm = self.ksp.getResidualNorm() * unit
        self.iterations += self.ksp.getIterationNumber() + (self.ksp.getType() != "preonly")
        self._require_convergence()

    def _require_convergence(self) -> None:
        reasons, reason = PETSc.KSP.ConvergedReason, self.ksp.getConvergedReason()
        if reason == reasons.CONVERGED_ITS and self.ksp.getPC().getType() not in _EXACT_PRECONDITIONERS:
            raise SolverError(
                "the solver stopped without testing convergence. Drop -ksp_type preonly and -ksp_norm_type none."
            )
        if reason == reasons.DIVERGED_INDEFINITE_MAT:
            raise SolverError(NOT_POSITIVE)
        if reason <= 0:
            name = reason_name(reasons, reason)
            cure = (
                "Try --solver direct" if self.plan.kind == "iterative" else "Try a coarser mesh or a lower smoothness"
            )
            raise SolverError(
                f"the solver did not converge: {name} after {self.ksp.getIterationNumber()} iterations. "
                f"{cure}, or raise -ksp_max_it; -ksp_monitor shows the residuals."
            )
