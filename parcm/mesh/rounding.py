"""How a mesh's coordinates were rounded, as the numbers themselves show. One rank does this."""

import numpy as np

from parcm.basics.arrays import Floats, Ints

_DIGITS = 14  # more cannot be told from the round-off of a double
_SAMPLE = 20_000  # numbers, from which the rounding of all is found
_LEAST_LAST_DIGITS = 6  # of the ten. Rounded numbers end in any digit; the numbers of a grid end in few
_LEAST_ALIKE = 12  # numbers of one sign and decade, which show the width of their field


def uncertainties(points: Floats, written: Floats) -> Floats:
    """How far each of the coordinates (point, coordinate) may be from the number that it stands for.

    From those of them that were `written` in the file, it finds a fixed count of decimals or of significant digits,
    fields of a fixed width, and single precision.
    """
    values = np.unique(written[:: 1 + written.size // _SAMPLE])
    values = values[values != 0]
    last = _last_places(values)
    as_single = _to_single(values)
    single = bool((np.abs(as_single - values) <= 0.5 * 10.0**last).all() and (_decades(values) - last >= 7).any())
    if not single:
        return _half_steps(points, values) + 4 * np.spacing(np.abs(points))
    # The shortest decimals that give the same singles show what rounding came before.
    shortest = as_single.astype(np.float32).astype(str).astype(float)
    return _half_steps(points, shortest) + 2.0**-23 * np.abs(points)


def _to_single(values: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return values.astype(np.float32).astype(float)


def _decades(values: Floats) -> Ints:
    """The power of ten of each number's first digit."""
    return np.floor(np.log10(np.maximum(np.abs(values), 1e-200))).astype(np.int64)


def _last_places(values: Floats) -> Ints:
    """The power of ten of each number's last digit."""
    first = _decades(values)
    last = first - _DIGITS
    for digits in range(_DIGITS - 1, -1, -1):
        scaled = values / 10.0 ** (first - digits)
        last = np.where(np.abs(scaled - np.round(scaled)) <= 6e-16 * np.abs(scaled), first - digits, last)
    return last


def _half_steps(points: Floats, values: Floats) -> Floats:
    """Half the step (point, coordinate) between decimal numbers like the distinct `values`; zero if none shows."""
    if len(values) == 0:
        return np.zeros_like(points)
    first, last = _decades(values), _last_places(values)
    digits = (first - last).max()
    if digits >= _DIGITS:
        return 10.0 ** (_decades(points) - 15) / 2  # as programs print doubles

    def steps_at(numbers: Floats) -> Ints:
        steps = np.maximum(last.min(), _decades(numbers) - digits)
        if (last == last.min()).mean() > 0.5:  # a count of decimals explains them, and one or two round numbers no more
            decades, counts = np.unique(_decades(np.unique(np.abs(values))), return_counts=True)
            steps = np.where(np.isin(_decades(numbers), decades[counts > 2]), steps, last.min())
        # In a field of fixed width, a sign and each leading zero take a digit's room.
        kinds, own_kinds = 2 * first + (values < 0), 2 * _decades(numbers) + (numbers < 0)
        for kind in np.unique(kinds):
            alike = last[kinds == kind]
            if len(alike) >= _LEAST_ALIKE:
                steps = np.where(own_kinds == kind, np.clip(alike.min(), steps, steps + 3), steps)
        return steps

    last_digits = np.round(np.abs(values) / 10.0 ** steps_at(values)) % 10
    if len(np.unique(last_digits)) < _LEAST_LAST_DIGITS:
        return np.zeros_like(points)
    return 10.0 ** steps_at(points) / 2
