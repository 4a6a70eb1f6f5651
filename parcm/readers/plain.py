"""Two formats that are plain lists: SU2's, whose markers are tags, and OFF, which has none."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from parcm.basics.arrays import Ints
from parcm.errors import InputError
from parcm.readers import layouts
from parcm.readers.drawing import Damaged, Drawing
from parcm.readers.layouts import (
    HEXAHEDRON,
    LINE,
    POINT,
    PRISM,
    PYRAMID,
    QUADRILATERAL,
    TETRAHEDRON,
    TRIANGLE,
    NodeLayout,
)
from parcm.readers.numbers import by_kind, by_length, counted, filled_lines, leading, wholes

_VTK_TYPES = {1: POINT, 3: LINE, 5: TRIANGLE, 9: QUADRILATERAL, 10: TETRAHEDRON, 12: HEXAHEDRON, 13: PRISM, 14: PYRAMID}
_POLYGONS = {1: POINT, 2: LINE, 3: TRIANGLE, 4: QUADRILATERAL}


def _cells(lines: Sequence[str], shapes: dict[int, layouts.Shape], what: str) -> Iterator[tuple[NodeLayout, Ints]]:
    """From lines that begin with a cell's kind, and may end in further numbers."""
    for rows in by_length(lines):
        for kind, alike in by_kind(rows, 0):
            if kind not in shapes:
                raise InputError(f"it holds {what.format(kind)}, which parcm does not read. Export triangles.")
            shape = shapes[kind]
            if alike.shape[1] <= shape.corners:
                raise Damaged("a cell has too few nodes")
            yield layouts.by_count(shape, shape.corners), wholes(alike[:, 1 : 1 + shape.corners])


def read_su2(text: str) -> Drawing:
    drawing = Drawing()
    dim = marker = markers_left = 0
    _, *parts = re.split(r"(?m)^[ \t]*([A-Za-z_]+)[ \t]*=(.*)$", re.sub(r"%.*", "", text))
    for key, value, data in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        key = key.upper()
        lines = filled_lines(data)
        if key in ("NPOIN", "NELEM", "MARKER_ELEMS") and len(lines) != int(value.split()[0]):
            raise Damaged(f"{key} announces {value.split()[0]} lines, and {len(lines)} follow")
        if key == "NZONE" and int(value) > 1:
            raise InputError("it has several zones, and parcm reads one. Export each to a file of its own.")
        if key == "NDIME":
            dim = int(value)
        elif key == "NMARK":
            markers_left = int(value)
        elif key == "NPOIN":
            drawing.add_points(leading(lines, dim), 0)
        elif key == "MARKER_TAG":
            marker = int(value) if value.strip().isdecimal() else marker + 1
            drawing.names[dim - 1, marker] = value.strip()
        elif key in ("NELEM", "MARKER_ELEMS"):
            is_marker = key == "MARKER_ELEMS"
            if is_marker and markers_left:
                markers_left -= 1
            for layout, nodes in _cells(lines, _VTK_TYPES, "cells of the type {}"):
                drawing.add(layout, nodes, np.full(len(nodes), marker if is_marker else 0))
    if markers_left:
        raise Damaged(f"it ends before its last {markers_left} markers")
    return drawing


def read_off(text: str) -> Drawing:
    text = re.sub(r"#.*", "", text)
    start = re.match(r"\s*(?:ST)?C?N?OFF\s(?!\s*BINARY)", text)
    if start is None:
        raise InputError("it does not begin with OFF, or is of a kind that parcm does not read. Export plain OFF text.")
    lines = filled_lines(text[start.end() :])
    drawing = Drawing()
    points, faces = wholes(leading(counted(lines, 0, 1, "headings"), 2))[0].tolist()
    drawing.add_points(leading(counted(lines, 1, points, "points"), 3), 0)
    if len(lines) > 1 + points + faces:
        raise Damaged("it has more lines than it announces")
    for layout, nodes in _cells(counted(lines, 1 + points, faces, "faces"), _POLYGONS, "polygons of {} corners"):
        drawing.add(layout, nodes)
    return drawing
