"""The levels below the coarse space, held by PETSc's PCMG. Everything here is collective.

A vertex takes the mean of its parents' polynomials, smoothed by a step of block Jacobi. PETSc gets each level in
unknowns that make the diagonal blocks one multiple of the identity and end the spectrum at one, which leaves its
smoothers nothing to estimate or to invert.
"""

import re
from dataclasses import replace

import numpy as np

from parcm.basics.arrays import Floats, hashed, transposed
from parcm.runtime.parallel import PC, Mat, PETSc, bounding_box
from parcm.solvers.levels.block_matrix import BlockMatrix
from parcm.solvers.levels.coarsening import COARSEST_ROWS, Level, expansions

SMOOTHING_STEPS = 2
_LOWEST_SMOOTHED = 0.1  # of the highest eigenvalue
_DAMPING = 1.4  # of the prolongation's step, over the highest eigenvalue
_LANCZOS_STEPS = 12
_MARGIN = 1.1  # over the estimate of the highest eigenvalue


def use_multigrid(pc: PC, matrix: BlockMatrix, level: Level) -> tuple[Mat, Floats]:
    """Make `pc` a W-cycle for Bᵀ A B, and return that PETSc Mat and the blocks (vertex, row, column) of B.

    It must be set up from options, with the `cycle_options`.
    """
    top, top_scaling = _normalised(matrix, level)
    matrices = [top]
    scaling = top_scaling
    prolongations: list[Mat] = []
    while not prolongations or matrix.down.total * level.size > COARSEST_ROWS:
        coarser, weights = level.coarser()
        if prolongations and weights.across.total > 0.9 * weights.down.total:
            break  # the vertices are in pieces of their own
        prolongation = _smoothed(matrix, scaling, level, coarser, weights)
        matrix = prolongation.transposed() @ (matrix @ prolongation)
        level = coarser
        inverses = np.linalg.inv(scaling)
        scaled, scaling = _normalised(matrix, level)
        matrices.append(scaled)
        prolongations.append(prolongation.scaled(inverses, scaling).in_petsc())
    pc.setType("mg")
    pc.setMGLevels(len(matrices))
    pc.setMGCycleType(PETSc.PC.MGCycleType.W)
    for number, scaled in enumerate(reversed(matrices)):
        pc.getMGSmoother(number).setOperators(scaled)
        if number:
            pc.setMGInterpolation(number, prolongations[-number])
    return top, top_scaling


def cycle_options(prefix: str) -> dict[str, object]:
    """Defaults for a PC with this prefix. The spectrum is known only as long as users leave the smoothers alone."""
    chosen = any(re.fullmatch(rf"{prefix}mg_levels_(\d+_)?pc_type", name) for name in PETSc.Options().getAll())
    options: dict[str, object] = {
        "mg_levels_ksp_max_it": SMOOTHING_STEPS,
        "mg_coarse_pc_type": "bjacobi",  # the last level lies on one rank, or else is block diagonal
        "mg_coarse_sub_pc_type": "cholesky",
        "mg_coarse_sub_pc_factor_shift_type": "positive_definite",
        "mg_coarse_sub_pc_factor_zeropivot": 1e-300,
    }
    known = {"mg_levels_pc_type": "none", "mg_levels_ksp_chebyshev_eigenvalues": f"{_LOWEST_SMOOTHED},1"}
    return options if chosen else options | known


def _smoothed(matrix: BlockMatrix, scaling: Floats, level: Level, coarser: Level, weights: BlockMatrix) -> BlockMatrix:
    """The prolongation. It reaches only the parents of a vertex's neighbours, or the levels would fill in."""
    degree = level.degree
    shares = weights.across
    parents = shares.read(weights.columns, coarser.centres)
    means = expansions(level.centres[weights.rows], parents, degree) * weights.blocks
    step = matrix @ replace(weights, blocks=means)
    allowed = level.graph @ weights
    blocks = -_DAMPING * (scaling @ transposed(scaling))[step.rows] @ step.blocks
    columns = step.columns.copy()
    # A block beyond that goes to a parent, re-expanded so that its effect on polynomials stays.
    far = ~np.isin(step.rows * shares.total + columns, allowed.rows * shares.total + allowed.columns)
    columns[far] = weights.columns[np.searchsorted(weights.rows, step.rows[far])]
    old, new = (shares.read(numbers[far], coarser.centres) for numbers in (step.columns, columns))
    blocks[far] = blocks[far] @ expansions(old, new, degree)
    return replace(weights, blocks=means).plus(step.rows, columns, blocks)


def _normalised(matrix: BlockMatrix, level: Level) -> tuple[Mat, Floats]:
    """Bᵀ A B as a PETSc Mat, and the blocks of B."""
    blocks = matrix.blocks[matrix.on_diagonal]
    scales = np.abs(np.einsum("vii->vi", blocks))[:, :, None] ** -0.5
    values, vectors = np.linalg.eigh(blocks * scales * transposed(scales))
    scaling = scales * (vectors / np.sqrt(np.maximum(values, 1e-13))[:, None]) @ transposed(vectors)
    scaled = matrix.scaled(np.ascontiguousarray(transposed(scaling)), scaling).in_petsc()
    factor = 1 / (_MARGIN * _highest_eigenvalue(scaled, level))
    scaled.scale(factor)
    return scaled, scaling * factor**0.5


def _highest_eigenvalue(matrix: Mat, level: Level) -> float:
    """By Lanczos's method, from a start that does not hang on the rank count."""
    current, image = matrix.createVecs()
    names = np.column_stack([np.repeat(level.ages, level.size), np.tile(np.arange(level.size), len(level.ages))])
    current.array_w[:] = hashed(names) / 2.0**64 - 0.5
    current.normalize()
    before = current * 0.0
    tridiagonal = np.zeros((_LANCZOS_STEPS + 1,) * 2)
    norm = 0.0
    for step in range(_LANCZOS_STEPS):
        matrix.mult(current, image)
        tridiagonal[step, step] = image.dot(current)
        image.maxpy([-tridiagonal[step, step], -norm], [current, before])
        norm = image.normalize()
        if norm < 1e-8:
            break
        tridiagonal[step + 1, step] = norm
        before, current, image = current, image, before
    return float(np.linalg.eigvalsh(tridiagonal[:-1, :-1])[-1])


def polynomials(level: Level) -> PETSc.NullSpace:
    """The global polynomials as a PETSc NullSpace."""
    comm = level.graph.down.comm
    points = level.centres[:, 1:]
    low, high = bounding_box(comm, points)
    whole = np.tile([(high - low).max(), *(high + low) / 2], (len(points), 1))
    columns = expansions(level.centres, whole, level.degree).reshape(-1, level.size)
    own_root = np.linalg.qr(columns, "r") if len(points) else columns
    root = np.linalg.qr(np.concatenate(comm.allgather(own_root)), "r")
    vectors = [PETSc.Vec().createWithArray(c.copy(), comm=comm).copy() for c in np.linalg.solve(root.T, columns.T)]
    return PETSc.NullSpace().create(vectors=vectors, comm=comm)
