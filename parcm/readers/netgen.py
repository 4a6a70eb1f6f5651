"""Netgen's .vol files. Its materials, boundary conditions and edges are tags, by name and by number."""

import re

import numpy as np

from parcm.readers import layouts
from parcm.readers.drawing import Damaged, Drawing
from parcm.readers.layouts import LINE, POINT, QUADRILATERAL, TETRAHEDRON, TRIANGLE, Shape
from parcm.readers.numbers import by_kind, by_length, filled_lines, leading, wholes

_SECOND_ORDER = {TRIANGLE: "12 02 01", QUADRILATERAL: "01 23 30 12", TETRAHEDRON: "01 02 03 12 13 23"}
_FLAT = {3: TRIANGLE, 6: TRIANGLE, 4: QUADRILATERAL, 8: QUADRILATERAL}


def read(text: str) -> Drawing:
    body, *ended = re.split(r"(?m)^\s*endmesh", re.sub(r"(?m)^[ \t]*#.*", "", text), maxsplit=1)
    _, *parts = re.split(r"(?m)^[ \t]*([a-z][a-z_\d]*)[ \t]*$", body)
    sections = {name: filled_lines(data) for name, data in zip(parts[::2], parts[1::2], strict=True)}
    drawing = Drawing(has_end_mark=bool(ended))
    dim = int(sections.get("dimension", ["3"])[0])

    def listed(name: str) -> list[str]:
        count, *lines = sections.get(name, ["0"])
        if len(lines) != int(count):
            raise Damaged(f"its section '{name}' announces {int(count)} lines and has {len(lines)}")
        return lines

    points = listed("points")
    coordinates = 3 if points and len(points[0].split()) > 2 else dim
    drawing.add_points(leading(points, coordinates), 1)
    for name in sections:
        if name.startswith("surfaceelements"):
            _add_elements(drawing, name, listed(name), _FLAT, tag_column=1, count_column=4)
        elif name.startswith("volumeelements"):
            _add_elements(drawing, name, listed(name), layouts.SOLIDS, tag_column=0, count_column=1)
        elif name == "edgesegmentsgi3":
            rows = leading(listed(name), 7)
            drawing.add(layouts.by_count(LINE, 2), wholes(rows[:, :2]), wholes(rows[:, 6]) + 1)
        elif name.startswith("edgesegments"):
            width, tag_column = (9, 8) if dim == 3 and name.endswith("gi2") else (4, 0)
            rows = leading(listed(name), width)
            drawing.add(layouts.by_count(LINE, 2), wholes(rows[:, 2:4]), wholes(rows[:, tag_column]))
        elif name == "pointelements":
            rows = wholes(leading(listed(name), 2))
            drawing.add(layouts.by_count(POINT, 1), rows[:, :1], np.array(rows[:, 1]))
    for number, line in enumerate(listed("edgedescriptors"), 1):
        words = line.split(maxsplit=8)
        if len(words) > 8:
            drawing.names[1, number] = words[8].strip()
    for codim, name in enumerate(("materials", "bcnames", "cd2names", "cd3names")):
        for line in listed(name):
            words = line.split(maxsplit=1)
            number = int(words[0])
            if len(words) > 1:
                drawing.names[dim - codim, number] = words[1].strip()
    if "curvedelements" in sections:
        drawing.notes.append("Netgen's own curves are not read; SecondOrder() would save curves that are")
    return drawing


def _add_elements(
    drawing: Drawing, section: str, lines: list[str], shapes: dict[int, Shape], *, tag_column: int, count_column: int
) -> None:
    """An element's nodes follow their count."""
    first = count_column + 1
    for alike in by_length(lines):
        for count, rows in by_kind(alike, count_column):
            if count not in shapes or rows.shape[1] < first + count:
                raise Damaged(f"its section '{section}' has an element of {count} nodes")
            nodes = wholes(rows[:, first : first + count])
            drawing.add(layouts.by_count(shapes[count], count, _SECOND_ORDER), nodes, wholes(rows[:, tag_column]))
