"""Problems in time, by PETSc's time steppers. Everything here is collective."""

from collections.abc import Iterator, Sequence

import numpy as np

from parcm.analyses import first_state
from parcm.analyses.allowance import UNLIMITED, Allowance
from parcm.analyses.progress import Progress, read_options
from parcm.analyses.pulses import Schedule
from parcm.analyses.sizes import ValueRange, fill_by_component, peaks
from parcm.analyses.uniqueness import require_regular
from parcm.assembly.pointwise.sites import Inputs, Polynomials
from parcm.assembly.pointwise.stresses import RATE, SHIFT, TIME, UNKNOWN
from parcm.basics.arrays import Floats
from parcm.errors import InputError, SolverError
from parcm.expressions.fields import Field
from parcm.expressions.graph import Symbol
from parcm.problem.jacobian import Jacobian
from parcm.problem.posed import Posed
from parcm.problem.residual import Residual
from parcm.runtime import report
from parcm.runtime.parallel import TS, Mat, PETSc, Vec
from parcm.solvers.direct import explaining_mumps

_NEWTON_TOLERANCE = 1e-11
_NEWTON_SHARE = 1e-3  # of the tolerance of a step
_MOST_REJECTIONS = 30  # of one step
_SAME_TIME = 1e-9  # of a step
_INSTANT = 1e-9  # of the first step: one so short that only the rate's term counts
_QUIET = 1e-6  # of a load that is to come
_LOOKS_AHEAD = 64  # for that load
_STAGE_ROUNDING = 1e-12  # of the largest component, where no Newton's method measures it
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
        self._progress = Progress(ts.getSNES(), posed, lambda values: self._allow(values, self._progress.rounding))
        self._allowance: Allowance | None = None  # for steps that adapt
        self._allowed = self._free.duplicate()  # the error of each free DoF
        self._quiet: Floats | None = None  # (component,) loads that count for nothing, while the solution rests
        self._linearised = self._regular = False  # whether this run has a Jacobian, and has checked one
        self._runs = 0  # of steps, that have begun
        self._latest = np.inf  # the last time before the form's next jump
        ts.getSNES().setTolerances(max_it=20)
        ts.setIFunction(self._evaluate, self._free.duplicate())

    def _inputs(self, time: float, free: Vec, rate: Vec, shift: float) -> Inputs:
        product = self.posed.product
        fields = {UNKNOWN: product.field(free), RATE: product.field(rate, with_data=False)}
        return self.posed.given.plus(fields, {Symbol(TIME): min(time, self._latest), Symbol(SHIFT): shift})

    def _evaluate(self, ts: TS, time: float, free: Vec, rate: Vec, result: Vec) -> None:
        assert self._jacobian
        if self._allowance and ts.getSNES().getType() == "ksponly":  # it shows no solution
            values = ValueRange.of(self.posed.product, free)
            self._allow(values, np.full(self.posed.components, _STAGE_ROUNDING * values.magnitude.max()))
        self._jacobian.residual.left(free, self._inputs(time, free, rate, 0.0)).copy(result)
        result.scale(-1.0)

    def _linearise(self, _: TS, time: float, free: Vec, rate: Vec, shift: float, *matrices: Mat) -> None:
        assert self._jacobian
        self._jacobian.move(self._inputs(time, free, rate, shift))
        self._jacobian.precondition(free, shift)
        self._linearised = True
        if self.posed.affine:
            self._require_regular()

    def _require_regular(self) -> None:
        """Once in each run."""
        assert self._jacobian
        if self._linearised and not self._regular:
            require_regular(self._jacobian)
            self._regular = True

    def _allow(self, values: ValueRange, rounding: Floats) -> None:
        """Set the tolerances for the step that is being tried."""
        if self._allowance:
            allowed = self._allowance.for_trial(values, rounding)
            if self._quiet is not None:
                allowed[:] = UNLIMITED
            fill_by_component(self.posed.product, allowed, self._allowed)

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
        self,
        initial: Polynomials,
        start: float,
        end: float,
        step: float,
        tolerance: float | None,
        fields: Sequence[Field] = (),
    ) -> Iterator[tuple[float, Polynomials]]:
        """If the `initial` state is an interpolant, the `fields` are what it interpolates."""
        self._runs += 1
        ts, posed, run, changing = self.ts, self.posed, self._runs, False
        self._tolerance, self._allowance, self._quiet, self._latest = tolerance or 0.0, None, None, np.inf
        self._linearised = self._regular = False
        posed.product.project(initial).copy(self._free)
        self._configure(start, end, step)
        time, end, step = ts.getTime(), ts.getMaxTime(), ts.getTimeStep()
        self._project(first_state.fitted(posed, initial, fields) if fields else initial)
        numbers, schedule = posed.form.numbers(), self._schedule(time, end)
        self._progress.earlier = ValueRange.of(posed.product, self._free)
        if tolerance:
            self._start_adapting(schedule, self._progress.earlier)
        ts.restartStep()
        while time < end:
            if run != self._runs:
                raise InputError(
                    "these steps cannot go on, since others of the same Evolution have begun. Make one for each run."
                )
            if ts.getStepNumber() >= ts.getMaxSteps():
                report.warn(
                    posed.mesh.comm,
                    f"the steps end at t = {time:.6g} and not at {end:g}: the TS may take only {ts.getMaxSteps()}.",
                )
                return
            self._renew()
            was_changing, changing = changing, posed.form.numbers() != numbers
            if changing and not was_changing:  # a jump; a constant that is set at every step follows a curve
                ts.restartStep()
            if changing:
                numbers, schedule = posed.form.numbers(), self._schedule(time, end, schedule)
            if tolerance:
                time = self._adaptive_step(schedule, time, end, step)
            else:
                self._step(time)
                time = _reached(time, ts.getTime(), end)
            ts.monitor(ts.getStepNumber(), time, self._free)
            report.progress(posed.mesh.comm, f"step {ts.getStepNumber()}: t = {time:.6g} of {end:g}")
            field = posed.product.field(self._free)
            self._progress.earlier |= ValueRange.of_field(posed.mesh.comm, field)
            yield time, field

    def _configure(self, start: float, end: float, step: float) -> None:
        ts, snes, adaptive = self.ts, self.ts.getSNES(), bool(self._tolerance)
        ts.setSolution(self._free)
        ts.setTime(start)
        ts.setMaxTime(end)
        ts.setTimeStep(min(step, end - start))
        ts.setStepNumber(0)
        ts.setMaxSNESFailures(-1 if adaptive else 1)
        self._renew()
        self._progress.aim(snes, self.posed.options.tolerance or _NEWTON_SHARE * self._tolerance or _NEWTON_TOLERANCE)
        defaults = {
            "ts_adapt_type": "basic" if adaptive else "none",
            "ts_adapt_wnormtype": "infinity",  # a mean would lose a small bump in a large mesh
            "snes_linesearch_type": "basic",
        }
        read_options(ts, defaults)
        if ts.getMaxTime() != end:
            report.warn(self.posed.mesh.comm, f"-ts_max_time ends the steps at {ts.getMaxTime():g}, not at {end:g}.")
        if ts.getType() in _EXPLICIT:
            raise InputError(
                f"-ts_type {ts.getType()} is explicit, and a form gives no rate by itself. Use bdf or beuler."
            )
        if ts.getType() not in _LINEARLY_IMPLICIT:
            self._progress.require_method(snes)

    def _project(self, state: Polynomials) -> None:
        """Move the free DoFs from the interpolant of the `state` to its projection."""
        assert self._jacobian
        posed, free = self.posed, self._free
        lost = first_state.lost_part(posed, state, free)
        if lost is None or posed.product.sizes[1] == 0:
            return
        shift = 1 / (_INSTANT * self.ts.getTimeStep())
        inputs = self._inputs(self.ts.getTime(), free, posed.product.vector(), shift)
        with report.phase("solve"), explaining_mumps():
            change = first_state.projection(self._jacobian, inputs, shift, free, lost)
        kept = free.duplicate()
        fill_by_component(posed.product, first_state.evolving(posed).astype(float), kept)
        free.axpy(1.0, change * kept)

    def _schedule(self, start: float, end: float, before: Schedule | None = None) -> Schedule:
        """It warns if fixed steps cannot follow it."""
        schedule, step = Schedule.of(self.posed, start, end, before), self.ts.getTimeStep()
        missed = None if self._tolerance or schedule is before else schedule.unresolved(start, end, step)
        if missed is not None:
            report.warn(
                self.posed.mesh.comm,
                f"the form has a pulse near t = {missed:.6g} that steps of {step:g} cannot follow. "
                "Take shorter ones, or give a tolerance so that they adapt.",
            )
        return schedule

    def _start_adapting(self, schedule: Schedule, first: ValueRange) -> None:
        evolving = first_state.evolving(self.posed)
        self._allowance = Allowance(self._tolerance, first, evolving if evolving.any() else ~evolving)
        self._progress.rounding[:] = 0.0
        self._allow(first, self._progress.rounding)
        self.ts.setTolerances(atol=self._allowed, rtol=0.0)
        # The tail of a smooth pulse grows through hundreds of digits, of which only the last few matter.
        if len(schedule.ends) and (first.width <= _QUIET * first.magnitude).all():
            self._quiet = _QUIET * np.max([self._loads_at(time) for time in schedule.ends[:_LOOKS_AHEAD]], axis=0)

    def _loads_at(self, time: float) -> Floats:
        """The largest (component,) that would move the solution."""
        assert self._jacobian
        inputs = self._inputs(time, self._free, self.posed.product.vector(), 0.0)
        return np.nan_to_num(peaks(self.posed.product, self._jacobian.residual.left(self._free, inputs)), posinf=0.0)

    def _adaptive_step(self, schedule: Schedule, time: float, end: float, first_step: float) -> float:
        """One that passes over no pulse and no jump; and the time that it reaches."""
        assert self._allowance
        ts, after = self.ts, schedule.past_jumps(time)
        if time < after < end:  # the steps before a jump tell nothing of those after it
            time = after
            ts.setTime(time)
            ts.setTimeStep(first_step)
            ts.restartStep()
        self._latest = schedule.next_jump(time)
        stop, step = min(self._latest, end), min(ts.getTimeStep(), schedule.longest_step(time))
        if step * (1 + _SAME_TIME) >= stop - time:
            step = stop - time
        elif 2 * step > stop - time:  # leave no sliver
            step = (stop - time) / 2
        ts.setTimeStep(step)
        if self._quiet is not None and any((self._loads_at(t) > self._quiet).any() for t in (time, time + step)):
            self._quiet = None
        self._step(time)
        self._allowance.accept()
        time = _reached(time, ts.getTime(), stop)
        return end if schedule.past_jumps(time) > end - schedule.resolution else time

    def _step(self, time: float) -> None:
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
        self._require_regular()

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


def _reached(before: float, time: float, stop: float) -> float:
    """The `time` after a step, or the `stop` if only rounding parts them."""
    return stop if stop - time <= max(_SAME_TIME * (time - before), np.spacing(abs(stop))) else time
