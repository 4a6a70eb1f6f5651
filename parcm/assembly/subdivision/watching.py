"""The functions that a quadrature rule must not miss, and the warnings about them."""

import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np

from parcm.basics.arrays import Bools, Floats, Ints
from parcm.element.lattice import lattice
from parcm.expressions.intervals import Interval, Levels, Traceable, Traced
from parcm.mesh.mesh import Mesh
from parcm.runtime import report
from parcm.runtime.parallel import reduce

_FEW_CELLS, _CELLS_IN_BOX = 2048, 32


@dataclass(frozen=True, eq=False)
class Watched:
    role: str
    function: Callable[[Sequence[Traceable], Ints], Any]  # of coordinates, and of the cells that hold them
    by_cell: bool = False  # whether it hangs on those cells
    stiffness: bool = False  # whether it multiplies derivatives, so that its jumps put kinks in the solution
    gain: float = 1.0  # on its roughness, if it is its derivatives that are integrated

    @property
    def slack(self) -> float:
        """The share of its size in a cell that may be rough. The solution's own error there is far greater."""
        return 1e-5 if self.stiffness else 1e-7

    def is_resolved(self, bounds: Interval) -> Bools:
        """Where these `bounds` on it leave nothing for a plain rule to miss."""
        return ~bounds.switching & (bounds.rough <= self.slack * np.nan_to_num(bounds.size))


@dataclass(frozen=True)
class Tracer:
    """Evaluates some functions together, so that their switches have one numbering. Not collective."""

    watched: Sequence[Watched]
    cells: Ints  # (simplex,) those that the simplices lie in
    # From the simplices' own coordinates, and their numbers, to the mesh's coordinates.
    place: Callable[[Sequence[Any], Ints], Sequence[Any]] = lambda point, simplices: point

    def bounds(self, simplices: Ints, corners: Floats, branch: int = 0) -> list[Interval]:
        """Over parts of the `simplices` that have these `corners` (part, vertex, coordinate)."""
        point = Interval.on_simplices(corners, branch)
        return [point[0].lift(value) for value in self._values(point, simplices)]

    def at(self, simplices: Ints, points: Floats) -> tuple[Floats, Levels]:
        """The values (point, function) at `points` (point, coordinate), and the levels of the switches."""
        levels = Levels()
        found = self._values([Traced(x, levels) for x in points.T], simplices)
        values = [np.broadcast_to(x.value if isinstance(x, Traced) else x, len(points)) for x in found]
        return np.stack(values, axis=1), levels

    def _values(self, point: Sequence[Traceable], simplices: Ints) -> list[Any]:
        placed, cells = self.place(point, simplices), self.cells[simplices]
        with np.errstate(all="ignore"):
            return [own.function(placed, cells) for own in self.watched]


def worth_watching(mesh: Mesh, watched: Sequence[Watched]) -> list[Watched]:
    """Without those that take no intervals, and those that are plainly resolved all over this rank's cells."""
    if not watched or not len(mesh.cells):
        return []
    hulls, kept = _hulls(mesh), []
    for own in dict.fromkeys(watched):
        try:
            resolved = any(_is_resolved(own, corners) for corners in hulls)
        except Exception:  # a user's function may fail in any way on a type that it was not written for
            doubt(
                mesh,
                f"{own.role} cannot be evaluated on intervals, so it is only sampled, and a patch or a peak that is "
                "smaller than a cell may be missed. The error bars cannot see what is missed. Write it with "
                "arithmetic, numpy's elementary functions and numpy.where.",
            )
            continue
        if own.by_cell or not resolved:
            kept.append(own)
    return kept


def _hulls(mesh: Mesh) -> list[Floats]:
    """Ever finer ways to cover the true cells with convex hulls (hull, corner, coordinate), each of them cheap."""
    if len(mesh.cells) <= _FEW_CELLS:
        order = mesh.cells.order
        return [lattice(order, mesh.dim + 1) / order @ mesh.corners + mesh.cells.bulges]
    reach = np.abs(mesh.cells.bulges).max(axis=1)
    low, high = mesh.corners.min(axis=1) - reach, mesh.corners.max(axis=1) + reach
    return [_boxes(low, high, size) for size in (len(low), _CELLS_IN_BOX)]


def _boxes(low: Floats, high: Floats, size: int) -> Floats:
    """The corners (box, corner, coordinate) of boxes that each hold a run of cells of this `size`."""
    first = np.arange(0, len(low), size)
    upper = np.array(list(product((False, True), repeat=low.shape[1])))
    return np.where(upper, np.maximum.reduceat(high, first)[:, None], np.minimum.reduceat(low, first)[:, None])


def _is_resolved(watched: Watched, corners: Floats) -> bool:
    first = np.zeros(len(corners), dtype=np.int64)
    (found,) = Tracer([watched], first).bounds(first, corners)
    return bool(watched.is_resolved(found).all())


@dataclass
class _Doubts:
    quadrature_error: float = 0.0  # relative, of the worst integral that was left unconverged
    waiting: set[str] = field(default_factory=set)
    voiced: set[str] = field(default_factory=set)


_doubts: dict[int, _Doubts] = {}


def _doubts_on(mesh: Mesh) -> _Doubts:
    """A mesh shares them with its refinements, as it does its tags."""
    key = id(mesh.tags)
    if key not in _doubts:
        _doubts[key] = _Doubts()
        weakref.finalize(mesh.tags, _doubts.pop, key)
    return _doubts[key]


def note_quadrature_error(mesh: Mesh, error: float) -> None:
    """Keep a bound on the relative error of an unconverged integral for `take_quadrature_error`. Not collective."""
    doubts = _doubts_on(mesh)
    doubts.quadrature_error = max(doubts.quadrature_error, error)


def take_quadrature_error(mesh: Mesh) -> float:
    """A bound on the error, over ∫ |f|, of any integral left unconverged since the last call; or 0. Collective."""
    doubts = _doubts_on(mesh)
    error, doubts.quadrature_error = doubts.quadrature_error, 0.0
    return float(reduce(mesh.comm, error, "max"))


def doubt(mesh: Mesh, message: str) -> None:
    """Keep a warning for `voice_doubts`, since rank 0 may not see its cause. Not collective."""
    _doubts_on(mesh).waiting.add(message)


def voice_doubts(mesh: Mesh) -> None:
    """Give the warnings that any rank has kept, each once for a mesh and its refinements. Collective."""
    doubts = _doubts_on(mesh)
    messages = set().union(*mesh.comm.allgather(doubts.waiting))
    for message in sorted(messages - doubts.voiced):
        report.warn(mesh.comm, message)
    doubts.voiced |= messages
    doubts.waiting.clear()
