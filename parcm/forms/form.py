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

from parcm.basics.arrays import Floats, Ints, Selection
from parcm.element.decomposition import Element


class Part(Protocol):
    """A summand of a form. Neither method is collective."""

    def add_action(self, coefficients: Floats, cells: Selection, result: Floats, with_data: bool) -> None:
        """Add K·coefficients to `result`, both (cell, α, column); `with_data`, less the part's own load."""

    def add_matrices(self, cells: Selection, vertex: int | None, result: Floats) -> None:
        """Add K to `result` (cell, α, α), on the polynomials of element.star(vertex) in that order."""


@dataclass(frozen=True)
class Form:
    element: Element
    parts: Sequence[Part]

    def apply(self, coefficients: Floats, cells: Selection, with_data: bool = False) -> Floats:
        """K·coefficients (cell, α, column) in some local cells; `with_data`, less the weak boundary data's load."""
        result = np.zeros_like(coefficients)
        for part in self.parts:
            part.add_action(coefficients, cells, result, with_data)
        return result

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
