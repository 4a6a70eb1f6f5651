"""A plate's least and greatest deflection and principal moment. Everything here is collective."""

from typing import NotRequired, TypedDict

import numpy as np

from parcm.analyses.answer import Answer
from parcm.analyses.extremes import Extreme, search
from parcm.basics.arrays import Bools, Floats, Ints
from parcm.mesh.locate import Located
from parcm.mesh.mesh import Mesh
from parcm.models.plate.material import Resultants
from parcm.models.plate.wedges import orders_on_line_loads, singularities_of

_EXACT = 1e-9  # below this estimate, only round-off is left


class Range(TypedDict):
    min: float
    min_at: list[float]
    max: float
    max_at: list[float]
    uncertainty: NotRequired[float | None]
    unbounded: NotRequired[bool]
    unbounded_at: NotRequired[list[float] | None]


def unbounded_orders(answer: Answer, located: Located) -> Ints:
    """(point,): the lowest order of derivative of any component that has no one finite value there, or else SMOOTH."""
    posed, parts = answer.posed, range(answer.posed.components)
    orders = [orders_on_line_loads(posed, part, located) for part in parts]
    if not _is_exact(answer):
        orders += [singularities_of(posed, part).orders_at(located) for part in parts]
    return np.min(orders, axis=0)


def unbounded_at(answer: Answer, located: Located) -> Bools:
    """(point,): whether the answer's moments are infinite there."""
    return unbounded_orders(answer, located) <= 2


def _is_exact(answer: Answer) -> bool:
    """Special loads leave the singular terms out. Such a solution is exact without adapting."""
    if not answer.estimates or len(answer.steps) > 1:
        return False
    if any(u.singular is not None for parts in answer.functions for u in parts):
        return False
    return max(estimate.relative for estimate in answer.estimates) <= _EXACT


def extremes_of(answer: Answer) -> dict[str, Range]:
    """Of all the places with unbounded moments, it names the one nearest to the larger extreme."""
    ((u,),) = answer.functions
    mesh, degree, resultants = u.mesh, u.element.degree, u.derived

    def deflection(cells: Ints, barycentric: Floats, points: Floats) -> Floats:
        return np.repeat(u.derivatives(cells, barycentric, 0)[:, 0, :, None], 2, axis=2)

    found = {"u": _range(mesh, *search(mesh, degree, deflection))}
    if isinstance(resultants, Resultants):

        def principal(cells: Ints, barycentric: Floats, points: Floats) -> Floats:
            return np.linalg.eigvalsh(resultants.moments(u, cells, barycentric, points))[..., [0, -1]]

        least, greatest = search(mesh, degree, principal)
        unbounded = np.zeros((0, mesh.dim)) if _is_exact(answer) else singularities_of(answer.posed, 0).places(2)
        peak = greatest if greatest.value >= -(1 - 1e-9) * least.value else least
        distances = np.linalg.norm(unbounded - peak.point, axis=1) / mesh.extent
        unbounded = unbounded[np.argsort(distances.round(6), kind="stable")]
        found["moment"] = _range(mesh, least, greatest)
        found["moment"]["unbounded"] = len(unbounded) > 0
        found["moment"]["unbounded_at"] = mesh.placement.in_file(unbounded[0]) if len(unbounded) else None
    return found


def _range(mesh: Mesh, least: Extreme, greatest: Extreme) -> Range:
    in_file = mesh.placement.in_file
    return Range(min=least.value, min_at=in_file(least.point), max=greatest.value, max_at=in_file(greatest.point))
