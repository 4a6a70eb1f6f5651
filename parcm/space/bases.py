"""The constrained bases of a rank's cells, held once for congruent ones. Nothing here is collective.

Cells are the last axis of every array, so that numpy's inner loops run over them and not over a small block.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parcm.basics.arrays import Floats, Ints, Selection, as_run, chunks, classes, pieces
from parcm.element.basis import Basis, basis_block, block_shapes, face_supports, taylor_sums
from parcm.element.decomposition import Element
from parcm.element.lattice import Face, faces
from parcm.space.full import FullSpace

GROUP_ENTRIES = 40_000  # DoFs in a group of cells: its work arrays stay in cache
_LEAST_SHARED_ENTRIES = 10_000  # fewer do not repay the calls that a group of their own takes


@dataclass(frozen=True)
class _Stage:
    """The faces of one dimension, which do not depend on each other."""

    faces: tuple[Face, ...]
    rows: slice
    supports: Ints  # (face, DoF)
    parts: list[slice]  # the own DoFs that each of the `blocks` is for
    blocks: list[Floats]  # (face, own, own + support, slot)


def stored_entries(element: Element) -> int:
    """For each cell that shares nothing."""
    at_vertex = sum(len(layer.normal) ** 2 for layer in element.layers(0))
    return sum(at_vertex if len(face) == 1 else own * width for face, (own, width) in block_shapes(element).items())


class Bases:
    """`groups` divides the cells so that each either shares one basis, or has its bases side by side."""

    def __init__(self, space: FullSpace, keys: Ints, constrain: Callable[[int, Ints, Floats], None]) -> None:
        """Cells with equal `keys` share. `constrain` turns the DoFs (entity, any, DoF) of entities, in place."""
        self._element = element = space.element
        shared, others = classes(keys, max(2, _LEAST_SHARED_ENTRIES // element.size))
        self.groups = [group for cells in (*shared, others) for group in pieces(cells, element.size, GROUP_ENTRIES)]
        self._slots = np.empty(len(keys), dtype=np.int64)
        self._slots[others] = np.arange(len(others))
        for slot, cells in enumerate(shared, len(others)):
            self._slots[cells] = slot
        held = np.concatenate([others, [cells[0] for cells in shared]]).astype(np.int64)
        _, first, copies = np.unique(keys[held], return_index=True, return_inverse=True)
        distinct, copies = (held, slice(None)) if len(first) == len(held) else (held[first], copies)
        self._stages = [
            _stage(space, dim, distinct, copies, constrain)
            for dim in range(element.dim)
            if faces(element.dim, dim)[0] in block_shapes(element)
        ]

    def _selection(self, cells: Ints) -> Selection:
        """Their slots, as a slice if that will do. One slot stands for all."""
        slots = self._slots[cells]
        if len(slots) and (slots == slots[0]).all():
            return slice(slots[0], slots[0] + 1)
        return as_run(slots)

    def expand(self, dofs: Floats, cells: Ints) -> Floats:
        """C·dofs: Bernstein coefficients (α, cell), from DoFs (DoF, cell) that are overwritten."""
        slots = self._selection(cells)
        for stage in self._stages:
            own = dofs[stage.rows].reshape(len(stage.faces), stage.parts[-1].stop, len(cells))
            if stage.supports.size:
                own[:] = _times(stage.blocks[0][..., slots], np.concatenate([own, dofs[stage.supports]], axis=1))
                continue
            for part, block in zip(stage.parts, stage.blocks, strict=True):
                own[:, part] = _times(block[..., slots], own[:, part])
            if stage.rows.start == 0:
                own[:] = taylor_sums(self._element) @ own
        return dofs.take(self._element.point_dofs, axis=0)

    def contract(self, loads: Floats, cells: Ints) -> Floats:
        """Cᵀ·loads: loads on the DoFs (DoF, cell), from those on the Bernstein polynomials (α, cell)."""
        slots, values = self._selection(cells), loads.take(self._element.dof_points, axis=0)
        for stage in reversed(self._stages):
            own = values[stage.rows].reshape(len(stage.faces), stage.parts[-1].stop, len(cells))
            if stage.supports.size:
                spread = _times(stage.blocks[0][..., slots].swapaxes(1, 2), own)
                own[:] = spread[:, : own.shape[1]]
                for support, share in zip(stage.supports, spread[:, own.shape[1] :], strict=True):
                    values[support] += share
                continue
            if stage.rows.start == 0:
                own[:] = taylor_sums(self._element).T @ own
            for part, block in zip(stage.parts, stage.blocks, strict=True):
                own[:, part] = _times(block[..., slots].swapaxes(1, 2), own[:, part])
        return values

    def on(self, cells: Ints, vertex: int | None = None) -> Basis:
        """With cells first, which suits many columns; if a `vertex` is named, only on the faces at it."""
        slots, blocks = self._slots[cells], {}
        for stage in self._stages:
            for index, face in enumerate(stage.faces):
                if vertex is None or vertex in face:
                    parts = [np.moveaxis(block[index].take(slots, axis=2), 2, 0) for block in stage.blocks]
                    if len(face) == 1:
                        sums = taylor_sums(self._element)
                        parts = [sums[:, rows] @ part.copy() for rows, part in zip(stage.parts, parts, strict=True)]
                    blocks[face] = np.ascontiguousarray(np.concatenate(parts, axis=2))
        return Basis(self._element, blocks)


def _times(blocks: Floats, values: Floats) -> Floats:
    """(face, row, cell) from `blocks` (face, row, column, cell or 1) and `values` (face, column, cell)."""
    if blocks.shape[3] == 1:
        return np.ascontiguousarray(blocks[..., 0]) @ values
    return np.einsum("fijc,fjc->fic", blocks, values)


def _stage(
    space: FullSpace, dim: int, cells: Ints, copies: Selection, constrain: Callable[[int, Ints, Floats], None]
) -> _Stage:
    element = space.element
    members = tuple(faces(element.dim, dim))
    own, width = block_shapes(element)[members[0]]
    parts = [layer.rows for layer in element.layers(0)] if dim == 0 else [slice(0, own)]
    columns = parts if dim == 0 else [slice(0, width)]
    blocks = [
        np.empty((len(members), a.stop - a.start, b.stop - b.start, len(cells)))
        for a, b in zip(parts, columns, strict=True)
    ]
    for index, face in enumerate(members):
        for chunk in chunks(len(cells), 2 * own * width):
            whole = basis_block(element, face, space.directions(face, cells[chunk]))
            constrain(dim, space.entities_at(face, cells[chunk]), whole[:, :, :own])
            for block, a, b in zip(blocks, parts, columns, strict=True):
                block[index, :, :, chunk] = np.moveaxis(whole[:, a, b], 0, 2)
    rows = slice(element.face_dofs[members[0]].start, element.face_dofs[members[-1]].stop)
    supports = np.array([face_supports(element)[face] for face in members])
    return _Stage(members, rows, supports, parts, [np.ascontiguousarray(block[..., copies]) for block in blocks])
