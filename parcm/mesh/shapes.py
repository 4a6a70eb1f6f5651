"""Putting rounded points back on the lines, arcs and planes that they came from. One rank does this.

A simple support turns every kink into a pin, however slight. `slack` (point, coordinate) is always how far rounding
may have moved each coordinate.
"""

from dataclasses import dataclass, field

import numpy as np

from parcm.basics.arrays import Bools, Floats, Ints, groups_by_size, sum_by, transposed, unique_rows
from parcm.mesh.chains import unit

ROUND_OFF = 1e-12  # of the mesh's extent


@dataclass
class Shapes:
    """Sets of points, each of which lies on one line or plane, or on one circle."""

    flats: list[Ints] = field(default_factory=list)
    arcs: list[Ints] = field(default_factory=list)
    curves: list[Ints] = field(default_factory=list)  # on some other curve, though a few at a time seem in line


def memberships(sets: list[Ints]) -> tuple[Ints, Ints]:
    """The distinct pairs of a set's index and one of its members."""
    index = np.repeat(np.arange(len(sets)), [len(members) for members in sets])
    pairs = unique_rows(np.column_stack([index, np.concatenate(sets)]))[0]
    return pairs[:, 0], pairs[:, 1]


def fit(points: Floats, shape: Ints, is_round: Bools) -> tuple[Floats, Floats, Floats]:
    """Fits a plane, or a sphere if it `is_round` (shape,), to the points of each `shape` (point,).

    Returns each point's distance, the unit normal, and how the distance changes with the shape's parameters.
    """
    counts = np.bincount(shape)

    def means(values: Floats) -> Floats:
        return (sum_by(shape, values, len(counts)).T / counts).T

    centred = points - means(points)[shape]
    sizes = np.sqrt(means((centred**2).sum(axis=1)))[shape]
    scaled = centred / sizes[:, None]
    # A shape is the zero set of a combination of these.
    terms = np.column_stack([scaled, is_round[shape] * ((scaled**2).sum(axis=1) - 1) / 2])
    moments = means(terms[:, :, None] * terms[:, None])
    moments[~is_round, -1, -1] = 2  # so that the term which a plane lacks is never the least
    combinations = np.linalg.eigh(moments)[1][shape]
    values = (terms[:, None] @ combinations)[:, 0]
    gradients = combinations[:, :-1, 0] + combinations[:, -1:, 0] * scaled
    slopes = np.maximum(np.linalg.norm(gradients, axis=1), 1e-100)
    changes = np.column_stack([np.ones(len(points)), values[:, 1:]]) / slopes[:, None]
    return values[:, 0] * sizes / slopes, unit(gradients), changes


def moved_onto(points: Floats, slack: Floats, shapes: Shapes) -> Floats:
    """The points, moved as little as puts each set of them on one shape. `points` itself if they are there."""
    from scipy.sparse import coo_matrix, identity
    from scipy.sparse.linalg import spsolve

    freedom = slack**2
    sets, is_round = list(shapes.arcs), [True] * len(shapes.arcs)
    for members in shapes.flats:
        constant = np.ptp(points[members], axis=0) == 0
        if constant.any():  # along the axes, it is exact already, and stays so
            freedom[np.ix_(members, constant)] = 0
        else:
            sets.append(members)
            is_round.append(False)
    if not sets:
        return points
    shape, point = memberships(sets)
    tolerance = ROUND_OFF * np.ptp(points[point], axis=0).max()
    # Coordinates near zero may be far surer than others, but a shape must not hang on those alone.
    freedom = np.where(freedom > 0, np.maximum(freedom / freedom[point].max(initial=1e-300), 1e-4), 0)
    moved = points
    for _ in range(6):
        off, normals, changes = fit(moved[point], shape, np.array(is_round))
        if np.abs(off).max() <= (tolerance if moved is points else tolerance / 1000):
            break
        # Least squares for the shapes' parameters, once each point's least move onto its own shapes is eliminated.
        directions = normals * freedom[point]
        blocks = []
        for _, rows in groups_by_size(point):
            inverse = np.linalg.inv(directions[rows] @ transposed(normals[rows]) + 1e-10 * np.eye(rows.shape[1]))
            blocks.append([part.ravel() for part in np.broadcast_arrays(inverse, rows[:, :, None], rows[:, None])])
        entries, rows, columns = map(np.concatenate, zip(*blocks, strict=True))
        weights = coo_matrix((entries, (rows, columns))).tocsr()
        rows, parameter = np.indices(changes.shape).reshape(2, -1)
        jacobian = coo_matrix((changes.ravel(), (rows, shape[rows] * changes.shape[1] + parameter))).tocsr()
        normal_matrix = jacobian.T @ weights @ jacobian + 1e-10 * identity(jacobian.shape[1])
        parameters = spsolve(normal_matrix.tocsc(), -jacobian.T @ (weights @ off))
        pulls = weights @ (off + jacobian @ parameters)
        moved = moved - sum_by(point, pulls[:, None] * directions, len(points))
    return moved
