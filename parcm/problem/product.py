"""The free DoFs of all components, as one PETSc vector or matrix. Calls are collective unless they say otherwise."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any

import numpy as np

from parcm.assembly.matrices import fill, preallocated
from parcm.assembly.operator import Operator
from parcm.assembly.pointwise.sites import Polynomials
from parcm.basics.arrays import Floats, Ints, transposed
from parcm.space.free import FreeSpace
from parcm.space.numbering import require_index_width, stacked, unstacked


class Product:
    """A rank's rows are its own of the first component, then of the second, …"""

    def __init__(self, frees: Sequence[FreeSpace]) -> None:
        self.frees, self.comm, self.degree = frees, frees[0].numbering.comm, frees[0].space.element.degree
        owned = np.array(self.comm.allgather([free.numbering.owned for free in frees]))  # (rank, component)
        self.sizes = int(owned[self.comm.rank].sum()), int(owned.sum())
        require_index_width(self.sizes[1], "DoFs")
        firsts, self._ends = np.cumsum(owned).reshape(owned.shape) - owned, np.cumsum(owned, axis=0)
        self._start, self._shifts = int(firsts[self.comm.rank, 0]), firsts - (self._ends - owned)

    def vector(self) -> Any:
        return stacked([free.numbering.vector() for free in self.frees])

    def split(self, vector: Any) -> list[Any]:
        """A new Vec for each component."""
        return unstacked(vector, [free.numbering for free in self.frees])

    def field(self, vector: Any, *, with_data: bool = True) -> Polynomials:
        parts = zip(self.frees, self.split(vector), strict=True)
        return Polynomials(self.degree, np.stack([free.coefficients(x, with_data=with_data) for free, x in parts]))

    def project(self, field: Polynomials) -> Any:
        return stacked([free.project(part) for free, part in zip(self.frees, field.coefficients, strict=True)])

    @staticmethod
    def loads(operators: Sequence[Operator], loads: Polynomials) -> Any:
        """A new Vec, from `loads` on the Bernstein polynomials."""
        return stacked([operator.load_vector(own) for operator, own in zip(operators, loads.coefficients, strict=True)])

    def _numbers(self, part: int, numbers: Ints) -> Ints:
        """From a component's own global numbers, among which −1 stays. Not collective."""
        owners = np.searchsorted(self._ends[:-1, part], numbers, side="right")
        return np.where(numbers < 0, -1, numbers + self._shifts[owners, part])

    def matrix(self, operators: Sequence[Operator]) -> Any:
        """An empty AIJ matrix, with room for all couplings within cells and for the operators' links."""
        cells = np.arange(len(self.frees[0].joined))
        runs = [operator.runs(cells) for operator in operators]
        for part, own in enumerate(runs):
            own[:, :, 0] = self._numbers(part, own[:, :, 0])
        blocks = [np.concatenate([own[: len(cells)] for own in runs], axis=1), *(own[len(cells) :] for own in runs)]
        blocks = [np.pad(own, ((0, 0), (0, blocks[0].shape[1] - own.shape[1]), (0, 0))) for own in blocks]
        return preallocated(self.comm, self._start, self.sizes, np.concatenate(blocks))

    def fill(
        self, matrix: Any, operators: Sequence[Operator], others: Iterable[tuple[Ints, dict[tuple[int, int], Floats]]]
    ) -> None:
        """Add the operators of the components, and `others` as `Linearised.matrices` gives them."""
        cells = np.arange(len(self.frees[0].joined))
        diagonal = [operator.contributions(cells) for operator in operators]
        own = ((self._numbers(part, rows), values) for part, found in enumerate(diagonal) for rows, values in found)
        fill(self.comm, matrix, chain(own, (self._on_dofs(*other) for other in others if other[1])))

    def _on_dofs(self, cells: Ints, blocks: dict[tuple[int, int], Floats]) -> tuple[Ints, Floats]:
        """The rows (cell, row) and the matrices (cell, row, row). Not collective."""
        parts, numbers, maps = sorted({part for pair in blocks for part in pair}), {}, {}
        for part in parts:
            free = self.frees[part]
            if free.joined[cells].any():
                numbers[part], maps[part] = free.dependence(cells)
            else:
                numbers[part] = free.numbering.numbers[free.space.layout.of_cells[cells]]
        bases = {part: self.frees[part].bases.on(cells) for part in parts}

        def contracted(part: int, loads: Floats) -> Floats:
            loads = bases[part].contract(loads)
            return transposed(maps[part]) @ loads if part in maps else loads

        def block(i: int, j: int) -> Floats:
            if (i, j) not in blocks:
                return np.zeros((len(cells), numbers[i].shape[1], numbers[j].shape[1]))
            return contracted(i, transposed(contracted(j, transposed(blocks[i, j]))))

        rows = np.hstack([self._numbers(part, numbers[part]) for part in parts])
        return rows, np.block([[block(i, j) for j in parts] for i in parts])
