"""Nastran's bulk data, in short, long and free fields. A cell's property number is its tag."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from parcm.errors import InputError
from parcm.readers import layouts
from parcm.readers.drawing import Damaged, Drawing
from parcm.readers.layouts import HEXAHEDRON, LINE, PRISM, PYRAMID, QUADRILATERAL, TETRAHEDRON, TRIANGLE
from parcm.readers.numbers import reals, wholes

INCLUDE = re.compile(r"^INCLUDE\s+'([^']+)'.*$", re.IGNORECASE | re.MULTILINE)
# The shape, and the most nodes.
_CELLS = {
    **dict.fromkeys(("CBAR", "CBEAM", "CROD", "CTUBE"), (LINE, 2)),
    **dict.fromkeys(("CTRIA3", "CTRIAR", "CPLSTN3", "CPLSTS3"), (TRIANGLE, 3)),
    **dict.fromkeys(("CQUAD4", "CQUADR", "CSHEAR", "CPLSTN4", "CPLSTS4"), (QUADRILATERAL, 4)),
    **dict.fromkeys(("CTRIA6", "CPLSTN6", "CPLSTS6"), (TRIANGLE, 6)),
    **dict.fromkeys(("CQUAD8", "CPLSTN8", "CPLSTS8"), (QUADRILATERAL, 8)),
    **dict.fromkeys(("CPYRAM", "CPYRA"), (PYRAMID, 13)),
    **{"CQUAD": (QUADRILATERAL, 9), "CQUAD9": (QUADRILATERAL, 9)},
    **{"CTETRA": (TETRAHEDRON, 10), "CPENTA": (PRISM, 15), "CHEXA": (HEXAHEDRON, 20)},
}
_OTHER_CELLS = re.compile(r"C(TRIA|TRAX|QUAD|HEX|PENT|TET|PYR)")
_MECHANICS = re.compile(
    r"C(ELAS|BUSH|ONM|MASS|DAMP|GAP|WELD|FAST|ONROD)|RB[EA]|SPC|MPC|FORCE|MOMENT|PLOAD|GRAV|MAT|PSHELL"
)


def read(text: str) -> Drawing:
    bulk = re.split(r"(?im)^\s*BEGIN\s+BULK.*$", text, maxsplit=1)[-1]
    bulk, *ended = re.split(r"(?im)^\s*ENDDATA", bulk, maxsplit=1)
    grids = []
    cells = defaultdict(list)
    ignored = Counter[str]()
    for name, fields in _cards(bulk):
        if name in ("GRID", "GRDSET") and "".join(fields[1:2]).strip("0"):
            raise InputError(
                f"its points lie in the coordinate system {fields[1]}, and parcm reads only the basic one. "
                "Export them in that."
            )
        if name == "GRID":
            number, _, *coordinates = (fields + [""] * 5)[:5]
            grids.append(" ".join([number or "?", *(x or "0" for x in coordinates)]))
        elif name in _CELLS:
            _, most_nodes = _CELLS[name]
            nodes = [node for node in fields[2 : 2 + most_nodes] if node not in ("", "0")]
            cells[name, len(nodes)].append(" ".join([fields[1] or fields[0], *nodes]))
        elif _OTHER_CELLS.match(name):
            raise InputError(f"it holds {name} elements, which parcm does not read. Export plain shells or solids.")
        elif _MECHANICS.match(name):
            ignored[name] += 1
    drawing = Drawing(has_end_mark=bool(ended))
    # An exponent may begin with D, or with its sign alone.
    rows = reals(re.sub(r"(?<=[\d.])(?=[-+])", "E", " ".join(grids).replace("D", "E"))).reshape(len(grids), 4)
    drawing.add_points(rows[:, 1:], wholes(rows[:, 0]))
    for (name, count), lines in cells.items():
        rows = wholes(reals(" ".join(lines))).reshape(len(lines), 1 + count)
        shape, _ = _CELLS[name]
        drawing.add(layouts.by_count(shape, count, layouts.UPRIGHTS_SECOND), rows[:, 1:], np.array(rows[:, 0]))
    if ignored:
        drawing.notes.append(f"only the mesh is read, and not the file's {', '.join(sorted(ignored))}")
    return drawing


def _cards(bulk: str) -> Iterator[tuple[str, list[str]]]:
    """Each card's name and fields, with those of its continuation lines."""
    name = ""
    fields: list[str] = []
    for whole_line in bulk.upper().split("\n"):
        line = whole_line.partition("$")[0].rstrip()
        if not line:
            continue
        if "," in line[:17]:
            first, *own = (field.strip() for field in line.split(","))
            width = 4 if "*" in first else 8
            # A line may be longer than the card's, or end in the mark of its continuation.
            if len(own) == width + 1 and not own[-1][:1].isdigit():
                own = own[:width]
            else:
                own += [""] * (width - len(own))
        else:
            line = line.expandtabs(8)
            first = line[:8].strip()
            width = 16 if "*" in line[:8] else 8
            own = [line[start : start + width].strip() for start in range(8, 72, width)]
            if first and (line[0] == " " or " " in first):
                raise Damaged(f"the line {line[:30]!r} is not in fields of 8 or 16 columns, nor parted by commas")
        if first.startswith("="):
            raise InputError("it repeats cards by '=', which parcm does not read. Export it with every card in full.")
        if first and first[0] not in "+*":
            if name:
                yield name, fields
            name = first.rstrip("* ")
            fields = []
        fields += own
    if name:
        yield name, fields
