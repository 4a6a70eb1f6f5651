"""Krylov methods on the factored operator, preconditioned by a factorisation or by a multilevel cycle."""

import numpy as np

from parcm.errors import SolverError
from parcm.runtime import report
from parcm.runtime.parallel import KSP, Comm, Mat, PETSc, Vec
from parcm.solvers.direct import (
    NOT_POSITIVE,
    choose_cholesky,
    choose_factorisation,
    explaining_mumps,
    factorise,
    suit_factorisation,
)
from parcm.solvers.planning.plan import Plan

_MOST_CG_ITERATIONS = 3000
_MOST_GMRES_ITERATIONS = {"direct": 200, "iterative": 1000}
_GMRES_RESTART = 100
_EXACT_PRECONDITIONERS = ("cholesky", "lu", "redundant")


def reason_name(reasons: type, reason: int) -> str:
    """Of a value in one of PETSc's lists of reasons."""
    return next((name for name, value in vars(reasons).items() if value == reason), str(reason))


class LinearSolver:
    """Conjugate gradients for a matrix that must be definite, and GMRES for any other. All calls are collective."""

    def __init__(
        self,
        comm: Comm,
        plan: Plan,
        tolerance: float,
        cycle: object,
        *,
        definite: bool,
        symmetric: bool,
        ksp: KSP | None = None,
    ) -> None:
        """`cycle` is the context of the iterative plan's preconditioner. A given `ksp` reads its options later."""
        self.plan, self.iterations = plan, 0
        self._comm, self._definite, self._last_norm, self._empty = comm, definite, 0.0, False
        self.ksp = PETSc.KSP().create(comm) if ksp is None else ksp
        self._choose_method(tolerance)
        pc = self.ksp.getPC()
        if plan.kind == "iterative":
            pc.setType("python")
            pc.setPythonContext(cycle)
        elif definite:
            choose_cholesky(comm, pc)
        else:
            choose_factorisation(comm, pc, symmetric)
        if ksp is None:
            self.ksp.setFromOptions()

    def _choose_method(self, tolerance: float) -> None:
        ksp, comm = self.ksp, self._comm
        most = _MOST_CG_ITERATIONS if self._definite else _MOST_GMRES_ITERATIONS[self.plan.kind]
        ksp.setTolerances(rtol=tolerance, atol=1e-300, divtol=1e12, max_it=most)
        ksp.setMonitor(lambda _, step, norm: report.progress(comm, f"iteration {step}, residual {norm:.2e}"))
        # Either norm, with an exact preconditioner, measures the error, in any units.
        if not self._definite:
            ksp.setType("gmres")
            ksp.setGMRESRestart(_GMRES_RESTART)
        elif PETSc.Options().getString("ksp_type", "cg") == "cg":
            ksp.setType("cg")
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)

    def uses(self, cycle: object) -> bool:
        """Whether users have left that as the preconditioner, or asked for it by -pc_type python."""
        pc = self.ksp.getPC()
        if pc.getType() != "python":
            return False
        if pc.getPythonContext() is None:
            pc.setPythonContext(cycle)
        return pc.getPythonContext() is cycle

    def set_up(self, operator: Mat, matrix: Mat, dim: int) -> None:
        """For an `operator`, with the preconditioner made from a `matrix`."""
        self.ksp.setOperators(operator, matrix)
        self._empty = operator.getSize()[0] == 0
        if not self._empty:
            with report.phase("solve"):
                report.progress(self._comm, "setting up the preconditioner")
                if not self._definite:
                    suit_factorisation(self.ksp.getPC(), matrix)
                factorise(self.ksp, matrix, dim, definite=self._definite)

    @property
    def tolerance(self) -> float:
        """The reduction asked for, by the method or by -ksp_rtol."""
        return float(self.ksp.getTolerances()[0])

    def norm(self, load: Vec) -> float:
        """The norm of a PETSc Vec that `solve` reduces."""
        self.solve(load, load.duplicate(), enough=np.inf)
        return self._last_norm

    def solve(self, load: Vec, solution: Vec, reduction: float | None = None, enough: float = 0.0) -> None:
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
        self.iterations += self.ksp.getIterationNumber()
        if self.ksp.getType() != "preonly":  # the preconditioner also met the first residual
            self.iterations += 1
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
