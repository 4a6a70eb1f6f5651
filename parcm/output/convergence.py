"""The plot of a convergence study. It needs no MPI."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from parcm.output.figures import COLOURS, figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Curve:
    label: str
    sizes: list[float]  # h, the degree, or the DoFs
    errors: list[float]
    roundoff: list[bool]
    slope: int | None  # the expected rate in h


def plot_convergence(path: Path, curves: Sequence[Curve], *, over_degrees: bool) -> None:
    """Errors against h with reference slopes, or against the degree. Open markers show round-off."""
    with figure(path, 5.0, 4.0) as drawing:
        panel = drawing.add_subplot(xscale="linear" if over_degrees else "log", yscale="log")
        for index, curve in enumerate(curves):
            colour = _draw(panel, index, curve)
            if curve.slope is not None:
                _draw_slope(panel, curve, colour, curve.slope, f"$h^{{{curve.slope}}}$")
        ticks = sorted({size for curve in curves for size in curve.sizes})
        panel.set_xticks(ticks, [f"{size:.3g}" for size in ticks])
        panel.set_xticks([], minor=True)
        _finish(panel, curves, "degree $k$" if over_degrees else "mesh size $h$")


def plot_against_dofs(path: Path, curves: Sequence[Curve], dim: int) -> None:
    """Errors against the number of DoFs, which the curves hold as their sizes, with the optimal slopes."""
    with figure(path, 5.0, 4.0) as drawing:
        panel = drawing.add_subplot(xscale="log", yscale="log")
        for index, curve in enumerate(curves):
            colour = _draw(panel, index, curve)
            if curve.slope is not None:
                _draw_slope(panel, curve, colour, -curve.slope / dim, f"$N^{{{-curve.slope / dim:.3g}}}$")
        _finish(panel, curves, "DoFs $N$")


def _draw(panel: "Axes", index: int, curve: Curve) -> str:
    """Returns the curve's colour."""
    colour = COLOURS[index % len(COLOURS)]
    marker = "osD^v<"[index % 6]
    sizes = np.array(curve.sizes)
    errors = np.array(curve.errors)
    noisy = np.array(curve.roundoff, dtype=bool)
    panel.plot(sizes, errors, marker=marker, color=colour, markersize=5, linewidth=1.2, label=curve.label)
    panel.plot(sizes[noisy], errors[noisy], marker, color=colour, markersize=5, markerfacecolor="white")
    return colour


def _draw_slope(panel: "Axes", curve: Curve, colour: str, power: float, label: str) -> None:
    clean = ~np.array(curve.roundoff, dtype=bool)
    if clean.sum() > 1:
        ends = np.array(curve.sizes, dtype=float)[clean][-2:]
        shape = (ends / ends[-1]) ** power
        line = 0.3 * (np.array(curve.errors)[clean][-2:] / shape).min() * shape
        panel.plot(ends, line, "--", color=colour, linewidth=0.8)
        panel.annotate(label, np.sqrt([ends.prod(), line.prod()]), (3, -9), textcoords="offset points", color=colour)


def _finish(panel: "Axes", curves: Sequence[Curve], label: str) -> None:
    if any(any(curve.roundoff) for curve in curves):
        panel.plot([], [], "o", color="0.3", markersize=5, markerfacecolor="white", label="round-off")
    panel.set_xlabel(label)
    panel.set_ylabel("error")
    panel.grid(color="0.9", linewidth=0.6)
    panel.legend(frameon=False)
