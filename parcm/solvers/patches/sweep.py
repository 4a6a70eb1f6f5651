"""Sums of small operators, each on some entries of an array."""

from collections.abc import Callable, Sequence

from parcm.basics.arrays import Floats, Ints
from parcm.basics.programs import add_at

GROUP_ENTRIES = 60_000  # of the array for one action, which then stays in cache
Action = Callable[[Floats], Floats]  # it may overwrite its argument, and returns an array of that shape


def sweep(actions: Sequence[Action], places: Sequence[Ints], values: Floats, result: Floats) -> None:
    """Add Σ Rᵀ action(R values) to `result`, where each R picks an array of `places`. Not collective."""
    for action, chosen in zip(actions, places, strict=True):
        add_at(result, chosen, action(values.take(chosen, mode="clip")))
