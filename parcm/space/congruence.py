"""Which cells are translates of each other, with the same frames and constraints. Nothing here is collective.

It is found from the numbers alone, never from how a mesh was made. Keys can be compared between ranks.
"""

import numpy as np

from parcm.basics.arrays import Ints, fingerprints, rounded
from parcm.mesh.mesh import Mesh
from parcm.space.constraints import Constraints
from parcm.space.full import FullSpace

EXACT = 52  # bits. Cells that share their part of a residual must agree to the last, or round-off would grow
CLOSE = 30  # for a preconditioner, which may overlook the rounding of coordinates


def shape_keys(mesh: Mesh, bits: int) -> Ints:
    """(cell,), equal for translates."""
    heights = 1 / np.abs(mesh.gradients).max(axis=(1, 2), initial=0)
    return fingerprints(rounded(mesh.corners[:, 1:] - mesh.corners[:, :1], heights, bits))


def cell_keys(space: FullSpace, constraints: Constraints, bits: int) -> Ints:
    """(cell,), equal for cells whose constrained bases agree to so many bits."""
    mesh = space.mesh
    columns = [shape_keys(mesh, bits)]
    for dim, fixed in enumerate(space.layout.split(constraints.fixed)[:-1]):
        lengths = space.lengths[dim]
        turned = np.flatnonzero(constraints.rotated[dim])
        keys = fingerprints(rounded(space.frames[dim], 1.0, bits), rounded(lengths, lengths, bits))
        rotations = [rounded(rotation[turned], 1.0, bits) for rotation in constraints.rotations[dim]]
        keys[turned] = fingerprints(keys[turned], fixed[turned], *rotations)
        columns.append(keys[mesh.entities[dim].of_cells])
    return fingerprints(*columns)
