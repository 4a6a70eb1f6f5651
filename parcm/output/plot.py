"""Pictures of solutions: a curve in 1D, the field in 2D, and the middle slice in 3D.

Ranks evaluate their part of a fixed raster, so rank 0 never holds more than the picture.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from parcm.basics.arrays import Bools, Floats, ceil_div
from parcm.element.lattice import extend, faces
from parcm.mesh.locate import locate
from parcm.mesh.mesh import Mesh
from parcm.output.fields import Shown
from parcm.output.figures import COLOURS, SUFFIXES, figure
from parcm.output.vtk import require_drawable
from parcm.runtime import report
from parcm.runtime.files import check_writable
from parcm.runtime.parallel import on_root

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PIXELS = {1: 2000, 2: 700, 3: 300}
_PEAKS = 0.02  # the share of a picture that may lie beyond each end of the colours
_TOWERING = 2.0  # times the range of the rest: peaks that reach further beyond it are clipped


@report.event("output")
def plot(path: Path, mesh: Mesh, fields: Mapping[str, Shown], *, with_mesh: bool = False) -> None:
    """Draw fields, a panel each, under their titles; `with_mesh`, in 2D, the mesh's edges too. Collective."""
    require_drawable(mesh.dim, "a picture")
    on_root(mesh.comm, lambda: check_writable(path, SUFFIXES))
    spans = np.ptp(mesh.bounds, axis=0)
    shown = np.sort(np.argsort(-spans.round(12), kind="stable")[:2])
    margin = 0.03 * mesh.extent if mesh.cells.order > 1 else 0.0
    counts = np.maximum(2, _PIXELS[mesh.dim] * spans / mesh.extent).astype(int)
    ticks = [np.linspace(mesh.bounds[0, i] - margin, mesh.bounds[1, i] + margin, counts[i]) for i in shown]
    points = np.tile(mesh.bounds.mean(axis=0), (counts[shown].prod(), 1))
    points[:, shown] = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(len(points), -1)
    located = locate(mesh, points, None)
    rasters = {title: values(located).reshape(counts[shown]) for title, values in fields.items()}
    outline = mesh.comm.gather(_edges(mesh, mesh.on_boundary | mesh.cuts))
    visible = mesh.diameters[:, None] > mesh.extent / _PIXELS[mesh.dim]
    grid = mesh.comm.gather(_edges(mesh, np.broadcast_to(visible & with_mesh, mesh.cuts.shape)))
    shift = np.array(mesh.placement.as_given([0.0] * mesh.dim))  # the axes show users' coordinates
    ticks = [own + shift[axis] for own, axis in zip(ticks, shown, strict=True)]
    points = points + shift

    def draw() -> None:
        columns = min(len(rasters), 3)
        rows = ceil_div(len(rasters), columns)
        aspect = np.clip(spans[shown[-1]] / spans[shown[0]], 0.25, 1.6) if mesh.dim > 1 else 0.7
        width = 5.6 if columns == 1 else 3.4
        with figure(path, width * columns, (0.78 * width * aspect + 0.6) * rows) as drawing:
            for index, (title, raster) in enumerate(rasters.items()):
                panel = drawing.add_subplot(rows, columns, index + 1)
                panel.set_xlabel(f"${'xyz'[shown[0]]}$")
                for axis in set(range(mesh.dim)) - set(shown):
                    title += f" at ${'xyz'[axis]} = {points[0, axis]:.4g}$"
                panel.set_title(title)
                if mesh.dim == 1:
                    panel.plot(ticks[0], raster, color=COLOURS[0])
                else:
                    panel.set_ylabel(f"${'xyz'[shown[1]]}$")
                    _draw_field(drawing, panel, ticks, raster, np.concatenate(outline), np.concatenate(grid))

    on_root(mesh.comm, draw)


def _edges(mesh: Mesh, chosen: Bools) -> Floats:
    """The `chosen` facets (cell, facet) of a 2D mesh, as polylines (facet, point, coordinate)."""
    along = np.linspace([1, 0], [0, 1], 9)
    lines = [np.zeros((0, len(along), 2))]
    if mesh.dim != 2:
        return lines[0]
    for facet, face in enumerate(faces(2, 1)):
        cells = np.flatnonzero(chosen[:, facet])
        barycentric = extend(along, face, 2)
        lines.append(barycentric @ mesh.corners[cells] + mesh.offsets(cells, barycentric))
    return np.concatenate(lines) + np.array(mesh.placement.as_given([0.0, 0.0]))


def colour_range(values: Floats) -> tuple[float, float]:
    """That of the `values`, without any narrow peaks that would leave the rest one colour. Not collective."""
    if not values.size:
        return 0.0, 0.0
    least, low, high, greatest = np.quantile(values, [0, _PEAKS, 1 - _PEAKS, 1]).tolist()
    if high - low <= 1e-6 * (greatest - least):  # there is nothing but the peaks to see
        return least, greatest
    reach = _TOWERING * (high - low)
    return low if least < low - reach else least, high if greatest > high + reach else greatest


def _draw_field(
    drawing: "Figure", panel: "Axes", ticks: list[Floats], raster: Floats, outline: Floats, grid: Floats
) -> None:
    from matplotlib.collections import LineCollection
    from matplotlib.ticker import MaxNLocator

    finite = raster[np.isfinite(raster)]
    low, high = colour_range(finite)
    largest = max(-low, high) or 1.0
    signed = min(-low, high) > 0.1 * largest
    if signed:
        low, high = -largest, largest
    else:
        high = max(high, low + 1e-9 * largest)
    extent = (ticks[0][0], ticks[0][-1], ticks[1][0], ticks[1][-1])
    colours = "RdBu_r" if signed else "viridis"
    image = panel.imshow(raster.T, origin="lower", extent=extent, cmap=colours, vmin=low, vmax=high)
    # Rounding noise would scribble the level zero along every support.
    levels = [x for x in MaxNLocator(10).tick_values(low, high) if abs(x) > 1e-6 * largest]
    if len(grid):
        panel.add_collection(LineCollection(grid, colors="k" if signed else "w", linewidths=0.15, alpha=0.6))
    elif finite.size and np.ptp(finite) > 1e-9 * largest:
        panel.contour(*ticks, raster.T, levels, colors="k", linewidths=0.3, alpha=0.6)
    panel.add_collection(LineCollection(outline, colors="k", linewidths=1.0, capstyle="round", clip_on=False))
    below, above = bool((finite < low).any()), bool((finite > high).any())
    arrows = {(False, False): "neither", (True, False): "min", (False, True): "max", (True, True): "both"}
    bar = drawing.colorbar(image, cax=panel.inset_axes((1.03, 0, 0.035, 1)), extend=arrows[below, above])
    if below or above:
        bar.set_label(f"clipped from [{finite.min():.3g}, {finite.max():.3g}]", fontsize="small")
    bar.formatter.set_powerlimits((-2, 4))
    bar.formatter.set_useMathText(True)
    bar.ax.yaxis.set_offset_position("left")
