"""The part of the residual at a vertex of a 2D mesh that is spread along one of its facets. Nothing here is collective.

Where supports meet, that residual is the corner's force and some of each edge's reaction. The edges' parts are found
from the solution's own fluxes, so that only the corner's force is left to share.
"""

from collections.abc import Sequence

import numpy as np

from parcm.assembly.boundaries.traces import BoundaryBatch
from parcm.assembly.terms import Term
from parcm.basics.arrays import Floats, Ints, transposed
from parcm.element.lattice import faces
from parcm.element.quadrature import quadrature
from parcm.errors import InputError
from parcm.mesh.facets import FacetPoints
from parcm.space.free import FreeSpace


def spread_along(
    free: FreeSpace,
    terms: Sequence[Term],
    local: Floats,
    orders: tuple[int, ...],
    cells: Ints,
    place: tuple[int, int],
    dofs: Floats,
) -> Floats:
    """The work (cell, function) of the distributed reaction, for a smoothness up to 1.

    The `place` is a facet of the `cells`, whose support prescribes these `orders`, and one of its ends. The test
    functions have the `dofs` (cell, function, DoF) at that end and no others. `local` holds the solution's DoFs.
    """
    space, (facet, end) = free.space, place
    element, face = space.element, faces(2, 1)[facet]
    points, weights = quadrature(1, element.degree + 1)
    # The end itself comes first, with no weight.
    base = FacetPoints(space.mesh, cells, facet, np.vstack([np.eye(2)[end], points]))
    batch = BoundaryBatch(space, base, np.append(0.0, weights))
    try:
        of_polynomials = batch.fluxes(terms, batch.polynomials(2 * element.smoothness + 1), (element.size,))
    except InputError:  # a coefficient has no finite derivative on the boundary, where the solve did not need it
        return np.zeros(dofs.shape[:2])
    flux = np.einsum("cpja,ca->cpj", of_polynomials, free.bases.expand(local, free.bases.packed(cells)))
    if element.smoothness == 1:  # the twisting moment at the end belongs to the corner's force
        tangents = base.frames[:, 1]
        flux[:, :, 1:] -= ((flux[:, 0, 1:] * tangents).sum(axis=1, keepdims=True) * tangents)[:, None]
    loads = batch.load((flux[:, :, None] @ batch.projector(orders))[:, :, 0])
    in_cell = np.zeros((len(cells), element.size, dofs.shape[1]))
    in_cell[:, element.face_dofs[(face[end],)]] = transposed(dofs)
    return -np.einsum("ca,caf->cf", loads, free.bases.on(cells).expand(in_cell))
