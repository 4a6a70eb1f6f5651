"""The sizes, memory and time of a solve, predicted from the mesh's entity counts. Not collective.

The mesh is taken for a box with as many cells, which overstates the factors of a slender one. The constants
are fitted to the runs of benchmarks/sizing.py.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from parcm.element.basis import block_shapes
from parcm.element.decomposition import Element
from parcm.mesh.counts import entities_per_cube
from parcm.mesh.mesh import mesh_bytes


def coarse_size(e):
    return 10


_RANK_BYTES = 128e6  # Python, numpy, MPI, PETSc and the work arrays of one chunk
_FLOPS = 13e9  # of one rank in a sparse factorisation
_BANDWIDTH = 6e9  # bytes a second, for one rank
_OWN_CHOLESKY_SPEED = 0.15  # PETSc's has no dense kernels
_FACTOR_SCALING = 0.7  # a factorisation's speed grows like this power of the rank count


@dataclass(frozen=True)
class Cost:
    bytes: float  # over all ranks
    seconds: float
    repeated: float = 0.0  # the bytes of a factor that every rank holds whole


@dataclass(frozen=True)
class Job:
    """What a solve has to run on."""

    ranks: int
    memory: float = math.inf  # bytes, over all ranks
    mumps: bool = True  # without it, every rank repeats each factorisation

    @property
    def factor_copies(self) -> int:
        return 1 if self.mumps else self.ranks

    @property
    def factor_speed(self) -> float:
        """Over that of MUMPS on one rank."""
        return self.ranks**_FACTOR_SCALING if self.mumps else _OWN_CHOLESKY_SPEED


def nonzeros(entity_dofs: Sequence[int], counts: Sequence[int]) -> int:
    """The entries of the matrix on all DoFs: each coupled pair of entities spans exactly one entity."""
    total = 0
    for dim, count in enumerate(counts):
        for first in range(1, dim + 2):
            for common in range(first + 1):
                second = dim + 1 - first + common
                if second:
                    pairs = math.comb(dim + 1, first) * math.comb(first, common)
                    total += count * pairs * entity_dofs[first - 1] * entity_dofs[second - 1]
    return total


def _dot(first: Sequence[float], second: Sequence[float]) -> float:
    return sum(a * b for a, b in zip(first, second, strict=True))


def _inner_counts(counts: Sequence[int]) -> list[float]:
    """Roughly the entities off the boundary, which is taken to be meshed like the sides of a box."""
    dim = len(counts) - 1
    outer_cubes = (2 * counts[-2] - (dim + 1) * counts[-1]) / math.factorial(dim - 1)
    return [max(0.0, count - outer_cubes * entities_per_cube(dim - 1, j)) for j, count in enumerate(counts)]


def factor_cost(entity_dofs: Sequence[int], counts: Sequence[int]) -> tuple[float, float]:
    """The entries and the operations of a Cholesky factor by nested dissection."""
    dim = len(counts) - 1
    side = (counts[-1] / math.factorial(dim)) ** (1 / dim)
    on_cube_wall = sum(dofs * entities_per_cube(dim - 1, j) for j, dofs in enumerate(entity_dofs))
    entries = nonzeros(entity_dofs, counts) / 2
    unknowns = _dot(entity_dofs, counts)
    operations = entries**2 / unknowns
    extents, pieces = [side] * dim, 1
    while max(extents) > 1.4:
        walls = [on_cube_wall * math.prod(extents) / length for length in extents]
        border = _dot(walls, [2 * (1 - length / side) for length in extents])
        cut = min(walls)
        entries += pieces * cut * (cut / 2 + border)
        operations += pieces * ((cut + border) ** 3 - border**3) / 3
        extents[walls.index(cut)] /= 2
        pieces *= 2
    return min(entries, unknowns**2 / 2), operations


def predict(
    element: Element,
    counts: Sequence[int],
    job: Job,
    kind: str,
    assembled: bool = False,
    solves: int = 1,
    multilevel: bool = False,
) -> Cost:
    """The cost of so many solves with one matrix, with `kind` "direct" or "iterative"."""
    dim, cells, dofs, inner = element.dim, counts[-1], element.dimension(counts), _inner_counts(counts)
    ranks = job.ranks
    basis = sum(rows * columns for rows, columns in block_shapes(element).values())
    memory = ranks * (_RANK_BYTES + 40 * element.size**2) + mesh_bytes(dim, cells)
    memory += 8 * cells * (basis + 6 * element.size) + 100 * dofs
    free_share = _dot(inner, element.entity_dofs) / dofs
    entries = nonzeros(element.entity_dofs, counts) * free_share**1.3
    cell_matrices = cells * element.size**2 * 60e-9
    if kind == "direct":
        factor, operations = factor_cost(element.entity_dofs, counts)
        factorising = (
            operations * free_share**2 / _FLOPS
            + 100e-9 * entries
            + 15e-6 * dofs
            + (solves - 1) * 50 * factor / _BANDWIDTH
        ) / job.factor_speed
        held = 16 * entries + 12 * factor * free_share
        memory += 12 * entries + job.factor_copies * held
        return Cost(memory, cell_matrices / ranks + factorising, held * (job.factor_copies > 1))

    in_patches = [dofs * (j + 1) for j, dofs in enumerate(element.entity_dofs)]
    rows = _dot(in_patches, inner)
    size = _dot(in_patches, [entities_per_cube(dim, j) for j in range(dim + 1)]) * free_share**0.3
    single = element.smoothness < 2 and element.degree < 12
    patch_bytes = rows * size / 2 * (4 if single else 8)
    coarse_dofs = (coarse_size(element), *[0] * dim)
    # Multigrid's levels and smoothing steps cost about as much as a factor of a few times the matrix.
    coarse, coarse_operations = (
        (4 * nonzeros(coarse_dofs, counts), 0) if multilevel else factor_cost(coarse_dofs, counts)
    )
    copies, speed = (1, ranks**_FACTOR_SCALING) if multilevel else (job.factor_copies, job.factor_speed)
    repeated = (12 * coarse + 16 * nonzeros(coarse_dofs, counts)) * (copies > 1)
    memory += copies * repeated or 12 * coarse
    memory += patch_bytes + 30 * coarse_size(element) * rows + 12 * entries * assembled + 15e6 * ranks
    iterations = solves * 6 * dim * (dim - 1 or 2) * (element.smoothness + 2) * (1 if single else 1.3)
    work = cell_matrices + rows * size**2 / (4 * _FLOPS) + 2e-4 * counts[0]
    work += iterations * (patch_bytes + 24 * cells * (basis + element.size)) / _BANDWIDTH
    shared = (coarse_operations / _FLOPS + iterations * 16 * coarse / _BANDWIDTH) / speed
    return Cost(memory, work / ranks + shared + iterations * 1e-3, repeated)


def fullest_rank_bytes(cost: Cost, ranks: int) -> float:
    """The memory to ask for each rank."""
    mean = cost.bytes / ranks
    return mean + (mean - _RANK_BYTES - cost.repeated) * min(0.25, 0.06 * math.log2(ranks))
