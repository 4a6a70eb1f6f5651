"""Gmsh's files of versions 1, 2, 4.0 and 4.1.

meshio keeps only an entity's first group, fails where one has none, and reads neither parametric nodes nor partitions.
"""

import re
from collections import defaultdict
from dataclasses import dataclass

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
from parcm.readers.numbers import Stream, by_kind, by_length, leading, wholes

# For each shape, the type of each node count.
_TYPES = {
    POINT: {1: 15},
    LINE: {2: 1, 3: 8, 4: 26, 5: 27, 6: 28, 7: 62, 8: 63, 9: 64, 10: 65, 11: 66},
    TRIANGLE: {3: 2, 6: 9, 10: 21, 15: 23, 21: 25, 28: 42, 36: 43, 45: 44, 55: 45, 66: 46},
    QUADRILATERAL: {4: 3, 8: 16, 9: 10, 16: 36, 25: 37, 36: 38, 49: 47, 64: 48, 81: 49, 100: 50, 121: 51},
    TETRAHEDRON: {4: 4, 10: 11, 20: 29, 35: 30, 56: 31, 84: 71, 120: 72, 165: 73, 220: 74, 286: 75},
    PYRAMID: {5: 7, 13: 19, 14: 14},
    PRISM: {6: 6, 15: 18, 18: 13},
    HEXAHEDRON: {8: 5, 20: 17, 27: 12},
}
_SECOND_ORDER = layouts.VTK_ORDER | {
    PYRAMID: "01 03 04 12 14 23 24 34 0123",
    PRISM: "01 02 03 12 14 25 34 35 45 0134 0235 1245",
    HEXAHEDRON: "01 03 04 12 15 23 26 37 45 47 56 67 0123 0145 0347 1256 2367 4567 01234567",
}


@dataclass(frozen=True)
class Header:
    version: float
    byte_order: str | None  # None for text
    size: str  # numpy's code for the sizes


def header(content: bytes) -> Header | None:
    """None if the file is not Gmsh's."""
    if found := re.search(
        rb"\$MeshFormat\s+(\d\.?\d*)\s+([01])\s+([48])[ \t\r]*\n(.{0,4})", content[:65536], re.DOTALL
    ):
        order = None if found[2] == b"0" else ">" if found[4] == b"\0\0\0\1" else "<"
        return Header(float(found[1]), order, f"u{int(found[3])}")
    return Header(1, None, "u8") if re.match(rb"(\xef\xbb\xbf)?\s*\$NOD\s", content) else None


def read(content: bytes) -> Drawing:
    if (head := header(content)) is None:
        raise Damaged("it lacks the section $MeshFormat")
    if head.version > 4.1 or 3 <= head.version < 4:
        raise InputError(
            f"it has version {head.version:g} of Gmsh's format, which parcm does not read. Save it in 4.1."
        )
    drawing, names = Drawing(), (_section(content, "PhysicalNames", needed=False) or b"0").decode().strip().split("\n")
    found = [re.fullmatch(r'\s*(\d)\s+(\d+)\s+"(.*)"\s*', line) for line in names[1:] if line.strip()]
    if head.version > 2 and (None in found or len(found) != int(names[0])):
        raise Damaged("its section $PhysicalNames does not have a dimension, a number and a quoted name for each group")
    drawing.names = {(int(name[1]), int(name[2])): name[3] for name in found if name}
    (_read_lists if head.version < 4 else _read_entities)(content, head, drawing)
    return drawing


def _section(content: bytes, name: str, *, needed: bool = True) -> bytes:
    start = re.search(rb"\$" + name.encode() + rb"[ \t\r]*\n", content)
    end = start and re.compile(rb"\$(End|END)" + name.encode()).search(content, start.end())
    if start and end:
        return content[start.end() : end.start()]
    if start or needed:
        raise Damaged(f"it ends before $End{name}" if start else f"it has no section ${name}, so it holds no mesh")
    return b""


def _layout(kind: int) -> NodeLayout:
    for shape, kinds in _TYPES.items():
        for count in (count for count, known in kinds.items() if known == kind):
            any_order = 1 < shape[1] == shape[0] + 1 or (shape == QUADRILATERAL and count > 9)
            return (
                layouts.of_any_order(shape, count, "gmsh")
                if any_order
                else layouts.by_count(shape, count, _SECOND_ORDER)
            )
    raise InputError(
        f"it holds elements of Gmsh's type {kind}, which parcm does not read. Save complete simplices or "
        "quadrilaterals of order 10 or less, or other cells of order 1 or 2."
    )


