"""The physical groups of a Gmsh file.

meshio keeps only an entity's first group, and fails when an entity has none (Mesh.SaveAll). So the two
sections that describe groups are read here, and meshio gets the file without them.
"""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass

from parcm.errors import InputError


@dataclass(frozen=True)
class GmshGroups:
    names: dict[tuple[int, int], str]  # by (dimension, group number)
    of_entities: dict[tuple[int, int], list[int]] | None  # by (dimension, entity); None in format 2


def header(content: bytes) -> tuple[str, bool, int] | None:
    """The format version, whether the file is binary, and the width of its sizes; None if it is not Gmsh's."""
    match = re.search(rb"\$MeshFormat\s+(\S+)\s+([01])\s+(\d)", content[:65536])
    return (match[1].decode("ascii"), match[2] == b"1", int(match[3])) if match else None


def split_groups(content: bytes) -> tuple[bytes, GmshGroups]:
    """The file without its group sections, and the groups."""
    found = header(content)
    assert found is not None
    version, binary, size_width = found
    if b"$PartitionedEntities" in content:
        raise InputError("it is saved in partitions. Save it unpartitioned; parcm partitions it itself.")
    if b"$EndElements" not in content:
        raise InputError("it ends before $EndElements, so it is truncated or holds no mesh. Save it again.")
    content, names_section = _cut(content, b"PhysicalNames")
    content, entities_section = _cut(content, b"Entities")
    names = {
        (int(dim), int(number)): name
        for dim, number, name in re.findall(r'^\s*(\d)\s+(\d+)\s+"(.*)"', names_section.decode(), re.MULTILINE)
    }
    if version.startswith("2"):
        return content, GmshGroups(names, None)
    numbers = _Numbers(entities_section, binary, size_width)
    point_coordinates = 3 if version.startswith("4.1") else 6
    entities = dict(_entities(numbers, point_coordinates)) if entities_section else {}
    # Gmsh writes version 4.0 as "4", which meshio takes for 4.1.
    return re.sub(rb"(\$MeshFormat\s+)4(\s)", rb"\g<1>4.0\2", content, count=1), GmshGroups(names, entities)


def _cut(content: bytes, section: bytes) -> tuple[bytes, bytes]:
    start = re.search(rb"\$" + section + rb"[ \t\r]*\n", content)
    if start is None:
        return content, b""
    end = content.index(b"$End" + section, start.end())
    return content[: start.start()] + content[content.index(b"\n", end) + 1 :], content[start.end() : end]


class _Numbers:
    """Reads a section's numbers in turn, from text or binary."""

    def __init__(self, section: bytes, binary: bool, size_width: int) -> None:
        self._section, self._words, self._at = section, None if binary else section.split(), 0
        self._codes = {"size": "Q" if size_width == 8 else "I", "int": "i", "real": "d"}

    def take(self, kind: str, count: int = 1) -> list[int]:
        if self._words is None:
            layout = f"={count}{self._codes[kind]}"
            values = struct.unpack_from(layout, self._section, self._at)
            self._at += struct.calcsize(layout)
        else:
            values = tuple(self._words[self._at : self._at + count])
            self._at += count
        return [] if kind == "real" else [int(value) for value in values]


def _entities(numbers: _Numbers, point_coordinates: int) -> Iterator[tuple[tuple[int, int], list[int]]]:
    for dim, count in enumerate(numbers.take("size", 4)):
        for _ in range(count):
            (entity,) = numbers.take("int")
            numbers.take("real", 6 if dim else point_coordinates)
            groups = numbers.take("int", *numbers.take("size"))
            if dim:
                numbers.take("int", *numbers.take("size"))  # the bounding entities
            yield (dim, entity), [abs(group) for group in groups]  # a sign gives the orientation
