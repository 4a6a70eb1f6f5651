"""Abaqus's input files. Sets of elements, sets of nodes and surfaces are tags."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from parcm.basics.arrays import Floats, Ints
from parcm.errors import InputError
from parcm.readers import layouts
from parcm.readers.drawing import Damaged, Drawing
from parcm.readers.layouts import HEXAHEDRON, LINE, PRISM, QUADRILATERAL, TETRAHEDRON, TRIANGLE, NodeLayout, Shape
from parcm.readers.numbers import by_length, filled_lines, leading, reals, wholes

INCLUDE = re.compile(r'^[ \t]*\*INCLUDE\s*,\s*INPUT\s*=\s*"?([^"\n,]+?)"?[ \t]*$', re.IGNORECASE | re.MULTILINE)
_SIDES = {
    TRIANGLE: "01 12 20",
    QUADRILATERAL: "01 12 23 30",
    TETRAHEDRON: "012 031 132 230",
    PRISM: "012 354 0341 1452 2530",
    HEXAHEDRON: "0123 4765 0451 1562 2673 3740",
}
_UNREAD = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM"}
_WITHOUT_EXTENT = re.compile(r"MASS|ROTARYI|SPRING|DASHPOT|CONN|GAP|DCOUP")


class _Keyword(NamedTuple):
    name: str
    options: dict[str, str]
    lines: list[str]  # of data, with blanks for commas


class _Set(NamedTuple):
    name: str  # as the file first spells it
    numbers: Ints


def read(text: str) -> Drawing:
    drawing = Drawing(has_end_mark=False)
    keywords = list(_keywords(text))
    sets: dict[str, dict[str, _Set]] = {"NSET": {}, "ELSET": {}}  # by their names in capitals
    names = [keyword.name for keyword in keywords]
    if names.count("PART") > 1 or names.count("INSTANCE") > 1:
        raise InputError("it has several parts or instances, and parcm reads one. Merge them, or export a flat file.")
    assembled = False
    for keyword, options, lines in keywords:
        assembled |= keyword == "END INSTANCE"
        placed = keyword == "NODE" and options.get("SYSTEM", "R").upper() != "R"
        if (keyword in _UNREAD and lines) or placed or (keyword in ("NODE", "ELEMENT") and "INPUT" in options):
            raise InputError(f"parcm does not read this use of *{keyword}. Export the nodes and elements in full.")
        element_type = options.get("TYPE", "").upper()
        of_reference_points = (
            keyword == "NSET" and assembled and "INSTANCE" not in options and "." not in "".join(lines)
        )
        if keyword == "NODE" and not assembled:  # later ones are reference points, with numbers of their own
            rows = leading(lines, min(4, len(lines[0].split()))) if lines else np.zeros((0, 4))
            numbers = wholes(rows[:, 0])
            drawing.add_points(rows[:, 1:], numbers)
        elif keyword == "ELEMENT" and not _WITHOUT_EXTENT.match(element_type):
            layout = _layout(element_type)
            rows = _elements(lines, layout)
            numbers = rows[:, 0]
            drawing.add(layout, rows[:, 1:], numbers=numbers)
        elif keyword in sets and not of_reference_points:
            numbers = _members(lines, "GENERATE" in options, sets[keyword])
        else:
            continue
        kind = "NSET" if keyword in ("NODE", "NSET") else "ELSET"
        name = options.get(kind)
        if name:
            before = sets[kind].get(name.upper(), _Set(name, numbers[:0]))
            sets[kind][name.upper()] = _Set(before.name, np.concatenate([before.numbers, numbers]))
    for elements in sets["ELSET"].values():
        drawing.tag_numbered(elements.numbers, None, elements.name)
    drawing.point_sets = {nodes.name: nodes.numbers for nodes in sets["NSET"].values()}
    for keyword, options, lines in keywords:
        if keyword == "SURFACE" and options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            _add_surface(drawing, options.get("NAME", ""), lines, sets["ELSET"])
        if keyword == "INSTANCE" and lines:
            drawing.points = [_placed(points, lines) for points in drawing.points]
    return drawing


def _keywords(text: str) -> Iterator[_Keyword]:
    without_comments = re.sub(r"(?m)^[ \t]*\*\*.*$", "", text)
    for part in re.split(r"(?m)^[ \t]*\*", without_comments)[1:]:
        with_whole_heading = re.sub(r"\A(.*,)[ \t]*\n(?=.*=)", r"\1", part)  # it may go on in a second line
        heading, _, data = with_whole_heading.partition("\n")
        name, *words = re.findall(r'(?:[^,"]|"[^"]*")+', heading) or [""]
        options = {}
        for word in words:
            key, _, value = word.partition("=")
            options[key.strip().upper()] = value.strip().strip('"')
        yield _Keyword(" ".join(name.upper().split()), options, filled_lines(data.replace(",", " ")))


def _layout(kind: str) -> NodeLayout:
    if found := re.match(r"(?:D|A|DC|Q)?C3D(\d+)|SC(\d)", kind):
        count = int(found[1] or found[2])
        if count in layouts.SOLIDS:
            return layouts.by_count(layouts.SOLIDS[count], count)
    elif found := re.match(r"(?:CPS|CPEG?|D?CG?AX|[DA]C2D|(?:SF)?M3D|R3D|STRI|D?S)([34689])", kind):
        return layouts.by_count(QUADRILATERAL if found[1] in "489" else TRIANGLE, int(found[1]))
    elif found := re.match(r"(?:T[23]D|R2D|DC1D)([23])|(?:B|PIPE)[23]([123])", kind):
        is_quadratic = found[1] == "3" or found[2] == "2"  # a truss counts its nodes, and a beam its order
        return layouts.spelled(LINE, "0 01 1" if is_quadratic else "0 1")
    raise InputError(
        f"it holds elements of the type '{kind}', which parcm does not read. Export plain shells or solids."
    )


def _elements(lines: list[str], layout: NodeLayout) -> Ints:
    width = 1 + len(layout.weights)
    if layout.shape == LINE:  # a beam may name a further node, which turns it
        return wholes(leading(lines, width))
    values = wholes(reals(" ".join(lines)))
    if len(values) % width or (width < 8 and any(rows.shape[1] != width for rows in by_length(lines))):
        raise Damaged(f"an element does not have the {width - 1} nodes of its type")
    return values.reshape(-1, width)


def _members(lines: list[str], generated: bool, known: dict[str, _Set]) -> Ints:
    """From numbers and the names of earlier sets, either of which may follow an instance's name and a dot."""
    if generated:
        spans = [wholes(reals(line)).tolist() for line in lines]
        if any(len(span) not in (2, 3) or min(span) < 1 or span[1] - span[0] > 10**8 for span in spans):
            raise Damaged("a set is generated from something other than a first number, a last and a step")
        return np.concatenate([np.zeros(0, dtype=int), *(np.arange(a, b + 1, *step) for a, b, *step in spans)])
    words = [word.strip('"').rpartition(".")[2] for word in re.findall(r'"[^"]*"|\S+', " ".join(lines).upper())]
    missing = [word for word in words if not word.isdecimal() and word not in known]
    if missing:
        raise Damaged(f"a set lists '{missing[0][:30]}', which is neither a number nor an earlier set")
    numbers = np.array([int(word) for word in words if word.isdecimal()], dtype=np.int64)
    return np.concatenate([numbers, *(known[word].numbers for word in words if not word.isdecimal())])


def _add_surface(drawing: Drawing, name: str, lines: list[str], known: dict[str, _Set]) -> None:
    by_side: dict[int, list[str]] = {}
    for line in lines:
        if found := re.fullmatch(r"\s*(.+?)\s+[SE]([1-6])\s*", line.upper()):
            by_side.setdefault(int(found[2]) - 1, []).append(found[1])
    for side, members in by_side.items():
        for block in drawing.numbered(_members(members, False, known)):
            if len(block.nodes):
                shape = block.layout.shape
                corners = [int(digit) for digit in _SIDES.get(shape, "").split()[side]]
                drawing.tag(Shape(shape.dim - 1, len(corners)), block.corners[:, corners], None, name)


def _placed(points: Floats, lines: list[str]) -> Floats:
    """An instance is shifted, and then turned by an angle about the axis between two points."""
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1]))) + leading(lines[:1], 3)
    for *axis, angle in leading(lines[1:2], 7):
        first, second = np.reshape(axis, (2, 3))
        turn = Rotation.from_rotvec((second - first) / np.linalg.norm(second - first) * angle, degrees=True)
        points = turn.apply(points - first) + first
    return points
