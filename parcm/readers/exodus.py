"""Exodus II files. Element blocks, side sets and node sets are tags, of which meshio keeps only the last."""

from typing import Any

import numpy as np

from parcm.basics.arrays import classes
from parcm.errors import InputError
from parcm.readers import layouts
from parcm.readers.drawing import Drawing
from parcm.readers.layouts import HEXAHEDRON, LINE, POINT, PRISM, PYRAMID, QUADRILATERAL, TETRAHEDRON, TRIANGLE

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


def _drawing(variables: Any) -> Drawing:
    drawing, first, shells = Drawing(), 1, set()
    axes = (
        variables["coord"][:]
        if "coord" in variables
        else [variables[f"coord{x}"][:] for x in "xyz" if f"coord{x}" in variables]
    )
    drawing.add_points(np.array(axes, dtype=float).T, 1)
    for index, number, name in _listed(variables, "eb", "connect"):
        nodes, kind = variables[f"connect{index}"][:].astype(np.int64), variables[f"connect{index}"].elem_type.upper()
        if kind[:3] not in _SHAPES:
            raise InputError(f"it holds {kind} elements, which parcm does not read. Export plain shells or solids.")
        shape = TRIANGLE if kind[:3] == "SHE" and nodes.shape[1] in (3, 6) else _SHAPES[kind[:3]]
        block = drawing.add(
            layouts.by_count(shape, nodes.shape[1], _SECOND_ORDER), nodes, numbers=first + np.arange(len(nodes))
        )
        drawing.tag(shape, block.corners, number, name)
        first += len(nodes)
        shells |= {shape} if shape[0] == 2 and ((len(axes) == 3 and shape == TRIANGLE) or "SHELL" in kind) else set()
    for index, number, name in _listed(variables, "ss", "elem_ss"):
        cells, sides = (variables[f"{what}_ss{index}"][:] for what in ("elem", "side"))
        for chosen in classes(sides, 1)[0]:
            for block in (block for block in drawing.numbered(cells[chosen]) if len(block.nodes)):
                shape = block.layout.shape
                faces = ["0123"[: shape[1]]] * 2 * (shape in shells)  # a shell's first two sides are its own
                corners = [*map(int, [*faces, *_SIDES[shape].split()][sides[chosen[0]] - 1])]
                drawing.tag((min(len(corners) - 1, 2), len(corners)), block.corners[:, corners], number, name)
    for index, number, name in _listed(variables, "ns", "node_ns"):
        drawing.point_sets[name or str(number)] = variables[f"node_ns{index}"][:].astype(np.int64)
    return drawing


def _listed(variables: Any, kind: str, prefix: str) -> list[tuple[int, int, str | None]]:
    """The index, the number and the name of each block or set that is not empty."""
    numbers = variables[f"{kind}_prop1"][:].tolist() if f"{kind}_prop1" in variables else []
    rows = variables[f"{kind}_names"][:] if f"{kind}_names" in variables else [np.zeros(0)] * len(numbers)
    names = [row.tobytes().partition(b"\0")[0].decode().strip() or None for row in rows]
    return [(n, *both) for n, both in enumerate(zip(numbers, names, strict=True), 1) if f"{prefix}{n}" in variables]
