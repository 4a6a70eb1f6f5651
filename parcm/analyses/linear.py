"""Solving the discrete equations. Everything here is collective."""

from dataclasses import dataclass
from typing import Any

from parcm.basics.arrays import Floats
from parcm.errors import SolverError
from parcm.problem.equations import Equations
from parcm.runtime import report
from parcm.runtime.parallel import PETSc
from parcm.solvers.krylov import LinearSolver
from parcm.solvers.planning.plan import Plan

_MOST_SEAM_SWEEPS = 60

_SEAM_REDUCTION = 0.02  # about what the seams undo of each solve
_RESTART_BELOW = 1e-11  # a looser tolerance hides the rounding that a restart removes


@dataclass(frozen=True)
class Statistics:
    free_dofs: int
    solver: str  # "direct" or "iterative"
    iterations: int  # applications of the preconditioner


class System:
    """Equations with their solver."""

    def __init__(self, equations: Equations, plan: Plan, tolerance: float) -> None:
        self.equations = equations
        self.space, self.free, self.operator = equations.space, equations.free, equations.operator
        self.solver = LinearSolver(self.operator, plan, tolerance)

    def statistics(self) -> Statistics:
        return Statistics(self.free.numbering.total, self.solver.plan.kind, self.solver.iterations)

    def solve(self, loads: Floats, guess: Floats | None = None) -> Any:
        """The Vec of free DoFs for `loads`, from a `guess` at the Bernstein coefficients; both are (cell, α)."""
        equations, tolerance = self.equations, self.solver.tolerance
        restart = equations.weak_data or (equations.strong_data and tolerance < _RESTART_BELOW)
        with report.phase("solve"):
            solution = self.free.numbering.vector()
            residual, reduction, enough = self._residual(loads, solution), tolerance * (300 if restart else 1), 0.0
            if guess is not None:  # it must end as near the solution as it would from zero
                enough, solution = reduction * self.solver.norm(residual), self.free.project(guess)
                residual = self._residual(loads, solution)
            self._correct(solution, residual, reduction, enough)
            # Boundary data with zeros beside it, or times a penalty, makes a huge right side, whose rounding
            # stays in the solution. The true residual is small, and a short second solve removes it.
            if restart:
                self._correct(solution, self._residual(loads, solution), 1e-7 if equations.weak_data else 5e-4)
            return solution

    def on_seams(self, vector: Any, *, with_data: bool = False) -> Any:
        """N x, for the seams' term N and a Vec of free DoFs."""
        assert self.equations.seams
        coefficients = self.free.coefficients(vector, with_data=with_data)
        return self.operator.load_vector(self.equations.seams.loads(coefficients))

    def _residual(self, loads: Floats, solution: Any) -> Any:
        residual = self.operator.residual(loads, solution)
        equations = self.equations
        if equations.seams and (equations.strong_data or solution.norm()):
            residual.axpy(1.0, self.on_seams(solution, with_data=True))
        return residual

    def _correct(self, solution: Any, residual: Any, reduction: float, enough: float = 0.0) -> None:
        """Add (A − N)⁻¹ residual to `solution`, until the residual has fallen by `reduction`, or to `enough`.

        With seams, loose solves with A give the directions of an outer Galerkin iteration. Together they take
        about as many steps as one full solve.
        """
        direction = residual.duplicate()
        if not self.equations.seams:
            self.solver.solve(residual, direction, reduction, enough)
            solution.axpy(1.0, direction)
            return
        earlier: list[tuple[Any, Any]] = []
        enough = max(enough, reduction * self.solver.norm(residual))
        for _ in range(_MOST_SEAM_SWEEPS):
            self.solver.solve(residual, direction, _SEAM_REDUCTION, enough)
            if not (size := direction.norm(PETSc.NormType.INFINITY)):
                return
            direction.scale(1 / size)
            image = direction.duplicate()
            self.operator.mult(None, direction, image)
            image.axpy(-1.0, self.on_seams(direction))
            for old, old_image in earlier:
                overlap = old.dot(image) / old.dot(old_image)
                direction.axpy(-overlap, old)
                image.axpy(-overlap, old_image)
            earlier.append((direction.copy(), image))
            step = direction.dot(residual) / direction.dot(image)
            solution.axpy(step, direction)
            residual.axpy(-step, image)
        raise SolverError("the corrections for the curved boundary do not converge. Mesh the curve more finely.")
