"""Whether the supports hold every piece of the body against the motions that cost no energy."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from parcm.basics.arrays import Bools, Floats, Ints, sum_by, transposed
from parcm.element.lattice import factorial, lattice
from parcm.element.simplex import diameters, orthonormal_frames
from parcm.element.tensors import symmetric_power
from parcm.errors import InputError
from parcm.mesh.connection import sides
from parcm.problem import pairings
from parcm.problem.interfaces import Interfaces
from parcm.problem.posed import Posed
from parcm.runtime.parallel import reduce
from parcm.space.supports import BoundaryData, Support


def require_held(posed: Posed) -> None:
    """Refuse a body that can move at no cost, where no other part of the form might hold it. Collective."""
    if posed.split.pointwise:
        return
    for part, terms in enumerate(posed.split.terms):
        lower = pairings.at_centres(posed.mesh, terms)
        leading = max(lower, default=0)
        if leading == 0:
            continue
        del lower[leading]
        if posed.form.definite:  # then only an energy that is positive in all directions holds
            sizes = {order: np.linalg.eigvalsh(pairing)[:, 0] for order, pairing in lower.items()}
        else:
            sizes = {order: np.abs(pairing).sum(axis=(1, 2)) for order, pairing in lower.items()}
        sizes[leading] = np.ones(len(posed.mesh.cells))
        _require_held(posed.interfaces[part], posed.supports(part), sizes)


def _require_held(interfaces: Interfaces, supports: Sequence[Support], energy_orders: dict[int, Floats]) -> None:
    """Refuse pieces on which some polynomials meet every support and join, and have no energy. Collective.

    `energy_orders` gives, for the order of each term, its coefficient (cell,).
    """
    mesh, joins = interfaces.mesh, interfaces.joins
    comm, pieces = mesh.comm, mesh.cells.pieces
    hinged = reduce(comm, interfaces.hinges.any(), "max")
    if hinged:
        labels = sides(comm, mesh.whole_facets, -1, interfaces.hinges, np.ones((len(pieces), 1), dtype=bool))[:, 0]
        pieces = np.searchsorted(np.unique(np.concatenate(comm.allgather(np.unique(labels)))), labels)
    count = reduce(comm, pieces.max(initial=0), "max") + 1
    others = joins.across(pieces[joins.cells])
    binding = (others != pieces[joins.cells]) | joins.shifts.any(axis=1)
    coupled = reduce(comm, binding.any(), "max")
    degree = max(energy_orders) - 1
    degrees = degree - lattice(degree, mesh.dim + 1)[:, 0]
    costly = np.zeros((count, len(degrees)), dtype=bool)
    for order, values in energy_orders.items():
        costly |= (reduce(comm, np.bincount(pieces, values > 0, count)) > 0)[:, None] & (degrees >= order)

    # Polynomials are measured where the supports are, which may be a small part of a long body.
    corners = [support.corners(mesh) for support in supports]
    points = np.concatenate([joins.corners[binding].reshape(-1, mesh.dim), *(c.reshape(-1, mesh.dim) for c in corners)])
    owners = np.concatenate(
        [np.repeat(others[binding], mesh.dim), *(np.repeat(pieces[s.cells], s.dim + 1) for s in supports)]
    )
    if coupled:  # all pieces then share one place
        owners[:] = 0
    totals = np.maximum(reduce(comm, np.bincount(owners, minlength=count)), 1)
    centres = reduce(comm, sum_by(owners, points, count)) / totals[:, None]
    spreads = reduce(comm, sum_by(owners, ((points - centres[owners]) ** 2).sum(axis=1), count)) / totals
    radii = np.maximum(np.sqrt(spreads), 1e-3 * mesh.h)
    if coupled:
        totals[:], centres[:], radii[:] = totals[0], centres[0], radii[0]

    gram = np.zeros((count, len(degrees), len(degrees)))
    for support, where in zip(supports, corners, strict=True):
        held = pieces[support.cells]
        rows = _prescribed_derivatives(support, (where - centres[held, None]) / radii[held, None, None], degree)
        gram += sum_by(held, transposed(rows) @ rows, count)
    gram = reduce(comm, gram) / totals[:, None, None] + costly[:, :, None] * np.eye(len(degrees))
    if coupled:
        whole = np.einsum("pq,pij->piqj", np.eye(count), gram).reshape(count * len(degrees), -1)
        rows = _join_rows(interfaces, binding, pieces, others, count, centres[0], radii[0], degree)
        values, vectors = np.linalg.eigh(whole + reduce(comm, (rows.T @ rows).toarray()) / totals[0])
        motion = np.linalg.norm(vectors[:, values < 1e-10].reshape(count, -1), axis=1)
        loose = (values < 1e-10).sum() * (np.arange(count) == motion.argmax())
    else:
        loose = (np.linalg.eigvalsh(gram) < 1e-10).sum(axis=1)
    if loose.any():
        piece = int(loose.argmax())
        corner = reduce(comm, mesh.corners[pieces == piece].min(axis=(0, 1), initial=np.inf), "min")
        if hinged and count > 1:
            raise InputError(
                f"a hinge makes a mechanism: the part that starts at {mesh.place(corner)} can move at no cost, so the "
                "solution is not unique. Support that part, or drop the hinge."
            )
        body = "the body" if count == 1 else f"the piece of the mesh that starts at {mesh.place(corner)}"
        motions = {0: "shift", 1: "shift or tilt"}.get(degree, f"follow a polynomial of degree {degree}")
        ways = "1 way" if loose[piece] == 1 else f"{loose[piece]} ways"
        raise InputError(
            f"{body} is not held against rigid motion: it can {motions} at no cost in {ways}, "
            "so the solution is not unique. Add a support or a foundation."
        )


def _join_rows(
    interfaces: Interfaces,
    chosen: Bools,
    pieces: Ints,
    others: Ints,
    count: int,
    centre: Floats,
    radius: float,
    degree: int,
) -> sparse.csr_matrix:
    """The jumps (row, piece·monomial) that the `chosen` joins forbid, as a sparse matrix. Not collective."""
    joins, size = interfaces.joins, len(lattice(degree, interfaces.mesh.dim + 1))
    blocks = [sparse.csr_matrix((0, count * size))]
    for order in np.unique(interfaces.glued[chosen]).tolist():
        halves = chosen & (interfaces.glued == order)
        support = Support(tuple(range(order + 1)), BoundaryData(), joins.mesh.dim - 1, joins.cells, joins.facets)
        both = []
        for piece, shifts in ((pieces[joins.cells], 0 * joins.shifts), (others, joins.shifts)):
            rows = _prescribed_derivatives(support, (joins.corners + shifts[:, None] - centre)[halves] / radius, degree)
            blocked = (rows, piece[halves], np.arange(len(rows) + 1))
            both.append(sparse.bsr_matrix(blocked, shape=(rows.shape[0] * rows.shape[1], count * size)))
        blocks.append(both[0] - both[1])
    return sparse.vstack(blocks).tocsr()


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
