"""Solve a problem, and set each of its answers and bars beside the truth. Everything here is collective."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

import parcm
from parcm.basics.arrays import Floats

from .drawings import Drawing
from .truths import DERIVATIVES, KINDS, Truth

NOISE = 1e-10  # an error below this share of its kind's size is taken for round-off
Reading = tuple[Floats | float, float | None]  # an answer, and its bar


@dataclass(frozen=True)
class Problem:
    name: str
    drawing: Drawing
    pose: Callable[[parcm.Space], parcm.Polyharmonic | parcm.Variational]
    truths: Callable[[], list[Truth]]
    degree: int = 5
    smoothness: int = 1
    components: int = 1
    buckling: bool = False
    density: float = 1


def plate(source: object = None, boundary: object = "clamped", **keywords: object) -> Callable:
    return lambda space: parcm.Polyharmonic(space, source, boundary, **keywords)


@dataclass(frozen=True)
class Row:
    problem: str
    kind: str
    where: str
    error: float
    bar: float | None
    accuracy: float  # of the truth
    scale: float

    @property
    def fails(self) -> bool:
        # Written so that an answer which is not a number fails.
        return self.bar is not None and not self.error <= self.bar + self.accuracy

    @property
    def ratio(self) -> float | None:
        """The bar over the true error, unless that error is round-off or is lost in the truth's own."""
        if self.bar is None or not max(NOISE * self.scale, 3 * self.accuracy) < self.error < np.inf:
            return None
        return self.bar / self.error


def judge(problem: Problem, raised: int = 0) -> list[Row]:
    """A row for each truth. The degree may be `raised`, to see the answers close in on the truths."""
    truths = [truth.placed(problem.drawing) for truth in problem.truths()]
    space = parcm.Space(
        problem.drawing.mesh(), problem.smoothness, problem.degree + raised, components=problem.components
    )
    posed = problem.pose(space)
    if truths[0].kind == "eigenvalue":
        modes = posed.eigenmodes(len(truths), buckling=problem.buckling, density=problem.density)
        readings = list(zip(modes.eigenvalues, modes.uncertainties, strict=True))
    else:
        readings = list(_readings(posed, truths))
    posed.release()
    return [_row(problem.name, truth, *read) for truth, read in zip(truths, readings, strict=True) if read is not None]


def _readings(posed: parcm.Polyharmonic | parcm.Variational, truths: list[Truth]) -> Iterator[Reading | None]:
    """None for a reaction that is shared by convention."""
    u = posed.solve()
    posed.estimate(u)
    points = sorted({tuple(truth.where) for truth in truths if isinstance(truth.where, np.ndarray)})
    derivatives = cache(lambda order: (u(points, order), u.uncertainty(points, order)))
    probes = cache(lambda: u.probes(points))
    extremes = cache(lambda: posed.extremes(u))
    for truth in truths:
        if truth.kind == "reaction":
            reaction = posed.reactions(u)[truth.where]
            yield None if reaction.get("by_convention") else (reaction["force"], reaction["uncertainty"])
        elif truth.kind.startswith("extreme"):
            found = extremes()[truth.kind.removeprefix("extreme ")]
            yield np.array([found["min"], found["max"]]), found["uncertainty"]
        elif truth.kind in DERIVATIVES:
            values, bars = derivatives(DERIVATIVES.index(truth.kind))
            index = points.index(tuple(truth.where))
            entry = index if truth.component is None else (index, truth.component)
            yield values[entry], None if np.isnan(bars[entry]) else bars[entry]
        else:
            probe = probes()[points.index(tuple(truth.where))]
            yield np.array(probe[truth.kind]), probe["uncertainty"][truth.kind]


def _row(name: str, truth: Truth, answer: Floats | float, bar: float | None) -> Row:
    if isinstance(truth.where, np.ndarray):
        where = ", ".join(f"{coordinate:.10g}" for coordinate in truth.where)
    else:
        where = "" if truth.where is None else str(truth.where)
    if truth.component is not None:
        where += f"; component {truth.component}"
    error = float(np.abs(answer - truth.value).max())
    return Row(name, truth.kind, where, error, None if bar is None else float(bar), truth.accuracy, truth.scale)


def table(rows: Sequence[Row]) -> str:
    """The counts by kind and in all, in Markdown."""
    lines = [
        "| kind | quantities | bars that fail | null bars | ratios | median ratio | 90th percentile |",
        "|---|--:|--:|--:|--:|--:|--:|",
    ]
    groups = {kind: [row for row in rows if row.kind == kind] for kind in KINDS} | {"all": rows}
    for kind, group in groups.items():
        ratios = [row.ratio for row in group if row.ratio is not None]
        counts = [len(group), sum(row.fails for row in group), sum(row.bar is None for row in group), len(ratios)]
        widths = [f"{width:,.1f}" for width in np.percentile(ratios, [50, 90])] if ratios else ["", ""]
        if group:
            lines.append("| " + " | ".join([kind, *(f"{count:,}" for count in counts), *widths]) + " |")
    return "\n".join(lines)
