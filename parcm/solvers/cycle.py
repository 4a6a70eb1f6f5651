"""The preconditioner of the iterative solver: patch smoothing before and after a coarse correction."""

from typing import Any

import numpy as np

from parcm.basics.arrays import Ints, classes, pieces
from parcm.forms.nitsche import NitschePart
from parcm.forms.operator import Operator
from parcm.runtime import report
from parcm.runtime.parallel import agreed
from parcm.solvers.coarse import Coarse
from parcm.solvers.inverses import Symmetric
from parcm.solvers.patches import Patches
from parcm.solvers.plan import Plan
from parcm.space.bases import GROUP_ENTRIES
from parcm.space.sweep import Action, Sweep

_LEAST_SHARED = 12  # cells, below which streaming their matrix takes longer than their factors
_LEAST_SHARED_ENTRIES = 2000
_MARGIN = 1.02  # over the bound on the smoother's spectrum, for the rounding of the patches


class QuickOperator:
    """The operator, with cell matrices wherever they beat its factors. All calls are collective.

    That is where congruent cells share one, and where the boundary's terms have more entries than the matrix.
    Its rounding is too coarse for a residual, but not for a preconditioner.
    """

    def __init__(self, operator: Operator) -> None:
        self._operator, space = operator, operator.free.space
        size, of_cells = space.element.size, space.layout.of_cells
        shared, others = classes(operator.close_keys, max(_LEAST_SHARED, _LEAST_SHARED_ENTRIES // size))
        weak = np.zeros(len(of_cells), dtype=bool)
        for part in operator.form.parts:
            weak |= isinstance(part, NitschePart) and part.slots >= 0
        places: list[Ints] = []
        self._actions: list[Action] = []
        with agreed(space.mesh.comm):
            for cells in shared:
                matrix = Symmetric(operator.cell_matrices(cells[:1]), shared=True)
                for group in pieces(cells, size, GROUP_ENTRIES):
                    places.append(of_cells[group])
                    self._actions.append(matrix)
            for group in pieces(others[weak[others]], size**2, 16 * GROUP_ENTRIES):
                places.append(of_cells[group])
                self._actions.append(Symmetric(operator.cell_matrices(group), shared=False))
        left = np.isin(np.arange(len(of_cells)), others[~weak[others]])
        in_order = np.concatenate([others[:0], *operator.free.bases.groups])
        for group in pieces(in_order[left[in_order]], size, GROUP_ENTRIES):
            places.append(of_cells[group].T)
            self._actions.append(operator.in_factors(group))
        self._sweep = Sweep(places, space.layout.size)

    def mult(self, x: Any, y: Any) -> None:
        with report.event("quick_operator"):
            self._operator.multiply(self._sweep, self._actions, x, y)


class Cycle:
    """A symmetric V-cycle, as a PETSc Python preconditioner. All calls are collective."""

    def __init__(self, operator: Operator, plan: Plan) -> None:
        with report.event("coarse_setup"):
            ties = operator.ties()
            self.coarse = Coarse(operator, ties, plan)
        with report.event("patch_setup"):
            self.patches = Patches(operator, ties)
            self.operator = QuickOperator(operator)
        # A cell lies in a patch for each of its vertices, and a link between two cells in those of both.
        dim, self._steps = operator.free.space.mesh.dim, plan.smoothing_steps
        self._highest = _MARGIN * (dim + 1 + (operator.links is not None))
        self._lowest = self._highest / (4 + 4 * self._steps + self._steps**2)
        self._left, self._step, self._work = (operator.free.numbering.vector() for _ in range(3))

    def apply(self, _: Any, residual: Any, result: Any) -> None:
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

    def _smooth(self, result: Any) -> None:
        """Add Chebyshev's steps to `result`. The last is not yet taken from the residual."""
        centre, radius = (self._highest + self._lowest) / 2, (self._highest - self._lowest) / 2
        self.patches.apply(self._left, self._step)
        self._step.scale(1 / centre)
        result.axpy(1.0, self._step)
        ratio = radius / centre
        for _ in range(1, self._steps):
            self._take_step()
            self.patches.apply(self._left, self._work)
            ratio, before = 1 / (2 * centre / radius - ratio), ratio
            self._step.axpby(2 * ratio / radius, ratio * before, self._work)
            result.axpy(1.0, self._step)
