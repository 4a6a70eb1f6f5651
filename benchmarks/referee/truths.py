"""What is known of a problem's answer, and how well.

A `Field` gives ∇^order u (point, dim, …, dim) twice: as well as it can, and more roughly. Their difference is taken for
the accuracy of the first.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.optimize import minimize

from parcm.basics.arrays import Floats

from .drawings import Drawing

Field = Callable[[Floats, int, bool], Floats]  # of points (point, coordinate), the order, and whether to be rough
DERIVATIVES = ("value", "gradient", "hessian")
KINDS = (*DERIVATIVES, "moment", "shear", "extreme u", "extreme moment", "reaction", "eigenvalue")
ROUND_OFF = 1e-13  # of a truth, over the size of its kind
SEARCH = 1e-10  # the same, for an extreme that was searched for


@dataclass(frozen=True)
class Truth:
    kind: str
    where: Floats | str | int | None  # a point, a tag, or an eigenvalue's index
    value: Floats | float  # infinite where a moment is unbounded, so that no bar can hold
    accuracy: float
    scale: float  # the size of its kind in this problem
    component: int | None = None

    def placed(self, drawing: Drawing) -> "Truth":
        """For the mesh as it is turned and moved. Far from the origin, its coordinates hold the shape less well."""
        blur = 20 * np.finfo(float).eps * np.abs(drawing.shift).max() / np.ptp(drawing.points, axis=0).min()
        moved = replace(self, accuracy=self.accuracy + blur * self.scale)
        if not isinstance(self.where, np.ndarray):
            return moved
        value = self.value
        for _ in range(np.ndim(value)):
            value = np.tensordot(value, drawing.rotation, axes=(0, 1))
        return replace(moved, where=drawing.placed(self.where), value=value)


def compared(kind: str, places: Sequence, best: Floats, rough: Floats, floor: float = ROUND_OFF) -> list[Truth]:
    scale = float(np.abs(best).max())
    return [
        Truth(kind, place, value, float(np.abs(value - other).max()) + floor * scale, scale)
        for place, value, other in zip(places, best, rough, strict=True)
    ]


def reactions(**forces: float) -> list[Truth]:
    """Those that statics or symmetry gives."""
    values = np.array(list(forces.values()), dtype=float)
    return compared("reaction", list(forces), values, values)


def eigenvalues(values: Sequence[float], accuracy: float = ROUND_OFF) -> list[Truth]:
    """With a relative `accuracy`."""
    return [
        Truth("eigenvalue", index, value, accuracy * value, value or max(values)) for index, value in enumerate(values)
    ]


@dataclass(frozen=True)
class Region:
    """A body as the image of the unit cube, with its probes in the cube's coordinates."""

    chart: Callable[[Floats], Floats]
    probes: Sequence[Sequence[float]]

    def also(self, *probes: Sequence[float]) -> "Region":
        return replace(self, probes=[*self.probes, *probes])


def brick(*size: float, origin: float = 0) -> Region:
    """Four probes inside, and two on the boundary."""
    inside = [[0.37, 0.43, 0.29], [0.71, 0.18, 0.62], [0.5, 0.5, 0.5], [0.12, 0.83, 0.9]]
    on_edges = [[0, 0.41, 0.55], [0.63, 1, 0.35]] if len(size) > 1 else [[0], [1]]
    return Region(lambda unit: origin + unit * size, [probe[: len(size)] for probe in inside + on_edges])


def polar(inner: float, outer: float, degrees: float = 360, stretch: Sequence[float] = (1, 1)) -> Region:
    """The probes on its curves are at vertices, where the mesh's curve meets the true one."""

    def chart(unit: Floats) -> Floats:
        radius, angle = inner + (outer - inner) * unit[:, :1], np.radians(degrees) * unit[:, 1]
        return radius * np.c_[np.cos(angle), np.sin(angle)] * stretch

    probes = [[0.13, 0.8], [0.37, 0.11], [0.71, 0.62], [0.95, 0.29]]
    return Region(chart, probes + ([[0, 0], [1, 0]] if degrees == 360 else [[0.58, 0]]))


def convex(corners: Sequence[complex]) -> Region:
    """By the share of the way from the centre to the boundary, and of the way around it."""
    centre, closed = np.mean(corners), np.array([*corners, corners[0]], dtype=complex)

    def chart(unit: Floats) -> Floats:
        points = centre + unit[:, 0] * (np.interp(unit[:, 1], np.linspace(0, 1, len(closed)), closed) - centre)
        return np.c_[points.real, points.imag]

    return Region(chart, [[0, 0], [0.37, 0.11], [0.71, 0.62], [0.9, 0.29], [1, 0.43 / len(corners)]])


