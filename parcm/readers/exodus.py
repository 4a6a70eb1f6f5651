"""Exodus II files. Element blocks, side sets and node sets are tags, of which meshio keeps only the last."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from parcm.basics.arrays import classes
from parcm.errors import InputError
from parcm.readers import layouts
from parcm.readers.drawing import Drawing
from parcm.readers.layouts import HEXAHEDRON, LINE, POINT, PRISM, PYRAMID, QUADRILATERAL, TETRAHEDRON, TRIANGLE, Shape

if TYPE_CHECKING:
    from netCDF4 import Variable

_SHAPES = {
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG"), LINE),
    **{"SPH": POINT, "TRI": TRIANGLE, "QUA": QUADRILATERAL, "SHE": QUADRILATERAL},
    **{"TET": TETRAHEDRON, "PYR": PYRAMID, "WED": PRISM, "HEX": HEXAHEDRON},
}
_SECOND_ORDER = layouts.UPRIGHTS_SECOND | {
    HEXAHEDRON: layouts.UPRIGHTS_SECOND[HEXAHEDRON] + " 01234567 0123 4567 0374 1265 0154 3267"
}
_SIDES = {
    LINE: "0 1",
    TRIANGLE: "01 12 20",
    QUADRILATERAL: "01 12 23 30",
    TETRAHEDRON: "013 123 032 021",
    PYRAMID: "014 124 234 304 0321",
    PRISM: "0143 1254 0352 021 345",
    HEXAHEDRON: "0154 1265 2376 0473 0321 4567",
}


def read(content: bytes) -> Drawing:
    import netCDF4

    with netCDF4.Dataset("mesh", memory=content) as file:
        file.set_auto_mask(False)
        return _drawing(file.variables)


def _drawing(variables: Mapping[str, "Variable"]) -> Drawing:
    drawing = Drawing()
    first = 1
    shells = set()
    if "coord" in variables:
        axes = variables["coord"][:]
    else:
        axes = [variables[f"coord{x}"][:] for x in "xyz" if f"coord{x}" in variables]
    drawing.add_points(np.array(axes, dtype=float).T, 1)
    for index, number, name in _listed(variables, "eb", "connect"):
        nodes = variables[f"connect{index}"][:].astype(np.int64)
        kind = variables[f"connect{index}"].elem_type.upper()
        if kind[:3] not in _SHAPES:
            raise InputError(f"it holds {kind} elements, which parcm does not read. Export plain shells or solids.")
        shape = TRIANGLE if kind[:3] == "SHE" and nodes.shape[1] in (3, 6) else _SHAPES[kind[:3]]
        layout = layouts.by_count(shape, nodes.shape[1], _SECOND_ORDER)
        block = drawing.add(layout, nodes, numbers=first + np.arange(len(nodes)))
        drawing.tag(shape, block.corners, number, name)
        first += len(nodes)
        if shape.dim == 2 and ("SHELL" in kind or (shape == TRIANGLE and len(axes) == 3)):
            shells.add(shape)
    for index, number, name in _listed(variables, "ss", "elem_ss"):
        cells, sides = (variables[f"{what}_ss{index}"][:] for what in ("elem", "side"))
        for chosen in classes(sides, 1)[0]:
            for block in drawing.numbered(cells[chosen]):
                if len(block.nodes):
                    shape = block.layout.shape
                    corners = _side_corners(shape, sides[chosen[0]], shape in shells)
                    side_shape = Shape(min(len(corners) - 1, 2), len(corners))
                    drawing.tag(side_shape, block.corners[:, corners], number, name)
    for index, number, name in _listed(variables, "ns", "node_ns"):
        drawing.point_sets[name or str(number)] = variables[f"node_ns{index}"][:].astype(np.int64)
    return drawing


def _side_corners(shape: Shape, side: int, is_shell: bool) -> list[int]:
    """Sides count from one, and a shell's first two are its own top and bottom."""
    sides = _SIDES[shape].split()
    if is_shell:
        whole = "0123"[: shape.corners]
        sides = [whole, whole, *sides]
    return [int(digit) for digit in sides[side - 1]]


def _listed(variables: Mapping[str, "Variable"], kind: str, prefix: str) -> list[tuple[int, int, str | None]]:
    """The index, the number and the name of each block or set that is not empty."""
    numbers = variables[f"{kind}_prop1"][:].tolist() if f"{kind}_prop1" in variables else []
    rows = variables[f"{kind}_names"][:] if f"{kind}_names" in variables else [np.zeros(0)] * len(numbers)
    names = [row.tobytes().partition(b"\0")[0].decode().strip() or None for row in rows]
    return [
        (index, number, name)
        for index, (number, name) in enumerate(zip(numbers, names, strict=True), 1)
        if f"{prefix}{index}" in variables
    ]
