"""Stationary problems whose form is definite, by conjugate gradients. Everything here is collective."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parcm.analyses.answer import Statistics
from parcm.assembly.boundaries.fins import has_fins
from parcm.assembly.loads import FunctionLoad
from parcm.assembly.pointwise.sites import Polynomials
from parcm.assembly.pointwise.stresses import UNKNOWN
from parcm.basics.arrays import Floats
from parcm.errors import SolverError
from parcm.problem.corners.border import Bordered, bordered_solver
from parcm.problem.corners.enrichment import Enrichment, enrichment_of
from parcm.problem.jacobian import Jacobian, jacobian_at_zero
from parcm.problem.posed import Posed
from parcm.problem.residual import Residual
from parcm.runtime import report
from parcm.runtime.parallel import PETSc, Vec
from parcm.solvers.krylov import LinearSolver
from parcm.space.piecewise import Piecewise

_MOST_FIN_SWEEPS = 60
_FIN_REDUCTION = 0.02  # about what the fins undo of each solve
_FIN_SOLVES = 2  # the cost of all the loose solves for a curved solid, in full ones
_RESTART_BELOW = 1e-11  # a looser tolerance hides the rounding that a restart removes


@dataclass(frozen=True)
class Solved:
    free: Vec  # the polynomials' DoFs
    further: Polynomials | None  # the loads that they balance, beside the problem's own
    parts: list[Piecewise]
    statistics: Statistics


class Linear:
    """It sets up its solver once, for any number of loads."""

    def __init__(self, posed: Posed) -> None:
        self.posed = posed

    @cached_property
    def jacobian(self) -> Jacobian:
        return jacobian_at_zero(
            self.posed, self.posed.options.solves * (_FIN_SOLVES if has_fins(self.posed.mesh) else 1)
        )

    @cached_property
    def enrichment(self) -> Enrichment | None:
        return enrichment_of(self.posed)

    @cached_property
    def _bordered(self) -> tuple[Bordered, LinearSolver]:
        """The enriched system, and its solver."""
        enrichment, residual = self.enrichment, self.jacobian.residual
        assert enrichment is not None
        system = Bordered(enrichment, residual.operators[0], enrichment.coupling(residual.terms[0]))
        return system, bordered_solver(system, self.jacobian)

    @cached_property
    def _works(self) -> Floats:
        """That of the problem's own loads on the singular functions."""
        residual = self.jacobian.residual
        return self._bordered[0].enrichment.stated_loads(residual.loads(residual.inputs(self.posed.product.vector())))

    def _follow_data(self) -> None:
        """Take the data that has been read again. The preconditioner stays."""
        posed, residual = self.posed, self.jacobian.residual
        if residual.readings != posed.readings:
            self.jacobian.take(Residual(posed, posed.given.plus({UNKNOWN: posed.zeros()}), residual))
            vars(self).pop("_works", None)

    def release(self) -> None:
        """Let go of the operator and the solver, which are made again if they are needed."""
        self._forget()
        self.posed.release()

    def _forget(self) -> None:
        for name in ("jacobian", "enrichment", "_bordered", "_works"):
            vars(self).pop(name, None)

    def solve(self, guess: Sequence[Piecewise] | None, further: Polynomials | None) -> tuple[Vec, Statistics]:
        """The free DoFs of the polynomials alone, with any `further` loads. An iteration starts from the `guess`."""
        self._follow_data()
        solver, product = self.jacobian.solver, self.posed.product
        solver.iterations = 0
        start = None
        with report.phase("solve"):
            if guess is not None and solver.plan.kind == "iterative":
                start = product.project(self.posed.field(guess))
            try:
                free = self._solve_from(start, further)
            except BaseException:  # PETSc may have left its vectors locked
                self._forget()
                raise
        return free, Statistics(product.sizes[1], solver.plan.kind, solver.iterations)

    def solve_enriched(
        self, guess: Sequence[Piecewise] | None, further: Polynomials | None, loads: Sequence[FunctionLoad]
    ) -> Solved:
        """With the singular functions of its `enrichment`. `further` is what the `loads` do to the polynomials."""
        self._follow_data()
        (system, solver), residual, product = self._bordered, self.jacobian.residual, self.posed.product
        enrichment, (space,) = system.enrichment, product.frees
        works = self._works + enrichment.function_loads(loads)

        def balanced(amplitudes: Floats) -> Polynomials:
            left = -enrichment.action(system.coupling, amplitudes).coefficients
            return Polynomials(product.degree, left if further is None else left + further.coefficients)

        def left_by(vector: Vec) -> Vec:
            free, amplitudes = system.parted(vector)
            left = residual.left(free, residual.inputs(free), balanced(amplitudes))
            return system.joined(left, works - system.on_functions(space.read(free) + space.values, amplitudes))

        solver.iterations, start = 0, None
        with report.phase("solve"):
            if guess is not None and (solver.plan.kind == "iterative" or self.posed.options.gain is not None):
                field, amplitudes = enrichment.split(guess[0])
                start = system.joined(product.project(field), amplitudes)
            zero = system.joined(product.vector(), np.zeros(enrichment.count))
            try:
                free, amplitudes = system.parted(self._iterate(solver, left_by, zero, start))
            except BaseException:  # PETSc may have left its vectors locked
                self._forget()
                raise
        statistics = Statistics(product.sizes[1], solver.plan.kind, solver.iterations)
        return Solved(free, balanced(amplitudes), [enrichment.function(product.field(free), amplitudes)], statistics)

    def _solve_from(self, start: Vec | None, further: Polynomials | None) -> Vec:
        residual = self.jacobian.residual

        def left_by(free: Vec) -> Vec:
            return residual.left(free, residual.inputs(free), further)

        return self._iterate(self.jacobian.solver, left_by, self.posed.product.vector(), start)

    def _iterate(self, solver: LinearSolver, left_by: Callable[[Vec], Vec], zero: Vec, start: Vec | None) -> Vec:
        """The Vec for which no loads are left. It is the `start` or `zero`, overwritten."""
        every = self.jacobian.residual.equations
        weak_data = any(equations.weak_data for equations in every)
        strong_data = any(equations.strong_data for equations in every)
        restart = weak_data or (strong_data and solver.tolerance < _RESTART_BELOW)
        gain = self.posed.options.gain
        if start is not None and gain is not None:
            self._correct(solver, start, left_by(start), 1 / gain)
            return start
        free = zero
        left, reduction, enough = left_by(free), solver.tolerance * (300 if restart else 1), 0.0
        if start is not None:  # it must end as near the solution as it would from zero
            enough, free = reduction * solver.norm(left), start
            left = left_by(free)
        self._correct(solver, free, left, reduction, enough)
        # Boundary data with zeros beside it, or times a penalty, makes a huge right side, whose rounding
        # stays in the solution. The true residual is small, and a short second solve removes it.
        if restart:
            self._correct(solver, free, left_by(free), 1e-7 if weak_data else 5e-4)
        return free

    def _correct(self, solver: LinearSolver, free: Vec, left: Vec, reduction: float, enough: float = 0.0) -> None:
        """Add the solution for the loads that are `left`, until they have fallen by `reduction`, or to `enough`.

        The solver does not see the fins. With them, its loose solves give the directions of an outer Galerkin
        iteration. Together they take about as many steps as one full solve.
        """
        action, direction = self.jacobian.action, left.duplicate()
        if not action.parts:
            solver.solve(left, direction, reduction, enough)
            free.axpy(1.0, direction)
            return
        earlier: list[tuple[Vec, Vec]] = []
        enough = max(enough, reduction * solver.norm(left))
        for _ in range(_MOST_FIN_SWEEPS):
            solver.solve(left, direction, _FIN_REDUCTION, enough)
            size = direction.norm(PETSc.NormType.INFINITY)
            if size == 0:
                return
            direction.scale(1 / size)
            image = direction.duplicate()
            action.mult(None, direction, image)
            for old, old_image in earlier:
                overlap = old.dot(image) / old.dot(old_image)
                direction.axpy(-overlap, old)
                image.axpy(-overlap, old_image)
            earlier.append((direction.copy(), image))
            step = direction.dot(left) / direction.dot(image)
            free.axpy(step, direction)
            left.axpy(-step, image)
        raise SolverError("the corrections for the curved boundary do not converge. Mesh the curve more finely.")
