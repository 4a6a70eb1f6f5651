"""The public problems for users' own forms. UFL is imported when the first one is made."""

import math
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from parcm.analyses import functionals
from parcm.analyses.answer import Answer
from parcm.analyses.newton import Newton
from parcm.analyses.solving import Solving
from parcm.analyses.stepping import Stepper
from parcm.assembly.pointwise.sites import Polynomials
from parcm.assembly.pointwise.stresses import RATE, TEST, TIME, UNKNOWN
from parcm.basics.arrays import Floats
from parcm.errors import InputError
from parcm.expressions.fields import Field, accepts
from parcm.expressions.reminders import HasUfl
from parcm.library.functions import Function, Space
from parcm.library.problems import Problem, StateLike, goal_of, posed_in, state_of
from parcm.mesh.mesh import Mesh
from parcm.mesh.periodic import PeriodicLike
from parcm.mesh.tags import TagKey
from parcm.problem.conditions import BoundaryLike, Condition
from parcm.problem.form import Form
from parcm.problem.interfaces import HingeLike
from parcm.problem.posed import Statement
from parcm.runtime.parallel import SNES, TS, Vec, reduce
from parcm.solvers.planning.choice import SolverOptions, require_tolerance
from parcm.space.numbering import stacked

if TYPE_CHECKING:
    import ufl

    from parcm.expressions.ufl_objects import Terminal
    from parcm.models.lowering import Lowered

FormBuilder: TypeAlias = Callable[..., "ufl.Form"]
# A list has one for each component.
Boundaries: TypeAlias = BoundaryLike | list[BoundaryLike] | Mapping[TagKey, str | Condition | list[str | Condition]]


class Constant(HasUfl):
    """A number or an array in a form. Its `value` can be set between solves and steps, alike on all ranks."""

    def __init__(self, mesh: Mesh, value: ArrayLike) -> None:
        self.mesh, self._value = mesh, self._checked(value)

    @staticmethod
    def _checked(value: ArrayLike) -> Floats:
        array = np.array(value)
        if array.dtype.kind not in "iuf" or not array.size or not np.isfinite(array).all():
            raise InputError(f"a Constant must be a finite real number, or an array of them, not {value!r}.")
        return array.astype(float)

    @property
    def value(self) -> Floats | float:
        """The number or the array. A new one must have the same shape."""
        return self._value if self._value.ndim else float(self._value)

    @value.setter
    def value(self, value: ArrayLike) -> None:
        array = self._checked(value)
        if array.shape != self._value.shape:
            raise InputError(f"this Constant has the shape {self._value.shape}, not {array.shape}. Make another.")
        self._value = array

    @cached_property
    def ufl(self) -> "Terminal":
        """The constant, for forms in UFL."""
        from parcm.expressions.ufl_objects import constant

        return constant(self.mesh.ufl, self._value.shape, self)


def _present_value(constant: Constant) -> Floats:
    return np.asarray(constant.value)


def _form_of(lowered: "Lowered") -> Form:
    owners = lowered.owners.items()
    if any(owner is None for _, owner in owners):
        raise InputError("the form holds the unknown of another problem. Use that problem's solution, as u.ufl.")
    return Form(
        lowered.integrands,
        functions={name: owner.parts for name, owner in owners if isinstance(owner, Function)},
        constants={name: partial(_present_value, owner) for name, owner in owners if isinstance(owner, Constant)},
    )


def _lowered(space: Space, build: FormBuilder | None, arguments: Sequence[str]) -> "Lowered":
    from parcm.models.lowering import residual_form

    if not callable(build) or hasattr(build, "ufl_domain") or not accepts(build, len(arguments)):
        raise InputError(f"the form must be given as a function: lambda {', '.join(arguments)}: (...) * dx.")
    return residual_form(space.mesh, space.components, space.element.degree, build, arguments)


def _by_component(boundary: Boundaries, count: int) -> list[BoundaryLike]:
    def each(given: object) -> list:
        if not isinstance(given, list | tuple):
            return [given] * count
        if len(given) != count:
            raise InputError(f"{len(given)} conditions are listed for {count} components. Give one, or one for each.")
        return list(given)

    if isinstance(boundary, Mapping):
        return [{tag: each(given)[part] for tag, given in boundary.items()} for part in range(count)]
    return each(boundary)


def _statement(
    space: Space, lowered: "Lowered", boundary: Boundaries, hinge: HingeLike, periodic: PeriodicLike
) -> Statement:
    form = _form_of(lowered)
    return Statement(lambda mesh, element: form, _by_component(boundary, space.components), hinge, periodic)


def _fields_of(space: Space, state: StateLike) -> list[Field]:
    """One for each component of a state that `state_of` has taken; none of a Function."""
    if isinstance(state, Function):
        return []
    listed = isinstance(state, list | tuple | np.ndarray)
    each: list = list(state) if listed else [state] * space.components  # type: ignore[arg-type]
    return [Field(one, "the initial state", space.mesh.placement) for one in each]


