"""The sizes, memory and time of a solve, predicted from its outline. Nothing here is collective.

The constants are fitted to the runs of benchmarks/sizing.py.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from parcm.element.basis import block_shapes
from parcm.element.decomposition import Element
from parcm.mesh.counts import entities_per_cube
from parcm.mesh.mesh import mesh_bytes
from parcm.solvers.patches.smoother import LEAST_FACTORED
from parcm.solvers.planning.outline import Outline
from parcm.solvers.planning.plan import Plan
from parcm.solvers.quick import LEAST_SHARED_SIZE

RANK_BYTES = 128e6  # Python, numpy, MPI, PETSc and the work arrays of one chunk
_FLOPS = 13e9  # of one rank in a factorisation
_KERNEL_FLOPS = 9e9
_BANDWIDTH = 6e9  # bytes a second, for one rank
_LATENCY = 2e-5  # seconds for an exchange with the neighbours
_HELD_SHARE = 0.8  # of the DoFs on a supported boundary, which are fixed
_OWN_CHOLESKY_SPEED = 0.15  # PETSc's has no dense kernels
_FACTOR_SCALING = 0.5  # a factorisation's speed grows like this power of the rank count


@dataclass(frozen=True)
class Cost:
    bytes: float  # over all ranks
    seconds: float
    repeated: float = 0.0  # the bytes of a factor that every rank holds whole

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.bytes + other.bytes, self.seconds + other.seconds, self.repeated + other.repeated)


@dataclass(frozen=True)
class Job:
    """What a solve has to run on."""

    ranks: int
    memory: float = math.inf  # bytes, over all ranks
    mumps: bool = True  # without it, every rank repeats each factorisation
    compiled: bool = True  # whether it has the kernel in C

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


def _free_counts(outline: Outline) -> list[float]:
    """Roughly the entities with free DoFs. A held boundary is taken to be meshed like the sides of a box."""
    counts, dim = outline.counts, len(outline.counts) - 1
    outer_facets = max(0, 2 * counts[-2] - (dim + 1) * counts[-1] - outline.curved) * outline.held
    outer = [outer_facets / math.factorial(dim - 1) * entities_per_cube(dim - 1, j) for j in range(dim + 1)]
    return [count - _HELD_SHARE * min(count, fixed) for count, fixed in zip(counts, outer, strict=True)]


def factor_cost(entity_dofs: Sequence[int], outline: Outline) -> tuple[float, float]:
    """The entries and the operations of a Cholesky factor, by nested dissection of a slab of cubes."""
    counts, dim = outline.counts, len(outline.counts) - 1
    cubes = counts[-1] / math.factorial(dim)
    thickness = max(1.0, outline.thinness * (cubes / outline.thinness) ** (1 / dim)) if dim > 1 else cubes
    sides = [(cubes / thickness) ** (1 / max(dim - 1, 1))] * (dim - 1) + [thickness]
    on_cube_wall = sum(dofs * entities_per_cube(dim - 1, j) for j, dofs in enumerate(entity_dofs))
    entries = nonzeros(entity_dofs, counts) / 2
    unknowns = _dot(entity_dofs, counts)
    operations = entries**2 / unknowns
    extents, pieces = list(sides), 1
    while max(extents) > 1.4:
        walls = [on_cube_wall * math.prod(extents) / length for length in extents]
        border = _dot(walls, [2 * (1 - length / side) for length, side in zip(extents, sides, strict=True)])
        cut = min(walls)
        entries += pieces * cut * (cut / 2 + border)
        operations += pieces * ((cut + border) ** 3 - border**3) / 3
        extents[walls.index(cut)] /= 2
        pieces *= 2
    return min(entries, unknowns**2 / 2), operations


def predict(element: Element, outline: Outline, job: Job, plan: Plan, solves: float = 1) -> Cost:
    """The cost of so many solves with one matrix."""
    cost = _of_one_component(element, outline, job, plan, solves)
    if outline.plain:
        return cost
    # A factor couples all components, and the cycle takes them one by one.
    power = 2 if plan.kind == "direct" else 1
    copies = (outline.components * (1 if outline.symmetric else 1.3)) ** power
    points = outline.counts[-1] * (3 * element.degree // 2 + 1) ** element.dim
    idle, at_points = job.ranks * RANK_BYTES, 8 * points * (element.dim + 10 * outline.components)
    return Cost(idle + (cost.bytes - idle) * copies + at_points, cost.seconds * copies * outline.components)


def _of_one_component(element: Element, outline: Outline, job: Job, plan: Plan, solves: float) -> Cost:
    counts, dofs = outline.counts, element.dimension(outline.counts)
    cost = _equations(element, outline, job)
    free_share = _dot(_free_counts(outline), element.entity_dofs) / dofs
    if plan.assembled:
        seconds = counts[-1] * element.size**2 * (25e-9 if outline.shared else 45e-9) / job.ranks
        cost += Cost(12 * nonzeros(element.entity_dofs, counts) * free_share**1.3, seconds)
    if plan.kind == "direct":
        steps = 3.0 * solves
        cost += _factorisation(element.entity_dofs, outline, job, free_share, steps)
        return cost + Cost(0, steps * _operator_seconds(element, outline, job) / job.ranks)
    steps = solves * _iterations(element, outline, plan)
    return cost + _smoothing(element, outline, job, plan, steps) + _coarse(element, outline, job, plan, steps)


def _equations(element: Element, outline: Outline, job: Job) -> Cost:
    """The mesh, the space, the form, the loads and the solution."""
    cells, mass = outline.counts[-1], _mass_rows(element) ** 2
    basis = 0.35 * sum(rows * columns for rows, columns in block_shapes(element).values()) * (not outline.regular)
    memory = job.ranks * (RANK_BYTES + 40 * element.size**2) + mesh_bytes(element.dim, cells)
    memory += 8 * cells * (basis + 5 * element.size + outline.varying * mass) + 100 * element.dimension(outline.counts)
    memory += 8 * outline.curved * (2 * element.size**2 * outline.held + 2 * mass)
    return Cost(memory + job.ranks * min(outline.curved, 50) * 16 * element.size**2, 0)


def _mass_rows(element: Element) -> int:
    return math.comb(element.degree - element.smoothness - 1 + element.dim, element.dim)


def _cell_seconds(element: Element, job: Job) -> float:
    """For one product with a plain cell's factors."""
    derivatives = math.comb(element.smoothness + element.dim, element.dim - 1)
    operations = 4 * derivatives * _mass_rows(element) ** 2 / 2 ** ((element.dim + 1) // 2) + 40 * element.size
    return (operations / _KERNEL_FLOPS + 8e-9 * element.size) * (1 if job.compiled else 7)


def _operator_seconds(element: Element, outline: Outline, job: Job) -> float:
    """For one product on all cells."""
    streamed = (
        outline.curved * 4 * element.size**2 + outline.varying * outline.counts[-1] * 3 * _mass_rows(element) ** 2
    )
    return outline.counts[-1] * _cell_seconds(element, job) + 8 * streamed / _BANDWIDTH


def _factorisation(entity_dofs: Sequence[int], outline: Outline, job: Job, free_share: float, solves: float) -> Cost:
    entries = nonzeros(entity_dofs, outline.counts) * free_share**1.3
    factor, operations = factor_cost(entity_dofs, outline)
    seconds = operations * free_share**2 / _FLOPS + 60e-9 * entries + 8e-6 * _dot(entity_dofs, outline.counts)
    held = 16 * entries + 12 * factor * free_share
    seconds = seconds / job.factor_speed + solves * 16 * factor / _BANDWIDTH / max(1, job.factor_speed) ** 0.6
    return Cost(job.factor_copies * held, seconds, held * (job.factor_copies > 1))


def _iterations(element: Element, outline: Outline, plan: Plan) -> float:
    order = element.smoothness + 1
    count = max(6, 4.5 * (element.dim - 1) ** 2 * order) * (1 if outline.regular else 1.3) * (1 + outline.paired / 2)
    if plan.coarse_degree < min(order, element.smoothness_vector[0]):
        count *= 1.12 if outline.regular and element.dim > 2 else 1.5
    if plan.multilevel:
        count *= 1.1 if order < 3 else 1.8
    return count * (1.5 if outline.curved else 1) * (2 / plan.smoothing_steps) ** 0.8


def _smoothing(element: Element, outline: Outline, job: Job, plan: Plan, iterations: float) -> Cost:
    """The patches, and the products with the operator."""
    dim, cells, free = element.dim, outline.counts[-1], _free_counts(outline)
    in_patches = [dofs * (j + 1) for j, dofs in enumerate(element.entity_dofs)]
    rows, patches = _dot(in_patches, free), outline.counts[0]
    size = max(rows / patches, 1) ** 0.5 * _dot(in_patches, [entities_per_cube(dim, j) for j in range(dim + 1)]) ** 0.5
    size *= 1 + outline.paired / 2
    entry_bytes = 4 if element.smoothness < 2 and element.degree < 12 else 8
    own_bytes = 1.4 if size >= LEAST_FACTORED and job.compiled else entry_bytes * (1 if size < 64 else 0.5)
    # On each rank, a box has a kind of patch for each of its corners, edges and sides, and one for its inside.
    alone = min(1, job.ranks * 2 * 3**dim / patches) if outline.shared else 1
    memory = rows * (size * own_bytes * alone + 30) + 120 * _dot(free, element.entity_dofs) + 30e6 * job.ranks
    memory += outline.shared * alone * rows * size * entry_bytes / 3 + outline.curved * 4 * element.size**2
    seconds = alone * (cells * element.size**2 * 16e-9 + rows * size**2 / _FLOPS / 2 + 1e-5 * patches)
    sweep = rows * (8e-9 + size * (alone * own_bytes / _BANDWIDTH + (1 - alone) * entry_bytes / 8 / _FLOPS))
    exact = quick = _operator_seconds(element, outline, job)
    if outline.shared and element.size >= LEAST_SHARED_SIZE:
        quick = alone * exact + (1 - alone) * cells * element.size * (6e-9 + element.size / _FLOPS)
        memory += 8 * cells * element.size
    quick -= 28 * outline.curved * element.size**2 / _BANDWIDTH
    seconds += iterations * (exact + 2 * plan.smoothing_steps * (quick + sweep))
    return Cost(memory, seconds / job.ranks + 0.02 + iterations * 1e-3)


def _coarse(element: Element, outline: Outline, job: Job, plan: Plan, iterations: float) -> Cost:
    dim, counts = element.dim, outline.counts
    size = math.comb(plan.coarse_degree + dim, dim)
    entity_dofs = (size, *[0] * dim)
    entries = nonzeros(entity_dofs, counts)
    prolongation = size * _dot([dofs * (j + 1) for j, dofs in enumerate(element.entity_dofs)], _free_counts(outline))
    seconds = counts[-1] * (dim + 1) * size * (1.8 * _cell_seconds(element, job) * (not outline.shared) + 3e-8 * size)
    seconds += prolongation * (5e-8 + iterations * 16 / _BANDWIDTH)
    cost = Cost(12 * prolongation + 20 * entries, seconds / job.ranks)
    if not plan.multilevel:
        return cost + _factorisation(entity_dofs, outline, job, 1.0, iterations)
    visits = counts[0] ** (1 / dim)  # of all levels, in a W-cycle
    seconds = entries * (0.7e-6 + iterations * 120 / _BANDWIDTH) / job.ranks + iterations * visits * 3 * _LATENCY
    return cost + Cost(60 * entries, seconds + 0.05)


def fullest_rank_bytes(cost: Cost, ranks: int) -> float:
    """The memory to ask for each rank."""
    mean = cost.bytes / ranks
    return mean + (mean - RANK_BYTES - cost.repeated) * min(0.25, 0.06 * math.log2(ranks))
