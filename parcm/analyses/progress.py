"""When Newton's method has converged, and what to say when it has not. Everything here is collective."""

import math

from parcm.errors import InputError
from parcm.problem.posed import Posed
from parcm.runtime import report
from parcm.runtime.parallel import SNES, PETSc, Vec
from parcm.solvers.krylov import reason_name

_LEAST_REDUCTION = 1e-7  # of one linear solve. The next step starts from a true residual, free of its rounding
_PATIENCE = 8  # steps, in which the correction must reach a new low
_REASONS = PETSc.SNES.ConvergedReason
# PETSc 3.25 has renamed it.
_NOT_FINITE = getattr(_REASONS, "DIVERGED_FUNCTION_NANORINF", None) or _REASONS.DIVERGED_FNORM_NAN
_METHODS = ("newtonls", "newtontr")  # those whose steps tell the error
_WHY = {
    _NOT_FINITE: "the residual is not finite, as where a root or a logarithm leaves its range",
    _REASONS.DIVERGED_DTOL: "its steps have stopped shrinking",
    _REASONS.DIVERGED_MAX_IT: "it has taken all its steps",
    _REASONS.DIVERGED_LINE_SEARCH: "no shorter step helps",
    _REASONS.DIVERGED_LOCAL_MIN: "it has come to rest where the residual is not small, so the Jacobian is singular",
}


def _reduction(tolerance: float) -> float:
    """Of each linear solve, for Newton's tolerance."""
    return max(_LEAST_REDUCTION, tolerance**0.5 / 10)


class Progress:
    """It goes by the size of the steps, since a residual's rounding hides errors far above round-off."""

    def __init__(self, snes: SNES, posed: Posed) -> None:
        self._posed, self._floor = posed, 0.0
        self.residuals: list[float] = []
        self.corrections: list[float] = []
        self._steps: list[float] = []
        self._start: list[Vec] = []  # the first iterate and its residual
        snes.setConvergenceTest(self._test)
        snes.setTolerances(atol=0.0, rtol=0.0, max_it=60)
        snes.setMaxFunctionEvaluations(10**8)

    @staticmethod
    def aim(snes: SNES, tolerance: float) -> None:
        snes.setTolerances(stol=tolerance)
        snes.getKSP().setTolerances(rtol=_reduction(tolerance))

    def start_at(self, free: Vec) -> None:
        """The start and the boundary data give a size to solutions whose free DoFs are zero."""
        self._floor = 1e-3 * max(free.norm(), self._posed.product.data_norm)

    def require_method(self, snes: SNES) -> None:
        """Refuse a type of SNES whose answer could not be trusted."""
        method = snes.getType()
        if method == "ksponly" and self._posed.affine:
            ksp, tolerance = snes.getKSP(), snes.getTolerances()[2]
            if ksp.getTolerances()[0] == _reduction(tolerance):  # the only step must do all, unless users say otherwise
                ksp.setTolerances(rtol=tolerance)
        elif method == "ksponly":
            raise InputError("-snes_type ksponly takes one step, which solves only a linear form. Drop that option.")
        elif method not in _METHODS:
            raise InputError(
                f"parcm does not take -snes_type {method}, since it judges the error by Newton's steps. "
                f"Use {' or '.join(_METHODS)}, or for a linear form ksponly."
            )

    def _test(self, snes: SNES, step: int, norms: tuple[float, float, float]) -> int:
        size, change, residual = norms
        relative, absolute, tolerance, _ = snes.getTolerances()
        if step == 0:
            self.residuals, self.corrections, self._steps = [], [], []
            self._start = [snes.getSolution().copy(), snes.getFunction()[0].copy()]
        self.residuals.append(residual)
        if not math.isfinite(residual + (size + change if step else 0)):
            return _NOT_FINITE
        if residual <= max(absolute, relative * self.residuals[0]):
            return _REASONS.CONVERGED_FNORM_ABS
        if step == 0:
            return _REASONS.CONVERGED_ITERATING
        self._steps.append(change)
        share = change / (max(size, self._floor) or change or 1.0)
        self.corrections.append(share)
        report.progress(self._posed.mesh.comm, f"Newton step {step}, correction {share:.1e}")
        if share * max(snes.getKSP().getTolerances()[0], self._contraction()) <= tolerance:
            return _REASONS.CONVERGED_SNORM_RELATIVE if self._balanced(snes, size) else _REASONS.DIVERGED_LOCAL_MIN
        stuck = step > _PATIENCE and min(self._steps[-_PATIENCE:]) >= min(self._steps[:-_PATIENCE])
        return _REASONS.DIVERGED_DTOL if stuck else _REASONS.CONVERGED_ITERATING

    def _contraction(self) -> float:
        """What the next step would be, over the last, if the linear solves were exact."""
        if self._posed.affine:
            return 0.0
        if len(self._steps) == 1:
            return self.corrections[-1] ** 0.5
        return max(self.corrections[-1], (self._steps[-1] / (max(self._steps[-2:]) or 1.0)) ** 2)

    def _balanced(self, snes: SNES, size: float) -> bool:
        """A singular Jacobian sends the iterate so far that all later steps look small.

        The residual then has not fallen: neither its norm, nor its work along the way, which rounding spares.
        """
        start, first = self._start
        way, last = snes.getSolution() - start, snes.getFunction()[0]
        fallen = self.residuals[-1] < self.residuals[0] / 100 or abs(way.dot(last)) < abs(way.dot(first)) / 100
        return fallen or way.norm() <= 1e-4 * max(size, self._floor)

    def failure(self, snes: SNES, kind: str, cure: str) -> str:
        reason, shown = snes.getConvergedReason(), [f"{norm:.1e}" for norm in self.residuals]
        history = ", ".join(shown if len(shown) <= 12 else [*shown[:5], "…", *shown[-5:]]) or "none that is finite"
        why = _WHY.get(reason, reason_name(_REASONS, reason))
        if reason == _REASONS.DIVERGED_LINEAR_SOLVE:
            name = reason_name(PETSc.KSP.ConvergedReason, snes.getKSP().getConvergedReason())
            why = f"a linear solve ended with {name}"
            cure = ('Try solver="direct". ' if kind == "iterative" else "The Jacobian may be singular. ") + cure
        return f"Newton's method failed: {why}. The residual's norms were: {history}. {cure}."
