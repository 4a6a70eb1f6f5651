"""The constrained bases of a rank's cells, held once for congruent ones. Nothing here is collective."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from parcm.basics.arrays import Floats, Ints, chunks, classes
from parcm.basics.programs import LANES, End, Program, Step, constant_step
from parcm.element.basis import Basis, basis_block, block_shapes, face_supports, taylor_sums
from parcm.element.decomposition import Element
from parcm.element.lattice import Face
from parcm.space.full import FullSpace

BASES = 0  # the table of their records


class Entries(NamedTuple):
    """Those of a face's block that a record holds."""

    part: slice  # of the record
    rows: Ints
    columns: Ints


@dataclass(frozen=True)
class Expansion:
    """The steps from an element's DoFs, in the first slots, to its Bernstein coefficients."""

    steps: list[Step]
    coefficients: Ints  # their slots (α,)
    slots: int  # how many it uses
    entries: dict[Face, Entries]
    record_size: int


@cache
def expansion(element: Element) -> Expansion:
    """A record holds only the entries that can differ from zero; at a vertex, only the diagonal blocks."""
    size = element.size
    entries = {}
    steps = []
    used = 0
    holders = np.arange(size)  # the slot of each DoF's coefficient
    random = np.random.default_rng(0)
    for dim in range(element.dim):
        terms, written = [], []
        for face in [face for face in block_shapes(element) if len(face) == dim + 1]:
            own = np.arange(size)[element.face_dofs[face]]
            present = basis_block(element, face, random.random((1, element.dim - dim, element.dim + 1)))[0] != 0
            if dim == 0:
                for layer in element.layers(0):
                    present[layer.rows.stop :, layer.rows] = False
            rows, columns = np.nonzero(present)
            entries[face] = Entries(slice(used, used + len(rows)), rows, columns)
            used += len(rows)
            sources = np.concatenate([own, holders[face_supports(element)[face]]])
            terms.append((size + own[rows], sources[columns], np.arange(used - len(rows), used)))
            holders[own] = own + (size if dim else 2 * size)
            written.append(own)
        if terms:
            targets, sources, factors = (np.concatenate(column) for column in zip(*terms, strict=True))
            steps.append(Step(targets, sources, factors, BASES))
        if dim == 0:
            # The value comes last, so that the small terms are not rounded to its size one by one.
            steps += [constant_step(taylor_sums(element)[:, ::-1], 2 * size + own, size + own[::-1]) for own in written]
    return Expansion(steps, holders[element.point_dofs], 3 * size, entries, used)


@cache
def _programs(element: Element) -> tuple[Program, Program]:
    """C and Cᵀ"""
    dofs = np.arange(element.size)
    basis = expansion(element)
    return Program(dofs, basis.steps, [], basis.coefficients), Program(basis.coefficients, [], basis.steps, dofs)


@dataclass(frozen=True)
class Packed:
    """Some distinct cells, by the packs that hold them."""

    packs: Ints  # (pack,)
    cells: Ints  # (pack, lane), or −1
    positions: Ints  # (pack, lane) in the list that was given, or −1


def _in_packs(cells: Ints) -> Ints:
    """(pack, lane), with −1 in the idle lanes of the last pack."""
    idle = -len(cells) % LANES
    return np.append(cells, np.full(idle, -1)).reshape(-1, LANES)


class Bases:
    """A pack of congruent cells uses the one record of its kind."""

    def __init__(self, space: FullSpace, keys: Ints, constrain: Callable[[int, Ints, Floats], None]) -> None:
        """Cells with equal `keys` share. `constrain` turns the DoFs (entity, any, DoF) of entities, in place."""
        self._element = space.element
        self._places = space.layout.of_cells
        shared, others = classes(keys, LANES)
        packed = [_in_packs(cells) for cells in (others, *shared)]
        packs = np.concatenate(packed).astype(np.int64)
        mixed = len(packed[0])
        of_shared = np.repeat(np.arange(len(shared)), [len(own) for own in packed[1:]])
        chosen = np.append(np.arange(mixed), mixed + of_shared)
        order = np.argsort(packs[:, 0])  # neighbours then find their common DoFs in the cache
        self.packs = packs[order]  # cells (pack, lane)
        self._chosen = chosen[order].astype(np.int64)  # (pack,) its record
        self._lanes = np.argsort(self.packs.ravel())[np.count_nonzero(packs < 0) :]  # (cell,) pack · LANES + lane
        self.all = Packed(np.arange(len(packs)), self.packs, self.packs)

        self._records = np.zeros((mixed + len(shared), expansion(space.element).record_size, LANES))
        cells = np.concatenate([others, [members[0] for members in shared]]).astype(np.int64)
        record = self._chosen[self._lanes[cells] // LANES]
        lane = self._lanes[cells] % LANES
        for face, (part, rows, columns) in expansion(space.element).entries.items():
            own, width = block_shapes(space.element)[face]
            for chunk in chunks(len(cells), 2 * own * width):
                blocks = basis_block(space.element, face, space.directions(face, cells[chunk]))
                constrain(len(face) - 1, space.entities_at(face, cells[chunk]), blocks[:, :, :own])
                self._records[record[chunk], part, lane[chunk]] = blocks[:, rows, columns]
        self._records[mixed:] = self._records[mixed:, :, :1].copy()

    def packed(self, cells: Ints) -> Packed:
        packs, pack = np.unique(self._lanes[cells] // LANES, return_inverse=True)
        positions = np.full((len(packs), LANES), -1, dtype=np.int64)
        positions[pack, self._lanes[cells] % LANES] = np.arange(len(cells))
        return Packed(packs, np.where(positions < 0, -1, self.packs[packs]), positions)

    def table(self, some: Packed) -> tuple[Floats, Ints]:
        """As a program takes it."""
        return self._records, self._chosen[some.packs]

    def expand(self, local: Floats, some: Packed) -> Floats:
        """C·dofs: Bernstein coefficients (cell, α), from a local array of constrained DoFs."""
        result = np.zeros((np.count_nonzero(some.cells >= 0), self._element.size))
        expanding, _ = _programs(self._element)
        expanding.run(End(local, some.cells, self._places), End(result, some.positions), [self.table(some)])
        return result

    def contract(self, loads: Floats, some: Packed, local: Floats) -> None:
        """Add Cᵀ·loads to a local array, for `loads` (cell, α) on the Bernstein polynomials."""
        _, contracting = _programs(self._element)
        source = End(np.ascontiguousarray(loads, dtype=float), some.positions)
        contracting.run(source, End(local, some.cells, self._places), [self.table(some)])

    def on(self, cells: Ints, vertex: int | None = None) -> Basis:
        """As dense blocks, which suit many columns; if a `vertex` is named, only those of the faces at it."""
        record = self._chosen[self._lanes[cells] // LANES]
        lane = self._lanes[cells] % LANES
        blocks = {}
        for face, (part, rows, columns) in expansion(self._element).entries.items():
            if vertex is None or vertex in face:
                block = np.zeros((len(cells), *block_shapes(self._element)[face]))
                block[:, rows, columns] = self._records[record, part, lane]
                blocks[face] = taylor_sums(self._element) @ block if len(face) == 1 else block
        return Basis(self._element, blocks)
