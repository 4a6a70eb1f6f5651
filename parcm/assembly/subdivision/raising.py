"""Larger rules for whole simplices, where samples are sure to see all that is rough. Nothing here is collective.

They cost far less than shards: they have fewer points, and polynomials factorise on them.
"""

import numpy as np

from parcm.assembly.subdivision.watching import Tracer
from parcm.basics.arrays import Floats, Ints, chunks
from parcm.element.quadrature import quadrature

_COUNTS = (8, 10, 13, 16, 20, 25, 32, 40)  # points in each direction
_MOST_POINTS = 1 << 16  # in one rule


def raised_counts(
    tracer: Tracer, simplices: Ints, corners: Floats, measures: Floats, count: int, known: Floats, tolerances: Floats
) -> tuple[Ints, Floats]:
    """For each simplex `count` if a larger rule confirms it, else the first rule that confirms the last; or 0.

    Two rules may differ by `tolerances` (function,) of ∫ |f|, of which `known` lies beyond these simplices.
    Also returns ∫ |f| (simplex, function).
    """
    dim = corners.shape[1] - 1
    counts, masses = np.zeros(len(simplices), dtype=np.int64), np.zeros((len(simplices), len(tracer.watched)))
    ladder = [larger for larger in _COUNTS if larger >= count + 2 and larger**dim <= _MOST_POINTS]
    if not (ladder and len(simplices)):
        return counts, masses
    waiting, (moments, _) = np.arange(len(simplices)), _moments(tracer, simplices, corners, measures, count)
    for step, larger in enumerate(ladder):
        better, masses[waiting] = _moments(tracer, simplices[waiting], corners, measures, larger)
        allowed = tolerances * (known + np.nan_to_num(masses, posinf=0).sum(axis=0))
        with np.errstate(invalid="ignore"):
            agreed = (np.abs(better - moments) <= allowed).all(axis=(1, 2))
        counts[waiting[agreed]] = larger if step else count  # with room for the polynomials that multiply f
        waiting, moments = waiting[~agreed], better[~agreed]
        if not len(waiting):
            break
    return counts, masses


def _moments(tracer: Tracer, simplices: Ints, corners: Floats, measures: Floats, count: int) -> tuple[Floats, Floats]:
    """∫ f λ (simplex, vertex, function) with the barycentric coordinates λ, and ∫ |f| (simplex, function)."""
    dim = corners.shape[1] - 1
    barycentric, weights = quadrature(dim, count)
    moments, masses = [], []
    for chunk in chunks(len(simplices), len(weights), _MOST_POINTS):
        own = simplices[chunk]
        points = (np.moveaxis(corners[own], -1, 0) @ barycentric.T).reshape(dim, -1).T
        values = tracer.at(np.repeat(own, len(weights)), points)[0].reshape(len(own), len(weights), -1)
        with np.errstate(invalid="ignore"):
            moments.append((barycentric.T * weights) @ values * measures[own, None, None])
        masses.append(weights @ np.abs(values) * measures[own, None])
    return np.concatenate(moments), np.concatenate(masses)
