"""The subspace that constraints leave free, in which systems are solved."""

from collections.abc import Callable
from typing import Any

import numpy as np

from parcm.basics.arrays import Floats, Selection, chunks, transposed
from parcm.space.constraints import Constraints
from parcm.space.full import FullSpace
from parcm.space.numbering import Numbering


class FreeSpace:
    """Carries PETSc vectors of free DoFs to Bernstein coefficients, and loads back. All calls are collective."""

    def __init__(self, space: FullSpace, constraints: Constraints) -> None:
        self.space, self.constraints = space, constraints
        self.numbering = Numbering(space.mesh, space.layout, ~constraints.fixed)
        self.basis = space.basis(slice(0, len(space.mesh.cells)))
        for face, block in self.basis.blocks.items():
            dim, entities = len(face) - 1, space.entities_at(face)
            cells = np.flatnonzero(constraints.rotated[dim][entities])
            own = block.shape[1]
            block[cells, :, :own] = self.rotate(dim, entities[cells], block[cells, :, :own])

    def rotate(self, dim: int, entities: Selection, values: Floats) -> Floats:
        """The constrained DoFs (entity, any, DoF) from the space's own. Not collective."""
        result = values.copy()
        for layer, rotation in zip(self.space.element.layers(dim), self.constraints.rotations[dim], strict=False):
            part = values[:, :, layer.rows]
            by_point = part.reshape(len(part), part.shape[1] * len(layer.tangential), len(layer.normal))
            result[:, :, layer.rows] = (by_point @ transposed(rotation[entities])).reshape(part.shape)
        return result

    def cell_chunks(self) -> list[slice]:
        return list(chunks(len(self.space.mesh.cells), 16 * self.space.element.size))

    def expand(self, local: Floats, cells: slice) -> Floats:
        """Bernstein coefficients (cell, α, 1) from a local array of constrained DoFs. Not collective."""
        return self.basis.expand(local[self.space.layout.of_cells[cells], None], cells)

    def collect(self, loads: Callable[[slice], Floats], vector: Any) -> None:
        """Set a Vec to the loads on the free DoFs, given those (cell, α, 1) on each chunk's polynomials."""
        layout = self.space.layout
        on_cells = np.empty(layout.of_cells.shape)
        for cells in self.cell_chunks():
            on_cells[cells] = self.basis.contract(loads(cells), cells)[:, :, 0]
        vector.zeroEntries()
        self.numbering.add(np.bincount(layout.of_cells.ravel(), on_cells.ravel(), layout.size), vector)

    def coefficients(self, vector: Any, *, with_data: bool = True) -> Floats:
        """The Bernstein coefficients (cell, α) of the function with the free DoFs in a Vec."""
        local = self.numbering.read(vector) + with_data * self.constraints.values
        coefficients = np.empty(self.space.layout.of_cells.shape)
        for cells in self.cell_chunks():
            coefficients[cells] = self.expand(local, cells)[:, :, 0]
        return coefficients
