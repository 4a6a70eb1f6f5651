"""The sizes, memory and time of a solve, predicted from the mesh's entity counts. Not collective.

The constants are fitted to runs of benchmarks/sizing.py.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from parcm.element.basis import block_shapes
from parcm.element.decomposition import Element
from parcm.mesh.mesh import mesh_bytes
from parcm.solvers.coarse import coarse_size

_RANK_BYTES = 110e6  # Python, numpy, MPI and PETSc
_FLOPS = 30e9  # of one rank in dense kernels
_BANDWIDTH = 8e9  # bytes a second, for one rank


@dataclass(frozen=True)
class Estimate:
    bytes: float  # over all ranks
    seconds: float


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


def _inner_counts(counts: Sequence[int]) -> list[float]:
    """Roughly the entities off the boundary: those of a box with as many cells and boundary facets."""
    dim = len(counts) - 1
    outer_facets = 2 * counts[-2] - (dim + 1) * counts[-1]
    side = 2 * dim * math.factorial(dim - 1) * counts[-1] / math.factorial(dim) / outer_facets
    shares = [
        ((side - 0.999) / (side + 1)) ** (dim * (1 - j / dim) ** 2.3) if side > 1 else j / dim for j in range(dim + 1)
    ]
    return [count * share for count, share in zip(counts, shares, strict=True)]


def _factor(entity_dofs: Sequence[int], counts: Sequence[int]) -> tuple[float, float]:
    """The entries and the operations of a Cholesky factor, for nested dissection of a box of as many cells."""
    dim = len(counts) - 1
    side = (counts[-1] / math.factorial(dim)) ** (1 / dim)
    unknowns = sum(count * dofs for count, dofs in zip(counts, entity_dofs, strict=True))
    # A cube has this many DoFs on each wall across an axis.
    wall = sum(dofs * _surjective_chains(dim - 1, j) for j, dofs in enumerate(entity_dofs[:dim]))
    entries = operations = 0.0
    extents, pieces = [side] * dim, 1.0
    while max(extents) > 1.4:
        axis = extents.index(max(extents))
        walls = [wall * math.prod(extents) / length for length in extents]
        border = sum(2 * area * (1 - length / side) for area, length in zip(walls, extents, strict=True))
        entries += pieces * walls[axis] * (walls[axis] / 2 + border)
        operations += pieces * ((walls[axis] + border) ** 3 - border**3) / 3
        extents[axis] /= 2
        pieces *= 2
    leaves = nonzeros(entity_dofs, counts) / 2
    return min(entries + leaves, unknowns**2 / 2), operations + leaves**2 / max(unknowns, 1)


def _surjective_chains(dim: int, steps: int) -> int:
    """The entities of dimension `steps` for each cube of an endless box."""
    return sum((-1) ** j * math.comb(steps, j) * (steps - j + 1) ** dim for j in range(steps + 1))


def estimate(element: Element, counts: Sequence[int], ranks: int, kind: str, assembled: bool = False) -> Estimate:
    """The cost of a solve with `kind` "direct" or "iterative"."""
    dim, cells = element.dim, counts[-1]
    blocks = sum(rows * columns for rows, columns in block_shapes(element).values())
    common = ranks * _RANK_BYTES + mesh_bytes(dim, cells) + 8 * cells * (blocks + 6 * element.size)
    common += 100 * element.dimension(counts)
    inner = _inner_counts(counts)
    free_share = sum(c * n for c, n in zip(inner, element.entity_dofs, strict=True)) / element.dimension(counts)
    entries = nonzeros(element.entity_dofs, counts) * free_share**1.3
    if kind == "direct":
        factor, operations = _factor(element.entity_dofs, counts)
        seconds = (operations / _FLOPS + 40e-9 * entries + 10e-9 * cells * element.size**2) / ranks**0.7
        return Estimate(common + 24 * entries + 12 * factor * free_share, seconds)
    patch = sum(n * c * (j + 1) for j, (n, c) in enumerate(zip(element.entity_dofs, counts, strict=True)))
    inner_patch = sum(n * c * (j + 1) for j, (n, c) in enumerate(zip(element.entity_dofs, inner, strict=True)))
    patch_entries = inner_patch * min(
        patch / max(inner[0], 1),
        sum(n * (j + 1) * _surjective_chains(dim, j) for j, n in enumerate(element.entity_dofs)),
    )
    precision = 4 if element.smoothness < 2 and element.degree < 12 else 8
    coarse_dofs = (coarse_size(element), *[0] * dim)
    coarse, coarse_operations = _factor(coarse_dofs, counts)
    memory = (
        common + precision * patch_entries + 12 * coarse + 30 * coarse_size(element) * patch + 12 * entries * assembled
    )
    iterations = 12 * dim * (element.smoothness + 1)
    work = (
        patch_entries * (patch_entries / max(inner_patch, 1)) / _FLOPS
        + 60e-6 * counts[0]
        + 30e-9 * cells * element.size**2
    )
    work += iterations * (precision * patch_entries + 40 * cells * blocks) / _BANDWIDTH
    return Estimate(memory, work / ranks + coarse_operations / _FLOPS / ranks**0.7 + iterations * 1e-3)


def fullest_rank_bytes(cost: Estimate, ranks: int) -> float:
    """The memory to ask for each rank."""
    mean = cost.bytes / ranks
    return mean + (mean - _RANK_BYTES) * min(0.25, 0.08 * math.log2(ranks))
