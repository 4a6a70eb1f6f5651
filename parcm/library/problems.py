"""What all public stationary problems share. Everything here is collective."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TypeAlias, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from parcm.analyses.adapting import adapt
from parcm.analyses.answer import Answer, Estimate, Statistics
from parcm.analyses.bars import Bars, or_none
from parcm.analyses.estimate import estimate_other, estimates_of
from parcm.analyses.goals import Goal
from parcm.analyses.solving import Method, Solving, method_for
from parcm.errors import InputError
from parcm.expressions.fields import FieldLike
from parcm.library.functions import Function, Origin, Space, space_of
from parcm.library.probes import locate_all
from parcm.output import fields, plot, vtk
from parcm.problem.posed import Posed, Statement
from parcm.runtime import report
from parcm.solvers.planning.choice import SolverOptions
from parcm.space.piecewise import Piecewise

StateLike: TypeAlias = Function | FieldLike | Sequence[FieldLike]

# A logger of its own, for programs that make a missed accuracy an error.
shortfalls = logging.getLogger("parcm.accuracy")
_MOST_PANELS = 12


class AdaptiveStep(TypedDict):
    dofs: int
    estimate: float


class Accuracy(TypedDict):
    estimate: float
    estimate_place: list[float]
    adapted: list[AdaptiveStep]
    shortfall: str | None


@dataclass(frozen=True)
class Modes:
    """What `eigenmodes` finds. Its methods are collective."""

    eigenvalues: list[float]  #: Ascending, and with multiplicity.
    shapes: list[Function]  #: For each, a Function that is normalised in the right side's form.

    @property
    def uncertainties(self) -> list[float | None]:
        """An error bar for each eigenvalue, or None where it is not resolved. The first use estimates the error."""
        origin = self.shapes[0].origin
        assert origin is not None
        return [or_none(bar) for bar in Bars(origin.answer).of_eigenvalues()]

    def write(self, path: str | PathLike[str]) -> None:
        """Write all shapes to one .vtu or .pvtu file for ParaView, as mode_1, mode_2, …"""
        origin = self.shapes[0].origin
        known = [] if origin is None else origin.answer.estimates
        named = {f"mode_{number}": shape.scalar for number, shape in enumerate(self.shapes, 1)}
        vtk.write_vtk(Path(path), named, np.sqrt(Estimate.worst(known).squares) if known else None)

    def plot(self, path: str | PathLike[str], *, mesh: bool = False) -> None:
        """Draw the first twelve shapes, as `Function.plot` draws one."""
        panels = {}
        for number, (value, shape) in enumerate(zip(self.eigenvalues, self.shapes[:_MOST_PANELS], strict=False), 1):
            _, panels[f"$\\lambda_{{{number}}}$ = {value:.6g}"] = fields.shown(shape.scalar)
        plot.plot(Path(path), self.shapes[0].scalar.mesh, panels, with_mesh=mesh)


def goal_of(
    accuracy: float | None,
    max_dofs: int | None,
    digits: int | None = None,
    space: Space | None = None,
    probes: Sequence[ArrayLike] = (),
) -> Goal | None:
    """Digits are of the values at some `probes` in a `space`."""
    if accuracy is None and digits is None:
        if max_dofs is not None:
            raise InputError(
                "the budget of DoFs limits refinement towards an accuracy or digits. Give one too, or drop the budget."
            )
        return None
    if space is None or digits is None:
        return Goal(accuracy, digits, max_dofs)
    points = locate_all(space.mesh, probes).points if len(probes) else None
    return Goal(accuracy, digits, max_dofs, points, raises_degree=not space.has_chosen_degree)


def posed_in(space: Space, statement: Statement, options: SolverOptions) -> Posed:
    """It widens the space by its interfaces."""
    posed = Posed(space.mesh, space.element, statement, options)
    space.widening.widen(posed.mesh.cuts)
    return posed


def state_of(space: Space, given: StateLike, role: str) -> list[Piecewise]:
    """From a Function on any mesh of the domain, or from what the space can interpolate."""
    u = given if isinstance(given, Function) else space.interpolate(given)
    if u.space.components != space.components or u.space.element.degree > space.element.degree:
        raise InputError(f"{role} must have the space's number of components, and no higher degree than it.")
    return u.parts


class Problem:
    def __init__(self, space: Space, statement: Statement, options: SolverOptions) -> None:
        self.space = space  #: The Space.
        #: Of the last solve: `free_dofs`, `solver` and `iterations`; of Newton's too, `residuals` and `corrections`.
        self.statistics: Statistics | None = None
        self._posed = posed_in(space, statement, options)
        self._method: Method | None = None  # on the space's own mesh

    def _own_method(self, guess: Sequence[Piecewise] | None = None) -> Method:
        if self._method is None:
            self._method = method_for(self._posed, guess)
        return self._method

    def _run(self, posed: Posed, task: Callable[[Posed], Answer], goal: Goal | None) -> list[Function]:
        """The functions that a task finds, on the first mesh or on one that meets the `goal`."""
        with report.without_repeats():
            answer = task(posed) if goal is None else adapt(posed, task, goal)
        if answer.shortfall and self.space.mesh.comm.rank == 0:
            shortfalls.warning("warning: %s", answer.shortfall)
        self.statistics, mesh = answer.statistics, answer.posed.whole_mesh
        unchanged = mesh is self.space.mesh and answer.posed.element == self.space.element
        space = self.space if unchanged else space_of(mesh, answer.functions[0])
        origins = (Origin(self._posed.statement, answer, number) for number in range(len(answer.functions)))
        return [Function(space, answer.functions[origin.number], origin=origin) for origin in origins]

    def _origin_of(self, u: Function) -> Origin | None:
        """If this problem found the function."""
        return u.origin if u.origin is not None and u.origin.statement is self._posed.statement else None

    def estimate(self, u: Function) -> float:
        """The estimated energy norm of the error of a solution or a mode of this problem, over its own.

        It solves again in a higher degree. Any other function, on any mesh with the same tags, is measured against
        the problem's solution.
        """
        origin = self._origin_of(u)
        if origin is not None:
            return estimates_of(origin.answer)[origin.number].relative
        if u.space.components != self.space.components:
            raise InputError("the function must have as many components as the problem's space.")
        own, space = self._posed, max(self.space, u.space, key=lambda space: space.element.degree)
        if space is self.space and u.space.mesh is space.mesh:
            method = self._own_method(u.parts)
        else:
            method = method_for(Posed(u.space.mesh, space.element, own.statement, own.options), u.parts)
        u.measured = estimate_other(Solving(method, u.parts)(method.posed), u.parts)
        return u.measured.relative

    def accuracy(self, found: Function | Modes) -> Accuracy:
        """For a solution or the modes of this problem, a dict of what a record says of the error.

        That is the largest "estimate", the "estimate_place", the "adapted" steps, and any "shortfall".
        """
        origin = self._origin_of(found.shapes[0] if isinstance(found, Modes) else found)
        if origin is None:
            raise InputError("this problem did not find that. Give what its solve() or eigenmodes() returned.")
        answer, each = origin.answer, estimates_of(origin.answer)
        worst = Estimate.worst(each) if isinstance(found, Modes) else each[origin.number]
        return Accuracy(
            estimate=worst.relative,
            estimate_place=worst.mesh.placement.in_file(worst.place()),
            adapted=[AdaptiveStep(dofs=dofs, estimate=estimate) for dofs, estimate in answer.steps],
            shortfall=answer.shortfall,
        )

    def release(self) -> None:
        """Free the memory of the factorisation or the preconditioner. A later solve makes it again."""
        if self._method is not None:
            self._method.release()
