"""COMSOL's text meshes. Its geometric entities are tags, numbered as its desktop shows them, and so are selections."""

import re

import numpy as np

from parcm.basics.arrays import Floats, Ints
from parcm.errors import InputError
from parcm.readers import layouts
from parcm.readers.drawing import Damaged, Drawing
from parcm.readers.layouts import HEXAHEDRON, LINE, POINT, PRISM, PYRAMID, QUADRILATERAL, TETRAHEDRON, TRIANGLE
from parcm.readers.numbers import reals, wholes
from parcm.readers.raw import Tag

# Corners, and then the other nodes, each go by rows as in a grid.
_TYPES = {
    "vtx": (POINT, "0"),
    "edg": (LINE, "0 1"),
    "tri": (TRIANGLE, "0 1 2"),
    "quad": (QUADRILATERAL, "0 1 3 2"),
    "tet": (TETRAHEDRON, "0 1 2 3"),
    "pyr": (PYRAMID, "0 1 3 2 4"),
    "prism": (PRISM, "0 1 2 3 4 5"),
    "hex": (HEXAHEDRON, "0 1 3 2 4 5 7 6"),
    "edg2": (LINE, "0 1 01"),
    "tri2": (TRIANGLE, "0 1 2 01 02 12"),
    "quad2": (QUADRILATERAL, "0 1 3 2 01 03 0123 12 23"),
    "tet2": (TETRAHEDRON, "0 1 2 3 01 02 12 03 13 23"),
}
_WORD = re.compile(r"(?:\s|#.*)*+(\S+)")


class _Words:
    def __init__(self, text: str) -> None:
        self._text = text
        self._at = 0

    def numbers(self, count: int) -> Floats:
        words = []
        for _ in range(count):
            found = _WORD.match(self._text, self._at)
            if found is None:
                raise Damaged("it ends before all that it announces")
            words.append(found[1])
            self._at = found.end()
        return reals(" ".join(words))

    def table(self, rows: int, columns: int = 1) -> Ints:
        return wholes(self.numbers(rows * columns)).reshape(rows, columns)

    def whole(self) -> int:
        return int(self.table(1)[0, 0])

    def string(self) -> str:
        """It follows its length."""
        length = max(self.whole(), 0)
        if length:
            self._at += 1 + length  # a blank comes first
        return self._text[self._at - length : self._at]


def read(text: str) -> Drawing:
    words = _Words(text)
    drawing = Drawing()
    words.table(2)
    for _ in range(2):  # the objects' tags and types
        objects = [words.string() for _ in range(words.whole())]
    dim = 0
    for _ in objects:
        words.table(3)
        kind = words.string()
        if kind == "Mesh" and not dim:
            dim = _read_mesh(words, drawing)
        elif kind == "Selection":
            words.whole()  # its version
            name = words.string()
            words.string()  # its geometry
            selected = words.whole()
            for number in _as_shown(words.table(words.whole()).ravel(), selected, dim):
                for shape, corners in drawing.members.get(Tag(selected, int(number)), ()):
                    drawing.tag(shape, corners, None, name)
        else:
            raise InputError(f"it holds a further object, '{kind[:30]}', and parcm reads one mesh. Export that alone.")
    return drawing


def _as_shown(entities: Ints, entity_dim: int, dim: int) -> Ints:
    """The desktop counts from one; the file does so only for domains."""
    return entities + 1 if entity_dim < dim else entities


def _read_mesh(words: _Words, drawing: Drawing) -> int:
    version, dim, count, first = words.table(4).ravel().tolist()
    if version != 4:
        raise InputError(
            f"its mesh has version {version}, and parcm reads version 4. Export it in that, or as Nastran."
        )
    drawing.add_points(words.numbers(count * dim).reshape(count, dim), first)
    for _ in range(words.whole()):
        kind = words.string()
        if kind not in _TYPES:
            raise InputError(f"it holds '{kind[:30]}' elements, which parcm does not read. Export linear elements.")
        layout = layouts.spelled(*_TYPES[kind])
        width = words.whole()
        nodes = words.table(words.whole(), width)
        entities = words.table(words.whole()).ravel()
        tags = np.broadcast_to(_as_shown(entities, layout.shape.dim, dim), len(nodes)) if len(entities) else None
        drawing.add(layout, nodes, tags)
    return dim
