"""Solving the discrete equations. Everything here is collective."""

from dataclasses import dataclass
from typing import Any

from parcm.basics.arrays import Floats
from parcm.errors import SolverError
from parcm.forms.seams import has_seams, seam_loads
from parcm.problems.equations import Equations
from parcm.runtime import report
from parcm.solvers.krylov import LinearSolver
from parcm.solvers.plan import Plan

_MOST_SEAM_SWEEPS = 60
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

    def solve(self, loads: Floats) -> Floats:
        """The Bernstein coefficients (cell, α) of the solution for `loads` (cell, α)."""
        with report.phase("assemble"):
            right_side = self.operator.residual(loads)
        solution = right_side.duplicate()
        restart = self.equations.weak_data or (self.equations.strong_data and self.solver.tolerance < _RESTART_BELOW)
        self.solver.solve(right_side, solution, self.solver.tolerance * (300 if restart else 1))
        with report.phase("solve"):
            # Boundary data with zeros beside it, or times a penalty, makes a huge right side, whose rounding
            # stays in the solution. The true residual is small, and a short second solve removes it.
            if restart:
                correction = solution.duplicate()
                self.solver.solve(
                    self.operator.residual(loads, solution), correction, 1e-7 if self.equations.weak_data else 2e-3
                )
                solution.axpy(1.0, correction)
            if has_seams(self.space):
                self._close_seams(solution, right_side.dot(solution))
            return self.free.coefficients(solution)

    def _close_seams(self, solution: Any, energy: float) -> None:
        """Turn the solution of A x = b into that of (A − N) x = b, with N the seams' term.

        This is GCR on (1 − A⁻¹N) in A's inner product, so each Vec is paired with its image under A.
        """

        def correction(vector: Any, looser: float, with_data: bool = False) -> list[Any]:
            coefficients = self.free.coefficients(vector, with_data=with_data)
            image = self.operator.load_vector(seam_loads(self.space, self.equations.terms, coefficients))
            result = image.duplicate()
            self.solver.solve(image, result, looser * self.solver.tolerance)
            return [result, image]

        residual, image = correction(solution, 1e3, with_data=True)
        earlier: list[list[Any]] = []
        for _ in range(_MOST_SEAM_SWEEPS):
            size = abs(residual.dot(image))
            if size <= (10 * self.solver.tolerance) ** 2 * energy:
                return
            change, change_image = correction(residual, (energy / size) ** 0.5)
            direction = [residual.copy(), residual - change, image - change_image]
            for old in earlier:
                overlap = direction[1].dot(old[2]) / old[1].dot(old[2])
                for new_part, old_part in zip(direction, old, strict=True):
                    new_part.axpy(-overlap, old_part)
            earlier.append(direction)
            step = residual.dot(direction[2]) / direction[1].dot(direction[2])
            for vector, sign, part in zip((solution, residual, image), (1, -1, -1), direction, strict=True):
                vector.axpy(sign * step, part)
        raise SolverError("the corrections for the curved boundary do not converge. Mesh the curve more finely.")
