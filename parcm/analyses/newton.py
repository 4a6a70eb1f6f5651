"""Stationary problems of any form, by PETSc's Newton method. Everything here is collective."""

from collections.abc import Sequence
from dataclasses import dataclass

from parcm.analyses.answer import Statistics
from parcm.analyses.progress import Progress, read_options
from parcm.analyses.uniqueness import require_regular, what_is_loose
from parcm.assembly.pointwise.sites import Inputs, Polynomials
from parcm.assembly.pointwise.stresses import UNKNOWN
from parcm.errors import SolverError
from parcm.problem.jacobian import Jacobian
from parcm.problem.posed import Posed
from parcm.problem.residual import Residual
from parcm.problem.rigid import require_held
from parcm.runtime import report
from parcm.runtime.parallel import SNES, Mat, PETSc, Vec
from parcm.solvers.direct import explaining_mumps
from parcm.solvers.krylov import reason_name
from parcm.space.piecewise import Piecewise

_TOLERANCE = 1e-12
_MOST_RESTARTS = 4  # with larger penalties


@dataclass(frozen=True)
class NewtonStatistics(Statistics):
    residuals: list[float]  # their norms, before the first step and after each
    corrections: list[float]  # the size of each step, over the solution's


class Newton:
    """It keeps its SNES for all solves, so that users can configure it."""

    def __init__(self, posed: Posed, guess: Sequence[Piecewise] | None) -> None:
        """The first penalties are found at the `guess`."""
        self.posed = posed
        self._further: Polynomials | None = None
        self._regular = False  # whether the present Jacobian is known to be
        self.snes = snes = PETSc.SNES().create(posed.mesh.comm)
        self._progress = Progress(snes, posed)
        start = posed.zeros() if guess is None else posed.field(guess)
        self.jacobian = Jacobian(Residual(posed, self._at(start)), posed.options.solves, snes.getKSP())
        self._progress.aim(snes, posed.options.tolerance or _TOLERANCE)
        self._connect()
        self._search_by("basic")

    @property
    def residual(self) -> Residual:
        return self.jacobian.residual

    def release(self) -> None:
        """Let go of the preconditioner, which is made again if it is needed."""
        self.jacobian.release()

    def _at(self, field: Polynomials) -> Inputs:
        return self.posed.given.plus({UNKNOWN: field})

    def _connect(self) -> None:
        self.snes.setFunction(self._evaluate, self.posed.product.vector())
        self.snes.setJacobian(self._linearise, self.jacobian.operator, self.jacobian.matrix)

    def _evaluate(self, _: SNES, free: Vec, result: Vec) -> None:
        self.residual.left(free, self.residual.inputs(free), self._further).copy(result)
        result.scale(-1.0)

    def _linearise(self, _: SNES | None, free: Vec, *matrices: Mat) -> None:
        if self._progress.moved_unseen:
            self.jacobian.release()
        self.jacobian.move(self.residual.inputs(free))
        self.jacobian.precondition(free)
        if self.posed.affine and not self._regular:
            require_regular(self.jacobian)
            self._regular = True

    def _search_by(self, kind: str) -> None:
        read_options(self.snes, {"snes_linesearch_type": kind})

    def renew(self, field: Polynomials) -> bool:
        """Take up changed constants, and penalties that suit a solution near the `field`; and say if there were any."""
        stale = self.residual.stale(self._at(field))
        if stale:
            self.jacobian.take(Residual(self.posed, self._at(field), self.residual))
            self._regular &= self.residual.same_jacobian
            self.snes.setJacobian(self._linearise, self.jacobian.operator, self.jacobian.matrix)
        return stale

    def solve(self, guess: Sequence[Piecewise] | None, further: Polynomials | None) -> tuple[Vec, NewtonStatistics]:
        """The free DoFs, from a `guess` or from zero, with any `further` loads."""
        posed, progress, iterations = self.posed, self._progress, 0
        field, self._further = posed.zeros() if guess is None else posed.field(guess), further
        progress.require_method(self.snes)
        self.renew(field)
        require_held(posed)
        with report.phase("solve"), explaining_mumps():
            free = self._linear_start() if guess is None else posed.product.project(field)
            progress.start_at(free)
            for _ in range(_MOST_RESTARTS):
                free, taken = self._solve_from(free)
                iterations += taken
                if not self.renew(posed.product.field(free)):
                    break
        kind = self.jacobian.plan.kind
        return free, NewtonStatistics(
            posed.product.sizes[1], kind, iterations, progress.residuals, progress.corrections
        )

    def _linear_start(self) -> Vec:
        """Boundary data with zeros beside it has huge derivatives, so the first step is linearised about zero."""
        posed = self.posed
        zero, start = posed.product.vector(), posed.product.vector()
        if posed.affine or not any(equations.strong_data for equations in self.residual.equations):
            return zero
        inputs = self._at(posed.zeros())
        try:
            self.jacobian.move(inputs)
            self.jacobian.precondition(zero)
        except SolverError:  # the form has no use at zero
            return zero
        data, loads = posed.product.field(zero), posed.zeros()
        for part in self.jacobian.action.parts:
            part.add_action(data, loads)
        left = self.residual.left(zero, inputs, self._further)
        left.axpy(-1.0, posed.product.loads(self.residual.operators, loads))
        self.snes.getKSP().solve(left, start)
        return start if self.snes.getKSP().getConvergedReason() > 0 else zero

    def _solve_from(self, start: Vec) -> tuple[Vec, int]:
        """By whole steps; and if those fail, by Deuflhard's damped ones, which cost twice as much."""
        free, iterations = self._iterate(start)
        may_damp = not (self.posed.affine or PETSc.Options().hasName("snes_linesearch_type"))
        if self.snes.getConvergedReason() < 0 and self._progress.corrections and may_damp:
            report.note(self.posed.mesh.comm, "whole Newton steps failed, so damped ones are tried")
            self._search_by("nleqerr")
            try:
                free, damped = self._iterate(start)
            finally:
                self._search_by("basic")
            iterations += damped
        if self.snes.getConvergedReason() < 0:
            cure = "Check that the supports hold every component"
            if not self.posed.affine:
                cure += ", and that there is a solution. "
                cure += "Give a guess, or raise the load by steps and start each from the last"
                stalled = self.snes.getConvergedReason() != PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE
                if stalled and self._progress.corrections and (what := what_is_loose(self.jacobian)):
                    cure = f"Its last Jacobian is singular: {what} can change at no cost. {cure}"
            raise SolverError(self._progress.failure(self.snes, self.jacobian.plan.kind, cure))
        if self.posed.affine and not self._regular:  # the start was a solution, so no step has shown if it is the only
            self._linearise(None, free)
        elif not self.posed.affine and self._progress.corrections:  # on the way, a singular Jacobian does no harm
            require_regular(self.jacobian)
        return free, iterations

    def _iterate(self, start: Vec) -> tuple[Vec, int]:
        """Where the SNES ends, and its linear iterations."""
        free = start.copy()
        try:
            self.snes.solve(None, free)
        except BaseException:
            # From PETSc 3.22 on, the vectors that a failed callback was reading stay locked, so none is used again.
            self.snes.reset()
            self.jacobian.release()
            self._connect()
            raise
        return free, self.snes.getLinearSolveIterations()

    def adjoint(self, solution: Polynomials, loads: Polynomials) -> Polynomials:
        """The z for which the Jacobian at the `solution`, with z as the test function, is these `loads`."""
        ksp, product = self.snes.getKSP(), self.posed.product
        left = product.loads(self.residual.operators, loads)
        found, step, image = product.vector(), left.duplicate(), left.duplicate()
        with report.phase("solve"), explaining_mumps():
            self.jacobian.move(self._at(solution))
            self.jacobian.precondition(product.project(solution))
            for _ in range(2):
                ksp.solveTranspose(left, step)
                if ksp.getConvergedReason() < 0:
                    name = reason_name(PETSc.KSP.ConvergedReason, ksp.getConvergedReason())
                    raise SolverError(f'the adjoint solve failed with {name}. Try solver="direct".')
                found.axpy(1.0, step)
                self.jacobian.action.multTranspose(None, step, image)
                left.axpy(-1.0, image)
        return product.field(found, with_data=False)
