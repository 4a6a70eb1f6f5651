"""What is reported of a plate's singular corners. Everything here is collective."""

from collections.abc import Iterator
from typing import TypeAlias, TypedDict

import numpy as np

from parcm.analyses.angular import Ray, Sectors, pencil_of
from parcm.analyses.answer import Answer
from parcm.basics.arrays import Floats
from parcm.problem.corners.fans import CURVED, HINGED, NUMBER, OUTER, SLOPE, VALUE, Corner, Fan, is_plate, survey
from parcm.problem.posed import Posed
from parcm.runtime.parallel import share

_REAL = 1e-5  # rounding parts a double exponent by less
_CURVE_MARGIN = 0.03
Number: TypeAlias = float | list[float]  # a complex one is its real and its imaginary part


class SingularCorner(TypedDict):
    at: list[float]
    exponents: list[Number]  # all with a real part below 2, ascending, and with multiplicity
    intensities: list[Number] | None  # one for each; None where the singular functions are not built in


def corners_of(answer: Answer, number: int = 0) -> list[SingularCorner]:
    """For the solution, or for the mode of that `number`, by ascending coordinates."""
    posed, singular = answer.posed, answer.functions[number][0].singular
    if not is_plate(posed):
        return []
    found, place = survey(posed), posed.mesh.placement.in_file
    entries, first = [], 0
    for corner in found.corners:
        exponents = [shape.exponent for shape in corner.shapes]
        count = sum(2 if exponent.imag else 1 for exponent in exponents)
        intensities = None if singular is None else _intensities(corner, singular.amplitudes[first : first + count])
        first += count
        below = [_written(exponent, exponent) for exponent in exponents if exponent.real < 2]
        entries.append(SingularCorner(at=place(corner.fan.origin), exponents=below, intensities=intensities))
    for fan, exponents in _singular_fans(posed, found.others):
        written = [_written(exponent, exponent) for exponent in exponents]
        entries.append(SingularCorner(at=place(fan.origin), exponents=written, intensities=None))
    return sorted(entries, key=lambda entry: entry["at"])


def _intensities(corner: Corner, amplitudes: Floats) -> list[Number]:
    found, rest = [], iter(amplitudes.tolist())
    for exponent in (shape.exponent for shape in corner.shapes if shape.exponent.real < 2):
        found.append(_written(complex(next(rest), next(rest) if exponent.imag else 0), exponent))
    return found


def _written(value: complex, exponent: complex) -> Number:
    return [value.real, value.imag] if exponent.imag else value.real


def _singular_fans(posed: Posed, fans: list[Fan]) -> list[tuple[Fan, list[complex]]]:
    comm = posed.mesh.comm
    own = [_exponents(fans[index]) for index in share(comm, len(fans))]
    every = [exponents for some in comm.allgather(own) for exponents in some]
    return [(fan, exponents) for fan, exponents in zip(fans, every, strict=True) if exponents]


def _exponents(fan: Fan) -> list[complex]:
    """Those below 2, without the conjugates. Not collective."""
    found = np.concatenate([pencil_of(_sectors(fan, chain)).exponents for chain in _chains(fan)])
    found = np.where(np.abs(found.imag) < _REAL, found.real, found)
    # A curve's tangent is only approximate, and so is a right angle beside it.
    margin = _CURVE_MARGIN if fan.facets[:, :, CURVED].any() else 0
    return np.sort(found[(found.imag >= 0) & (found.real > 1 + margin) & (found.real < 2 - margin)]).tolist()


def _chains(fan: Fan) -> Iterator[list[int]]:
    """The wedges in their order. There are several chains where bodies only touch. Not collective."""
    firsts, seconds = fan.facets[:, :, NUMBER].T.tolist()
    following = {wedge: firsts.index(number) for wedge, number in enumerate(seconds) if number in firsts}
    for start in np.flatnonzero(fan.facets[:, 0, OUTER]).tolist() or [0]:
        chain = [start]
        while following.get(chain[-1], start) != start:
            chain.append(following[chain[-1]])
        yield chain


def _sectors(fan: Fan, chain: list[int]) -> Sectors:
    """Not collective."""
    facets = fan.facets[chain, 0].tolist()
    if facets[0][OUTER]:
        facets.append(fan.facets[chain[-1], 1].tolist())
    rays = [
        Ray(tuple(np.flatnonzero([own[VALUE], own[SLOPE]]).tolist()), -1 if own[OUTER] else 1 - own[HINGED])
        for own in facets
    ]
    pairings = fan.pairings_along(fan.directions[chain[0], 0])[chain].reshape(len(chain), -1)
    return Sectors(2, tuple(fan.angles[chain].round(12).tolist()), tuple(map(tuple, pairings.tolist())), tuple(rays))
