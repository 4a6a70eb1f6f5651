"""What the record says of the solution at users' points. Everything here is collective."""

from collections.abc import Sequence

import numpy as np

from parcm.cli.record import Record
from parcm.element.tensors import full_tensor
from parcm.mesh.locate import Located, locate, own_coordinates
from parcm.mesh.mesh import Mesh
from parcm.space.piecewise import Piecewise


def locate_all(mesh: Mesh, points: Sequence[list[float]]) -> Located:
    own = [own_coordinates(mesh, [point])[0] for point in points]
    return locate(mesh, np.concatenate([np.zeros((0, mesh.dim)), *own]), "the probe")


def read(u: Piecewise, points: Sequence[list[float]], located: Located) -> list[Record]:
    """An entry for each of the `points`, which lie where `located` says."""
    if not points:
        return []
    names = ("value", "gradient", "hessian")
    found = {name: full_tensor(u.at(located, order), order, u.mesh.dim) for order, name in enumerate(names)}
    found |= {name: located.mean(u.mesh, values) for name, values in u.extras_at(located).items()}
    return [
        {"point": point, **{name: values[index].tolist() for name, values in found.items()}}
        for index, point in enumerate(points)
    ]
