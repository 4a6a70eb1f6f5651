"""The error that a time step may make in each component. Nothing here is collective."""

import numpy as np

from parcm.analyses.sizes import ValueRange
from parcm.basics.arrays import Bools, Floats

_REACH = 1e-2  # of the size that a trial step has shown
_FADED = 1e-12  # of the largest size so far
_ROUNDING = 1e-11  # of an offset
UNLIMITED = 1e200


class Allowance:
    """A share of the component's size: its largest value, or the range of its values so far if that is less.

    At rest there is no size, and no step is short enough to be right beside its own result. A longer step that was
    tried then tells where the solution is heading, and lends it a size until it has one.
    """

    def __init__(self, tolerance: float, first: ValueRange, judged: Bools) -> None:
        self._tolerance, self._judged = tolerance, judged
        self._present = self._trial = self._so_far = first
        self._lent = np.zeros(len(judged))

    def _size(self, values: ValueRange) -> Floats:
        return np.minimum((self._so_far | values).width, (self._present | values).magnitude)

    def for_trial(self, values: ValueRange, rounding: Floats) -> Floats:
        """(component,), for a step that leads to these `values`, with this `rounding`."""
        self._trial, size = values, self._size(values)
        self._lent = np.maximum(self._lent, _REACH * size)
        size = np.maximum.reduce([size, self._lent, _FADED * self._so_far.size])
        least = np.maximum(rounding, min(_ROUNDING, self._tolerance) * values.magnitude)
        allowed = np.maximum(self._tolerance * size, least)
        return np.where(self._judged & (allowed > 0), allowed, UNLIMITED)

    def accept(self) -> None:
        """Go on from the last trial."""
        self._present, self._so_far = self._trial, self._so_far | self._trial
        self._lent[self._size(self._present) >= self._lent] = 0.0
