"""Gmsh's files of versions 1, 2, 4.0 and 4.1.

meshio keeps only an entity's first group, fails where one has none, and reads neither parametric nodes nor partitions.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from parcm.basics.arrays import Ints, classes
from parcm.errors import InputError
from parcm.readers import layouts
from parcm.readers.drawing import Block, Damaged, Drawing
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
from parcm.readers.numbers import Stream, by_kind, by_length, filled_lines, leading, wholes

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
    found = re.search(rb"\$MeshFormat\s+(\d\.?\d*)\s+([01])\s+([48])[ \t\r]*\n(.{0,4})", content[:65536], re.DOTALL)
    if found is None:
        return Header(1, None, "u8") if re.match(rb"(\xef\xbb\xbf)?\s*\$NOD\s", content) else None
    version, binary, size, one = found.groups()
    byte_order = None
    if binary == b"1":
        byte_order = ">" if one == b"\0\0\0\1" else "<"
    return Header(float(version), byte_order, f"u{int(size)}")


def read(content: bytes) -> Drawing:
    head = header(content)
    if head is None:
        raise Damaged("it lacks the section $MeshFormat")
    if head.version > 4.1 or 3 <= head.version < 4:
        raise InputError(
            f"it has version {head.version:g} of Gmsh's format, which parcm does not read. Save it in 4.1."
        )
    drawing = Drawing()
    section = _section(content, "PhysicalNames", needed=False) or b"0"
    count, *lines = section.decode().strip().split("\n")
    found = [re.fullmatch(r'\s*(\d)\s+(\d+)\s+"(.*)"\s*', line) for line in lines if line.strip()]
    if head.version > 2 and (None in found or len(found) != int(count)):
        raise Damaged("its section $PhysicalNames does not have a dimension, a number and a quoted name for each group")
    drawing.names = {(int(name[1]), int(name[2])): name[3] for name in found if name}
    if head.version < 4:
        _read_lists(content, head, drawing)
    else:
        _read_entities(content, head, drawing)
    return drawing


def _section(content: bytes, name: str, *, needed: bool = True) -> bytes:
    start = re.search(rb"\$" + name.encode() + rb"[ \t\r]*\n", content)
    if start is None:
        if needed:
            raise Damaged(f"it has no section ${name}, so it holds no mesh")
        return b""
    end = re.compile(rb"\$(End|END)" + name.encode()).search(content, start.end())
    if end is None:
        raise Damaged(f"it ends before $End{name}")
    return content[start.end() : end.start()]


def _layout(kind: int) -> NodeLayout:
    for shape, kinds in _TYPES.items():
        for count, known in kinds.items():
            if known != kind:
                continue
            if (shape.is_simplex and shape != POINT) or (shape == QUADRILATERAL and count > 9):
                return layouts.of_any_order(shape, count, "gmsh")
            return layouts.by_count(shape, count, _SECOND_ORDER)
    raise InputError(
        f"it holds elements of Gmsh's type {kind}, which parcm does not read. Save complete simplices or "
        "quadrilaterals of order 10 or less, or other cells of order 1 or 2."
    )


def _read_lists(content: bytes, head: Header, drawing: Drawing) -> None:
    """Versions 1 and 2, which give each element its group."""
    parametric = b"$ParametricNodes" in content
    if head.version < 2:
        names = ("NOD", "ELM")
    elif parametric:
        names = ("ParametricNodes", "Elements")
    else:
        names = ("Nodes", "Elements")
    points, nodes = _section(content, names[0]).lstrip().split(b"\n", 1)
    count, elements = _section(content, names[1]).lstrip().split(b"\n", 1)
    if head.byte_order is None:
        rows = leading(_lines(nodes, int(points)), 4)
        drawing.add_points(rows[:, 1:], wholes(rows[:, 0]))
        for rows in map(wholes, by_length(_lines(elements, int(count)))):
            for kind, alike in by_kind(rows, 1):
                first = alike.shape[1] - len(_layout(kind).weights)  # of the nodes
                if head.version < 2:  # a line announces its nodes, and later its tags
                    first_tag = 2
                    miscounted = alike[:, 4] != alike.shape[1] - 5
                else:
                    first_tag = 3
                    miscounted = alike[:, 2] != first - 3
                if miscounted.any():
                    raise Damaged(f"an element of type {kind} has too few or too many nodes")
                _add_listed(drawing, kind, alike[:, first_tag:first], alike[:, first:])
        return
    stream = Stream(nodes, head.byte_order)
    if parametric:
        for _ in range(int(points)):
            numbers, coordinates = stream.records(1, ("i4", 1), ("f8", 3))
            drawing.add_points(coordinates, numbers[:, 0])
            entity_dim, _ = stream.take("i4", 2)
            stream.take("f8", entity_dim % 3)  # its parameters on a curve or a surface
    else:
        numbers, coordinates = stream.records(int(points), ("i4", 1), ("f8", 3))
        drawing.add_points(coordinates, numbers[:, 0])
    _read_runs(Stream(elements, head.byte_order).rest("i4"), int(count), drawing)


def _lines(section: bytes, count: int) -> list[str]:
    lines = filled_lines(section.decode())
    if len(lines) != count:
        raise Damaged(f"a section announces {count} lines and has {len(lines)}")
    return lines


def _read_runs(values: Ints, count: int, drawing: Drawing) -> None:
    """Binary elements of version 2. Each run of them has a heading, and Gmsh makes a run of each."""
    firsts: dict[tuple[int, int], list[int]] = defaultdict(list)
    widths = {}
    at = 0
    while count > 0:
        kind, length, tags = values[at : at + 3].tolist()
        if kind not in widths:
            widths[kind] = 1 + len(_layout(kind).weights)
        end = at + 3 + length * (widths[kind] + tags)
        if length < 1 or tags < 0 or end > len(values):
            raise Damaged("its elements end before all that it announces")
        firsts[kind, tags] += range(at + 3, end, widths[kind] + tags)
        at = end
        count -= length
    for (kind, tags), starts in firsts.items():
        rows = values[np.array(starts)[:, None] + np.arange(widths[kind] + tags)]
        _add_listed(drawing, kind, rows[:, 1 : 1 + tags], rows[:, 1 + tags :])


def _add_listed(drawing: Drawing, kind: int, tags: Ints, nodes: Ints) -> None:
    groups = np.abs(tags[:, 0]) if tags.shape[1] else np.zeros(len(nodes), dtype=int)  # a sign gives the orientation
    drawing.add(_layout(kind), nodes[groups == 0])
    drawing.add(_layout(kind), nodes[groups > 0], groups[groups > 0])
    layout = _layout(kind)
    if layout.shape == POINT:
        drawing.drawn_points.append(nodes[:, 0])
    elif tags.shape[1] > 1 and layout.shape.dim < 3:  # the second tag is the entity's
        for chosen in classes(tags[:, 1], 1)[0]:
            drawing.entities[layout.shape.dim, int(tags[chosen[0], 1])].append(Block(layout, nodes[chosen]))


@dataclass
class _Entities:
    """What version 4 says of its geometric entities, by their dimension and tag."""

    groups: dict[tuple[int, int], list[int]] = field(default_factory=dict)
    partitions: dict[tuple[int, int], int] = field(default_factory=dict)  # of those that lie in only one
    parents: dict[tuple[int, int], tuple[int, int]] = field(default_factory=dict)  # of the partitions' own
    partition_count: int = 0


def _read_entities(content: bytes, head: Header, drawing: Drawing) -> None:
    """Version 4, which lists nodes and elements by the entities that have the groups."""
    entities = _entities(content, head)
    number = head.size if head.version > 4 else "i4"

    stream = Stream(_section(content, "Nodes"), head.byte_order)
    for (dim, tag), parametric, length in _block_headings(stream, head):
        fields = (number, 1), ("f8", 3 + dim if parametric else 3)
        if head.version > 4:  # all the numbers come first
            numbers, points = (stream.records(length, one)[0] for one in fields)
        else:
            numbers, points = stream.records(length, *fields)
        drawing.add_points(points[:, :3], numbers[:, 0])
        drawn_dim, _ = entities.parents.get((dim, tag), (dim, tag))
        if drawn_dim == 0 and length == 1:
            drawing.drawn_points.append(numbers[:, 0])
    stream.end()

    present = set()
    stream = Stream(_section(content, "Elements"), head.byte_order)
    for entity, kind, length in _block_headings(stream, head):
        layout = _layout(kind)
        _, nodes = stream.records(length, (number, 1), (number, len(layout.weights)))
        block = drawing.add(layout, nodes)
        drawn = entities.parents.get(entity, entity)
        if length and drawn[0] == layout.shape.dim:
            drawing.entities[drawn].append(block)
        if entity in entities.partitions:
            present.add(entities.partitions[entity])
        for group in entities.groups.get(entity, ()):
            drawing.tag(layout.shape, block.corners, group)
    stream.end()
    if entities.partition_count > 1 and len(present) == 1:
        raise InputError(
            f"it holds one of {entities.partition_count} partitions. "
            "Save them all in one file; parcm partitions the mesh itself."
        )


def _block_headings(stream: Stream, head: Header) -> Iterator[tuple[tuple[int, int], int, int]]:
    """Each block's entity, kind and length. The caller reads the block before it asks for the next."""
    blocks, *_ = stream.take(head.size, 4 if head.version > 4 else 2)
    for _ in range(blocks):
        if head.version > 4:
            dim, tag, kind = stream.take("i4", 3)
        else:
            tag, dim, kind = stream.take("i4", 3)
        (length,) = stream.take(head.size)
        yield (dim, tag), kind, length