class Variational(Problem):
    """Find the u at which a `residual` vanishes for all v, or an `energy` is stationary. All calls are collective.

    Both are functions that return a form in UFL: residual(u, v), and energy(u). `boundary` is as for Polyharmonic;
    a list in place of it, or of a tag's condition, has one for each component.
    """

    def __init__(
        self,
        space: Space,
        residual: FormBuilder | None = None,
        boundary: Boundaries = "clamped",
        *,
        energy: FormBuilder | None = None,
        solver: str = "auto",
        tolerance: float | None = None,
        hinge: HingeLike = (),
        periodic: PeriodicLike = (),
    ) -> None:
        if (residual is None) == (energy is None):
            raise InputError("a Variational takes either a residual or an energy. Give one of them.")
        if energy is None:
            self._lowered = _lowered(space, residual, (UNKNOWN, TEST))
        else:
            self._lowered = _lowered(space, energy, (UNKNOWN,))
        options = SolverOptions(solver, tolerance=tolerance)
        super().__init__(space, _statement(space, self._lowered, boundary, hinge, periodic), options)
        self._last: Answer | None = None
        self._refined: Newton | None = None  # for the adjoints of a last solution that is on a finer mesh

    def _newton(self) -> Newton:
        method = self._own_method()
        assert isinstance(method, Newton)
        return method

    @property
    def snes(self) -> SNES:
        """The PETSc SNES, on the free DoFs of the space's own mesh."""
        return self._newton().snes

    def solve(
        self,
        guess: StateLike | None = None,
        *,
        accuracy: float | None = None,
        digits: int | None = None,
        probes: Sequence[ArrayLike] = (),
        max_dofs: int | None = None,
    ) -> Function:
        """The solution, by Newton's method from a `guess` or from zero.

        With an `accuracy`, the mesh is refined until the estimate is below it, or else a warning says why not. With
        `digits`, it is refined until the values at the `probes`, or else the extremes, have so many; and the degree is
        raised, unless the space was given one.
        """
        goal = goal_of(accuracy, max_dofs, digits, self.space, probes)
        start = None if guess is None else state_of(self.space, guess, "the guess")
        self._last = self._refined = None
        self._posed.read_again()
        (u,) = self._run(self._posed, Solving(self._own_method(start), start, release=goal is not None), goal)
        assert u.origin is not None
        self._last = u.origin.answer
        return u

    def sensitivity(self, goal: FormBuilder, parameter: Constant | Function) -> Floats | float | Vec:
        """The derivative of the form goal(u) at the last solution by a parameter, through one adjoint solve.

        For a Constant it has the shape of its value, and for a Function it is a PETSc Vec like its `vector`.
        """
        last, lowered = self._last, _lowered(self.space, goal, (UNKNOWN,))
        if last is None or last.posed.form.numbers() != self._posed.form.numbers():
            raise InputError("there is no solution for the constants' present values. Call solve() first.")
        in_goal, in_problem = lowered.name_of(parameter), self._lowered.name_of(parameter)
        if not (in_goal or in_problem):
            raise InputError("the parameter is in neither the form nor the goal. Give the Constant or Function itself.")
        mesh, (parts,) = last.posed.whole_mesh, last.functions
        if mesh is self.space.mesh and last.posed.element == self.space.element:
            newton = self._newton()
        elif isinstance(parameter, Function) and mesh is not self.space.mesh:
            raise InputError("the last solution is on a finer mesh than the parameter. Solve without an accuracy.")
        else:
            newton = self._refined = self._refined or Newton(last.posed.snapshot(), parts)

        def by(field: Polynomials) -> Floats:
            """(component, cell, α)"""
            solution = Polynomials.of(parts)
            return functionals.sensitivity(newton, solution, _form_of(lowered), field, in_goal, in_problem).coefficients

        if isinstance(parameter, Function):
            full = parameter.space.widening.widest()
            return stacked([full.load_vector(own) for own in by(Polynomials.of(parameter.parts))])
        by_cell = by(Polynomials.uniform(mesh, parameter.value))
        return reduce(mesh.comm, by_cell.sum(axis=(1, 2)).reshape(np.shape(parameter.value)))


class Evolution:
    """The equation form(t, u, rate, v) = 0 for all v, where the rate is ∂u/∂t. All calls are collective.

    The other arguments are as for Variational.
    """

    def __init__(
        self,
        space: Space,
        form: FormBuilder,
        boundary: Boundaries = "clamped",
        *,
        solver: str = "auto",
        hinge: HingeLike = (),
        periodic: PeriodicLike = (),
    ) -> None:
        self.space = space  #: The Space.
        statement = _statement(space, _lowered(space, form, (TIME, UNKNOWN, RATE, TEST)), boundary, hinge, periodic)
        self._stepper = Stepper(posed_in(space, statement, SolverOptions(solver)))

    @property
    def ts(self) -> TS:
        """The PETSc TS, on the free DoFs."""
        return self._stepper.ts

    def steps(
        self, initial: StateLike, end: float, step: float, tolerance: float | None = None, *, start: float | None = None
    ) -> Iterator[tuple[float, Function]]:
        """The time and the solution after each step, the last at `end`.

        With a `tolerance` for each step's error, over the solution's size, `step` is only the first. The `start` is
        by default the initial function's own time, or else zero.
        """
        if start is None:
            start = initial.time if isinstance(initial, Function) and initial.time is not None else 0.0
        finite = all(isinstance(x, numbers.Real) and math.isfinite(x) for x in (start, end, step))
        if not finite or end <= start or step <= 0:
            raise InputError(
                f"the steps must be positive and lead from {start!r} to a later end, not {step!r} to {end!r}."
            )
        require_tolerance(tolerance)
        posed = self._stepper.posed
        posed.read_again()
        first = posed.field(state_of(self.space, initial, "the initial state"))
        found = self._stepper.steps(first, start, end, step, tolerance, _fields_of(self.space, initial))
        return ((time, Function(self.space, posed.parts(field), time=time)) for time, field in found)


def integrate(form: "ufl.Form") -> float:
    """The value of a form in UFL that has no unknown and no test function. Collective."""
    from parcm.models.lowering import functional

    lowered = functional(form)
    return functionals.value_of(lowered.mesh, _form_of(lowered))
