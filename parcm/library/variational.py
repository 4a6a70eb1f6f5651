"""The public problems for users' own forms. UFL is imported when the first one is made."""

import math
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from parcm.analyses import functionals
from parcm.analyses.adapting import adapt, goal_of
from parcm.analyses.newton import Newton, NewtonStatistics
from parcm.analyses.solving import Solving, estimate_of, field_in, parts_of
from parcm.analyses.stepping import Stepper
from parcm.assembly.pointwise.sites import Polynomials
from parcm.assembly.pointwise.stresses import RATE, TEST, TIME, UNKNOWN, Given, Weak
from parcm.errors import InputError
from parcm.library.functions import Function, Space
from parcm.mesh.mesh import Mesh
from parcm.mesh.periodic import PeriodicLike
from parcm.problem.conditions import BoundaryLike
from parcm.problem.posed import Formulation, Posed
from parcm.runtime import report
from parcm.runtime.parallel import reduce
from parcm.solvers.planning.choice import SolverOptions
from parcm.space.numbering import stacked
from parcm.space.piecewise import Piecewise


class Constant:
    """A number or an array in a form. Its `value` can be set between solves and steps, alike on all ranks."""

    def __init__(self, mesh: Mesh, value: Any) -> None:
        self.mesh, self._value = mesh, self._checked(value)

    @staticmethod
    def _checked(value: Any) -> np.ndarray:
        array = np.array(value)
        if array.dtype.kind not in "iuf" or not array.size or not np.isfinite(array).all():
            raise InputError(f"a Constant must be a finite real number, or an array of them, not {value!r}.")
        return array.astype(float)

    @property
    def value(self) -> Any:
        return self._value if self._value.ndim else float(self._value)

    @value.setter
    def value(self, value: Any) -> None:
        if (array := self._checked(value)).shape != self._value.shape:
            raise InputError(f"this Constant has the shape {self._value.shape}, not {array.shape}. Make another.")
        self._value = array

    @cached_property
    def ufl(self) -> Any:
        from parcm.expressions.ufl_objects import constant

        return constant(self.mesh, self._value.shape, self)


def _given(owners: Sequence[Any]) -> Given:
    by_name = {Given.name_of(number): owner for number, owner in enumerate(owners)}
    if None in owners:
        raise InputError("the form holds the unknown of another problem. Use that problem's solution, as u.ufl.")
    return Given(
        {name: owner._parts for name, owner in by_name.items() if isinstance(owner, Function)},
        {name: lambda c=owner: c._value for name, owner in by_name.items() if isinstance(owner, Constant)},  # type: ignore[misc]
    )


def _lowered(space: Space, build: Any, arguments: Sequence[str]) -> tuple[Weak, list[Any]]:
    from parcm.expressions.fields import accepts
    from parcm.models.lowering import residual_form

    if not callable(build) or hasattr(build, "ufl_domain") or not accepts(build, len(arguments)):
        raise InputError(f"the form must be given as a function: lambda {', '.join(arguments)}: (...) * dx.")
    return residual_form(space.mesh, space.components, space.element.degree, build, arguments)


def _by_component(boundary: Any, count: int) -> list[BoundaryLike]:
    def each(given: Any) -> list[Any]:
        if not isinstance(given, list | tuple):
            return [given] * count
        if len(given) != count:
            raise InputError(f"{len(given)} conditions are listed for {count} components. Give one, or one for each.")
        return list(given)

    if isinstance(boundary, Mapping):
        return [{tag: each(given)[part] for tag, given in boundary.items()} for part in range(count)]
    return each(boundary)


def _posed(space: Space, lowered: tuple[Weak, list[Any]], boundary: Any, options: SolverOptions, *joins: Any) -> Posed:
    formulation = Formulation(lowered[0], _given(lowered[1]), _by_component(boundary, space.components), *joins)
    posed = Posed(space.mesh, space.element, formulation, options)
    space._widen(posed.space.mesh.cuts)
    return posed


def _state(space: Space, given: Any, role: str) -> list[Piecewise]:
    """From a Function on any mesh of the domain, or from what the space can interpolate."""
    u = given if isinstance(given, Function) else space.interpolate(given)
    if u.space.components != space.components or u.space.element.degree > space.element.degree:
        raise InputError(f"{role} must have the space's number of components, and no higher degree than it.")
    return u._parts


