"""How a mesh's own coordinates relate to those of its file. Nothing here is collective."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parcm.basics.arrays import Floats
from parcm.errors import place
from parcm.expressions.taylor import Operand


@dataclass(frozen=True)
class Placement:
    """Where a mesh's own coordinates lie among its file's: at origin + Σ ξ_i · axes[i]."""

    origin: tuple[float, ...]
    axes: tuple[tuple[float, ...], ...]

    @classmethod
    def identity(cls, dim: int) -> "Placement":
        return cls((0.0,) * dim, tuple(map(tuple, np.eye(dim).tolist())))

    def lift(self, components: Sequence[Operand], *, vector: bool = False) -> list[Operand]:
        """The file's coordinates of a point, or its components of a vector, from the mesh's own."""
        lifted = []
        for origin, column in zip(self.origin, zip(*self.axes, strict=True), strict=True):
            terms = []
            for weight, component in zip(column, components, strict=True):
                if weight == 1:
                    terms.append(component)
                elif weight != 0:
                    terms.append(weight * component)
            if (origin and not vector) or not terms:
                terms.append(0.0 if vector else origin)
            lifted.append(sum(terms[1:], terms[0]))
        return lifted

    def as_given(self, point: Sequence[Operand]) -> list[Operand]:
        """A point of the mesh in the coordinates that users' functions and forms take."""
        return list(point)

    def describe(self, points: Floats) -> str:
        """The centre of `points` (..., coordinate) in the file's coordinates, as messages show it."""
        return place(self.in_file(np.reshape(points, (-1, len(self.axes))).mean(axis=0)))

    def in_file(self, point: Floats) -> list[float]:
        """A point's coordinates in the file, without the spare ones if the mesh lies along the first axes."""
        dim = len(self.axes)
        lifted = [float(x) for x in self.lift(list(point))]
        along = not any(self.origin[dim:]) and np.array_equal(self.axes, np.eye(len(lifted))[:dim])
        return lifted[:dim] if along else lifted
