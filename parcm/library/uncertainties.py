"""Error bars as users get them. Everything here is collective."""

import numpy as np

from parcm.analyses.answer import Answer
from parcm.analyses.bars import Bars, Reading, derivative, extra, or_none
from parcm.basics.arrays import Floats, Ints
from parcm.mesh.locate import Located
from parcm.models.plate.extremes import unbounded_orders
from parcm.models.plate.form import StretchedResultants
from parcm.models.plate.material import Resultants
from parcm.models.plate.membrane import Membrane
from parcm.runtime.parallel import reduce
from parcm.space.piecewise import Piecewise
from parcm.space.sides import DERIVATIVES

_RESULTANTS = {"moment": 2, "shear": 3}  # with the derivatives that they hold


def of_derivatives(answer: Answer, number: int, located: Located, order: int) -> Floats:
    """(point, component), for one of the answer's functions; NaN where there is no bar."""
    bars = Bars(answer)
    found = np.column_stack(
        [bars.at(located, derivative(order), number, part) for part in range(answer.posed.components)]
    )
    found[unbounded_orders(answer, located) <= order] = np.nan
    return found


def of_probes(answer: Answer, number: int, located: Located) -> list[dict[str, float | None]]:
    """For each point, by the names of a probe's quantities."""
    bars = Bars(answer)
    unbounded = unbounded_orders(answer, located)
    readings = {name: derivative(order) for order, name in enumerate(DERIVATIVES)}
    if answer.posed.form.derived is not None:
        readings |= {name: extra(name, order) for name, order in _RESULTANTS.items()}
    found = {
        name: np.where(unbounded <= reading.order, np.nan, bars.at(located, reading, number))
        for name, reading in readings.items()
    }
    if isinstance(derived := answer.posed.form.derived, StretchedResultants):
        found["membrane"] = _of_membrane(derived.membrane, located)
    return [{name: or_none(own[point]) for name, own in found.items()} for point in range(len(located.points))]


def _of_membrane(membrane: Membrane, located: Located) -> Floats:
    """(point,). Each force is the stiffness times at most one slope of each displacement."""
    stiffest = np.zeros(len(located.points))
    values = membrane.stiffness.values(located.cells, located.points[located.point].T[:, :, None])
    np.maximum.at(stiffest, located.point, values[:, 0])
    slopes = of_derivatives(membrane.answer, 0, located, 1).sum(axis=1)
    return reduce(membrane.answer.posed.mesh.comm, stiffest, "max") * slopes


def of_extremes(answer: Answer, name: str) -> float | None:
    """For "u", or for a plate's principal "moment"."""
    reading = derivative(0) if name == "u" else Reading(2, _principal_moments)
    bar, _ = Bars(answer).of_extremes(reading)
    return or_none(bar)


def _principal_moments(u: Piecewise, cells: Ints, barycentric: Floats, points: Floats) -> Floats:
    assert isinstance(u.derived, Resultants)
    return np.linalg.eigvalsh(u.derived.moments(u, cells, barycentric, points))
