"""Sums of small operators, each on some entries of an array."""

from collections.abc import Callable, Sequence

import numpy as np

from parcm.basics.arrays import Floats, Ints

Action = Callable[[Floats], Floats]  # it may overwrite its argument, and returns an array of that shape


class Sweep:
    """Σ Rᵀ action(R x), where each R picks an array of places. Not collective."""

    def __init__(self, places: Sequence[Ints], size: int) -> None:
        self._size, self._flat = size, np.concatenate([np.zeros(0, dtype=np.intp), *(p.ravel() for p in places)])
        ends = np.cumsum([p.size for p in places], dtype=int).tolist()
        self._spans = [slice(end - p.size, end) for end, p in zip(ends, places, strict=True)]
        self.places = [self._flat[span].reshape(p.shape) for span, p in zip(self._spans, places, strict=True)]

    def __call__(self, actions: Sequence[Action], values: Floats) -> Floats:
        return self.total(lambda index: actions[index](values.take(self.places[index], mode="clip")))

    def total(self, results: Callable[[int], Floats]) -> Floats:
        """The sum of the `results` for each array of places, by its index."""
        flat = np.empty(len(self._flat))
        for index, span in enumerate(self._spans):
            flat[span].reshape(self.places[index].shape)[:] = results(index)
        return np.bincount(self._flat, flat, self._size).astype(float, copy=False)
