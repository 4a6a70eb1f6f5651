"""What every reader returns."""

from dataclasses import dataclass, field

from parcm.basics.arrays import Floats, Ints


@dataclass(frozen=True)
class Tag:
    dim: int
    number: int | None = None
    name: str | None = None
    loose: int = 0  # how many of its members in the file are not faces of any cell

    def __str__(self) -> str:
        return str(self.number) if self.name is None else self.name


@dataclass(frozen=True)
class RawMesh:
    """A whole mesh, as its source gives it."""

    points: Floats  # (point, coordinate)
    cells: Ints  # (cell, vertex)
    groups: dict[Tag, Ints] = field(default_factory=dict)  # each tag's members (member, vertex)
    nodes: Ints | None = None  # (cell, α) the points of high-order cells, in lattice order
    point_sets: dict[str, Ints] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # Where the file tells of the drawing that was meshed: its points, and the facets (facet, vertex) of each side.
    drawn_points: Ints | None = None
    drawn_sides: list[Ints] = field(default_factory=list)
    added_points: int = 0  # at the end of `points`: the nodes that splitting cells has made
