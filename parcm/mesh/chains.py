"""Edges that follow each other, as along a boundary in the plane. One rank does this.

The *end* 2e + i is the edge e as it leaves its vertex i. Its *partner* is the end that goes on from there.
"""

import numpy as np

from parcm.basics.arrays import Floats, Ints, groups_by_size

CORNER = np.radians(30)  # neither rounding nor a coarse cell explains such a kink


def unit(vectors: Floats) -> Floats:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def angle(first: Floats, second: Floats) -> Floats:
    """Between unit vectors (..., coordinate), to full precision even where it is small."""
    return 2 * np.arctan2(np.linalg.norm(first - second, axis=-1), np.linalg.norm(first + second, axis=-1))


def cross(first: Floats, second: Floats) -> Floats:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def components(count: int, first: Ints, second: Ints) -> Ints:
    """The connected component (node,) of each node of the graph with the links (first, second)."""
    from scipy.sparse import coo_matrix, csgraph

    graph = coo_matrix((np.ones(len(first)), (first, second)), shape=(count, count))
    return csgraph.connected_components(graph, directed=False)[1].astype(np.int64)


def straightest_partners(vertices: Ints, leaving: Floats, limit: float) -> Ints:
    """For ends at `vertices` (end,) with unit directions, the partner that turns least, and by less than `limit`.

    An end that has none is its own.
    """
    ends = np.arange(len(vertices))
    partners = ends.copy()
    for _, members in groups_by_size(vertices):
        turns = angle(leaving[members][:, :, None], -leaving[members][:, None])
        straightest = np.take_along_axis(members, turns.argmin(axis=2), axis=1)
        partners[members] = np.where(turns.min(axis=2) < limit, straightest, members)
    return np.where(partners[partners] == ends, partners, ends)


def chains(partners: Ints, turns: Floats) -> list[Ints]:
    """The ends by which each chain's edges are entered, in turn. A loop is opened where it `turns` (end,) most."""
    ends = np.arange(len(partners))
    chain = components(len(ends) // 2, ends // 2, partners // 2)[ends // 2]
    by_turn = np.lexsort((-turns, partners != ends, chain))
    heads = by_turn[np.unique(chain[by_turn], return_index=True)[1]]
    # Each end looks twice as far back in each round, until it sees a head or the far end of its chain.
    before = np.where(partners == ends, ends, partners ^ 1)
    before[heads] = heads
    steps = (before != ends).astype(float)
    for _ in range(len(ends).bit_length()):
        steps, before = steps + steps[before], before[before]
    forward = np.flatnonzero(before == heads[chain])
    forward = forward[np.lexsort((steps[forward], chain[forward]))]
    return np.split(forward, np.cumsum(np.bincount(chain[forward]))[:-1])
