"""What the record says of the solution at users' points. Everything here is collective."""

from collections.abc import Sequence

import numpy as np

from parcm.basics.arrays import Bools
from parcm.cli.record import Record
from parcm.element.tensors import full_tensor
from parcm.mesh.locate import Located, locate, own_coordinates
from parcm.mesh.mesh import Mesh
from parcm.runtime.parallel import agreed, reduce
from parcm.space.piecewise import Piecewise
from parcm.space.sides import DERIVATIVES, sides_at


def locate_all(mesh: Mesh, points: Sequence[list[float]]) -> Located:
    own = [own_coordinates(mesh, [point])[0] for point in points]
    return locate(mesh, np.concatenate([np.zeros((0, mesh.dim)), *own]), "the probe")


def read(u: Piecewise, points: Sequence[list[float]], located: Located, unbounded: Bools | None = None) -> list[Record]:
    """An entry for each of the `points`, which lie where `located` says, and may have `unbounded` (point,) moments."""
    if not points:
        return []
    found = {name: full_tensor(u.at(located, order), order, u.mesh.dim) for order, name in enumerate(DERIVATIVES)}
    found |= {name: located.mean(u.mesh, values) for name, values in u.extras_at(located).items()}
    if "moment" in found and unbounded is not None:
        found["unbounded"] = unbounded
    entries, scales = [], _scales(u)
    for index, (point, sides) in enumerate(zip(points, sides_at(u, located.points), strict=True)):
        entries.append({"point": point, **{name: values[index].tolist() for name, values in found.items()}})
        entries[-1]["scales"] = scales
        if sides:
            entries[-1]["sides"] = [{name: np.asarray(x).tolist() for name, x in side.items()} for side in sides]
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
