"""Netgen's .vol files. Its materials, boundary conditions and edges are tags, by name and by number."""

import re

import numpy as np

from parcm.readers import layouts
from parcm.readers.drawing import Damaged, Drawing
from parcm.readers.layouts import LINE, POINT, QUADRILATERAL, TETRAHEDRON, TRIANGLE
from parcm.readers.numbers import by_kind, by_length, leading, wholes

_SECOND_ORDER = {TRIANGLE: "12 02 01", QUADRILATERAL: "01 23 30 12", TETRAHEDRON: "01 02 03 12 13 23"}
_FLAT = {3: TRIANGLE, 6: TRIANGLE, 4: QUADRILATERAL, 8: QUADRILATERAL}


def read(text: str) -> Drawing:
    body, *ended = re.split(r"(?m)^\s*endmesh", re.sub(r"(?m)^[ \t]*#.*", "", text), maxsplit=1)
    _, *parts = re.split(r"(?m)^[ \t]*([a-z][a-z_\d]*)[ \t]*$", body)
    sections = {
        name: [x for x in data.split("\n") if x.strip()] for name, data in zip(parts[::2], parts[1::2], strict=True)
    }
    drawing, dim = Drawing(has_end_mark=bool(ended)), int(sections.get("dimension", ["3"])[0])

    def listed(name: str) -> list[str]:
        count, *lines = sections.get(name, ["0"])
        if len(lines) != int(count):
            raise Damaged(f"its section '{name}' announces {int(count)} lines and has {len(lines)}")
        return lines

    drawing.add_points(leading(listed("points"), 3 if len((listed("points") or [""])[0].split()) > 2 else dim), 1)
    for name in sections:
        if name.startswith(("surfaceelements", "volumeelements")):
            tag, size, shapes = (1, 4, _FLAT) if name[0] == "s" else (0, 1, layouts.SOLIDS)
            for count, rows in (kind for alike in by_length(listed(name)) for kind in by_kind(alike, size)):
                if count not in shapes or rows.shape[1] <= size + count:
                    raise Damaged(f"its section '{name}' has an element of {count} nodes")
                nodes = wholes(rows[:, size + 1 : size + 1 + count])
                drawing.add(layouts.by_count(shapes[count], count, _SECOND_ORDER), nodes, wholes(rows[:, tag]))
        elif name == "edgesegmentsgi3":
            rows = leading(listed(name), 7)
            drawing.add(layouts.by_count(LINE, 2), wholes(rows[:, :2]), wholes(rows[:, 6]) + 1)
        elif name.startswith("edgesegments"):
            rows = leading(listed(name), 9 if dim == 3 and name.endswith("gi2") else 4)
            drawing.add(layouts.by_count(LINE, 2), wholes(rows[:, 2:4]), wholes(rows[:, 8 if rows.shape[1] > 4 else 0]))
        elif name == "pointelements":
            rows = wholes(leading(listed(name), 2))
            drawing.add(layouts.by_count(POINT, 1), rows[:, :1], np.array(rows[:, 1]))
    named = [(1, number, line.split(maxsplit=8)[8:]) for number, line in enumerate(listed("edgedescriptors"), 1)]
    for codim, name in enumerate(("materials", "bcnames", "cd2names", "cd3names")):
        named += [(dim - codim, int(line.split()[0]), line.split(maxsplit=1)[1:]) for line in listed(name)]
    drawing.names = {(own, number): words[0].strip() for own, number, words in named if words}
    if "curvedelements" in sections:
        drawing.notes.append("Netgen's own curves are not read; SecondOrder() would save curves that are")
    return drawing
