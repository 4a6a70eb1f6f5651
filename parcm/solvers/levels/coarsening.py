"""Levels of vertices that carry Taylor polynomials, and how one is made from another.

Calls are collective unless they say otherwise.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from parcm.basics.arrays import Bools, Floats, Ints, hashed, transposed
from parcm.element.tensors import symmetric_power
from parcm.runtime.parallel import Mat, Route, reduce
from parcm.solvers.levels.block_matrix import BlockMatrix, Shares
from parcm.space.full import FullSpace

COARSEST_ROWS = 600
_ENTRIES_FOR_A_RANK = 50_000  # with fewer, a product would take less time than its messages


def busy_ranks(vertices: int, size: int, dim: int) -> int:
    """How many ranks a level can keep busy, whose vertices have `size` unknowns. The last lies on one."""
    if vertices * size <= COARSEST_ROWS:
        return 1
    return max(1, vertices * size**2 * 4**dim // _ENTRIES_FOR_A_RANK)


def expansions(near: Floats, far: Floats, degree: int) -> Floats:
    """The monomials at the `far` centres in those at the `near` ones (pair, near monomial, far monomial).

    A centre is a unit of length, followed by a point. Not collective.
    """
    forms = np.zeros((len(near), near.shape[1], near.shape[1]))
    forms[:, 0, 0] = 1
    forms[:, 1:, 0] = (near[:, 1:] - far[:, 1:]) / far[:, :1]
    forms[:, 1:, 1:] = (near[:, 0] / far[:, 0])[:, None, None] * np.eye(near.shape[1] - 1)
    return transposed(symmetric_power(forms, degree))


@dataclass(frozen=True)
class Level:
    """This rank's vertices, in the order of their global numbers."""

    degree: int
    centres: Floats  # (vertex, 1 + coordinate)
    ages: Ints  # (vertex,) its number in the mesh
    graph: BlockMatrix  # with a positive entry for each pair of neighbours, and on the diagonal

    @classmethod
    def of_vertices(cls, space: FullSpace, degree: int) -> "Level":
        """Copies on the two sides of an interface are no neighbours, so each side keeps its own polynomials."""
        mesh = space.mesh
        vertices = space.mesh.entities[0]
        own = vertices.owned
        low, high = vertices.numbers[mesh.entity_vertices(1)].T
        rows = np.concatenate([vertices.numbers, low, high])
        columns = np.concatenate([vertices.numbers, high, low])
        shares = Shares.of(mesh.comm, own.sum())
        graph = BlockMatrix.summed(shares, shares, rows, columns, np.ones((len(rows), 1, 1)))
        return cls(degree, np.column_stack([space.lengths[0], mesh.points])[own], vertices.vertices[own, 0], graph)

    @property
    def size(self) -> int:
        """The unknowns at each vertex."""
        return math.comb(self.degree + self.centres.shape[1] - 1, self.degree)

    def coarser(self) -> tuple["Level", BlockMatrix]:
        """The next level, on as many ranks as it can keep busy; and the weights of each vertex's parents there."""
        graph = self.graph
        comm = self.graph.down.comm
        kept = self._independent_set()
        shares = Shares.of(comm, kept.sum())
        numbers = np.where(kept, shares.start + np.cumsum(kept) - 1, -1)
        busy = busy_ranks(shares.total, self.size, self.centres.shape[1] - 1)
        if busy < comm.size:
            counts = np.zeros(comm.size, dtype=np.int64)  # the busy ranks are spread out, to lie on different hosts
            counts[np.arange(busy) * comm.size // busy] = np.diff(np.arange(busy + 1) * shares.total // busy)
            shares = Shares(comm, counts)
        parents = graph.across.read(graph.columns, numbers)
        # Neighbours of one age are copies along a slit, and both may be kept.
        chosen = (parents >= 0) & (~kept[graph.rows] | (parents == numbers[graph.rows]))
        children = graph.rows[chosen]
        equal_shares = 1 / np.bincount(children)[children, None, None]
        weights = BlockMatrix(graph.down, shares, children, parents[chosen], equal_shares)
        route = Route(comm, shares.owners(numbers[kept]))
        centres = route.send(self.centres[kept])
        ages = route.send(self.ages[kept])
        centres[:, 0] *= 2
        return Level(self.degree, centres, ages, weights.transposed() @ (graph @ weights)), weights

    def _independent_set(self) -> Bools:
        """The vertices (vertex,) that are kept when each in turn, from the oldest, drops its neighbours.

        That undoes a uniform refinement and halves a box, on any rank count.
        """
        graph = self.graph
        dim = self.centres.shape[1] - 1
        own = self.ages[graph.rows]
        others = graph.across.read(graph.columns, self.ages)
        kept = np.zeros(len(self.ages), dtype=bool)
        undecided = np.ones(len(self.ages), dtype=bool)
        # A front crosses a box in few rounds. Numbers that wind on for longer give way to a shuffle.
        rounds = int(dim * graph.down.total ** (1 / max(dim, 2))) + 20
        for shuffled in (False, True):
            before = hashed(others[:, None]) < hashed(own[:, None]) if shuffled else others < own
            older = replace(graph, blocks=before[:, None, None].astype(float)).in_petsc()
            every = replace(graph, blocks=np.ones((len(own), 1, 1))).in_petsc()
            for _ in range(graph.down.total if shuffled else rounds):
                chosen = undecided & ~_reached(older, undecided)
                kept |= chosen
                undecided &= ~_reached(every, chosen)
                if not reduce(graph.down.comm, undecided.any(), "max"):
                    return kept
        return kept


def _reached(matrix: Mat, sources: Bools) -> Bools:
    state, sums = matrix.createVecs()
    state.array_w[:] = sources
    matrix.mult(state, sums)
    reached = sums.array_r > 0
    state.destroy()
    sums.destroy()
    return reached
