"""The errors that users see, and the wording that they share."""

import difflib
import math
import numbers
from collections.abc import Iterable


class ParcmError(Exception):
    """A failure whose message names the cause and the cure."""


class InputError(ParcmError, ValueError):
    """A bad option, file, expression or problem."""


class SolverError(ParcmError, RuntimeError):
    """A computation that failed, such as a solve that did not converge."""


def exit_status(error: BaseException) -> int:
    """2 for bad input, and 1 for a failed computation."""
    return 2 if isinstance(error, InputError) else 1


def unknown(what: str, given: str, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`: it suggests the nearest and lists them all."""
    names = list(known)
    folded = {name.casefold(): name for name in names}
    nearest = difflib.get_close_matches(given.casefold(), list(folded), n=1, cutoff=0.5)
    hint = f" Did you mean '{folded[nearest[0]]}'?" if nearest else ""
    listing = f" Choose from: {', '.join(names)}." if names else " There are none to choose from."
    return InputError(f"unknown {what} '{given}'.{hint}{listing}")


def place(point: Iterable[float], size: float = 1000.0) -> str:
    """A point as messages show it: to seven digits, and more where it lies far out for a body of this `size`."""

    def shown(x: float) -> str:
        further = math.ceil(math.log10(abs(x) / size)) if 10 * size < abs(x) < math.inf else 0
        return f"{x + 0.0:.{min(7 + further, 15)}g}"

    return "(" + ", ".join(map(shown, point)) + ")"


def whole_number(value: object, name: str, least: int, most: int) -> int:
    """`value`, if it is a whole number in the range."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most}, not {value!r}.")
    return int(value)
