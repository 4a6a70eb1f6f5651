"""The free DoFs of all components, as one PETSc vector or matrix. Calls are collective unless they say otherwise."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import chain

import numpy as np

from parcm.assembly.matrices import fill, preallocated
from parcm.assembly.operator import Operator
from parcm.assembly.pointwise.sites import Polynomials
from parcm.basics.arrays import Floats, Ints, transposed
from parcm.runtime.parallel import Mat, Vec, reduce
from parcm.space.free import FreeSpace
from parcm.space.numbering import require_index_width, stacked, unstacked


class Product:
    """A rank's rows are its own of the first component, then of the second, …"""

    def __init__(self, frees: Sequence[FreeSpace]) -> None:
        self.frees, self.comm, self.degree = frees, frees[0].numbering.comm, frees[0].space.element.degree
        owned = np.array(self.comm.allgather([free.numbering.owned for free in frees]))  # (rank, component)
        self.sizes = int(owned[self.comm.rank].sum()), int(owned.sum())
        require_index_width(self.sizes[1], "DoFs")
        firsts = np.cumsum(owned).reshape(owned.shape) - owned
        self._start = int(firsts[self.comm.rank, 0])
        # Where each rank's rows end in a component's own numbering, and how far they move in this one.
        self._ends = np.cumsum(owned, axis=0)
        self._shifts = firsts - (self._ends - owned)

    def vector(self) -> Vec:
        """A new one, of zeros."""
        return self.joined([free.numbering.vector() for free in self.frees])

    @cached_property
    def data_norm(self) -> float:
        """About that of the DoFs that supports prescribe."""
        return reduce(self.comm, sum(free.values @ free.values for free in self.frees)) ** 0.5

    def split(self, vector: Vec) -> list[Vec]:
        """A Vec for each component. That of a scalar is the `vector` itself."""
        return [vector] if len(self.frees) == 1 else unstacked(vector, [free.numbering for free in self.frees])

    def joined(self, parts: Sequence[Vec]) -> Vec:
        """The inverse of `split`."""
        return parts[0] if len(self.frees) == 1 else stacked(parts)

    def by_component(self, maps: Sequence[Callable[[Vec, Vec], None]], x: Vec, y: Vec) -> None:
        """Fill y from x, by a map of that kind for each component."""
        if len(self.frees) == 1:
            maps[0](x, y)
            return
        parts = self.split(x)
        images = [part.duplicate() for part in parts]
        for apply, part, image in zip(maps, parts, images, strict=True):
            apply(part, image)
        stacked(images, y)

    def field(self, vector: Vec, *, with_data: bool = True) -> Polynomials:
        parts = [
            free.coefficients(x, with_data=with_data) for free, x in zip(self.frees, self.split(vector), strict=True)
        ]
        return Polynomials(self.degree, parts[0][None] if len(parts) == 1 else np.stack(parts))

    def project(self, field: Polynomials, *, with_data: bool = True) -> Vec:
        parts = zip(self.frees, field.coefficients, strict=True)
        return self.joined([free.project(own, with_data=with_data) for free, own in parts])

    def loads(self, operators: Sequence[Operator], loads: Polynomials) -> Vec:
        """A new Vec, from `loads` on the Bernstein polynomials."""
        parts = zip(operators, loads.coefficients, strict=True)
        return self.joined([operator.load_vector(own) for operator, own in parts])

    def _numbers(self, part: int, numbers: Ints) -> Ints:
        """From a component's own global numbers, among which −1 stays. Not collective."""
        if len(self.frees) == 1:
            return numbers
        owners = np.searchsorted(self._ends[:-1, part], numbers, side="right")
        return np.where(numbers < 0, -1, numbers + self._shifts[owners, part])

    def matrix(self, operators: Sequence[Operator]) -> Mat:
        """An empty AIJ matrix, with room for all couplings within cells and for the operators' links."""
        cells = np.arange(len(self.frees[0].joined))
        runs = [operator.runs(cells) for operator in operators]
        for part, own in enumerate(runs):
            own[:, :, 0] = self._numbers(part, own[:, :, 0])
        in_cells = np.concatenate([own[: len(cells)] for own in runs], axis=1)
        in_links = [np.pad(own[len(cells) :], ((0, 0), (0, in_cells.shape[1] - own.shape[1]), (0, 0))) for own in runs]
        return preallocated(self.comm, self._start, self.sizes, np.concatenate([in_cells, *in_links]))

    def fill(
        self, matrix: Mat, operators: Sequence[Operator], others: Iterable[tuple[Ints, dict[tuple[int, int], Floats]]]
    ) -> None:
        """Add the operators of the components, and `others` as `Linearised.matrices` gives them."""
        cells = np.arange(len(self.frees[0].joined))
        diagonal = [operator.contributions(cells) for operator in operators]
        own = ((self._numbers(part, rows), values) for part, found in enumerate(diagonal) for rows, values in found)
        fill(self.comm, matrix, chain(own, (self._on_dofs(some, blocks) for some, blocks in others if blocks)))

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
