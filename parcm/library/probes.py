"""What a record says of a function at users' points. Everything here is collective."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from parcm.analyses.answer import Answer
from parcm.element.tensors import full_tensor
from parcm.errors import InputError
from parcm.mesh.locate import Located, locate, own_coordinates
from parcm.mesh.mesh import Mesh
from parcm.models.plate.extremes import unbounded_at
from parcm.runtime.parallel import agreed, reduce
from parcm.space.piecewise import Piecewise
from parcm.space.sides import DERIVATIVES, sides_at


def locate_all(mesh: Mesh, points: Sequence[ArrayLike]) -> Located:
    """A point outside the mesh is refused."""
    own = [own_coordinates(mesh, [point])[0] for point in points]
    if any(len(one) != 1 for one in own):
        raise InputError("each probe must be one point. Give a list of them, as [[0.5, 0.5]].")
    return locate(mesh, np.concatenate(own), "the probe")


def read(u: Piecewise, points: Sequence[ArrayLike], located: Located, answer: Answer | None) -> list[dict[str, object]]:
    """An entry for each of the `points`. If u is part of an `answer`, it says where the moments are unbounded."""
    found = {name: full_tensor(u.at(located, order), order, u.mesh.dim) for order, name in enumerate(DERIVATIVES)}
    found |= {name: located.mean(u.mesh, values) for name, values in u.extras_at(located).items()}
    if "moment" in found and answer is not None:
        found["unbounded"] = unbounded_at(answer, located)
    entries, scales = [], _scales(u)
    for index, (point, sides) in enumerate(zip(points, sides_at(u, located.points), strict=True)):
        entry = {"point": np.asarray(point).tolist(), **{name: each[index].tolist() for name, each in found.items()}}
        entry["scales"] = scales
        if sides:
            entry["sides"] = [{name: np.asarray(x).tolist() for name, x in side.items()} for side in sides]
        entries.append(entry)
    return entries


def _scales(u: Piecewise) -> dict[str, float]:
    """The mean size of each quantity's largest entry over the body, which its error is measured against."""
    mesh = u.mesh
    cells, centre = np.arange(len(mesh.cells)), np.full((1, mesh.dim + 1), 1 / (mesh.dim + 1))
    found = {name: u.derivatives(cells, centre, order) for order, name in enumerate(DERIVATIVES)}
    with agreed(mesh.comm):
        found |= u.extras(cells, centre, mesh.corners.mean(axis=1).T[:, :, None])
    sizes = [np.abs(values).max(axis=tuple(range(1, values.ndim))) @ mesh.volumes for values in found.values()]
    *sums, volume = reduce(mesh.comm, [*sizes, mesh.volumes.sum()]).tolist()
    return {name: total / volume for name, total in zip(found, sums, strict=True)}
