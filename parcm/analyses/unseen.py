"""How much of a singular error a higher degree leaves unseen. Everything here is collective.

Where a solution of a form of order p goes like r^λ, the squared error falls with the degree like k^(−4 (λ − p + 1)).
"""

from collections.abc import Sequence

import numpy as np

from parcm.analyses.fans import corners_of, leading_order
from parcm.basics.arrays import Floats
from parcm.problem.posed import Posed
from parcm.space.piecewise import Piecewise

_SAME_PLACE = 1e-12  # of the body's extent


def seen_share(gap: float | Floats, degree: int, higher: int) -> float | Floats:
    """Of the squared error, for the `gap` λ − p + 1."""
    return 1 - (degree / higher) ** (4 * gap)


def gap_of_forces(posed: Posed, orders: Sequence[int]) -> float:
    """That of point loads inside cells, if there are any and their energy is finite. Not collective."""
    power = 2 * min(orders) - posed.mesh.dim
    return power / 4 if len(posed.forces) and power > 0 else np.inf


def least_gaps(posed: Posed, parts: Sequence[Piecewise]) -> Floats:
    """(cell,): of the corners and edges that each cell touches; infinite where there is none.

    A corner whose singular functions are among the solution's `parts` does not count.
    """
    mesh = posed.whole_mesh
    gaps = np.full(len(mesh.cells), np.inf)
    for part, u in enumerate(parts):
        corners = [corner for corner in corners_of(posed, part) if np.isfinite(corner.exponent)]
        if u.singular is not None:
            built_in = np.unique(u.singular.pieces.origins, axis=0)
            near = _SAME_PLACE * mesh.extent
            corners = [own for own in corners if not (np.abs(built_in - own.points[0]).max(axis=1) < near).any()]
        order, ridges = leading_order(posed, part), mesh.entities[max(mesh.dim - 2, 0)]
        if corners:
            corners.sort(key=lambda corner: corner.number)
            numbers, exponents = np.array([own.number for own in corners]), np.array([own.exponent for own in corners])
            touched = ridges.numbers[ridges.of_cells]
            index = np.searchsorted(numbers, touched) % len(numbers)
            own_gaps = np.where(numbers[index] == touched, exponents[index] - (order - 1), np.inf)
            gaps = np.minimum(gaps, own_gaps.min(axis=1))
    return gaps
