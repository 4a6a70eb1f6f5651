"""Functions as a polynomial on each cell, and their values at points."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from parcm.basics.arrays import Bools, Floats, Ints, chunks
from parcm.element.bernstein import derivatives_at
from parcm.element.decomposition import Element
from parcm.element.lattice import lattice
from parcm.element.tensors import full_tensor
from parcm.errors import whole_number
from parcm.mesh.locate import Located, locate, own_coordinates
from parcm.mesh.mesh import Mesh
from parcm.runtime.parallel import agreed
from parcm.space.singular import Singular

Extras: TypeAlias = Callable[["Piecewise", Ints, Floats, Floats], dict[str, Floats]]


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A polynomial on each local cell, and maybe singular parts near corners.

    It depends on no frame and no numbering. With singular parts, the polynomials alone interpolate the whole.
    """

    mesh: Mesh
    element: Element
    coefficients: Floats  # (cell, α) Bernstein's
    derived: Extras | None = None
    singular: Singular | None = None  # on all ranks, or on none

    def __call__(self, points: ArrayLike, order: int = 0) -> Floats | float:
        """∇^order u (..., dim, …, dim) at `points` (..., coordinate), which all ranks give alike. Collective.

        Where a derivative jumps between cells, the result is its mean over them.
        """
        mesh = self.mesh
        whole_number(order, "the order of a derivative", 0, self.element.degree)
        flat, shape = own_coordinates(mesh, points)
        tensors = full_tensor(self.at(locate(mesh, flat), order), order, mesh.dim)
        result = tensors.reshape((*shape, *tensors.shape[1:]))
        return result if result.ndim else float(result)

    @property
    def irregular(self) -> Bools:
        """(cell,): those in which it is more than the polynomial that its coefficients give."""
        found = np.zeros(len(self.coefficients), dtype=bool)
        if self.singular is not None:
            found[self.singular.pieces.cells] = True
        return found

    def at(self, located: Located, order: int) -> Floats:
        """The partial derivatives (point, γ) of one order; NaN outside the mesh. Collective."""
        return located.mean(self.mesh, self.derivatives(located.cells, located.barycentric[:, None], order)[..., 0])

    def derivatives(self, cells: Ints, barycentric: Floats, order: int) -> Floats:
        """∂^γ u (cell, γ, point) at `barycentric` (cell, point, vertex) or (point, vertex). Not collective.

        At a corner itself, the singular parts are left out.
        """
        mesh, element = self.mesh, self.element
        result = np.zeros((len(cells), len(lattice(order, mesh.dim)), barycentric.shape[-2]))
        if order <= element.degree:
            for chunk in chunks(len(cells), element.size * (barycentric.shape[-2] + 2**order)):
                chosen = cells[chunk]
                where = barycentric[chunk] if barycentric.ndim == 3 else barycentric
                result[chunk] = derivatives_at(
                    self.coefficients[chosen], mesh.gradients[chosen], where, element.degree, order
                )
        if self.singular is not None:
            result += self.singular.derivatives(mesh, cells, barycentric, order)
        return result

    def extras(self, cells: Ints, barycentric: Floats, points: Floats) -> dict[str, Floats]:
        """Further quantities (cell, point, ...) to report, by name, at `points` (coordinate, cell, point)."""
        return self.derived(self, cells, barycentric, points) if self.derived else {}

    def extras_at(self, located: Located) -> dict[str, Floats]:
        """`extras` (pair, ...) in each local cell that holds a point. Collective."""
        points = located.points[located.point].T[:, :, None]
        with agreed(self.mesh.comm):
            found = self.extras(located.cells, located.barycentric[:, None], points)
        return {name: values[:, 0] for name, values in found.items()}
