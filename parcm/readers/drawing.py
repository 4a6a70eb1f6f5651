"""What a file holds, in its own numbers and cells. Readers fill it in."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from parcm.basics.arrays import Floats, Ints, classes
from parcm.errors import InputError
from parcm.readers.layouts import NodeLayout, Shape
from parcm.readers.raw import Tag

_MOST_SINGLE_TAGS = 1000


@dataclass(frozen=True)
class Block:
    layout: NodeLayout
    nodes: Ints  # (cell, node), by the file's numbers

    @property
    def corners(self) -> Ints:
        return self.nodes[:, self.layout.corners]


class Drawing:
    def __init__(self, *, has_end_mark: bool = True) -> None:
        self.has_end_mark = has_end_mark  # without one, a file that was cut between two lines looks whole
        self.blocks: list[Block] = []
        self.names: dict[tuple[int, int], str] = {}  # of tags, by their dimension and number
        self.members: dict[Tag, list[tuple[Shape, Ints]]] = defaultdict(list)  # with their corners (member, corner)
        self.point_sets: dict[str, Ints] = {}
        self.drawn_points: list[Ints] = []  # the nodes at the points of the geometry that was meshed
        self.entities: dict[tuple[int, int], list[Block]] = defaultdict(list)  # its lines, …, by dimension and number
        self.notes: list[str] = []
        self.points: list[Floats] = []
        self.point_numbers: list[Ints] = []
        self._numbered: list[tuple[Ints, Block]] = []

    def add_points(self, points: Floats, numbers: Ints | int) -> None:
        """With their `numbers` in the file, or the first of consecutive ones."""
        self.points.append(points)
        self.point_numbers.append(numbers + np.arange(len(points)) if isinstance(numbers, int) else numbers)

    def add(self, layout: NodeLayout, nodes: Ints, tags: Ints | None = None, numbers: Ints | None = None) -> Block:
        """Cells (cell, node), with the number of a tag for each, and their own `numbers` for `tag_numbered`."""
        block = Block(layout, nodes.reshape(len(nodes), len(layout.weights)))
        if len(nodes):
            self.blocks.append(block)
        if tags is not None:
            self.tag_each(block, tags)
        if numbers is not None:
            self._numbered.append((numbers, block))
        return block

    def tag(self, shape: Shape, corners: Ints, number: int | None = None, name: str | None = None) -> None:
        if len(corners):
            self.members[Tag(shape.dim, number, name)].append((shape, corners))

    def tag_each(self, block: Block, numbers: Ints) -> None:
        corners = block.corners
        groups = classes(numbers, 1)[0]
        if len(groups) > max(_MOST_SINGLE_TAGS, len(numbers) / 2):
            self.notes.append(
                f"{len(numbers):,} cells have numbers that nearly all differ, so those are taken for no tags"
            )
            return
        for chosen in groups:
            self.tag(block.layout.shape, corners[chosen], int(numbers[chosen[0]]))

    def numbered(self, wanted: Ints) -> list[Block]:
        """The cells that have these numbers in the file."""
        return [Block(block.layout, block.nodes[np.isin(numbers, wanted)]) for numbers, block in self._numbered]

    def tag_numbered(self, wanted: Ints, number: int | None, name: str | None) -> None:
        for block in self.numbered(wanted):
            self.tag(block.layout.shape, block.corners, number, name)


class Damaged(InputError):
    """A file breaks the rules of its format."""
