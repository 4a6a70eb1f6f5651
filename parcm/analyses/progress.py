"""When Newton's method has converged, and what to say when it has not. Everything here is collective."""

import math
from typing import Any

from parcm.problem.posed import Posed
from parcm.runtime import report
from parcm.runtime.parallel import PETSc
from parcm.solvers.krylov import reason_name

_LEAST_REDUCTION = 1e-7  # of one linear solve. The next step starts from a true residual, free of its rounding
_PATIENCE = 8  # steps, in which the correction must reach a new low
_REASONS = PETSc.SNES.ConvergedReason
_WHY = {
    _REASONS.DIVERGED_FNORM_NAN: "the residual is not finite, as where a root or a logarithm leaves its range",
    _REASONS.DIVERGED_DTOL: "its steps have stopped shrinking",
    _REASONS.DIVERGED_MAX_IT: "it has taken all its steps",
    _REASONS.DIVERGED_LINE_SEARCH: "no shorter step helps",
    _REASONS.DIVERGED_LOCAL_MIN: "it has come to rest where the residual is not small, so the Jacobian is singular",
}


class Progress:
    """It goes by the size of the steps, since a residual's rounding hides errors far above round-off."""

    def __init__(self, snes: Any, posed: Posed) -> None:
        self._posed, self.floor = posed, 0.0  # a size for solutions that are zero
        self.residuals: list[float] = []
        self.corrections: list[float] = []
        self._steps: list[float] = []
        self._start: list[Any] = []  # the first iterate and its residual
        snes.setConvergenceTest(self._test)
        snes.setTolerances(atol=0.0, rtol=0.0, max_it=60)
        snes.setMaxFunctionEvaluations(10**8)

    @staticmethod
    def aim(snes: Any, tolerance: float) -> None:
        snes.setTolerances(stol=tolerance)
        snes.getKSP().setTolerances(rtol=max(_LEAST_REDUCTION, tolerance**0.5 / 10))

    def _test(self, snes: Any, step: int, norms: tuple[float, float, float]) -> int:
        (size, change, residual), (relative, absolute, tolerance, _) = norms, snes.getTolerances()
        if step == 0:
            self.residuals, self.corrections, self._steps = [], [], []
            self._start = [snes.getSolution().copy(), snes.getFunction()[0].copy()]
        self.residuals.append(residual)
        if not math.isfinite(residual + (size + change if step else 0)):
            return _REASONS.DIVERGED_FNORM_NAN
        if residual <= max(absolute, relative * self.residuals[0]):
            return _REASONS.CONVERGED_FNORM_ABS
        if step == 0:
            return _REASONS.CONVERGED_ITERATING
        self._steps.append(change)
        self.corrections.append(share := change / (max(size, self.floor) or change or 1.0))
        report.progress(self._posed.whole_mesh.comm, f"Newton step {step}, correction {share:.1e}")
        # What the next step would be, over this one.
        contraction = share**0.5 if step == 1 else max(share, (change / (max(self._steps[-2:]) or 1.0)) ** 2)
        if share * max(snes.getKSP().getTolerances()[0], contraction * (not self._posed.affine)) <= tolerance:
            return _REASONS.CONVERGED_SNORM_RELATIVE if self._balanced(snes, size) else _REASONS.DIVERGED_LOCAL_MIN
        stuck = step > _PATIENCE and min(self._steps[-_PATIENCE:]) >= min(self._steps[:-_PATIENCE])
        return _REASONS.DIVERGED_DTOL if stuck else _REASONS.CONVERGED_ITERATING

    def _balanced(self, snes: Any, size: float) -> bool:
        """A singular Jacobian sends the iterate so far that all later steps look small.

        The residual then has not fallen: neither its norm, nor its work along the way, which rounding spares.
        """
        way, (first, last) = snes.getSolution() - self._start[0], (self._start[1], snes.getFunction()[0])
        fallen = self.residuals[-1] < self.residuals[0] / 100 or abs(way.dot(last)) < abs(way.dot(first)) / 100
        return fallen or way.norm() <= 1e-4 * max(size, self.floor)

    def failure(self, snes: Any, kind: str, cure: str) -> str:
        reason, shown = snes.getConvergedReason(), [f"{norm:.1e}" for norm in self.residuals]
        history = ", ".join(shown if len(shown) <= 12 else [*shown[:5], "…", *shown[-5:]]) or "none that is finite"
        why = _WHY.get(reason, reason_name(_REASONS, reason))
        if reason == _REASONS.DIVERGED_LINEAR_SOLVE:
            name = reason_name(PETSc.KSP.ConvergedReason, snes.getKSP().getConvergedReason())
            why = f"a linear solve ended with {name}"
            cure = ('Try solver="direct". ' if kind == "iterative" else "The Jacobian may be singular. ") + cure
        return f"Newton's method failed: {why}. The residual's norms were: {history}. {cure}."
