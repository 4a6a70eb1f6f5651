"""A bilinear form on the Bernstein polynomials of each cell, applied in factors or as cell matrices.

Rounding the entries of a stiffness matrix destroys its kernel, and the error grows like h^(−2(m+1)). In
factors (derivatives, mass matrix, derivatives transposed) it grows only like the square root of that. So
residuals use `apply`, and `matrices` serve only to precondition.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Protocol

import numpy as np

from parcm.basics.arrays import Bools, Floats, Ints, Selection
from parcm.element.decomposition import Element


class Part(Protocol):
    """A summand of a form. No method is collective."""

    @property
    def special(self) -> Bools:
        """(cell,): those in which it has matrices of its own, found by quadrature."""

    def action(self, coefficients: Floats, cells: Ints, with_data: bool) -> tuple[Selection, Floats]:
        """Which of the `cells` it acts in, and K·coefficients there, both (α, cell, column).

        `with_data`, that is less the part's own load.
        """

    def add_matrices(self, cells: Selection, vertex: int | None, result: Floats) -> None:
        """Add K to `result` (cell, α, α), on the polynomials of element.star(vertex) in that order."""

    def keys(self, bits: int) -> Ints:
        """(cell,), equal for congruent cells in which it agrees to so many bits, on any rank."""


@dataclass(frozen=True)
class Bilinear:
    element: Element
    parts: Sequence[Part]  # the first acts in all cells

    def apply(self, coefficients: Floats, cells: Ints, with_data: bool = False) -> Floats:
        """K·coefficients (α, cell) or (α, cell, column) in some local cells; `with_data`, less the weak data's load."""
        columns = coefficients if coefficients.ndim == 3 else coefficients[:, :, None]
        result = self.parts[0].action(columns, cells, with_data)[1]
        for part in self.parts[1:]:
            chosen, loads = part.action(columns, cells, with_data)
            result[:, chosen] += loads
        return result.reshape(coefficients.shape)

    def matrices(self, cells: Ints, vertex: int | None = None) -> Floats:
        """K (cell, α, α) on the polynomials of element.star(vertex), in that order."""
        size = len(star_points(self.element, vertex))
        result = np.zeros((len(cells), size, size))
        for part in self.parts:
            part.add_matrices(cells, vertex, result)
        return result


@cache
def star_points(element: Element, vertex: int | None) -> Ints:
    return element.dof_points[element.star(vertex)]
