"""A plate's least and greatest deflection and principal moment. Everything here is collective."""

from typing import NotRequired, TypedDict

import numpy as np

from parcm.analyses.answer import Answer
from parcm.analyses.extremes import Extreme, search
from parcm.basics.arrays import Bools, Floats, Ints
from parcm.mesh.locate import Located, locate
from parcm.mesh.mesh import Mesh
from parcm.models.plate.material import Resultants
from parcm.models.plate.wedges import unbounded_moments

_MOST_LOADS = 12  # points at which unbounded moments are looked for
_EXACT = 1e-9  # below this estimate, only round-off is left


class Range(TypedDict):
    min: float
    min_at: list[float]
    max: float
    max_at: list[float]
    unbounded: NotRequired[bool]
    unbounded_at: NotRequired[list[float] | None]


def unbounded_at(answer: Answer, located: Located) -> Bools:
    """(point,): whether the answer's moments are infinite there. Special loads leave the singular terms out."""
    if answer.estimates and max(estimate.relative for estimate in answer.estimates) <= _EXACT:
        return np.zeros(len(located.points), dtype=bool)
    return unbounded_moments(answer.posed, located)


def extremes_of(answer: Answer) -> dict[str, Range]:
    """Unbounded moments are looked for at their extremes, at point loads, and where the estimate is largest."""
    ((u,),) = answer.functions
    mesh, degree, resultants = u.mesh, u.element.degree, u.derived

    def deflection(cells: Ints, barycentric: Floats, points: Floats) -> Floats:
        return np.repeat(u.derivatives(cells, barycentric, 0)[:, 0, :, None], 2, axis=2)

    found = {"u": _range(mesh, *search(mesh, degree, deflection))}
    if isinstance(resultants, Resultants):

        def principal(cells: Ints, barycentric: Floats, points: Floats) -> Floats:
            return np.linalg.eigvalsh(resultants.moments(u, cells, barycentric, points))[..., [0, -1]]

        least, greatest = search(mesh, degree, principal)
        worst = [estimate.place() for estimate in answer.estimates]
        suspects = np.vstack([least.corners, greatest.corners, answer.posed.load_points[:_MOST_LOADS], *worst])
        unbounded = suspects[unbounded_at(answer, locate(mesh, suspects, None))]
        found["moment"] = _range(mesh, least, greatest)
        found["moment"]["unbounded"] = len(unbounded) > 0
        found["moment"]["unbounded_at"] = mesh.placement.in_file(unbounded[0]) if len(unbounded) else None
    return found


def _range(mesh: Mesh, least: Extreme, greatest: Extreme) -> Range:
    in_file = mesh.placement.in_file
    return Range(min=least.value, min_at=in_file(least.point), max=greatest.value, max_at=in_file(greatest.point))
