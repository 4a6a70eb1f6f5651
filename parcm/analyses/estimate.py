"""The error estimate. Everything here is collective.

The function is lifted into the next degree, where it leaves a residual. A few steps of conjugate gradients on
entity blocks turn that into a correction. They find most of it, since the lower degree has already caught all
that is smooth. The correction's energy, cell by cell, is the estimate. Each component is corrected alone, and
measured in the energy of a positive form that is near its block of the Jacobian.
"""

from collections.abc import Sequence

import numpy as np

from parcm.analyses.answer import Answer, Estimate
from parcm.analyses.modes import mass_form, shifted
from parcm.assembly.bilinear import Bilinear
from parcm.assembly.operator import Operator
from parcm.assembly.pointwise.sites import Polynomials
from parcm.assembly.pointwise.stresses import UNKNOWN
from parcm.assembly.terms import leading_order
from parcm.basics.arrays import CHUNK_ENTRIES, Floats, split_evenly
from parcm.problem.equations import Equations
from parcm.problem.jacobian import Action
from parcm.problem.loads import function_loads
from parcm.problem.posed import Posed
from parcm.problem.residual import Residual
from parcm.runtime import report
from parcm.runtime.parallel import PETSc, Vec, reduce
from parcm.solvers.blocks import EntityBlocks
from parcm.space.piecewise import Piecewise

SAFETY = 1.4  # the next degree sees nearly all of a smooth error, but only about half of a singular one
_LEAST_GAIN = 0.02  # of the energy found so far, for which another step is taken
_MOST_STEPS = 50
_LEAST_STRAIN = 1e-6  # a function that bends less than this, for its size, is taken for a rigid motion


def estimates_of(answer: Answer) -> list[Estimate]:
    """One for each of its functions. They are kept in the answer."""
    if not answer.estimates:
        with report.phase("estimate"):
            if answer.eigenvalues is None:
                answer.estimates = [_of_solution(answer)[1]]
            else:
                answer.estimates = _of_modes(answer, answer.eigenvalues)
    return answer.estimates


def estimate_other(answer: Answer, parts: Sequence[Piecewise]) -> Estimate:
    """For any function, from a solution of no lower degree. Their distance is orthogonal to that one's error."""
    with report.phase("estimate"):
        richer, own = _of_solution(answer)
        solution, other = richer.posed.field(answer.functions[0]), richer.posed.field(parts)
        squares = own.squares + richer.relative_squares(other.coefficients - solution.coefficients, solution)
        return richer.estimate(squares)


def _of_solution(answer: Answer) -> tuple["_Richer", Estimate]:
    posed = answer.posed.raised()
    lifted = posed.field(answer.functions[0])
    richer = _Richer(posed, lifted)
    free = posed.product.project(lifted)  # which imposes the data afresh
    left = richer.residual.left(free, richer.residual.inputs(free), function_loads(posed, answer.loads))
    return richer, richer.estimate(richer.squares(lifted, free, left, with_data=True))


def _of_modes(answer: Answer, eigenvalues: Sequence[float]) -> list[Estimate]:
    posed, shift = shifted(answer.posed.raised())
    richer, mass, product = _Richer(posed, posed.zeros()), mass_form(posed), posed.product
    found = []
    for value, shape in zip(eigenvalues, answer.functions, strict=True):
        lifted = posed.field(shape)
        free = product.project(lifted, with_data=False)
        inertia = Polynomials(lifted.degree, np.stack([_loads(mass, own) for own in lifted.coefficients]))
        left, image = product.loads(richer.action.operators, inertia), free.duplicate()
        richer.action.mult(None, free, image)
        left.axpby(-1.0, value + shift, image)
        found.append(richer.estimate(richer.squares(lifted, free, left, with_data=False)))
    return found


class _Richer:
    """A problem in the next degree, linearised at some field."""

    def __init__(self, posed: Posed, field: Polynomials) -> None:
        inputs = posed.given.plus({UNKNOWN: field})
        self.posed, self.residual = posed, Residual(posed, inputs)
        self.action = Action(posed.product, self.residual.operators, self.residual.linearised(inputs))
        self._positive = self.residual.definite(self.action.parts)
        self._blocks = [EntityBlocks(equations.operator) for equations in self._positive]

    def squares(self, lifted: Polynomials, free: Vec, left: Vec, *, with_data: bool) -> Floats:
        """The squared relative errors (cell,) of a function, from its `free` DoFs and the loads that are `left`."""
        product, errors = self.posed.product, np.empty_like(lifted.coefficients)
        for part, (better, own_left) in enumerate(zip(product.split(free), product.split(left), strict=True)):
            equations = self._positive[part]
            _improve(equations.operator, self._blocks[part], better, own_left)
            errors[part] = equations.free.coefficients(better, with_data=with_data) - lifted.coefficients[part]
        return SAFETY**2 * self.relative_squares(errors, lifted)

    def relative_squares(self, errors: Floats, function: Polynomials) -> Floats:
        """The energy (cell,) of `errors` (component, cell, α), over the whole energy of a `function`."""
        mesh = self.posed.whole_mesh
        sizes = reduce(mesh.comm, np.abs(function.coefficients).max(axis=(1, 2), initial=0), "max")
        if not sizes.any():
            sizes[:] = 1.0
        unit = sizes.max()  # so that no square overflows
        squares, total = np.zeros(len(mesh.cells)), 0.0
        for equations, error, own, size in zip(self._positive, errors, function.coefficients, sizes, strict=True):
            squares += np.abs(_energies(equations, error / unit))
            local = [_energies(equations, own / unit).sum(), equations.stiffness @ mesh.volumes]
            energy, stiffness = reduce(mesh.comm, local)
            least_strain = _LEAST_STRAIN * size / unit / mesh.extent ** leading_order(equations.terms)
            total += max(abs(energy), stiffness * least_strain**2)
        return squares / max(total, 1e-300)

    def estimate(self, squares: Floats) -> Estimate:
        mesh = self.posed.whole_mesh
        # What a loose solve leaves is smooth, and so hardly shows in the residual.
        relative = np.hypot(np.sqrt(reduce(mesh.comm, squares.sum())), self.posed.options.tolerance or 0.0)
        return Estimate(mesh, float(relative), squares)


def _loads(form: Bilinear, coefficients: Floats) -> Floats:
    """A form's action on polynomials with `coefficients`, both (cell, α). Not collective."""
    result = np.empty_like(coefficients)
    for cells in split_evenly(np.arange(len(coefficients)), coefficients.shape[1], CHUNK_ENTRIES // 16):
        result[cells] = form.apply(coefficients[cells].T, cells).T
    return result


def _energies(equations: Equations, coefficients: Floats) -> Floats:
    """(cell,), of polynomials with `coefficients` (cell, α). Not collective."""
    return np.einsum("ca,ca->c", _loads(equations.energy, coefficients), coefficients)


def _improve(operator: Operator, blocks: EntityBlocks, solution: Vec, residual: Vec) -> None:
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
