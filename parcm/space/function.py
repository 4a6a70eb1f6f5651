"""Members of the space, and their values at points."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from parcm.arrays import Floats, Ints, chunks
from parcm.element.bernstein import derivatives_at
from parcm.element.lattice import lattice
from parcm.element.tensors import full_tensor
from parcm.errors import whole_number
from parcm.mesh.locate import Located, locate, own_coordinates
from parcm.space.space import Space

Extras: TypeAlias = Callable[["Function", Ints, Floats, Floats], dict[str, Floats]]


class Function:
    """A member of a space, held as a local array of DoFs."""

    def __init__(
        self, space: Space, dofs: Floats, coefficients: Floats | None = None, extras: Extras | None = None
    ) -> None:
        self.space = space
        self.dofs = dofs
        self._extras = extras
        if coefficients is not None:
            self.coefficients = coefficients

    @cached_property
    def coefficients(self) -> Floats:
        """The Bernstein coefficients (cell, α) on this rank's cells."""
        return self.space.coefficients(self.dofs)

    @property
    def vector(self) -> Any:
        """A new PETSc Vec of all DoFs. Collective."""
        numbering = self.space.numbering
        vector = numbering.vector()
        rows = numbering.numbers - numbering.start
        owned = (rows >= 0) & (rows < numbering.owned)
        vector.array_w[rows[owned]] = self.dofs[owned]
        return vector

    def __call__(self, points: Any, order: int = 0) -> Any:
        """∇^order u (..., dim, …, dim) at `points` (..., coordinate), which all ranks give alike. Collective.

        Where a derivative jumps between cells, the result is its mean over them.
        """
        mesh = self.space.mesh
        whole_number(order, "the order of a derivative", 0, self.space.element.degree)
        flat, shape = own_coordinates(mesh, points)
        tensors = full_tensor(self.at(locate(mesh, flat), order), order, mesh.dim)
        result = tensors.reshape((*shape, *tensors.shape[1:]))
        return result if result.ndim else float(result)

    def at(self, located: Located, order: int) -> Floats:
        """The partial derivatives (point, γ) of one order; NaN outside the mesh. Collective."""
        return located.mean(
            self.space.mesh, self.derivatives(located.cells, located.barycentric[:, None], order)[..., 0]
        )

    def derivatives(self, cells: Ints, barycentric: Floats, order: int) -> Floats:
        """∂^γ u (cell, γ, point) at `barycentric` (cell, point, vertex) or (point, vertex). Not collective."""
        mesh, element = self.space.mesh, self.space.element
        result = np.zeros((len(cells), len(lattice(order, mesh.dim)), barycentric.shape[-2]))
        if order <= element.degree:
            for chunk in chunks(len(cells), element.size * (barycentric.shape[-2] + 2**order)):
                chosen, where = cells[chunk], barycentric[chunk] if barycentric.ndim == 3 else barycentric
                result[chunk] = derivatives_at(
                    self.coefficients[chosen], mesh.gradients[chosen], where, element.degree, order
                )
        return result

    def extras(self, cells: Ints, barycentric: Floats, points: Floats) -> dict[str, Floats]:
        """Further quantities (cell, point, ...) to report, by name, at `points` (coordinate, cell, point)."""
        return self._extras(self, cells, barycentric, points) if self._extras else {}
