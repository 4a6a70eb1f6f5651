"""Levels below the coarse space, held by PETSc's PCMG. Everything here is collective.

Each level has a Taylor polynomial at some of the vertices of the one above, where the others take the mean of
their neighbours' polynomials. Its unknowns are scaled so that the diagonal blocks are one multiple of the identity
and the spectrum ends at one, which leaves the smoothers nothing to estimate or to invert.
"""

import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from parcm.basics.arrays import Floats, Ints, hashed, transposed
from parcm.element.tensors import symmetric_power
from parcm.forms.matrices import added_up, from_blocks
from parcm.runtime.parallel import Comm, PETSc, Route, offset, reduce
from parcm.solvers.coarsening import independent_set, pairs, read_rows
from parcm.solvers.direct import set_defaults
from parcm.space.full import FullSpace

COARSEST_ROWS = 600
ROWS_FOR_A_RANK = 2000  # with fewer, a rank would do little but wait for messages
SMOOTHING_STEPS = int(os.environ.get("MS", 3))
_LANCZOS_STEPS = 12
_MARGIN = 1.1  # over the estimate of the highest eigenvalue


@dataclass(frozen=True)
class Level:
    """This rank's vertices, in the order of their global numbers."""

    comm: Comm
    degree: int
    points: Floats  # (vertex, coordinate)
    lengths: Floats  # (vertex,) the unit of its monomials
    ages: Ints  # (vertex,) its number in the mesh
    graph: Any  # a PETSc Mat with a positive entry for each pair of neighbours, and on the diagonal

    @classmethod
    def of_vertices(cls, space: FullSpace, degree: int) -> "Level":
        """Copies on the two sides of an interface are no neighbours, so each side keeps its own polynomials."""
        mesh, vertices = space.mesh, space.mesh.entities[0]
        own, (low, high) = vertices.owned, vertices.numbers[mesh.entity_vertices(1)].T
        rows, columns = np.concatenate([vertices.numbers, low, high]), np.concatenate([vertices.numbers, high, low])
        graph = added_up(mesh.comm, ((int(own.sum()), vertices.total),) * 2, rows, columns, np.ones(len(rows)))
        return cls(mesh.comm, degree, mesh.points[own], space.lengths[0][own], vertices.vertices[own, 0], graph)

    @property
    def size(self) -> int:
        """The unknowns at each vertex."""
        return math.comb(self.degree + self.points.shape[1], self.degree)

    def expansions(self, vertices: Ints, centres: Floats, lengths: Floats) -> Floats:
        """The monomials about `centres` in `lengths`, as (vertex, own monomial, monomial). Not collective."""
        dim = self.points.shape[1]
        forms = np.zeros((len(vertices), dim + 1, dim + 1))
        forms[:, 0, 0] = 1
        forms[:, 1:, 0] = (self.points[vertices] - centres) / lengths[:, None]
        forms[:, 1:, 1:] = (self.lengths[vertices] / lengths)[:, None, None] * np.eye(dim)
        return transposed(symmetric_power(forms, self.degree))

    def polynomials(self, scaling: Any) -> Any:
        """The global polynomials as a PETSc NullSpace, in unknowns that any `scaling` turns into this level's."""
        count = len(self.points)
        high, low = (reduce(self.comm, (s * self.points).max(axis=0, initial=-np.inf), "max") for s in (1, -1))
        columns = self.expansions(np.arange(count), (high - low) / 2, np.full(count, (high + low).max()))
        if scaling is not None:
            columns = np.linalg.solve(_diagonal_blocks(scaling, self.size), columns)
        columns = columns.reshape(-1, self.size)
        root = np.linalg.qr(np.concatenate(self.comm.allgather(np.linalg.qr(columns, "r") if count else columns)), "r")
        vectors = [PETSc.Vec().createWithArray(c.copy(), comm=self.comm) for c in np.linalg.solve(root.T, columns.T)]
        return PETSc.NullSpace().create(vectors=[vector.copy() for vector in vectors], comm=self.comm)

    def coarser(self) -> tuple["Level", Any]:
        """The next level, on as many ranks as it can keep busy, and the PETSc Mat that prolongs from it."""
        comm, count = self.comm, len(self.points)
        kept = independent_set(self.graph, self.ages, self.points.shape[1])
        total, start = int(reduce(comm, kept.sum())), offset(comm, count)
        numbers = np.where(kept, offset(comm, kept.sum()) + np.cumsum(kept) - 1, -1)
        busy = max(1, total * self.size // ROWS_FOR_A_RANK)
        if busy >= comm.size:
            counts = np.array(comm.allgather(int(kept.sum())))
        else:  # they are spread out, so that they lie on different hosts
            counts = np.zeros(comm.size, dtype=np.int64)
            counts[np.arange(busy) * comm.size // busy] = np.diff(np.arange(busy + 1) * total // busy)
        route, own = (
            Route(comm, np.searchsorted(np.cumsum(counts), numbers[kept], side="right")),
            int(counts[comm.rank]),
        )

        child, neighbours = pairs(self.graph)
        table = np.column_stack([numbers, 2 * self.lengths, self.points])
        found = read_rows(self.graph.createVecRight(), neighbours, table)
        # Neighbours of one age are copies along a slit, and both may be kept.
        chosen = (found[:, 0] >= 0) & (~kept[child] | (found[:, 0] == numbers[child]))
        child, parents, found = child[chosen], found[chosen, 0].astype(np.int64), found[chosen]
        weights = 1 / np.bincount(child, minlength=count)[child]
        blocks = self.expansions(child, found[:, 2:], found[:, 1]) * weights[:, None, None]
        means = from_blocks(comm, (count, own), start + child, parents, weights[:, None, None])
        points, lengths, ages = (route.send(array[kept]) for array in (self.points, 2 * self.lengths, self.ages))
        level = Level(comm, self.degree, points, lengths, ages, self.graph.PtAP(means))
        return level, from_blocks(comm, (count, own), start + child, parents, blocks)


def _diagonal_blocks(matrix: Any, size: int) -> Floats:
    """(vertex, row, column). Not collective."""
    pointers, columns, values = matrix.getDiagonalBlock().getValuesCSR()
    rows = np.repeat(np.arange(len(pointers) - 1, dtype=columns.dtype), np.diff(pointers))
    blocks, inside = np.zeros((len(pointers) - 1, size)), rows // size == columns // size
    blocks[rows[inside], columns[inside] % size] = values[inside]
    return blocks.reshape(-1, size, size)


def _normalised(matrix: Any, level: Level) -> tuple[Any, Any, Any]:
    """Bᵀ A B, with the block diagonal B and its inverse."""
    blocks = _diagonal_blocks(matrix, level.size)
    scales = np.abs(np.einsum("vii->vi", blocks))[:, :, None] ** -0.5
    values, vectors = np.linalg.eigh(blocks * scales * transposed(scales))
    roots = np.sqrt(np.maximum(values, 1e-13))[:, None]
    count, own = len(blocks), offset(level.comm, len(blocks)) + np.arange(len(blocks))
    scaling, inverse = (
        from_blocks(level.comm, (count, count), own, own, part)
        for part in (scales * vectors / roots, transposed(vectors * roots / scales))
    )
    scaled = _product(matrix, scaling)
    factor = (_MARGIN * _highest_eigenvalue(scaled, level)) ** -0.5
    for each, power in ((scaled, 2), (scaling, 1), (inverse, -1)):
        each.scale(factor**power)
    return scaled, scaling, inverse


def _product(matrix: Any, prolongation: Any) -> Any:
    """Pᵀ A P, without the work space that PETSc keeps for doing it again."""
    product = matrix.PtAP(prolongation)
    result = product.copy()
    product.destroy()
    return result


def _highest_eigenvalue(matrix: Any, level: Level) -> float:
    """By Lanczos's method, from a start that is the same on any rank count."""
    current, image = matrix.createVecs()
    names = np.column_stack([np.repeat(level.ages, level.size), np.tile(np.arange(level.size), len(level.ages))])
    current.array_w[:] = hashed(names) / 2.0**64 - 0.5
    current.normalize()
    before, tridiagonal, norm = current * 0.0, np.zeros((_LANCZOS_STEPS + 1,) * 2), 0.0
    for step in range(_LANCZOS_STEPS):
        matrix.mult(current, image)
        tridiagonal[step, step] = image.dot(current)
        image.maxpy([-tridiagonal[step, step], -norm], [current, before])
        if (norm := image.normalize()) < 1e-8:
            break
        tridiagonal[step + 1, step] = norm
        before, current, image = current, image, before
    return float(np.linalg.eigvalsh(tridiagonal[:-1, :-1])[-1])


def use_multigrid(pc: Any, matrix: Any, level: Level) -> tuple[Any, Any]:
    """Make `pc` a W-cycle for Bᵀ A B, and return that matrix and B. Call this before its setFromOptions."""
    top, scaling, inverse = _normalised(matrix, level)
    matrix.destroy()
    matrices, prolongations = [top], []
    while len(matrices) == 1 or matrices[-1].getSize()[0] > COARSEST_ROWS:
        coarser, means = level.coarser()
        if len(matrices) > 1 and coarser.graph.getSize()[0] > 0.9 * level.graph.getSize()[0]:
            break  # the vertices are in pieces of their own
        level, plain = coarser, inverse.matMult(means)
        smoothed = matrices[-1].matMult(plain)
        smoothed.scale(-float(os.environ.get("OM", 1.4)))
        smoothed.axpy(1.0, plain, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        matrix, below, inverse = _normalised(_product(matrices[-1], smoothed), level)
        matrices.append(matrix)
        prolongations.append(smoothed.matMult(below).copy())
    pc.setType("mg")
    pc.setMGLevels(len(matrices))
    pc.setMGCycleType(PETSc.PC.MGCycleType.W)
    for number, matrix in enumerate(reversed(matrices)):
        pc.getMGSmoother(number).setOperators(matrix)
        if number:
            pc.setMGInterpolation(number, prolongations[-number])
    prefix = pc.getOptionsPrefix()
    set_defaults(
        f"{prefix}mg_levels_",
        ksp_max_it=SMOOTHING_STEPS,
        ksp_chebyshev_eigenvalues=os.environ.get("LO", "0.05") + ",1",
        pc_type="none",
    )
    set_defaults(
        f"{prefix}mg_coarse_",
        pc_type="bjacobi",
        sub_pc_type="cholesky",
        sub_pc_factor_shift_type="positive_definite",
        sub_pc_factor_mat_ordering_type="nd",
    )
    return top, scaling
