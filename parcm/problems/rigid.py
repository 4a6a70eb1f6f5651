"""Whether the supports hold every piece of the body against the motions that cost no energy."""

from collections.abc import Sequence

import numpy as np

from parcm.basics.arrays import Floats, sum_by, transposed
from parcm.element.lattice import factorial, lattice
from parcm.element.simplex import diameters, orthonormal_frames
from parcm.element.tensors import symmetric_power
from parcm.errors import InputError
from parcm.mesh.mesh import Mesh
from parcm.runtime.parallel import reduce
from parcm.space.supports import Support


def require_held(mesh: Mesh, supports: Sequence[Support], energy_orders: dict[int, Floats]) -> None:
    """Refuse a piece on which some polynomial meets every support and has no energy. Collective.

    `energy_orders` gives, for the order of each term, its coefficient (cell,).
    """
    comm, pieces = mesh.comm, mesh.cells.pieces
    count = reduce(comm, pieces.max(initial=0), "max") + 1
    degree = max(energy_orders) - 1
    degrees = degree - lattice(degree, mesh.dim + 1)[:, 0]
    costly = np.zeros((count, len(degrees)), dtype=bool)
    for order, values in energy_orders.items():
        costly |= (reduce(comm, np.bincount(pieces, values > 0, count)) > 0)[:, None] & (degrees >= order)

    # Polynomials are measured where the supports are, which may be a small part of a long body.
    corners = [support.corners(mesh) for support in supports]
    points = np.concatenate([np.zeros((0, mesh.dim)), *(c.reshape(-1, mesh.dim) for c in corners)])
    owners = np.concatenate([np.zeros(0, int), *(np.repeat(pieces[s.cells], s.dim + 1) for s in supports)])
    totals = np.maximum(reduce(comm, np.bincount(owners, minlength=count)), 1)
    centres = reduce(comm, sum_by(owners, points, count)) / totals[:, None]
    spreads = reduce(comm, sum_by(owners, ((points - centres[owners]) ** 2).sum(axis=1), count)) / totals
    radii = np.maximum(np.sqrt(spreads), 1e-3 * mesh.h)

    gram = np.zeros((count, len(degrees), len(degrees)))
    for support, where in zip(supports, corners, strict=True):
        held = pieces[support.cells]
        rows = _prescribed_derivatives(support, (where - centres[held, None]) / radii[held, None, None], degree)
        gram += sum_by(held, transposed(rows) @ rows, count)
    gram = reduce(comm, gram) / totals[:, None, None] + costly[:, :, None] * np.eye(len(degrees))
    loose = (np.linalg.eigvalsh(gram) < 1e-10).sum(axis=1)
    if loose.any():
        piece = int(loose.argmax())
        corner = reduce(comm, mesh.corners[pieces == piece].min(axis=(0, 1), initial=np.inf), "min")
        body = "the body" if count == 1 else f"the piece of the mesh that starts at {mesh.place(corner)}"
        motions = (
            "shift" if degree == 0 else "shift or tilt" if degree == 1 else f"follow a polynomial of degree {degree}"
        )
        raise InputError(
            f"{body} is not held against rigid motion: it can {motions} at no cost in {loose[piece]} "
            f"way{'s' * int(loose[piece] > 1)}, so the solution is not unique. Add a support or a foundation."
        )


def _prescribed_derivatives(support: Support, corners: Floats, degree: int) -> Floats:
    """The prescribed derivatives (face, vertex·derivative, monomial) of the monomials, at the faces' corners."""
    count, vertices, dim = corners.shape
    forms = np.zeros((count, vertices, dim + 1, dim + 1))
    forms[:, :, 0, 0] = 1
    forms[:, :, 1:, 0] = corners
    forms[:, :, 1:, 1:] = transposed(orthonormal_frames(corners))[:, None]
    indices = lattice(degree, dim + 1)[:, 1:]
    kept = np.isin(indices[:, support.dim :].sum(axis=1), support.orders)
    # A short face knows its direction poorly, so its tangential derivatives count for less.
    weights = np.minimum(diameters(corners), 1)[:, None] ** indices[:, : support.dim].sum(axis=1) * factorial(indices)
    derivatives = transposed(symmetric_power(forms, degree)) * (weights * kept)[:, None, :, None]
    return derivatives.reshape(count, vertices * len(indices), len(indices))
