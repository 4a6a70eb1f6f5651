"""The cells that users name for local refinement."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from parcm.basics.arrays import Bools
from parcm.errors import InputError
from parcm.expressions.fields import accepts
from parcm.expressions.placement import Placement
from parcm.mesh.cells import Cells, face_members
from parcm.mesh.tags import Tags
from parcm.mesh.topology import Entities
from parcm.runtime.parallel import Comm, agreed

WhereLike: TypeAlias = str | int | Callable[..., Bools | bool]


def select(comm: Comm, cells: Cells, vertices: Entities, tags: Tags, placement: Placement, where: WhereLike) -> Bools:
    """(cell,): those whose centres satisfy a function of the coordinates, or that touch a tag. Collective."""
    if not callable(where):
        tagged = tags.carrying(tags.find(where, range(cells.dim + 1), "tag"))[cells.marks]
        at_vertices = vertices.over_cells(tagged @ face_members(cells.dim))
        return (at_vertices[vertices.of_cells] > 0).any(axis=1)
    centres = cells.corners.mean(axis=1) + placement.shift
    with agreed(comm):
        chosen = np.asarray(where(*centres.T)) if accepts(where, cells.dim) else None
        if chosen is None or chosen.dtype != bool or chosen.shape not in ((), (len(cells),)):
            raise InputError(
                f"`where` must take {cells.dim} arrays, one for each coordinate, and give true or false for each "
                "point, as a comparison does."
            )
    return np.broadcast_to(chosen, len(cells))
