"""Sums of small operators, each on some entries of an array."""

from collections.abc import Callable, Sequence

import numpy as np

from parcm.basics.arrays import Floats, Ints

GROUP_ENTRIES = 60_000  # of the array for one action, which then stays in cache
Action = Callable[[Floats], Floats]  # it may overwrite its argument, and returns an array of that shape


class Sweep:
    """Σ Rᵀ action(R x), where each R picks an array of places. Not collective."""

    def __init__(self, places: Sequence[Ints], size: int) -> None:
        self._size, self._flat = size, np.concatenate([np.zeros(0, dtype=np.intp), *(p.ravel() for p in places)])
        ends = np.cumsum([p.size for p in places], dtype=int).tolist()
        self._spans = [slice(end - p.size, end) for end, p in zip(ends, places, strict=True)]
        self._shapes = [p.shape for p in places]

    def __call__(self, actions: Sequence[Action], values: Floats) -> Floats:
        flat = values.take(self._flat, mode="clip")
        for action, span, shape in zip(actions, self._spans, self._shapes, strict=True):
            flat[span].reshape(shape)[:] = action(flat[span].reshape(shape))
        return np.bincount(self._flat, flat, self._size).astype(float, copy=False)
