"""The discrete system of an energy with boundary conditions. Everything here is collective."""

import gc
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from parcm.basics.arrays import Floats
from parcm.errors import SolverError
from parcm.forms.corners import require_agreement
from parcm.forms.form import Form, Part
from parcm.forms.nitsche import nitsche_parts
from parcm.forms.operator import Operator
from parcm.forms.seams import has_seams, seam_loads
from parcm.forms.terms import Term
from parcm.forms.volume import volume_parts
from parcm.problems.conditions import Applied
from parcm.runtime import report
from parcm.runtime.parallel import PETSc, agreed, reduce
from parcm.solvers.krylov import LinearSolver, Method
from parcm.space.constraints import constrain
from parcm.space.free import FreeSpace
from parcm.space.full import FullSpace
from parcm.space.supports import may_disagree

_MOST_SEAM_SWEEPS = 60
_RESTART_BELOW = 1e-11  # a looser tolerance hides the rounding that a restart removes


@dataclass(frozen=True)
class Statistics:
    free_dofs: int
    solver: str  # "direct" or "iterative"
    iterations: int  # applications of the preconditioner


class System:
    """Flat supports are imposed strongly, curved ones by Nitsche's method."""

    def __init__(self, space: FullSpace, terms: Sequence[Term], conditions: Sequence[Applied], method: Method) -> None:
        self.space, self.terms = space, terms
        comm = space.mesh.comm
        # petsc4py frees parallel objects only when all ranks ask, as here for an earlier problem's.
        gc.collect(1)
        PETSc.garbage_cleanup(PETSc.Comm(comm))
        holding = [applied for applied in conditions if applied.support.orders]
        with report.phase("space"):
            if space.mesh.cells.order > 1 and may_disagree([applied.support for applied in holding]):
                require_agreement(space, [applied.where(applied.outer) for applied in holding])
            self.free = FreeSpace(space, constrain(space, [c.where(~c.curved) for c in holding]))
        with report.phase("assemble"), agreed(comm):
            volume = volume_parts(space, terms)
            bending = [part for part in volume if part.order > space.element.smoothness]
            curved = [applied.where(applied.curved) for applied in holding]
            parts: list[Part] = [*volume, *nitsche_parts(space, terms, Form(space.element, bending), curved)]
        self._weak_data = reduce(comm, any(s.data and len(s.cells) for s in curved), "max")
        self._strong_data = reduce(comm, self.free.constraints.values.any(), "max")
        self.operator = Operator(self.free, Form(space.element, parts))
        self.solver = LinearSolver(self.operator, method)

    def statistics(self) -> Statistics:
        return Statistics(self.free.numbering.total, self.solver.method.kind, self.solver.iterations)

    def solve(self, loads: Floats) -> Floats:
        """The Bernstein coefficients (cell, α) of the solution for `loads` (cell, α)."""
        with report.phase("assemble"):
            right_side = self.operator.residual(loads)
        solution = right_side.duplicate()
        restart = self._weak_data or (self._strong_data and self.solver.tolerance < _RESTART_BELOW)
        self.solver.solve(right_side, solution, self.solver.tolerance * (300 if restart else 1))
        with report.phase("solve"):
            # Boundary data with zeros beside it, or times a penalty, makes a huge right side, whose rounding
            # stays in the solution. The true residual is small, and a short second solve removes it.
            if restart:
                correction = solution.duplicate()
                self.solver.solve(
                    self.operator.residual(loads, solution), correction, 1e-7 if self._weak_data else 2e-3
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
            image = self.operator.load_vector(seam_loads(self.space, self.terms, coefficients))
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
