"""Problems in time, by PETSc's time steppers. Everything here is collective."""

from collections.abc import Iterator

from parcm.analyses.progress import Progress
from parcm.assembly.pointwise.sites import Inputs, Polynomials
from parcm.assembly.pointwise.stresses import RATE, SHIFT, TIME, UNKNOWN
from parcm.errors import InputError, SolverError
from parcm.expressions.graph import Symbol
from parcm.problem.jacobian import Jacobian
from parcm.problem.posed import Posed
from parcm.problem.residual import Residual
from parcm.runtime import report
from parcm.runtime.parallel import TS, Mat, PETSc, Vec
from parcm.solvers.direct import explaining_mumps, with_defaults

_NEWTON_TOLERANCE = 1e-11
_NEWTON_SHARE = 1e-3  # of the tolerance of a step
_MOST_REJECTIONS = 30  # of one step
_SAME_TIME = 1e-9  # of a step
_SOLVES = 30  # that a preconditioner serves, roughly
_LINEARLY_IMPLICIT = ("rosw", "pseudo")  # one linear solve is their stage, even for a nonlinear form
_EXPLICIT = ("euler", "rk", "ssp", "mprk", "glee", "basicsymplectic")


class Stepper:
    def __init__(self, posed: Posed) -> None:
        self.posed, self._tolerance = posed, 0.0
        self.ts = ts = PETSc.TS().create(posed.mesh.comm)
        ts.setType("bdf")
        ts.setEquationType(PETSc.TS.EquationType.IMPLICIT)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        ts.setErrorIfStepFails(False)
        ts.setMaxStepRejections(_MOST_REJECTIONS)
        ts.setMaxSteps(2**31 - 1)
        self._free = posed.product.vector()
        self._jacobian: Jacobian | None = None
        self._progress = Progress(ts.getSNES(), posed)
        ts.getSNES().setTolerances(max_it=20)
        ts.setIFunction(self._evaluate, self._free.duplicate())

    def _inputs(self, time: float, free: Vec, rate: Vec, shift: float) -> Inputs:
        product = self.posed.product
        fields = {UNKNOWN: product.field(free), RATE: product.field(rate, with_data=False)}
        return self.posed.given.plus(fields, {Symbol(TIME): time, Symbol(SHIFT): shift})

    def _evaluate(self, ts: TS, time: float, free: Vec, rate: Vec, result: Vec) -> None:
        assert self._jacobian
        if self._tolerance:  # DoFs have one unit, and most of those for derivatives are small
            size = max(x.norm(PETSc.NormType.INFINITY) for x in (free, self._free))
            ts.setTolerances(atol=self._tolerance * size or 1e-300, rtol=0.0)
        self._jacobian.residual.left(free, self._inputs(time, free, rate, 0.0)).copy(result)
        result.scale(-1.0)

    def _linearise(self, _: TS, time: float, free: Vec, rate: Vec, shift: float, *matrices: Mat) -> None:
        assert self._jacobian
        self._jacobian.move(self._inputs(time, free, rate, shift))
        self._jacobian.precondition(free, shift)

    def _renew(self) -> None:
        ts = self.ts
        inputs = self._inputs(ts.getTime(), self._free, self.posed.product.vector(), 1 / ts.getTimeStep())
        if self._jacobian is None:
            self._jacobian = Jacobian(Residual(self.posed, inputs), _SOLVES, ts.getSNES().getKSP())
        elif self._jacobian.residual.stale(inputs):
            self._jacobian.take(Residual(self.posed, inputs, self._jacobian.residual))
        else:
            return
        ts.setIJacobian(self._linearise, self._jacobian.operator, self._jacobian.matrix)

    def steps(
        self, initial: Polynomials, start: float, end: float, step: float, tolerance: float | None
    ) -> Iterator[tuple[float, Polynomials]]:
        ts, snes, self._tolerance = self.ts, self.ts.getSNES(), tolerance or 0.0
        self.posed.product.project(initial).copy(self._free)
        ts.setSolution(self._free)
        ts.setTime(start)
        ts.setMaxTime(end)
        ts.setTimeStep(min(step, end - start))
        ts.setStepNumber(0)
        ts.setMaxSNESFailures(-1 if tolerance else 1)
        self._renew()
        self._progress.aim(snes, self.posed.options.tolerance or _NEWTON_SHARE * self._tolerance or _NEWTON_TOLERANCE)
        with with_defaults("", {"ts_adapt_type": "basic" if tolerance else "none", "snes_linesearch_type": "basic"}):
            ts.setFromOptions()
        if ts.getType() in _EXPLICIT:
            raise InputError(
                f"-ts_type {ts.getType()} is explicit, and a form gives no rate by itself. Use bdf or beuler."
            )
        if ts.getType() not in _LINEARLY_IMPLICIT:
            self._progress.require_method(snes)
        ts.restartStep()
        time, end = ts.getTime(), ts.getMaxTime()
        while time < end:
            if ts.getStepNumber() >= ts.getMaxSteps():
                report.warn(
                    self.posed.mesh.comm,
                    f"the steps end at t = {time:.6g} and not at {end:g}: the TS may take only {ts.getMaxSteps()}.",
                )
                return
            self._step(time)
            time = end if end - ts.getTime() < _SAME_TIME * (ts.getTime() - time) else ts.getTime()
            ts.monitor(ts.getStepNumber(), time, self._free)
            report.progress(self.posed.mesh.comm, f"step {ts.getStepNumber()}: t = {time:.6g} of {end:g}")
            yield time, self.posed.product.field(self._free)

    def _step(self, time: float) -> None:
        self._renew()
        self._progress.start_at(self._free)
        try:
            with report.phase("solve"), explaining_mumps():
                self.ts.step()
        except BaseException as error:
            self._replace_vectors()
            if isinstance(error, PETSc.Error) and self.ts.getType() != "bdf":
                raise InputError(
                    f"-ts_type {self.ts.getType()} cannot step this form: PETSc ends with the error {error.ierr}. "
                    "Use bdf, beuler, cn or rosw."
                ) from error
            raise
        if self.ts.getConvergedReason() < 0:
            raise self._failure(time)

    def _replace_vectors(self) -> None:
        """From PETSc 3.22 on, those that a failed callback was reading stay locked."""
        assert self._jacobian
        self.ts.reset()
        self._jacobian.release()
        self._free = self.posed.product.vector()
        self.ts.setIFunction(self._evaluate, self._free.duplicate())
        self.ts.setIJacobian(self._linearise, self._jacobian.operator, self._jacobian.matrix)

    def _failure(self, time: float) -> SolverError:
        assert self._jacobian
        snes, cure = self.ts.getSNES(), "The solution may blow up there"
        if snes.getConvergedReason() < 0:
            cure = cure if self._tolerance else "Take shorter steps, or give a tolerance so that they adapt"
            return SolverError(f"at t = {time:.6g}, {self._progress.failure(snes, self._jacobian.plan.kind, cure)}")
        return SolverError(
            f"at t = {time:.6g}, no step is short enough for the tolerance. {cure}; or else ask for less."
        )
