"""The preconditioner of the iterative solver: patch smoothing before and after a coarse correction."""

from parcm.assembly.operator import Operator
from parcm.runtime import report
from parcm.runtime.parallel import PC, Vec
from parcm.solvers.levels.coarse import Coarse
from parcm.solvers.patches.smoother import Patches
from parcm.solvers.planning.plan import Plan
from parcm.solvers.quick import QuickOperator

_MARGIN = 1.02  # over the bound on the smoother's spectrum, for the rounding of the patches


class Cycle:
    """A symmetric V-cycle, as a PETSc Python preconditioner. All calls are collective."""

    def __init__(self, operator: Operator, plan: Plan) -> None:
        with report.event("coarse_setup"):
            join_matrix = operator.join_matrix()
            self.coarse = Coarse(operator, join_matrix, plan)
        with report.event("patch_setup"):
            self.patches = Patches(operator, join_matrix)
            self.operator = QuickOperator(operator)
        # A cell lies in a patch for each of its vertices, and a link between two cells in those of both.
        overlaps = operator.free.space.mesh.dim + 1
        if operator.links is not None:
            overlaps += 1
        self._steps = plan.smoothing_steps
        self._highest = _MARGIN * overlaps
        self._lowest = self._highest / (4 + 5 * self._steps + 2 * self._steps**2)  # it matters little
        self._left, self._step, self._work = (operator.free.numbering.vector() for _ in range(3))

    def apply(self, _: PC, residual: Vec, result: Vec) -> None:
        result.zeroEntries()
        residual.copy(self._left)
        self._smooth(result)
        self._take_step()
        self.coarse.apply(self._left, self._step)
        result.axpy(1.0, self._step)
        self._take_step()
        self._smooth(result)

    def _take_step(self) -> None:
        self.operator.mult(self._step, self._work)
        self._left.axpy(-1.0, self._work)

    def _smooth(self, result: Vec) -> None:
        """Add Chebyshev's steps to `result`. The last is not yet taken from the residual."""
        centre, radius = (self._highest + self._lowest) / 2, (self._highest - self._lowest) / 2
        self.patches.apply(self._left, self._step)
        self._step.scale(1 / centre)
        result.axpy(1.0, self._step)
        ratio = radius / centre
        for _ in range(1, self._steps):
            self._take_step()
            self.patches.apply(self._left, self._work)
            before = ratio
            ratio = 1 / (2 * centre / radius - before)
            self._step.axpby(2 * ratio / radius, ratio * before, self._work)
            result.axpy(1.0, self._step)
