"""When Newton's method has converged, and what to say when it has not. Everything here is collective."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from parcm.analyses.sizes import ValueRange, peaks
from parcm.basics.arrays import Bools, Floats
from parcm.errors import InputError
from parcm.problem.posed import Posed
from parcm.runtime import report
from parcm.runtime.parallel import SNES, TS, PETSc, Vec
from parcm.solvers.direct import with_defaults
from parcm.solvers.krylov import reason_name

_LEAST_REDUCTION = 1e-7  # of one linear solve. The next step starts from a true residual, free of its rounding
_PATIENCE = 8  # steps, in which the correction must reach a new low
_LEAST_SIZE = 1e-5  # of a component that is nearly constant, over its offset
_ROUNDING_MARGIN = 30  # over one sample of a step's rounding
_FAR = 0.25  # of a component's size
_REASONS = PETSc.SNES.ConvergedReason
# PETSc 3.25 has renamed it.
_NOT_FINITE = getattr(_REASONS, "DIVERGED_FUNCTION_NANORINF", None) or _REASONS.DIVERGED_FNORM_NAN
_UNKNOWN_TYPE = 86  # PETSc's error code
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


def read_options(solver: SNES | TS, defaults: Mapping[str, object]) -> None:
    """Configure it from PETSc's database, with `defaults` for what users have not set."""
    try:
        with with_defaults("", defaults):
            solver.setFromOptions()
    except PETSc.Error as error:
        if error.ierr != _UNKNOWN_TYPE:
            raise
        given = PETSc.Options().getAll().items()
        types = ", ".join(f"-{name} {value}" for name, value in given if name.endswith("_type"))
        raise InputError(f"PETSc does not know a type among these options: {types}. -help lists its types.") from error


def _stalled(steps: Floats) -> Bools:
    """Whether the `steps` (step, ...) have long reached no new low."""
    return steps[-_PATIENCE:].min(axis=0) >= steps[:-_PATIENCE].min(axis=0, initial=np.inf)


