"""How much of a singular error a higher degree leaves unseen. Everything here is collective.

Where a solution of a form of order p goes like r^λ, the squared error falls with the degree like k^(−4 (λ − p + 1)).
"""

from collections.abc import Sequence

import numpy as np

from parcm.basics.arrays import Floats
from parcm.element.lattice import faces
from parcm.problem.posed import Posed
from parcm.space.piecewise import Piecewise

_WHOLE = 1e-6  # a gap this near a whole number is a polynomial's, as on a straight edge or at a right angle


def seen_share(gap: float | Floats, degree: int, higher: int) -> float | Floats:
    """Of the squared error, for the `gap` λ − p + 1."""
    return 1 - (degree / higher) ** (4 * gap)


def gap_of_forces(posed: Posed, orders: Sequence[int]) -> float:
    """That of point loads inside cells, if there are any and their energy is finite. Not collective."""
    power = 2 * min(orders) - posed.mesh.dim
    return power / 4 if len(posed.forces) and power > 0 else np.inf


def least_gaps(posed: Posed, orders: Sequence[int], parts: Sequence[Piecewise]) -> Floats:
    """(cell,): of the straight corners and edges that each cell touches; infinite where none is known.

    They are known for components of the leading `orders` one and two, where each side prescribes the value alone or
    the flux alone. A corner whose singular functions are among the solution's `parts` does not count.
    """
    mesh = posed.mesh
    gaps = np.full(len(mesh.cells), np.inf)
    if mesh.dim < 2:
        return gaps
    ridges, facets = mesh.entities[-3], np.array(faces(mesh.dim, mesh.dim - 1))
    # (ridge, 2): the two facets of a cell that meet in each of its ridges.
    sides = np.array(
        [np.flatnonzero(np.isin(facets, ridge).sum(axis=1) == len(ridge)) for ridge in faces(mesh.dim, mesh.dim - 2)]
    )
    normals = mesh.gradients[:, ::-1] / np.linalg.norm(mesh.gradients[:, ::-1], axis=2, keepdims=True)
    cosines = -np.einsum("crx,crx->cr", normals[:, sides[:, 0]], normals[:, sides[:, 1]])
    angles = ridges.over_cells(np.arccos(np.clip(cosines, -1, 1)))
    straight = mesh.on_boundary & ~mesh.curved
    for order, interfaces, u in zip(orders, posed.interfaces, parts, strict=True):
        if order not in (1, 2):
            continue
        value = interfaces.fixed[:, :, 0]
        slope = interfaces.fixed[:, :, 1] if order == 2 else ~value
        holding = ridges.over_cells((straight & value & ~slope)[:, sides].sum(axis=2))
        sliding = ridges.over_cells((straight & slope & ~value)[:, sides].sum(axis=2))
        known = (holding + sliding == 2) & (ridges.over_cells(u.irregular[:, None].astype(np.int64)) == 0)
        waves = np.arange(1, 5) - (holding[:, None] == 1) / 2  # half waves across the wedge
        distances = np.abs(waves * np.pi / angles[:, None] - (order - 1))
        singular = np.abs(distances - distances.round()) > _WHOLE
        own = np.where(known[:, None] & singular, distances, np.inf).min(axis=1)
        gaps = np.minimum(gaps, own[ridges.of_cells].min(axis=1, initial=np.inf))
    return gaps