def _counted_list(stream: Stream, head: Header) -> list[int]:
    (count,) = stream.take(head.size)
    return stream.take("i4", count)


def _entities(content: bytes, head: Header) -> _Entities:
    found = _Entities()
    for name in ("Entities", "PartitionedEntities"):
        section = _section(content, name, needed=False)
        if not section:
            continue
        stream = Stream(section, head.byte_order)
        parted = name == "PartitionedEntities"
        if parted:
            found.partition_count, ghosts = stream.take(head.size, 2)
            stream.take("i4", 2 * ghosts)
        for dim, count in enumerate(stream.take(head.size, 4)):
            for _ in range(count):
                (tag,) = stream.take("i4")
                parent_dim = dim
                if parted:
                    parent_dim, parent = stream.take("i4", 2)
                    found.parents[dim, tag] = parent_dim, parent
                    partitions = _counted_list(stream, head)
                    if len(partitions) == 1:
                        found.partitions[dim, tag] = partitions[0]
                stream.take("f8", 3 if dim == 0 and head.version > 4 else 6)
                groups = _counted_list(stream, head)
                if dim > 0:
                    _counted_list(stream, head)  # the bounding entities
                # The cut between two partitions has the groups of what it cuts.
                found.groups[dim, tag] = [abs(group) for group in groups] if parent_dim == dim else []
        stream.end()
    return found