class Progress:
    """It goes by the size of the steps, since a residual's rounding hides errors far above round-off.

    They must be small for the whole solution, and then for each component, against its own size without any offset.
    """

    def __init__(self, snes: SNES, posed: Posed, on_solution: Callable[[ValueRange], None] | None = None) -> None:
        self._posed, self._floor, self._on_solution = posed, 0.0, on_solution
        self.rounding = np.zeros(posed.components)  # what it does to a step, if that had to be measured
        # Whether a component has just moved far and the whole has not, so that the preconditioner is out of date.
        self.moved_unseen = False
        self.earlier: ValueRange | None = None  # the solution's values at earlier times
        self._changes: list[Floats] = []  # the largest of each component, in each step
        self._last: Vec | None = None  # iterate
        self.residuals: list[float] = []
        self.corrections: list[float] = []
        self._steps: list[float] = []
        self._start: list[Vec] = []  # the first iterate and its residual
        self._tested = 0  # the step that PETSc last asked about
        snes.setConvergenceTest(self._test)
        snes.setTolerances(atol=0.0, rtol=0.0, max_it=60)
        snes.setMaxFunctionEvaluations(10**8)

    @staticmethod
    def aim(snes: SNES, tolerance: float) -> None:
        snes.setTolerances(stol=tolerance)
        snes.getKSP().setTolerances(rtol=_reduction(tolerance))

    def start_at(self, free: Vec) -> None:
        """The start and the boundary data give a size to solutions whose free DoFs are zero."""
        self.residuals, self.corrections = [], []  # PETSc tests no residual that is not finite
        self._floor = 1e-3 * max(free.norm(), self._posed.product.data_norm)

    def require_method(self, snes: SNES) -> None:
        """Refuse a type of SNES whose answer could not be trusted."""
        if PETSc.Options().getBool("snes_mf_operator", False):
            raise InputError(
                "parcm does not take -snes_mf_operator, since it applies the exact Jacobian without a matrix already. "
                "Drop that option."
            )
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
        again = step == self._tested and norms[1] > 0
        self._tested = step
        return self._after_refusal(snes) if again and snes.getType() == "newtontr" else self._judge(snes, step, norms)

    def _after_refusal(self, snes: SNES) -> int:
        """A trust region refuses a step that does not lower the residual, which none can once that is rounding.

        So the whole step is taken all the same, if it is small enough to be the last.
        """
        ksp, free, residual = snes.getKSP(), snes.getSolution(), snes.getFunction()[0]
        whole = residual.duplicate()
        ksp.solve(residual, whole)
        share = whole.norm() / (max(free.norm(), self._floor) or 1.0)
        left = share * max(ksp.getTolerances()[0], 0.0 if self._posed.affine else share)
        if ksp.getConvergedReason() < 0 or not left <= snes.getTolerances()[2]:
            return _REASONS.CONVERGED_ITERATING
        free.axpy(-1.0, whole)
        snes.computeFunction(free, residual)
        reason = self._judge(snes, len(self._steps) + 1, (free.norm(), whole.norm(), residual.norm()))
        # PETSc would take a short step for a region that has collapsed.
        return _REASONS.CONVERGED_FNORM_RELATIVE if reason == _REASONS.CONVERGED_SNORM_RELATIVE else reason

    def _judge(self, snes: SNES, step: int, norms: tuple[float, float, float]) -> int:
        size, change, residual = norms
        relative, absolute, tolerance, _ = snes.getTolerances()
        if step == 0:
            self.residuals, self.corrections, self._steps = [], [], []
            self._start = [snes.getSolution().copy(), snes.getFunction()[0].copy()]
            self._changes, self._last = [], self._start[0]
        self.moved_unseen = False
        self.residuals.append(residual)
        if not math.isfinite(residual + (size + change if step else 0)):
            return _NOT_FINITE
        if residual <= max(absolute, relative * self.residuals[0]):
            if self._on_solution:
                self._on_solution(ValueRange.of(self._posed.product, snes.getSolution()))
            return _REASONS.CONVERGED_FNORM_ABS
        if step == 0:
            return _REASONS.CONVERGED_ITERATING
        self._steps.append(change)
        self._changes.append(peaks(self._posed.product, snes.getSolution() - self._last))
        self._last = snes.getSolution().copy()
        share = change / (max(size, self._floor) or change or 1.0)
        self.corrections.append(share)
        report.progress(self._posed.mesh.comm, f"Newton step {step}, correction {share:.1e}")
        if share * max(snes.getKSP().getTolerances()[0], self._contraction()) > tolerance:
            return _REASONS.DIVERGED_DTOL if _stalled(np.array(self._steps)) else _REASONS.CONVERGED_ITERATING
        values = ValueRange.of(self._posed.product, snes.getSolution())
        unsettled = self._unsettled(snes, values)
        if unsettled.any():
            stuck = _stalled(np.array(self._steps)) and _stalled(np.array(self._changes))[unsettled].all()
            return _REASONS.DIVERGED_DTOL if stuck else _REASONS.CONVERGED_ITERATING
        if not self._balanced(snes, size):
            return _REASONS.DIVERGED_LOCAL_MIN
        if self._on_solution:
            self._on_solution(values)
        return _REASONS.CONVERGED_SNORM_RELATIVE

    def _unsettled(self, snes: SNES, values: ValueRange) -> Bools:
        """(component,): whether the next step would be too large for its size, and more than rounding."""
        ksp, changes = snes.getKSP(), self._changes[-1]
        width = (values if self.earlier is None else values | self.earlier).width
        sizes = np.clip(width, _LEAST_SIZE * values.magnitude, values.magnitude)
        shares = changes / np.where(sizes > 0, sizes, np.inf)
        # A linear solve reduces the error of the whole, and may leave all of it in the smallest component.
        reduction = ksp.getTolerances()[0]
        errors = np.maximum(reduction * changes, min(reduction * changes.max(), ksp.getResidualNorm()))
        before = self._changes[-2] if len(self._changes) > 1 else None
        if not self._posed.affine and before is None:
            errors = np.maximum(errors, changes * np.sqrt(shares))
        elif not self._posed.affine:
            ratios = changes / np.where(changes > 0, np.maximum(changes, before), 1.0)
            errors = np.maximum(errors, changes * np.maximum(shares, ratios**2))
        unsettled = (errors > snes.getTolerances()[2] * sizes) & (sizes + changes > 0)
        if before is not None and (unsettled & (changes >= before / 10)).any():
            self.rounding = _ROUNDING_MARGIN * self._rounding_of_a_step(snes)
            unsettled &= changes > self.rounding
        self.moved_unseen = not self._posed.affine and bool((unsettled & (shares > _FAR)).any())
        return unsettled

    def _rounding_of_a_step(self, snes: SNES) -> Floats:
        """(component,): how the next step changes with the iterate's last bits.

        Nothing else tells a component that is tiny by its unit from one that is zero but for rounding.
        """
        product, shaken = self._posed.product, snes.getSolution().copy()
        bits = np.random.default_rng(product.comm.rank).uniform(-2, 2, product.sizes[0])
        shaken.array[:] *= 1 + np.finfo(float).eps * bits
        residual, step = shaken.duplicate(), shaken.duplicate()
        snes.computeFunction(shaken, residual)
        residual.axpy(-1.0, snes.getFunction()[0])
        snes.getKSP().solve(residual, step)
        return np.nan_to_num(peaks(product, step), posinf=0.0)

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
        if reason == _REASONS.DIVERGED_MAX_IT:
            why += f", of which -snes_max_it allows {snes.getTolerances()[3]}"
            if PETSc.Options().hasName("snes_max_it"):
                cure = f"Raise that limit, or drop the option. {cure}"
        if reason == _REASONS.DIVERGED_LINEAR_SOLVE:
            name = reason_name(PETSc.KSP.ConvergedReason, snes.getKSP().getConvergedReason())
            why = f"a linear solve ended with {name}"
            cure = ('Try solver="direct". ' if kind == "iterative" else "The Jacobian may be singular. ") + cure
        return f"Newton's method failed: {why}. The residual's norms were: {history}. {cure}."
