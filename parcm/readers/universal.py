"""The universal files of I-DEAS. Their permanent groups are tags."""

import re
from collections import defaultdict

import numpy as np

from parcm.basics.arrays import ceil_div
from parcm.errors import InputError
from parcm.readers import layouts
from parcm.readers.drawing import Damaged, Drawing
from parcm.readers.layouts import (
    HEXAHEDRON,
    LINE,
    PRISM,
    PYRAMID,
    QUADRILATERAL,
    TETRAHEDRON,
    TRIANGLE,
    NodeLayout,
    Shape,
)
from parcm.readers.numbers import filled_lines, reals, wholes

_NODE, _ELEMENT = 7, 8  # kinds of member
_GROUP_WIDTHS = {"2435": 4, "2452": 4, "2467": 4, "2477": 4, "2417": 2, "2429": 2, "2430": 2, "2432": 2}
# Nodes go round each ring of a cell in turn.
_SECOND_ORDER = {
    LINE: "0 01 1",
    TRIANGLE: "0 01 1 12 2 20",
    QUADRILATERAL: "0 01 1 12 2 23 3 30",
    TETRAHEDRON: "0 01 1 12 2 20 03 13 23 3",
    PYRAMID: "0 01 1 12 2 23 3 30 04 14 24 34 4",
    PRISM: "0 01 1 12 2 20 03 14 25 3 34 4 45 5 53",
    HEXAHEDRON: "0 01 1 12 2 23 3 30 04 15 26 37 4 45 5 56 6 67 7 74",
}
_SOLIDS = {111: TETRAHEDRON, 118: TETRAHEDRON, 112: PRISM, 113: PRISM, 115: HEXAHEDRON, 116: HEXAHEDRON}


def read(text: str) -> Drawing:
    drawing = Drawing(has_end_mark=False)
    parts = re.split(r"(?m)^[ \t]*-1[ \t]*$", text)
    if len(parts) % 2 == 0 or len(parts) == 1 or any(part.strip() for part in parts[::2]):
        raise Damaged("its datasets do not each lie between two lines of -1")
    datasets = []
    for part in parts[1::2]:
        heading, *lines = filled_lines(part) or [""]
        datasets.append((heading.strip(), lines))
    datasets.sort(key=lambda dataset: dataset[0] in _GROUP_WIDTHS)  # groups last, since they name elements
    for kind, lines in datasets:
        if kind in ("2411", "781"):
            values = reals(" ".join(lines).upper().replace("D", "E"))
            if len(values) != 7 * len(lines) / 2:
                raise Damaged("a node does not have four labels and three coordinates")
            drawing.add_points(values.reshape(-1, 7)[:, 4:], wholes(values[::7]))
        elif kind == "2412":
            _read_elements(lines, drawing)
        elif kind in _GROUP_WIDTHS:
            _read_groups(lines, _GROUP_WIDTHS[kind], drawing)
        elif kind in ("15", "71", "780"):
            raise InputError(
                f"it has the old dataset {kind}, which parcm does not read. Export datasets 2411 and 2412."
            )
    return drawing


def _heading_length(kind: int) -> int:
    """The numbers before an element's nodes. A beam has three more, for its cross-section."""
    return 9 if kind < 40 else 6


def _read_elements(lines: list[str], drawing: Drawing) -> None:
    values = wholes(reals(" ".join(lines)))
    firsts = defaultdict(list)
    at = 0
    while at < len(values):
        _, kind, _, _, _, count = values[at : at + 6].tolist()
        firsts[kind, count].append(at)
        at += _heading_length(kind) + count
        if count < 1 or at > len(values):
            raise Damaged("an element has fewer nodes than it announces")
    for (kind, count), starts in firsts.items():
        if not 120 < kind < 200:  # those are springs, masses and rigid links
            nodes = values[np.array(starts)[:, None] + _heading_length(kind) + np.arange(count)]
            drawing.add(_layout(kind, count), nodes, numbers=values[starts])


def _layout(kind: int, count: int) -> NodeLayout:
    shape: Shape | None
    if kind < 40:
        shape = LINE
    elif kind < 100:
        shape = TRIANGLE if count in (3, 6) else QUADRILATERAL
    elif count in (5, 13):
        shape = PYRAMID
    else:
        shape = _SOLIDS.get(kind)
    if shape is None:
        raise InputError(
            f"it holds elements of the type {kind}, which parcm does not read. Export plain shells or solids."
        )
    second = layouts.spelled(shape, _SECOND_ORDER[shape])
    return second if count == len(second.weights) else layouts.by_count(shape, count, {})


def _read_groups(lines: list[str], width: int, drawing: Drawing) -> None:
    at = 0
    while at < len(lines):
        number, *_, count = wholes(reals(lines[at])).tolist()
        name = lines[at + 1].strip()
        end = at + 2 + max(0, ceil_div(count * width, 8))
        members = wholes(reals(" ".join(lines[at + 2 : end])))
        if len(members) != count * width:
            raise Damaged(f"the group '{name[:30]}' does not have the {count} members that it announces")
        kinds, members = members[::width], members[1::width]
        at = end
        drawing.tag_numbered(members[kinds == _ELEMENT], number, name)
        drawing.point_sets[name] = members[kinds == _NODE]
