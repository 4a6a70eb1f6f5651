"""Stationary problems, by PETSc's Newton method. Everything here is collective."""

from dataclasses import dataclass
from typing import Any

from parcm.analyses.linear import Statistics
from parcm.analyses.progress import Progress
from parcm.assembly.pointwise.sites import Inputs, Polynomials
from parcm.assembly.pointwise.stresses import UNKNOWN
from parcm.errors import SolverError
from parcm.problem.jacobian import Jacobian
from parcm.problem.posed import Posed
from parcm.problem.residual import Residual
from parcm.runtime import report
from parcm.runtime.parallel import PETSc
from parcm.solvers.direct import explaining_mumps, with_defaults
from parcm.solvers.krylov import reason_name

_TOLERANCE = 1e-12
_MOST_RESTARTS = 4  # with larger penalties


@dataclass(frozen=True)
class NewtonStatistics(Statistics):
    residuals: list[float]  # their norms, before the first step and after each
    corrections: list[float]  # the size of each step, over the solution's


class Newton:
    def __init__(self, posed: Posed, guess: Polynomials | None) -> None:
        self.posed, self.free = posed, posed.product.vector()
        self.snes = snes = PETSc.SNES().create(posed.whole_mesh.comm)
        self._progress = Progress(snes, posed)
        self.jacobian = Jacobian(Residual(posed, self._start(guess)), snes.getKSP())
        self._progress.aim(snes, posed.options.tolerance or _TOLERANCE)
        snes.setFunction(lambda _, x, f: self.residual.vector(x, self.inputs(x)).copy(f), self.free.duplicate())
        snes.setJacobian(self._linearise, self.jacobian.operator, self.jacobian.matrix)
        self._search_by("basic")

    @property
    def residual(self) -> Residual:
        return self.jacobian.residual

    def inputs(self, free: Any) -> Inputs:
        return self.posed.given.plus({UNKNOWN: self.posed.product.field(free)})

    def _start(self, guess: Polynomials | None) -> Inputs:
        return self.posed.given.plus({UNKNOWN: guess or self.posed.product.field(self.free).zeros()})

    def _linearise(self, _: Any, free: Any, *matrices: Any) -> None:
        self.jacobian.move(self.inputs(free))
        self.jacobian.precondition(free)

    def _search_by(self, kind: str) -> None:
        with with_defaults("", {"snes_linesearch_type": kind}):
            self.snes.setFromOptions()

    def _renew(self, inputs: Inputs) -> bool:
        if stale := self.residual.stale(inputs):
            self.jacobian.take(Residual(self.posed, inputs, self.residual))
            self.snes.setJacobian(self._linearise, self.jacobian.operator, self.jacobian.matrix)
        return stale

    def solve(self, guess: Polynomials | None) -> NewtonStatistics:
        """Leave the solution in `free`."""
        product, iterations = self.posed.product, 0
        self._renew(self._start(guess))
        self.residual.require_held()
        with report.phase("solve"), explaining_mumps():
            start = self._linear_start() if guess is None else product.project(guess)
            self._progress.floor = 1e-3 * start.norm()
            for _ in range(_MOST_RESTARTS):
                iterations += self._solve_from(start)
                if not self._renew(self.inputs(self.free)):
                    break
                start = self.free.copy()
        progress = self._progress
        return NewtonStatistics(
            product.sizes[1], self.jacobian.plan.kind, iterations, progress.residuals, progress.corrections
        )

    def _linear_start(self) -> Any:
        """Boundary data with zeros beside it has huge derivatives, so the first step is linearised about zero."""
        zero, start = self.posed.product.vector(), self.posed.product.vector()
        if self.posed.affine or not any(equations.strong_data for equations in self.residual.equations):
            return start
        inputs, data = self._start(None), self.posed.product.field(zero)
        try:
            self.jacobian.move(inputs)
            self.jacobian.precondition(zero)
        except SolverError:  # the form has no use at zero
            return start
        loads = data.zeros()
        for part in self.jacobian.parts:
            part.add_action(data, loads)
        self.snes.getKSP().solve(-self.residual.vector(zero, inputs, loads), start)
        return start if self.snes.getKSP().getConvergedReason() > 0 else zero

    def _solve_from(self, start: Any) -> int:
        """By whole steps; and if those fail, by Deuflhard's damped ones, which cost twice as much."""
        start.copy(self.free)
        self.snes.solve(None, self.free)
        iterations, chosen = self.snes.getLinearSolveIterations(), PETSc.Options().hasName("snes_linesearch_type")
        if self.snes.getConvergedReason() < 0 and self._progress.corrections and not (self.posed.affine or chosen):
            report.note(self.posed.whole_mesh.comm, "whole Newton steps failed, so damped ones are tried")
            start.copy(self.free)
            self._search_by("nleqerr")
            try:
                self.snes.solve(None, self.free)
            finally:
                self._search_by("basic")
            iterations += self.snes.getLinearSolveIterations()
        if self.snes.getConvergedReason() < 0:
            cure = "Check that the supports hold every component" + (not self.posed.affine) * (
                ", and that there is a solution. Give a guess, or raise the load by steps and start each from the last"
            )
            raise SolverError(self._progress.failure(self.snes, self.jacobian.plan.kind, cure))
        return iterations

    def adjoint(self, loads: Polynomials) -> Polynomials:
        """The z for which the Jacobian at the solution, with z as the test function, is these `loads`."""
        ksp, operators = self.snes.getKSP(), [equations.operator for equations in self.residual.equations]
        left = self.posed.product.loads(operators, loads)
        solution, step, image = self.posed.product.vector(), left.duplicate(), left.duplicate()
        with report.phase("solve"), explaining_mumps():
            self._linearise(None, self.free)
            for _ in range(2):
                ksp.solveTranspose(left, step)
                if ksp.getConvergedReason() < 0:
                    name = reason_name(PETSc.KSP.ConvergedReason, ksp.getConvergedReason())
                    raise SolverError(f'the adjoint solve failed with {name}. Try solver="direct".')
                solution.axpy(1.0, step)
                self.jacobian.multTranspose(None, step, image)
                left.axpy(-1.0, image)
        return self.posed.product.field(solution, with_data=False)
