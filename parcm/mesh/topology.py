"""Vertices, edges, faces, …: who holds them, who owns them and what their global numbers are."""

import numpy as np

from parcm.basics.arrays import Array, Ints, hashed, unique_rows
from parcm.element.lattice import faces
from parcm.runtime.parallel import Comm, Route, offset, reduce

_MOST_DRAWS = 20
_COMBINE: dict[str, np.ufunc] = {"sum": np.add, "max": np.maximum}


def meeting_ranks(comm: Comm, rows: Ints) -> Ints:
    """A rank (row,) that all holders of a row can name. Not collective."""
    return (hashed(rows) % np.uint64(comm.size)).astype(np.int64)


def _draw_owners(comm: Comm, met: Ints, holders: Ints) -> Ints:
    """For each claim (claim, vertex) by a holder, the claim on the same entity that wins it. Collective.

    Lots are hashed. Ranks that win more than their share get a handicap, and all draw again.
    """
    entity = unique_rows(met)[1]
    order = np.argsort(entity, kind="stable")
    firsts = np.flatnonzero(np.diff(entity[order], prepend=-1))
    lots = hashed(np.column_stack([met, holders]))[order] / 2.0**64
    claimants = holders[order]
    contested = reduce(comm, np.bincount(holders[np.bincount(entity)[entity] > 1], minlength=comm.size))
    handicaps = np.zeros(comm.size)
    best = order[firsts]
    least = np.inf
    for attempt in range(_MOST_DRAWS):
        scores = lots + handicaps[claimants]
        lowest = scores == np.minimum.reduceat(scores, firsts)[entity[order]]
        winners = order[np.maximum.reduceat(np.where(lowest, np.arange(len(order)), 0), firsts)]
        won = reduce(comm, np.bincount(holders[winners], minlength=comm.size))
        if won.max() < least:
            best = winners
            least = won.max()
        if least <= 1.01 * won.mean() + 1 or not contested.any():
            break
        handicaps += (won - won.mean()) / np.maximum(contested, 1) / (1 + attempt / 8)
    return best[entity]


class Entities:
    """The entities of one dimension in this rank's cells. Construction and methods are collective.

    An entity is its ascending tuple of global vertex numbers. Its holders meet at a rank hashed from the
    tuple, which draws the owner among them by lot.
    """

    def __init__(self, comm: Comm, cell_vertices: Ints, dim: int, sides: Ints | None = None) -> None:
        """`cell_vertices` (cell, vertex) are global numbers, ascending in each cell.

        Faces with the same vertices are different entities if their `sides` (cell, face) differ.
        """
        local_faces = np.array(faces(cell_vertices.shape[1] - 1, dim))
        keys = cell_vertices[:, local_faces].reshape(-1, dim + 1)
        keys, inverse = unique_rows(keys if sides is None else np.column_stack([keys, sides.ravel()]))
        self.vertices = keys[:, : dim + 1]
        self.of_cells = inverse.reshape(len(cell_vertices), len(local_faces))  # (cell, face)
        count = len(self.vertices)

        meeting = Route(comm, meeting_ranks(comm, keys))
        met = meeting.send(keys)
        holders = meeting.sources
        winners = _draw_owners(comm, met, holders)
        places = meeting.send(np.arange(count))
        # The owning rank (entity,), and the entity's index there.
        self.owners, self.owner_places = meeting.reply(np.column_stack([holders, places])[winners]).T

        self.owned = self.owners == comm.rank
        self._ghosts = np.flatnonzero(~self.owned)
        self._to_owners = Route(comm, self.owners[self._ghosts])
        self._shared = self._to_owners.send(self.owner_places[self._ghosts])
        self.total = int(reduce(comm, self.owned.sum()))
        self.numbers = self.from_owners(offset(comm, self.owned.sum()) + np.cumsum(self.owned) - 1)

    def __len__(self) -> int:
        return len(self.vertices)

    def from_owners(self, values: Array) -> Array:
        """`values` (entity, ...), with each row as its owner has it."""
        result = np.array(values)
        result[self._ghosts] = self._to_owners.reply(result[self._shared])
        return result

    def combine(self, entities: Ints, values: Array, operation: str = "sum") -> Array:
        """For each entity, the sum or the max, with zero, of the rows of `values` that any rank gives it."""
        result = np.zeros((len(self), *values.shape[1:]), dtype=values.dtype)
        _COMBINE[operation].at(result, entities, values)
        _COMBINE[operation].at(result, self._shared, self._to_owners.send(result[self._ghosts]))
        return self.from_owners(result)

    def over_cells(self, values: Array, operation: str = "sum") -> Array:
        """`combine` for `values` (cell, face) or (cell, 1) over all the cells at each entity."""
        return self.combine(self.of_cells.ravel(), np.broadcast_to(values, self.of_cells.shape).ravel(), operation)

    def across(self, values: Ints) -> Ints:
        """For facets: the `values` (cell, facet) or (cell, 1) of the cell on the other side; zero if there is none."""
        return self.over_cells(values)[self.of_cells] - values
