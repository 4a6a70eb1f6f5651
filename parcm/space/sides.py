"""A function's limits from each side of an interface. Everything here is collective."""

import numpy as np

from parcm.basics.arrays import Floats
from parcm.element.tensors import full_tensor
from parcm.mesh.curves import components
from parcm.mesh.locate import locate
from parcm.runtime.parallel import reduce
from parcm.space.piecewise import Piecewise

DERIVATIVES = ("value", "gradient", "hessian")


def sides_at(u: Piecewise, points: Floats) -> list[list[dict[str, Floats | list[str]]]]:
    """For each of the `points` (point, coordinate), an entry for each side; none if it is not on a cut.

    An entry has the side's cell `tags`, a unit vector `toward` it, the derivatives, and any further quantities.
    """
    mesh = u.mesh
    if not len(points) or not reduce(mesh.comm, mesh.cuts.any(), "max"):
        return [[] for _ in points]
    located = locate(mesh, points, generous=True)
    cells = located.cells
    own = {
        name: full_tensor(u.derivatives(cells, located.barycentric[:, None], order)[..., 0], order, mesh.dim)
        for order, name in enumerate(DERIVATIVES)
    } | u.extras_at(located)
    inward = mesh.gradients[cells, ::-1] / np.linalg.norm(mesh.gradients[cells, ::-1], axis=2, keepdims=True)
    through = mesh.cuts[cells] & (located.barycentric[:, ::-1] < np.where(mesh.curved[cells], 0.25, 1e-3))
    layout = [
        located.point,
        mesh.entities[-2].numbers[mesh.entities[-2].of_cells[cells]],
        mesh.marks(mesh.dim)[cells, 0],
        (inward * through[:, :, None]).sum(axis=1),
    ]
    gathered = zip(*mesh.comm.allgather([*layout, *own.values()]), strict=True)
    point, facets, marks, towards, *values = (np.concatenate(column) for column in gathered)
    result = []
    for index in range(len(points)):
        holders = np.flatnonzero(point == index)
        joints = np.unique(facets[holders], return_inverse=True)[1].ravel()
        links = np.repeat(np.arange(len(holders)), mesh.dim + 1), len(holders) + joints
        labels = components(len(holders) + len(joints), *links)[: len(holders)]
        entries = []
        for side in (holders[labels == label] for label in np.unique(labels)):
            tags = sorted({str(mesh.tags.tags[tag]) for mark in marks[side] for tag in mesh.tags.marks[mark]})
            toward = towards[side].sum(axis=0)
            found = {name: array[side].mean(axis=0) for name, array in zip(own, values, strict=True)}
            entries.append({"tags": tags, "toward": toward / (np.linalg.norm(toward) or 1.0), **found})
        entries.sort(key=lambda entry: entry["toward"].round(6).tolist())
        result.append(entries if len(entries) > 1 else [])
    return result
