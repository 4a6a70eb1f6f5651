"""What is reported of a plate's singular corners. Everything here is collective."""

from typing import TypeAlias, TypedDict

import numpy as np

from parcm.analyses.answer import Answer
from parcm.basics.arrays import Floats
from parcm.models.plate.exponents import exponents_of
from parcm.problem.corners.fans import NUMBER, PERIODIC, Corner, Fan, is_plate, survey
from parcm.problem.posed import Posed
from parcm.runtime.parallel import share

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


def least_plain_exponent(posed: Posed) -> float | None:
    """The least Re λ < 2 of the corners whose singular functions are not built in, if there is one."""
    if not is_plate(posed):
        return None
    return min((exponents[0].real for _, exponents in _singular_fans(posed, survey(posed).others)), default=None)


def _intensities(corner: Corner, amplitudes: Floats) -> list[Number]:
    found, rest = [], iter(amplitudes.tolist())
    for exponent in (shape.exponent for shape in corner.shapes if shape.exponent.real < 2):
        found.append(_written(complex(next(rest), next(rest) if exponent.imag else 0), exponent))
    return found


def _written(value: complex, exponent: complex) -> Number:
    return [value.real, value.imag] if exponent.imag else value.real


def _singular_fans(posed: Posed, fans: list[Fan]) -> list[tuple[Fan, list[complex]]]:
    comm, own = posed.mesh.comm, []
    for fan in (fans[index] for index in share(comm, len(fans))):
        starts = np.angle(fan.directions[:, 0] @ [1, 1j])
        wedges = np.column_stack([fan.angles, fan.pairings.reshape(-1, 9), starts, np.ones(len(starts))])
        own.append(exponents_of(fan.facets[:, :, NUMBER : PERIODIC + 1], wedges))
    every = [exponents for some in comm.allgather(own) for exponents in some]
    return [(fan, exponents) for fan, exponents in zip(fans, every, strict=True) if exponents]
