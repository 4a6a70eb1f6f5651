"""What an adaptive run must reach, and how far an answer is from it. Calls on answers are collective."""

import math
import numbers
from dataclasses import dataclass

import numpy as np

from parcm.analyses.answer import Answer, Estimate
from parcm.analyses.bars import Bars, derivative
from parcm.analyses.estimate import estimates_of
from parcm.analyses.modes import shifted
from parcm.basics import limits
from parcm.basics.arrays import Floats
from parcm.element.decomposition import Element
from parcm.errors import InputError, whole_number
from parcm.mesh.locate import locate
from parcm.runtime.parallel import reduce

_NO_BAR = 1e6  # the excess of a number that has none
_BAR_POWER = 0.6  # a bar falls faster than the estimate; an eigenvalue's like its square


@dataclass(frozen=True, eq=False)
class Goal:
    accuracy: float | None = None
    digits: int | None = None
    max_dofs: int | None = None
    probes: Floats | None = None  # (point, coordinate), whose values must have the digits
    raises_degree: bool = False

    def __post_init__(self) -> None:
        if self.accuracy is not None and not (isinstance(self.accuracy, numbers.Real) and 0 < self.accuracy < 1):
            raise InputError(f"the accuracy must be between 0 and 1, such as 1e-4, not {self.accuracy!r}.")
        if self.digits is not None:
            whole_number(self.digits, "the number of digits", 1, limits.DIGITS)
        if self.max_dofs is not None:
            whole_number(self.max_dofs, "the budget of DoFs", 1, limits.CELLS)

    @property
    def relative(self) -> float:
        """About the relative error that it allows."""
        return min(self.accuracy or 1.0, 10.0 ** -(self.digits or 0))

    def degree_for(self, element: Element) -> int:
        """More digits repay a higher degree."""
        if self.digits is None or not self.raises_degree:
            return element.degree
        wanted = math.ceil(0.7 * self.digits) + element.smoothness + 2
        allowed = [k for k in range(wanted + 1) if math.comb(k + element.dim, element.dim) <= limits.CELL_DOFS // 8]
        return max(element.degree, *allowed)

    def excess(self, answer: Answer) -> float:
        """About the factor by which the estimate must still fall. At most one if the goal is met."""
        factors = [0.0]
        if self.accuracy is not None:
            factors.append(Estimate.worst(estimates_of(answer)).relative / self.accuracy)
        if self.digits is not None:
            factors.append(_digits_excess(answer, self.digits, self.probes) ** _BAR_POWER)
        return max(factors)

    def missed(self, answer: Answer) -> str:
        """The start of a message, for an answer that does not meet it."""
        estimate = Estimate.worst(estimates_of(answer)).relative
        if self.accuracy is not None and estimate > self.accuracy:
            return f"the accuracy {self.accuracy:g} was not reached: the estimate is {estimate:.2g}"
        return f"the goal of {self.digits} digits was not reached: the estimate is {estimate:.2g}"


def _digits_excess(answer: Answer, digits: int, probes: Floats | None) -> float:
    """The largest bar over what the digits allow it: of the eigenvalues and the probes, or else of the extremes."""
    bars, mesh, value = Bars(answer), answer.posed.mesh, derivative(0)
    found: list[tuple[float, float, float]] = []  # a bar, its number, and the size by which a zero is judged
    if answer.eigenvalues is not None:
        largest = max(*map(abs, answer.eigenvalues), shifted(answer.posed)[1])
        found += [(*pair, largest) for pair in zip(bars.of_eigenvalues(), answer.eigenvalues, strict=True)]
    if probes is not None:
        located = locate(mesh, probes, "the probe")
        for number, parts in enumerate(answer.functions):
            if bars.mixing(number) > 1:  # any mixture of such modes is as good
                continue
            for part, u in enumerate(parts):
                size = reduce(mesh.comm, np.abs(u.coefficients).max(initial=0), "max")
                pairs = zip(bars.at(located, value, number, part), u.at(located, 0)[:, 0], strict=True)
                found += [(*pair, size) for pair in pairs]
    if not found:
        for part in range(answer.posed.components):
            bar, size = bars.of_extremes(value, part)
            found.append((bar, size, size))
    return max(_excess(*each, digits) for each in found)


def _excess(bar: float, number: float, size: float, digits: int) -> float:
    if math.isnan(bar):
        return _NO_BAR
    if abs(number) <= bar:  # it may be zero, which has no digits of its own
        number = size
    half_a_unit = 10.0 ** (math.floor(math.log10(abs(number) or 1.0)) + 1 - digits) / 2
    return bar / half_a_unit