def _read_lists(content: bytes, head: Header, drawing: Drawing) -> None:
    """Versions 1 and 2, which give each element its group."""
    parametric = b"$ParametricNodes" in content
    names = ("NOD", "ELM") if head.version < 2 else ("Parametric" * parametric + "Nodes", "Elements")
    (points, nodes), (count, elements) = (_section(content, name).lstrip().split(b"\n", 1) for name in names)
    if head.byte_order is None:
        rows = leading(_lines(nodes, int(points)), 4)
        drawing.add_points(rows[:, 1:], wholes(rows[:, 0]))
        for rows in map(wholes, by_length(_lines(elements, int(count)))):
            for kind, alike in by_kind(rows, 1):
                first = alike.shape[1] - len(_layout(kind).weights)  # of the nodes
                if (alike[:, 4] != alike.shape[1] - 5 if head.version < 2 else alike[:, 2] != first - 3).any():
                    raise Damaged(f"an element of type {kind} has too few or too many nodes")
                _add_listed(drawing, kind, alike[:, (2 if head.version < 2 else 3) : first], alike[:, first:])
        return
    stream = Stream(nodes, head.byte_order)
    for _ in range(int(points) if parametric else 1):
        numbers, coordinates = stream.records(1 if parametric else int(points), ("i4", 1), ("f8", 3))
        drawing.add_points(coordinates, numbers[:, 0])
        stream.take("f8", stream.take("i4", 2)[0] % 3 if parametric else 0)  # on a curve or a surface
    _read_runs(Stream(elements, head.byte_order).rest("i4"), int(count), drawing)


def _lines(section: bytes, count: int) -> list[str]:
    lines = [line for line in section.decode().split("\n") if line.strip()]
    if len(lines) != count:
        raise Damaged(f"a section announces {count} lines and has {len(lines)}")
    return lines


def _read_runs(values: Ints, count: int, drawing: Drawing) -> None:
    """Binary elements of version 2. Each run of them has a heading, and Gmsh makes a run of each."""
    firsts, widths, at = defaultdict[tuple[int, int], list[int]](list), {}, 0
    while count > 0:
        kind, length, tags = values[at : at + 3].tolist()
        if kind not in widths:
            widths[kind] = 1 + len(_layout(kind).weights)
        end = at + 3 + length * (widths[kind] + tags)
        if length < 1 or tags < 0 or end > len(values):
            raise Damaged("its elements end before all that it announces")
        firsts[kind, tags] += range(at + 3, end, widths[kind] + tags)
        at, count = end, count - length
    for (kind, tags), starts in firsts.items():
        rows = values[np.array(starts)[:, None] + np.arange(widths[kind] + tags)]
        _add_listed(drawing, kind, rows[:, 1 : 1 + tags], rows[:, 1 + tags :])


def _add_listed(drawing: Drawing, kind: int, tags: Ints, nodes: Ints) -> None:
    groups = np.abs(tags[:, 0]) if tags.shape[1] else np.zeros(len(nodes), dtype=int)  # a sign gives the orientation
    drawing.add(_layout(kind), nodes[groups == 0])
    drawing.add(_layout(kind), nodes[groups > 0], groups[groups > 0])


def _read_entities(content: bytes, head: Header, drawing: Drawing) -> None:
    """Version 4, which lists nodes and elements by the entities that have the groups."""
    new, (groups, partitions, count) = head.version > 4, _groups(content, head)
    number, present = head.size if new else "i4", set()
    for name in ("Nodes", "Elements"):
        stream = Stream(_section(content, name), head.byte_order)
        for _ in range(stream.take(head.size, 4 if new else 2)[0]):
            (*entity, kind), (length,) = stream.take("i4", 3), stream.take(head.size)
            dim, tag = entity if new else entity[::-1]
            if name == "Elements":
                nodes = stream.records(length, (number, 1), (number, len(_layout(kind).weights)))[1]
                block = drawing.add(_layout(kind), nodes)
                present |= partitions.get((dim, tag), set())
                for group in groups.get((dim, tag), ()):
                    drawing.tag(block.layout.shape, block.corners, group)
                continue
            fields = (number, 1), ("f8", 3 + dim * bool(kind))
            numbers, points = [stream.records(length, f)[0] for f in fields] if new else stream.records(length, *fields)
            drawing.add_points(points[:, :3], numbers[:, 0])
        stream.end()
    if count > 1 and len(present) == 1:
        raise InputError(
            f"it holds one of {count} partitions. Save them all in one file; parcm partitions the mesh itself."
        )


def _groups(
    content: bytes, head: Header
) -> tuple[dict[tuple[int, int], list[int]], dict[tuple[int, int], set[int]], int]:
    """Each entity's groups, the partitions of those that have only one, and the number of partitions."""
    groups, partitions, count = {}, {}, 0
    for name in ("Entities", "PartitionedEntities"):
        if not (section := _section(content, name, needed=False)):
            continue
        stream, parted = Stream(section, head.byte_order), name != "Entities"
        if parted:
            count, ghosts = stream.take(head.size, 2)
            stream.take("i4", 2 * ghosts)
        for dim, entities in enumerate(stream.take(head.size, 4)):
            for _ in range(entities):
                entity, parent_dim = stream.take("i4", 3)[:2] if parted else (*stream.take("i4"), dim)
                own = stream.take("i4", *stream.take(head.size)) if parted else []
                stream.take("f8", 3 if dim == 0 and head.version > 4 else 6)
                found = stream.take("i4", *stream.take(head.size))
                stream.take("i4", *stream.take(head.size) if dim else [0])  # the bounding entities
                # The cut between two partitions has the groups of what it cuts.
                groups[dim, entity] = [abs(group) for group in found if parent_dim == dim]
                partitions[dim, entity] = set(own) if len(own) == 1 else set()
        stream.end()
    return groups, partitions, count
