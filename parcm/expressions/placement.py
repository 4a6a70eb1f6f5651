"""How a mesh's own coordinates relate to those of its file. Nothing here is collective."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parcm.basics.arrays import Floats
from parcm.errors import place
from parcm.expressions.taylor import Operand

_FAR = 100  # times its extent: a mesh that lies so far from the origin gets coordinates from its own centre


def far_centre(low: Floats, high: Floats) -> Floats:
    """A point (coordinate,) near the middle of a bounding box that is far from the origin; zero for any other."""
    extent, middle = (high - low).max(), (low + high) / 2
    if not 0 < _FAR * extent < np.abs(middle).max():
        return np.zeros_like(middle)
    step = 2.0 ** np.floor(np.log2(extent / 2))  # a multiple of a power of two is subtracted without rounding
    return np.round(middle / step) * step


@dataclass(frozen=True)
class Placement:
    """Where a mesh's own coordinates lie among its file's: at origin + Σ ξ_i · axes[i]."""

    origin: tuple[float, ...]
    axes: tuple[tuple[float, ...], ...]

    @classmethod
    def identity(cls, dim: int) -> "Placement":
        return cls((0.0,) * dim, tuple(map(tuple, np.eye(dim).tolist())))

    def centred(self, centre: Floats) -> "Placement":
        """The placement of coordinates that start from `centre`, a point in the present ones."""
        if not centre.any():
            return self
        return Placement(tuple((self.origin + centre @ np.array(self.axes)).tolist()), self.axes)

    @cached_property
    def shift(self) -> Floats:
        """(coordinate,): users' coordinates along the axes, less the mesh's own. Zero unless the mesh is far out."""
        along = np.array(self.axes) @ self.origin
        return np.where(np.abs(along) > 1e-14 * np.abs(self.origin).max(), along, 0.0)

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
        return [x + shift if shift else x for x, shift in zip(point, self.shift.tolist(), strict=True)]

    def describe(self, points: Floats, extent: float | None = None) -> str:
        """The centre of `points` (..., coordinate) in the file's coordinates, as messages show it.

        It has the digits that tell places apart in a mesh of this `extent`.
        """
        centre = self.in_file(np.reshape(points, (-1, len(self.axes))).mean(axis=0))
        if not self.shift.any():
            return place(centre)
        return place(centre, extent or float(np.abs(points).max()) or 1.0)

    def in_file(self, point: Floats) -> list[float]:
        """A point's coordinates in the file, without the spare ones if the mesh lies along the first axes."""
        dim = len(self.axes)
        lifted = [float(x) for x in self.lift(list(point))]
        along = not any(self.origin[dim:]) and np.array_equal(self.axes, np.eye(len(lifted))[:dim])
        return lifted[:dim] if along else lifted