class Variational:
    """Find the u at which a `residual` vanishes for all v, or an `energy` is stationary. All calls are collective.

    Both are functions that return a form in UFL: residual(u, v), and energy(u). `boundary` is as for Polyharmonic;
    a list in place of it, or of a tag's condition, has one for each component.
    """

    def __init__(
        self,
        space: Space,
        residual: Callable[[Any, Any], Any] | None = None,
        boundary: Any = "clamped",
        *,
        energy: Callable[[Any], Any] | None = None,
        solver: str = "auto",
        tolerance: float | None = None,
        hinge: Any = (),
        periodic: PeriodicLike = (),
    ) -> None:
        if (residual is None) == (energy is None):
            raise InputError("a Variational takes either a residual or an energy. Give one of them.")
        self.space = space
        self.statistics: NewtonStatistics | None = None  # of the last solve
        lowered = _lowered(space, residual or energy, (UNKNOWN,) if energy else (UNKNOWN, TEST))
        self._owners, options = lowered[1], SolverOptions(solver, tolerance=tolerance)
        self._posed = _posed(space, lowered, boundary, options, hinge, periodic)
        self._first: Newton | None = None  # on the space's own mesh
        self._last: Newton | None = None  # that holds the last solution

    def _newton(self, guess: list[Piecewise] | None = None) -> Newton:
        self._first = self._first or Newton(self._posed, field_in(self._posed, guess) if guess else None)
        return self._first

    @property
    def snes(self) -> Any:
        """The PETSc SNES, on the free DoFs of the space's own mesh."""
        return self._newton().snes

    def solve(self, guess: Any = None, *, accuracy: float | None = None, max_dofs: int | None = None) -> Function:
        """The solution, by Newton's method from a `guess` or from zero.

        With an `accuracy`, the mesh is refined until the estimate is below it, or else a warning says why not.
        """
        goal, start = goal_of(accuracy, max_dofs), None if guess is None else _state(self.space, guess, "the guess")
        task, self._last = Solving(self._newton(start), start, estimate=goal is not None), None
        with report.without_repeats():
            answer = adapt(self._posed, task, goal) if goal else task(self._posed)
        if answer.shortfall:
            report.warn(self.space.mesh.comm, answer.shortfall)
        self._last, self.statistics = task.newton, task.statistics
        u = Function(self.space._on(answer.problem.whole_mesh, answer.problem.space.mesh.cuts), answer.functions)
        u._estimate = answer.estimate
        return u

    def estimate(self, u: Function) -> float:
        """The estimated energy norm of the error of a solution of this problem, over its own."""
        if u._estimate is None:
            posed = self._posed if u.space.mesh is self.space.mesh else self._posed.on(u.space.mesh)
            u._estimate = estimate_of(posed, _state(self.space, u, "the solution"))
        return u._estimate.relative

    def sensitivity(self, goal: Callable[[Any], Any], parameter: "Constant | Function") -> Any:
        """The derivative of the form goal(u) at the last solution by a parameter, through one adjoint solve.

        For a Constant it has the shape of its value, and for a Function it is a PETSc Vec like its `vector`.
        """
        newton, (weak, owners) = self._last, _lowered(self.space, goal, (UNKNOWN,))
        if newton is None or newton.residual.constants != newton.posed.formulation.given.numbers():
            raise InputError("there is no solution for the constants' present values. Call solve() first.")
        first, second = (
            next((Given.name_of(n) for n, owner in enumerate(own) if owner is parameter), "")
            for own in (owners, self._owners)
        )
        if not (first or second):
            raise InputError("the parameter is in neither the form nor the goal. Give the Constant or Function itself.")
        mesh = newton.posed.whole_mesh
        if isinstance(parameter, Function) and mesh is not self.space.mesh:
            raise InputError("the last solution is on a finer mesh than the parameter. Solve without an accuracy.")
        field = (
            Polynomials.of(parameter._parts)
            if isinstance(parameter, Function)
            else Polynomials.uniform(mesh, parameter.value)
        )
        loads = functionals.sensitivity(newton, weak, _given(owners), (first, second), field).coefficients
        if isinstance(parameter, Function):
            return stacked([parameter.space._full.load_vector(own) for own in loads])
        return reduce(mesh.comm, loads.sum(axis=(1, 2)).reshape(np.shape(parameter.value)))


class Evolution:
    """The equation form(t, u, rate, v) = 0 for all v, where the rate is ∂u/∂t. All calls are collective.

    The other arguments are as for Variational.
    """

    def __init__(
        self,
        space: Space,
        form: Callable[[Any, Any, Any, Any], Any],
        boundary: Any = "clamped",
        *,
        solver: str = "auto",
        hinge: Any = (),
        periodic: PeriodicLike = (),
    ) -> None:
        self.space, lowered = space, _lowered(space, form, (TIME, UNKNOWN, RATE, TEST))
        self._stepper = Stepper(_posed(space, lowered, boundary, SolverOptions(solver, solves=30), hinge, periodic))

    @property
    def ts(self) -> Any:
        """The PETSc TS, on the free DoFs."""
        return self._stepper.ts

    def steps(
        self, initial: Any, end: float, step: float, tolerance: float | None = None, *, start: float | None = None
    ) -> Iterator[tuple[float, Function]]:
        """The time and the solution after each step, the last at `end`.

        With a `tolerance` for each step's error, over the solution's size, `step` is only the first. The `start` is
        by default the initial function's own time, or else zero.
        """
        start = (getattr(initial, "time", None) or 0.0) if start is None else start
        if (
            not all(isinstance(x, numbers.Real) and math.isfinite(x) for x in (start, end, step))
            or end <= start
            or step <= 0
        ):
            raise InputError(
                f"the steps must be positive and lead from {start!r} to a later end, not {step!r} to {end!r}."
            )
        SolverOptions(tolerance=tolerance)
        posed = self._stepper.posed
        found = self._stepper.steps(
            field_in(posed, _state(self.space, initial, "the initial state")), start, end, step, tolerance
        )
        return ((time, Function(self.space, parts_of(posed, field), time=time)) for time, field in found)


def integrate(form: Any) -> float:
    """The value of a form in UFL that has no unknown and no test function. Collective."""
    from parcm.models.lowering import functional

    mesh, weak, owners = functional(form)
    return functionals.value_of(mesh, weak, _given(owners))
