"""The plot of a convergence study. It needs no MPI."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parcm.output.figures import COLOURS, figure


@dataclass(frozen=True)
class Curve:
    label: str
    sizes: list[float]  # h, or the degree
    errors: list[float]
    roundoff: list[bool]
    slope: int | None  # the expected rate in h


def plot_convergence(path: Path, curves: Sequence[Curve], *, over_degrees: bool) -> None:
    """Errors against h with reference slopes, or against the degree. Open markers show round-off."""
    with figure(path, 5.0, 4.0) as drawing:
        panel = drawing.add_subplot(xscale="linear" if over_degrees else "log", yscale="log")
        for index, curve in enumerate(curves):
            colour, marker = COLOURS[index % len(COLOURS)], "osD^v<"[index % 6]
            sizes, errors, noisy = (np.array(curve.sizes), np.array(curve.errors), np.array(curve.roundoff, dtype=bool))
            panel.plot(sizes, errors, marker=marker, color=colour, markersize=5, linewidth=1.2, label=curve.label)
            panel.plot(sizes[noisy], errors[noisy], marker, color=colour, markersize=5, markerfacecolor="white")
            if curve.slope is not None and (~noisy).sum() > 1:
                ends = sizes[~noisy][-2:]
                shape = (ends / ends[-1]) ** curve.slope
                line = 0.3 * (errors[~noisy][-2:] / shape).min() * shape
                panel.plot(ends, line, "--", color=colour, linewidth=0.8)
                middle = np.sqrt([ends.prod(), line.prod()])
                panel.annotate(f"$h^{{{curve.slope}}}$", middle, (3, -9), textcoords="offset points", color=colour)
        if any(any(curve.roundoff) for curve in curves):
            panel.plot([], [], "o", color="0.3", markersize=5, markerfacecolor="white", label="round-off")
        ticks = sorted({size for curve in curves for size in curve.sizes})
        panel.set_xticks(ticks, [f"{size:.3g}" for size in ticks])
        panel.set_xticks([], minor=True)
        panel.set_xlabel("degree $k$" if over_degrees else "mesh size $h$")
        panel.set_ylabel("error")
        panel.grid(color="0.9", linewidth=0.6)
        panel.legend(frameon=False)