def isotropic(rigidity: float = 1, poisson_ratio: float = 0, dim: int = 2) -> Floats:
    """The tensor C of M = −C : ∇²u."""
    pairs = np.multiply.outer(np.eye(dim), np.eye(dim))
    return rigidity * (poisson_ratio * pairs + (1 - poisson_ratio) * pairs.transpose(0, 2, 1, 3))


def orthotropic(d11: float, d22: float, d12: float, d66: float) -> Floats:
    tensor = np.zeros((2, 2, 2, 2))
    tensor[0, 0, 0, 0], tensor[1, 1, 1, 1] = d11, d22
    tensor[0, 0, 1, 1] = tensor[1, 1, 0, 0] = d12
    tensor[0, 1, 0, 1] = tensor[1, 0, 1, 0] = 2 * d66
    return tensor


def bending(u: Field, stiffness: Floats, factor: Callable[[Floats], Floats] | None = None) -> Field:
    """The moment (order 0) and the shear (order 1), for a stiffness times a `factor` that is constant in pieces."""

    def resultant(points: Floats, order: int, rough: bool) -> Floats:
        factors = np.ones(len(points)) if factor is None else factor(points)
        formula = ("p,ijkl,pkl->pij", "p,ijkl,pklj->pi")[order]
        return -np.einsum(formula, factors, stiffness, u(points, order + 2, rough))

    return resultant


@dataclass(frozen=True, eq=False)
class Known:
    """A scalar solution. It makes its truths once, for all the meshes that it is solved on."""

    u: Field
    region: Region
    resultants: Field | None = None
    orders: int = 3  # how many of the value, the gradient and the Hessian
    extremes: bool = True
    unbounded: bool = False  # its moment, somewhere
    more: Callable[[], list[Truth]] = field(default=list)

    def __call__(self) -> list[Truth]:
        return self._truths

    @cached_property
    def _truths(self) -> list[Truth]:
        points = self.region.chart(np.array(self.region.probes, dtype=float))
        wanted = [(kind, self.u, order) for order, kind in enumerate(DERIVATIVES[: self.orders])]
        if self.resultants is not None:
            wanted += [("moment", self.resultants, 0), ("shear", self.resultants, 1)]
        truths = list(self.more())
        for kind, source, order in wanted:
            truths += compared(kind, points, source(points, order, False), source(points, order, True))
        if self.extremes:
            truths += self._range("extreme u", lambda at, rough: np.repeat(self.u(at, 0, rough)[:, None], 2, axis=1))
        if self.unbounded:
            truths.append(Truth("extreme moment", None, np.full(2, np.inf), 0, 1))
        elif self.extremes and self.resultants is not None:
            truths += self._range("extreme moment", self._principal)
        return truths

    def _principal(self, points: Floats, rough: bool) -> Floats:
        return np.linalg.eigvalsh(self.resultants(points, 0, rough))[:, [0, -1]]

    def _range(self, kind: str, bounds: Callable[[Floats, bool], Floats]) -> list[Truth]:
        """The least of the first of `bounds` (point, 2) and the greatest of the second: sampled, and then polished."""
        chart, dim = self.region.chart, len(self.region.probes[0])
        side = {1: 201, 2: 13, 3: 7}[dim]
        samples = np.vstack([np.array(list(np.ndindex(*[side] * dim))) / (side - 1), self.region.probes])
        # A search that starts where a polar chart has no direction would stay there, so each point counts once.
        samples = samples[np.unique(chart(samples).round(12), axis=0, return_index=True)[1]]
        sampled = bounds(chart(samples), True)
        scale = np.abs(sampled).max()

        def cost(unit: Floats, column: int, sign: int) -> float:
            return sign * bounds(chart(unit[None]), True)[0, column] / scale

        places = []
        for column, sign in enumerate((1, -1)):
            starts = samples[np.argsort(sign * sampled[:, column])[:2]]
            options = {"ftol": 1e-14, "gtol": 1e-8, "maxfun": 150}
            found = [minimize(cost, start, (column, sign), bounds=[(0, 1)] * dim, options=options) for start in starts]
            places.append(min(found, key=lambda result: result.fun).x)
        best, rough = (np.diag(bounds(chart(np.array(places)), roughly))[None] for roughly in (False, True))
        return compared(kind, [None], best, rough, SEARCH)


def components(*parts: Known) -> Callable[[], list[Truth]]:
    return lambda: [replace(truth, component=index) for index, part in enumerate(parts) for truth in part()]
