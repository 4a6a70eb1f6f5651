"""A picture of an element's lattice, coloured by the sub-simplex that owns each point. It needs no MPI."""

from os import PathLike
from pathlib import Path

import numpy as np

from parcm.basics.arrays import Floats
from parcm.element.decomposition import Element
from parcm.element.lattice import faces
from parcm.errors import InputError
from parcm.output.figures import COLOURS, figure

_CORNERS = {  # a tetrahedron is drawn in a parallel projection, with its last vertex on top
    2: np.array([[0, 0], [1, 0], [0.5, 0.866]]),
    3: np.array([[0, 0.137], [0.655, -0.083], [1, 0.291], [0.473, 0.905]]),
}
_MARKERS = "osD^"


def plot_decomposition(element: Element, path: str | PathLike[str]) -> None:
    """Draw the lattice decomposition of a 2D or 3D element to a .png, .pdf or .svg file.

    A tetrahedron gets a panel for each kind of owner, since its points would hide one another.
    """
    if element.dim not in _CORNERS:
        raise InputError(f"only elements in 2D and 3D can be drawn, not in {element.dim}D.")
    corners = _CORNERS[element.dim]
    dim = element.dim
    names = [*["vertex", "edge", "face"][:dim], "cell"]
    panels = 1 if dim == 2 else 4
    width, height = (4.2, 4.2) if dim == 2 else (10, 3.1)
    with figure(Path(path), width, height) as drawing:
        axes = drawing.subplots(1, panels, squeeze=False)[0]
        for panel in axes:
            for edge in faces(dim, 1):
                hidden = dim == 3 and edge == (0, 2)
                panel.plot(*corners[list(edge)].T, "--" if hidden else "-", color="0.5", lw=0.8, zorder=0)
            panel.set_aspect("equal")
            panel.set_axis_off()
        for owner, name in enumerate(names):
            clusters = [element.decomposition[face] / element.degree @ corners for face in faces(dim, owner)]
            for cluster in clusters:
                axes[owner % panels].fill(
                    *_hull(cluster).T, color=_pale(COLOURS[owner]), lw=7, joinstyle="round", zorder=-1
                )
            points = np.concatenate(clusters)
            label = f"{name}: {len(faces(dim, owner))} × {element.entity_dofs[owner]}"
            size = (2600 if dim == 2 else 1100) / element.degree**1.8
            axes[owner % panels].scatter(
                *points.T, s=min(size, 90), c=COLOURS[owner], marker=_MARKERS[owner], lw=0, label=label
            )
        drawing.legend(loc="outside lower center", ncols=dim + 1, frameon=False, handletextpad=0.1, columnspacing=1)
        drawing.suptitle(f"$C^{element.smoothness}$, degree {element.degree}, $r = {element.smoothness_vector}$")


def _hull(points: Floats) -> Floats:
    """The points that are outermost in some direction, in order round them; also of one point, or a row."""
    angles = np.linspace(0, 2 * np.pi, 180)
    return points[(points @ [np.cos(angles), np.sin(angles)]).argmax(axis=0)] if len(points) else points


def _pale(colour: str) -> tuple[float, ...]:
    return tuple(0.82 + 0.18 * channel / 255 for channel in bytes.fromhex(colour[1:]))
