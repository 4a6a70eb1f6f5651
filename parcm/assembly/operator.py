"""A bilinear form on the free DoFs of one component, applied in factors or as the matrices of its cells."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parcm.assembly.bilinear import Bilinear
from parcm.assembly.boundaries.links import Links
from parcm.assembly.boundaries.nitsche import symmetric_matrices
from parcm.assembly.kernel import Kernel
from parcm.assembly.matrices import fill, preallocated
from parcm.assembly.volume import VolumePart
from parcm.basics.arrays import (
    CHUNK_ENTRIES,
    Array,
    Floats,
    Ints,
    by_class,
    chunks,
    fingerprints,
    split_evenly,
    sum_by,
    transposed,
)
from parcm.element.basis import Basis
from parcm.runtime import report
from parcm.runtime.parallel import Mat, Vec
from parcm.space.bases import Packed
from parcm.space.congruence import CLOSE, EXACT, cell_keys
from parcm.space.free import FreeSpace


@dataclass(frozen=True)
class Share:
    """Some of a rank's cells."""

    plain: Packed  # those that the kernel can take
    special: list[tuple[Ints, Packed]]  # the others, in runs whose work arrays stay in cache


class Operator:
    """Methods are collective unless they say otherwise."""

    def __init__(self, free: FreeSpace, form: Bilinear, links: Links | None = None) -> None:
        self.free, self.form, self.links = free, form, links
        self.special = np.logical_or.reduce([part.special for part in form.parts])  # (cell,)
        self.kernel = Kernel(free, [part for part in form.parts if isinstance(part, VolumePart)])
        self._all = self.share(np.arange(len(self.special)))

    def share(self, cells: Ints) -> Share:
        """Those cells, laid out for `action`. Not collective."""
        bases, special = self.free.bases, self.special[cells]
        runs = split_evenly(cells[special], self.free.space.element.size, CHUNK_ENTRIES // 16)
        return Share(bases.packed(cells[~special]), [(run, bases.packed(run)) for run in runs])

    def action(self, local: Floats, with_data: bool = False, share: Share | None = None) -> Floats:
        """The local array of loads, from one of constrained DoFs: of the links, and of all cells or a `share`."""
        bases, loads, share = self.free.bases, np.zeros(len(local)), share or self._all
        self.kernel.add_action(local, share.plain, loads)
        for cells, some in share.special:
            bases.contract(self.form.apply(bases.expand(local, some).T, cells, with_data).T, some, loads)
        if self.links is not None:
            cells, halves = np.unique(self.links.joins.cells, return_inverse=True)
            some = bases.packed(cells)
            found = self.links.action(bases.expand(local, some)[halves, :, None])[:, :, 0]
            bases.contract(sum_by(halves, found, len(cells)), some, loads)
        return loads

    def mult(self, _: Mat | None, x: Vec, y: Vec) -> None:
        """y = A x, as PETSc calls it."""
        with report.event("operator"):
            loads = self.action(self.free.read(x))
            y.zeroEntries()
            self.free.add(loads, y)

    def restricted(self, dofs: Floats, cells: Ints) -> Floats:
        """The form (cell, function, function) on functions with `dofs` (cell, function, DoF). Not collective."""
        special, matrices = self.special[cells], np.empty((len(cells), dofs.shape[1], dofs.shape[1]))
        plain = dofs[~special] if special.any() else dofs
        matrices[~special] = plain @ transposed(self.kernel.on_columns(plain, cells[~special]))
        if special.any():
            coefficients = self.free.bases.on(cells[special]).expand(transposed(dofs[special]))
            loads = self.form.apply(coefficients.swapaxes(0, 1), cells[special]).swapaxes(0, 1)
            matrices[special] = transposed(coefficients) @ np.ascontiguousarray(loads)
        return (matrices + transposed(matrices)) / 2

    def on_dofs(self, loads: Floats) -> Floats:
        """The local array of `loads` (cell, α). Not collective."""
        local = np.zeros(self.free.space.layout.size)
        self.free.bases.contract(loads, self.free.bases.all, local)
        return local

    def load_vector(self, loads: Floats) -> Vec:
        """The Vec of `loads` (cell, α)."""
        return self.free.vector(self.on_dofs(loads))

    def residual(self, loads: Floats, solution: Vec) -> Vec:
        """The Vec of `loads` (cell, α), less the action of the boundary data and of the free DoFs in a Vec."""
        local = self.free.values + self.free.read(solution)
        return self.free.vector(self.on_dofs(loads) - self.action(local, with_data=True))

    @cached_property
    def exact_keys(self) -> Ints:
        """(cell,), equal for cells with the same matrix. Not collective."""
        return fingerprints(self.free.keys, *(part.keys(EXACT) for part in self.form.parts))

    @cached_property
    def close_keys(self) -> Ints:
        """(cell,), equal for cells that a preconditioner may take for the same. Not collective."""
        keys = cell_keys(self.free.space, self.free.constraints, CLOSE)
        return fingerprints(keys, *(part.keys(CLOSE) for part in self.form.parts))

    def cell_matrices(self, cells: Ints, vertex: int | None = None) -> Floats:
        """The matrices (cell, DoF, DoF) on element.star(vertex). Not collective."""
        matrices, basis = self.form.matrices(cells, vertex), self.free.bases.on(cells, vertex)
        for chunk in chunks(len(cells), matrices.shape[1] ** 2, CHUNK_ENTRIES // 8):  # to stay in cache
            some = Basis(basis.element, {face: block[chunk] for face, block in basis.blocks.items()})
            matrices[chunk] = some.transform(matrices[chunk], vertex)
        return matrices

    def cell_numbers(self, cells: Ints, vertex: int | None = None) -> Ints:
        """The global numbers (cell, DoF) that go with `cell_matrices`; -1 where fixed or glued. Not collective."""
        space = self.free.space
        return self.free.numbering.numbers[space.layout.of_cells[cells][:, space.element.star(vertex)]]

    def join_matrix(self) -> Mat | None:
        """The part of the matrix that comes from the cells with glued entities and from the links, if any."""
        if not self.free.glued:
            return None
        numbering, chosen = self.free.numbering, np.flatnonzero(self.free.joined)
        matrix = preallocated(numbering.comm, numbering.start, numbering.sizes, self.runs(chosen))
        fill(numbering.comm, matrix, self.contributions(chosen))
        return matrix

    def runs(self, chosen: Ints) -> Ints:
        """The runs (block, run, 3) of the free DoFs that are coupled: in each `chosen` cell, then by each link."""
        runs, links = self.free.cell_runs(chosen), self.links
        if links is None:
            return runs
        own = self.free.cell_runs(links.joins.cells)
        pairs = np.hstack([own, links.joins.across(own)])[links.joins.first]
        return np.concatenate([np.pad(runs, ((0, 0), (0, runs.shape[1]), (0, 0))), pairs])

    def contributions(self, chosen: Ints) -> Iterator[tuple[Ints, Floats]]:
        """The rows and the matrices of the `chosen` cells and of the links. Going through them is not collective."""
        free, size, pairs = self.free, self.free.space.element.size, self._linked_pairs()

        def found() -> Iterator[tuple[Ints, Floats]]:
            plain, joined = chosen[~free.joined[chosen]], chosen[free.joined[chosen]]
            for cells, matrices in by_class(plain, self.exact_keys, self.cell_matrices, size**2):
                yield self.cell_numbers(cells), matrices
            for chunk in chunks(len(joined), 2 * size**2):
                numbers, maps = free.dependence(joined[chunk])
                yield numbers, transposed(maps) @ self.cell_matrices(joined[chunk]) @ maps
            if pairs is not None:
                numbers, traces, fluxes = pairs
                for chunk in chunks(len(numbers), numbers.shape[1] ** 2):
                    yield numbers[chunk], symmetric_matrices(traces[chunk], fluxes[chunk])

        return found()

    def _linked_pairs(self) -> list[Array] | None:
        """For both cells of each link: their free DoFs (pair, slot), and T and F (pair, row, slot)."""
        if self.links is None:
            return None
        free, joins = self.free, self.links.joins
        (numbers, maps), first = free.dependence(joins.cells), joins.first
        pairs = [np.hstack([numbers, joins.across(numbers)])[first]]
        for factor in (self.links.traces, self.links.fluxes):
            own = transposed(free.bases.on(joins.cells).contract(transposed(factor))) @ maps
            pairs.append(np.concatenate([own[first], -joins.across(own)[first]], axis=2))
        return pairs
