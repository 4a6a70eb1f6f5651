"""Numbers as the summary shows them: no further than their error bar, and with it. Nothing here is collective."""

import math

import numpy as np

_PLAIN_DIGITS = 7  # where the error was not estimated
_UNSURE_DIGITS = 2  # where it was, and there is no bar


def plain(values: float | list, digits: int = _PLAIN_DIGITS, scale: float = 0.0) -> str:
    """A number or a tensor, rounded at the last digit of its largest entry, or of a larger `scale`."""
    scale = max(scale, float(np.abs(values).max()))
    return _rounded(values, _power(scale) + 1 - digits) if scale else _rounded(values, 0)


def unsure(values: float | list) -> str:
    return f"{plain(values, _UNSURE_DIGITS)} (no error bar)"


def barred(values: float | list, bar: float | None, most_digits: int | None = None) -> str:
    """The bar that is shown also holds the rounding."""
    if bar is None:
        return unsure(values)
    if bar == 0:
        return f"{plain(values, 16)} ± 0"
    last, size = _power(bar), float(np.abs(values).max())
    if most_digits is not None and size > bar:
        last = max(last, _power(size) + 1 - most_digits)
    whole = bar + float(np.abs(np.round(values, -last) - values).max())
    unit = 10.0 ** _power(whole)
    shown = math.ceil(whole / unit) * unit
    return f"{_rounded(values, last)} ± {_rounded(shown, _power(1.01 * shown))}"


def _power(size: float) -> int:
    return math.floor(math.log10(size))


def _rounded(values: float | list, last: int) -> str:
    """With the last digit at that power of ten."""
    if isinstance(values, list):
        return f"[{', '.join(_rounded(value, last) for value in values)}]"
    value = round(values, -last)
    if value == 0:
        return "0"
    first = _power(abs(value))
    if -4 <= first < 10:
        return f"{value:.{max(-last, 0)}f}"
    return f"{value:.{first - last}e}"
