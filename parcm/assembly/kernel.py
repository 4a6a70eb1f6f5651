"""A form's action on the cells that need no quadrature, as one program. Nothing here is collective.

It is Cᵀ Σ Dᵀ (metric ⊗ mass) D C, factor by factor. The mass matrix is the dearest of them, and is split into
small blocks by the symmetries of the simplex.
"""

from collections.abc import Sequence
from functools import cache
from itertools import product

import numpy as np
from scipy import sparse

from parcm.assembly.volume import VolumePart
from parcm.basics.arrays import Floats, Ints
from parcm.basics.programs import End, Program, Step, constant_step
from parcm.element.bernstein import bernstein_mass
from parcm.element.decomposition import Element
from parcm.element.lattice import lattice, lattice_index, lattice_sums
from parcm.space.bases import Packed, expansion
from parcm.space.free import FreeSpace

_RUN = 30  # the most points that one load of a metric's entry serves
_METRICS = 1  # the table of their records


def _split_mass(degree: int, dim: int) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
    """Sparse T and B, with Tᵀ B T the mass matrix. Each row of T is even or odd in the swaps (0 1), (2 3), …"""
    points = lattice(degree, dim + 1)
    swaps = (dim + 1) // 2
    rows = []
    kinds = []
    first, second = points[:, 0 : 2 * swaps : 2], points[:, 1 : 2 * swaps : 2]
    for kind, odd in enumerate(product((0, 1), repeat=swaps)):
        chosen = points[(first >= second + np.array(odd)).all(axis=1)]
        row = np.zeros((len(chosen), len(points)))
        for swapped in product((0, 1), repeat=swaps):
            order = np.arange(dim + 1)
            order[: 2 * swaps] ^= np.repeat(swapped, 2)
            row[np.arange(len(chosen)), lattice_index(chosen[:, order])] = (-1) ** np.dot(odd, swapped)
        rows.append(row)
        kinds += [kind] * len(row)
    turn = sparse.csr_matrix(np.vstack(rows))
    inverse = sparse.diags(1 / turn.getnnz(axis=1)) @ turn
    blocks = inverse @ (inverse @ bernstein_mass(degree, dim)).T * np.equal.outer(kinds, kinds)
    return turn, sparse.csr_matrix((blocks + blocks.T) / 2)


def _difference(element: Element, order: int, targets: Ints, sources: Ints) -> Step:
    """From the differences (γ, β) of one order less to those of this. One at a time, they are nearly exact."""
    indices = lattice(order, element.dim)
    neighbours = lattice_sums(element.degree - order, 1, element.dim + 1)
    edge = (indices > 0).argmax(axis=1)
    lower = sources[lattice_index(indices - np.eye(element.dim, dtype=int)[edge])]
    pairs = np.dstack([np.take_along_axis(lower, neighbours.T[edge + 1], axis=1), lower[:, neighbours[:, 0]]])
    return Step(np.repeat(targets, 2), pairs.ravel(), np.tile([1.0, -1.0], targets.size))


@cache
def program_of(element: Element, orders: tuple[int, ...]) -> Program:
    """For terms of these orders, whose metrics lie end to end in a record."""
    basis = expansion(element)
    outer = list(basis.steps)
    middle = []
    free = basis.slots
    entry = 0
    for order in orders:
        mass = bernstein_mass(element.degree - order, element.dim)
        width = len(lattice(order, element.dim))
        # Three arrays (point, derivative), by their first slots.
        derived, turned, weighted = free + width * np.arange(3 * len(mass)).reshape(3, -1)
        free += 3 * width * len(mass)
        slots = basis.coefficients[None]
        for done in range(1, order + 1):
            if done == order:
                following = derived + np.arange(width)[:, None]
            else:
                shape = len(lattice(done, element.dim)), len(lattice(element.degree - done, element.dim + 1))
                following = free + np.arange(np.prod(shape)).reshape(shape)
                free += following.size
            outer.append(_difference(element, done, following, slots))
            slots = following
        if order == 0:
            outer.append(Step(derived, basis.coefficients, np.ones(len(mass))))
        turn, blocks = _split_mass(element.degree - order, element.dim)
        if 3 * turn.nnz + blocks.nnz < mass.size:
            outer.append(constant_step(turn, turned, derived, width))
        else:
            turned, blocks = derived, mass
        run = max(count for count in range(1, _RUN + 1) if len(mass) % count == 0)
        first, a, b = np.indices((len(mass) // run, width, width)).reshape(3, -1)
        targets = turned[first * run] + a
        sources = weighted[first * run] + b
        metric = Step(targets, sources, entry + a * width + b, _METRICS, run, width)
        middle += [constant_step(blocks, weighted, turned, width), metric]
        entry += width**2
    dofs = np.arange(element.size)
    return Program(dofs, outer + middle, outer, dofs)


class Kernel:
    def __init__(self, free: FreeSpace, parts: Sequence[VolumePart]) -> None:
        self._bases = free.bases
        self._places = free.space.layout.of_cells
        self.program = program_of(free.space.element, tuple(part.order for part in parts))
        metrics = np.hstack([part.metrics.reshape(len(self._places), part.metrics.shape[1] ** 2) for part in parts])
        self._metrics = np.ascontiguousarray(metrics[free.bases.packs].swapaxes(1, 2))  # (pack, entry, lane)

    def _run(self, source: End, target: End, some: Packed, columns: int = 1) -> None:
        self.program.run(source, target, [self._bases.table(some), (self._metrics, some.packs)], columns)

    def add_action(self, local: Floats, some: Packed, loads: Floats) -> None:
        """Add to a local array of `loads` the action on a local array of constrained DoFs, in some plain cells."""
        cells = some.cells
        self._run(End(local, cells, self._places), End(loads, cells, self._places), some)

    def on_columns(self, dofs: Floats, cells: Ints) -> Floats:
        """The loads of `dofs`, both (cell, column, DoF), in some plain cells."""
        some = self._bases.packed(cells)
        loads = np.zeros(dofs.shape)
        self._run(End(np.ascontiguousarray(dofs), some.positions), End(loads, some.positions), some, dofs.shape[1])
        return loads
