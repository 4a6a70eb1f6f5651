"""What a support prescribes, and where."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parcm.basics.arrays import Floats, Ints
from parcm.element.lattice import faces
from parcm.errors import InputError
from parcm.expressions.fields import Field
from parcm.expressions.taylor import Operand, Taylor
from parcm.mesh.mesh import Mesh


@dataclass(frozen=True)
class BoundaryData:
    """Either one function whose traces are the data, or the normal derivatives g_i by their order i."""

    function: Field | None = None
    traces: tuple[tuple[int, Field], ...] = ()

    def __bool__(self) -> bool:
        return self.function is not None or bool(self.traces)

    def __call__(self, point: Sequence[Taylor], normal: Sequence[Operand], distance: Taylor) -> Operand:
        """A function with these traces, at a `point` that lies `distance` along the `normal` outside."""
        if self.function is not None:
            return self.function(point)
        foot = [x - distance * n for x, n in zip(point, normal, strict=True)]
        terms = [g(foot, normal) * distance**i / math.factorial(i) for i, g in self.traces if i <= distance.order]
        return sum(terms, distance.lift(0.0))


@dataclass(frozen=True)
class Support:
    """One condition on some faces of local cells. All ranks list the same supports, even if empty."""

    orders: tuple[int, ...]  # of the prescribed normal derivatives
    data: BoundaryData
    dim: int
    cells: Ints
    faces: Ints  # indices in faces(d, dim)
    name: str = ""  # of its tag, as users gave it

    def corners(self, mesh: Mesh) -> Floats:
        """(face, vertex, coordinate)"""
        return mesh.corners[self.cells[:, None], np.array(faces(mesh.dim, self.dim))[self.faces]]


def may_disagree(supports: Sequence[Support]) -> bool:
    """Whether the data is anything but the traces of one function."""
    return len({support.data for support in supports}) > 1 or any(support.data.traces for support in supports)


def disagreement(where: str, order: int) -> str:
    what = f"derivatives of order {order}" if order else "values"
    return f"the boundary data is incompatible at {where}: the conditions that meet there ask for different {what}"


def incompatible(where: str, order: int) -> InputError:
    return InputError(f"{disagreement(where, order)}, so no solution has finite energy. Make the data agree there.")
