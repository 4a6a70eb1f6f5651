"""The error estimate. Everything here is collective.

The function is lifted into the next degree, where it leaves a residual. A few steps of conjugate gradients on
entity blocks turn that into a correction. They find most of it, since the lower degree has already caught all
that is smooth. The correction's energy, cell by cell, is the estimate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parcm.analyses.modes import mass_form
from parcm.assembly.loads import FunctionLoad
from parcm.assembly.operator import Operator
from parcm.basics.arrays import CHUNK_ENTRIES, Floats, Ints, split_evenly
from parcm.mesh.mesh import Mesh
from parcm.models.plate.form import Discretisation, Spectrum
from parcm.problem.equations import Equations
from parcm.runtime import report
from parcm.runtime.parallel import PETSc, agreed, reduce
from parcm.solvers.blocks import EntityBlocks
from parcm.space.piecewise import Piecewise
from parcm.space.transfer import elevated

SAFETY = 1.4  # the next degree sees nearly all of a smooth error, but only about half of a singular one
_LEAST_GAIN = 0.02  # of the energy found so far, for which another step is taken
_MOST_STEPS = 50
_LEAST_STRAIN = 1e-6  # a function that bends less than this, for its size, is taken for a rigid motion


@dataclass(frozen=True)
class Estimate:
    mesh: Mesh
    relative: float  # the energy norm of the error, over that of the function; of several, the largest
    each: list[float]  # for every function
    squares: Floats  # (cell,) they add up to relative²

    def at_vertices(self) -> Floats:
        """The sums (vertex,) of `squares` over the cells at each vertex of the whole mesh."""
        return self.mesh.entities[0].over_cells(self.squares[:, None])

    def place(self) -> Floats:
        """The vertex (coordinate,) around which most of it sits."""
        sums, mesh = self.at_vertices(), self.mesh
        # Among places that symmetry makes equal, the choice should not hang on rounding.
        high = mesh.points[sums >= (1 - 1e-6) * reduce(mesh.comm, sums.max(initial=0), "max")]
        own = [high[np.lexsort(high.T[::-1])[0]].tolist()] if len(high) else []
        return np.array(min(point for found in mesh.comm.allgather(own) for point in found))


def estimate_solution(problem: Discretisation, u: Piecewise, loads: Sequence[FunctionLoad] = ()) -> Estimate:
    """For the solution with these further `loads`."""
    with report.phase("estimate"):
        richer = _Richer(problem, 0.0)
        return richer.estimate([richer.squares(elevated(u, richer.element), richer.problem.total_loads(loads))])


def estimate_modes(problem: Discretisation, spectrum: Spectrum) -> Estimate:
    with report.phase("estimate"):
        shift = problem.shift
        richer = _Richer(problem, shift)
        mass, found = mass_form(richer.problem.space, problem.mass), []
        for value, shape in zip(spectrum.values, spectrum.shapes, strict=True):
            coefficients = elevated(shape, richer.element)
            loads = np.empty_like(coefficients)
            for cells in _groups(loads):
                loads[cells] = (value + shift) * mass.apply(coefficients[cells].T, cells).T
            found.append(richer.squares(coefficients, loads, with_data=False))
        return richer.estimate(found)


def estimate_other(problem: Discretisation, u: Piecewise) -> float:
    """For any function of the problem's element. Its distance from the solution is orthogonal to that one's error."""
    solution = problem.solve()
    both = (u.coefficients - solution.coefficients, solution.coefficients)
    distance, size = reduce(u.mesh.comm, [abs(energies(problem.system.equations, x).sum()) for x in both])
    relative = np.sqrt(distance / size) if size else np.inf if distance else 0.0
    return float(np.hypot(relative, estimate_solution(problem, solution).relative))


def energies(equations: Equations, coefficients: Floats) -> Floats:
    """The energy (cell,) of polynomials with `coefficients` (cell, α). Not collective."""
    result = np.empty(len(coefficients))
    for cells in _groups(coefficients):
        own = coefficients[cells].T
        result[cells] = (equations.energy.apply(own, cells) * own).sum(axis=0)
    return result


def improve(operator: Operator, blocks: EntityBlocks, solution: Any, residual: Any) -> None:
    """Conjugate gradients, stopped by the energy that they gain, which PETSc's do not report."""
    scale = residual.norm(PETSc.NormType.INFINITY)
    if not scale > 0:
        return
    residual.scale(1 / scale)
    direction, image = blocks.apply(residual), residual.duplicate()
    product, found = residual.dot(direction), 0.0
    for _ in range(_MOST_STEPS):
        operator.mult(None, direction, image)
        curvature = direction.dot(image)
        if not curvature > 0:
            return
        step = product / curvature
        solution.axpy(step * scale, direction)
        found += step * product
        if step * product < _LEAST_GAIN * found:
            return
        residual.axpy(-step, image)
        smoothed = blocks.apply(residual)
        product, before = residual.dot(smoothed), product
        direction.aypx(product / before, smoothed)


def _groups(coefficients: Floats) -> list[Ints]:
    return split_evenly(np.arange(len(coefficients)), coefficients.shape[1], CHUNK_ENTRIES // 16)


class _Richer:
    """A problem's equations in the next degree."""

    def __init__(self, problem: Discretisation, shift: float) -> None:
        self.problem = problem.raised()
        self.element, self._mesh = self.problem.space.element, problem.whole_mesh
        self.equations = self.problem.equations(shift)
        self._blocks = EntityBlocks(self.equations.operator)

    def squares(self, coefficients: Floats, loads: Floats, *, with_data: bool = True) -> Floats:
        """The squared relative errors (cell,) of the function with `coefficients` under `loads`, both (cell, α)."""
        equations, mesh = self.equations, self._mesh
        if equations.seams:
            loads = loads + equations.seams.loads(coefficients)
        better = equations.free.project(coefficients, with_data=with_data)  # which imposes the data afresh
        improve(
            equations.operator, self._blocks, better, equations.operator.residual(loads, better, with_data=with_data)
        )
        size = reduce(mesh.comm, np.abs(coefficients).max(initial=0), "max") or 1.0  # so that no square overflows
        error = (equations.free.coefficients(better, with_data=with_data) - coefficients) / size
        with agreed(mesh.comm):
            stiffness = float(np.abs(self.problem.bending[0].coefficient.at_centres(mesh)) @ mesh.volumes)
        total, stiffness = reduce(mesh.comm, [energies(equations, coefficients / size).sum(), stiffness])
        floor = stiffness * (_LEAST_STRAIN / mesh.extent ** (self.element.smoothness + 1)) ** 2
        return SAFETY**2 * np.abs(energies(equations, error)) / max(abs(total), floor)

    def estimate(self, squares: list[Floats]) -> Estimate:
        totals = reduce(self._mesh.comm, [part.sum() for part in squares])
        worst = np.max(squares, axis=0)
        worst *= totals.max() / (reduce(self._mesh.comm, worst.sum()) or 1.0)
        # What a loose solve leaves is smooth, and so hardly shows in the residual.
        each = np.hypot(np.sqrt(totals), self.problem.options.tolerance or 0.0)
        return Estimate(self._mesh, float(each.max()), each.tolist(), worst)
