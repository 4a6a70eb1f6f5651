"""Parts of the boundary that are translates of each other. Everything here is collective."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from parcm.basics.arrays import Floats, Ints
from parcm.element.lattice import faces
from parcm.errors import InputError
from parcm.mesh.cells import Cells, face_bits
from parcm.mesh.tags import Tags
from parcm.runtime.parallel import Comm, Route, bounding_box

PeriodicLike: TypeAlias = Mapping[str | int, str | int] | Sequence[Sequence[str | int]]
MATCHING = 1e-4  # of a facet's size: above the rounding of coordinates in files


@dataclass(frozen=True)
class Image:
    """A periodic side, which `shift` (coordinate,) moves onto its `partner`. Both are indices of tags."""

    tag: int
    partner: int
    shift: Floats


def tagged_facets(cells: Cells, tags: Tags, tag: int) -> tuple[Ints, Ints]:
    """The cells, and their local facets (facet, vertex), that carry a tag. Not collective."""
    local = faces(cells.dim, cells.dim - 1)
    cell, facet = np.nonzero(tags.carrying(tag)[cells.marks[:, [face_bits(face) for face in local]]])
    return cell, np.array(local)[facet]


def images(comm: Comm, cells: Cells, tags: Tags, given: PeriodicLike) -> list[Image]:
    """Both sides of each pair of tags."""
    pairs = list(given.items() if isinstance(given, Mapping) else given)
    if any(isinstance(pair, str) or np.shape(pair) != (2,) for pair in pairs):
        raise InputError("periodic sides come in pairs of tags, such as [('xmin', 'xmax')].")
    result: list[Image] = []
    for pair in pairs:
        first, second = (tags.find(key, range(cells.dim - 1, cells.dim), "periodic side") for key in pair)
        if any((image.tag, image.partner) == (first, second) for image in result):
            continue
        if first == second or any(image.tag in (first, second) for image in result):
            raise InputError(f"'{pair[0]}' and '{pair[1]}' cannot be periodic: each side needs one other. Drop one.")
        middles = []
        for tag in (first, second):
            cell, facet = tagged_facets(cells, tags, tag)
            points = cells.corners[cell[:, None], facet].reshape(-1, cells.dim)
            low, high = bounding_box(comm, points)
            middles.append((high + low) / 2)
        result += [Image(first, second, middles[1] - middles[0]), Image(second, first, middles[0] - middles[1])]
    return result


def find_points(comm: Comm, wanted: Floats, radii: Floats, offered: Floats, labels: Ints) -> Ints:
    """For each `wanted` point (point, coordinate), the label of a point that some rank offers within its radius.

    `labels` are not negative, and −1 stands for none.
    """
    from scipy.spatial import cKDTree

    boxes = comm.allgather((offered.min(axis=0, initial=np.inf), offered.max(axis=0, initial=-np.inf)))
    low, high = wanted - radii[:, None], wanted + radii[:, None]
    near = [np.flatnonzero(((low <= top) & (high >= bottom)).all(axis=1)) for bottom, top in boxes]
    route = Route(comm, np.repeat(np.arange(comm.size), [len(points) for points in near]))
    sent = np.concatenate(near)
    asked = route.send(wanted[sent])
    reach = route.send(radii[sent])
    distances, nearest = cKDTree(offered).query(asked)
    answers = np.where(distances <= reach, np.append(labels, -1)[nearest], -1)
    found = np.full(len(wanted), -1)
    np.maximum.at(found, sent, route.reply(answers))
    return found
