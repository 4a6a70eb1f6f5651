"""The public space and its members."""

import math
import numbers
from collections.abc import Sequence
from copy import copy
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from parcm.analyses.answer import Answer, Estimate
from parcm.assembly import norms
from parcm.basics import limits
from parcm.basics.arrays import Floats
from parcm.element.decomposition import Element
from parcm.errors import InputError, whole_number
from parcm.expressions.fields import Field, FieldLike
from parcm.expressions.reminders import HasUfl
from parcm.library import probes, uncertainties
from parcm.mesh.locate import locate, own_coordinates
from parcm.mesh.mesh import Mesh
from parcm.output import fields, plot, saved, series, vtk
from parcm.problem.posed import Statement
from parcm.runtime import report
from parcm.runtime.parallel import CommLike, Vec, communicator
from parcm.space.full import FullSpace
from parcm.space.numbering import stacked, unstacked
from parcm.space.piecewise import Piecewise
from parcm.space.sides import sides_at
from parcm.space.widening import Widening

if TYPE_CHECKING:
    from parcm.expressions.ufl_objects import Terminal

Given = TypeVar("Given")


class Space:
    """The C^m finite elements of degree k on `mesh`. Construction and all methods are collective.

    `smoothness` is m, or a whole smoothness vector. The default `degree` is the least there is. With several
    `components`, the space's members are vector fields.
    """

    def __init__(
        self, mesh: Mesh, smoothness: int | Sequence[int] = 1, degree: int | None = None, *, components: int = 1
    ) -> None:
        self.mesh = mesh  #: The Mesh.
        self.element = Element(mesh.dim, smoothness, degree)  #: The Element on each cell.
        #: The number of components.
        self.components = whole_number(components, "the number of components", 1, limits.COMPONENTS)
        self.has_chosen_degree = degree is not None
        self.widening = Widening(mesh, self.element)  # so that it holds the solutions of problems with interfaces

    @property
    def dofs(self) -> int:
        """The number of DoFs of all components, over all ranks."""
        return self.components * self.widening.dofs

    def interpolate(self, field: FieldLike | Sequence[FieldLike]) -> "Function":
        """The paper's interpolant of an expression or a function of the coordinates, or of a list of them."""
        given: list[FieldLike] = _for_each(self.components, field, "the function")
        each = [Field(one, "the function", self.mesh.placement) for one in given]
        full = self.widening.widest()
        return self._with_dofs(full, [full.dofs_from_field(one) for one in each])

    def function(self, vector: Vec) -> "Function":
        """The function whose DoFs are in a PETSc Vec laid out like `Function.vector`."""
        full = self.widening.having(vector.getSize() / self.components)
        if full is None:
            raise InputError(
                f"the vector has {vector.getSize():,} entries, and the space {self.dofs:,} DoFs. "
                "For a vector of free DoFs, use the problem's function()."
            )
        parts = unstacked(vector, [full.numbering] * self.components) if self.components > 1 else [vector]
        return self._with_dofs(full, [full.numbering.read(part) for part in parts])

    def _with_dofs(self, full: FullSpace, dofs: list[Floats]) -> "Function":
        return Function(self, [full.function(own) for own in dofs], (full, dofs))


def space_of(mesh: Mesh, parts: Sequence[Piecewise]) -> Space:
    """A new one that holds a function with these components, which are on some cut of the `mesh`. Collective."""
    element = parts[0].element
    space = Space(mesh, element.smoothness_vector, element.degree, components=len(parts))
    space.widening.widen(parts[0].mesh.cuts)
    return space


def _for_each(components: int, given: Given | Sequence[Given], role: str) -> list[Given]:
    """One thing for each component. A number serves them all."""
    each = list(given) if isinstance(given, list | tuple | np.ndarray) else None
    if each is None and (components == 1 or isinstance(given, numbers.Real)):
        return [given] * components  # type: ignore[list-item]
    if each is None or len(each) != components:
        raise InputError(f"{role} must be a list of {components}, one for each component of the space.")
    return each


class Origin(NamedTuple):
    """Where a solution or a mode comes from."""

    statement: Statement  # of the public problem that found it
    answer: Answer
    number: int  # among the answer's functions


class Function(HasUfl):
    """A member of a Space. Call it at points for its values and derivatives. All methods are collective."""

    def __init__(
        self,
        space: Space,
        parts: list[Piecewise],
        dofs: tuple[FullSpace, list[Floats]] | None = None,
        time: float | None = None,
        origin: Origin | None = None,
    ) -> None:
        self.space = space  #: The Space.
        self.time = time  #: The time of a step of an Evolution, or else None.
        self.parts = parts  # its components
        self.origin = origin
        self.measured: Estimate | None = None  # against a problem's solution, if it has no origin
        self._dofs = dofs

    @property
    def scalar(self) -> Piecewise:
        """Its only component."""
        if len(self.parts) > 1:
            raise InputError("a scalar function is needed here, and this one is a vector. Take one of its .components.")
        return self.parts[0]

    @property
    def components(self) -> list["Function"]:
        """Each as a scalar function."""
        space = copy(self.space)
        space.components, space.widening = 1, space.widening.copy()
        return [Function(space, [part], time=self.time) for part in self.parts]

    @cached_property
    def ufl(self) -> "Terminal":
        """The coefficient, for forms in UFL."""
        from parcm.expressions.ufl_objects import field

        if self.parts[0].singular is not None:
            report.warn(
                self.space.mesh.comm,
                "forms see this function's singular corners only as polynomials interpolate them, which may be some "
                "per cent off. Refine the corners; or use u.integral() and u(points), which see them whole.",
            )
        return field(self.space.mesh.ufl, self.space.components, self.space.element.degree, self)

    def __call__(self, points: ArrayLike, order: int = 0) -> Floats | float:
        """∇^order u (..., dim, …, dim) at `points` (..., coordinate), which all ranks give alike.

        A vector's components come before the derivatives. Where one jumps between cells, the result is its mean.
        """
        values = [part(points, order) for part in self.parts]
        return np.stack(values, axis=-1 - order) if len(values) > 1 else values[0]

    def uncertainty(self, points: ArrayLike, order: int = 0) -> Floats | float:
        """For a solution or a mode, a bar (...) that the error of no entry of u(points, order) should exceed.

        A vector has one for each component. It is NaN where the quantity has no finite value, or is not resolved. The
        first use estimates the error.
        """
        if self.origin is None:
            raise InputError("only what solve() or eigenmodes() returned has error bars. Ask that function for them.")
        mesh = self.parts[0].mesh
        whole_number(order, "the order of a derivative", 0, self.space.element.degree)
        flat, shape = own_coordinates(mesh, points)
        bars = uncertainties.of_derivatives(self.origin.answer, self.origin.number, locate(mesh, flat), order)
        if len(self.parts) > 1:
            return bars.reshape(*shape, len(self.parts))
        return bars.reshape(shape) if shape else float(bars[0, 0])

    @property
    def vector(self) -> Vec:
        """A new PETSc Vec of all DoFs. A rank has its own of the first component, then of the second, …"""
        full = self.space.widening.widest()
        if self._dofs is None or self._dofs[0] is not full:
            self._dofs = full, [full.dofs_from_coefficients(part.coefficients) for part in self.parts]
        return stacked([full.numbering.holding(own) for own in self._dofs[1]])

    @classmethod
    def load(cls, path: str | PathLike[str], *, comm: CommLike = None) -> "Function":
        """A saved function, with its mesh and space, on any number of ranks."""
        mesh, parts, time = saved.load(Path(path), communicator(comm))
        return cls(space_of(mesh, parts), parts, time=time)

    def save(self, path: str | PathLike[str]) -> None:
        """Save the function with its mesh, tags, space and time, for `load`."""
        saved.save(Path(path), *self.parts, time=self.time)

    def _named(self, scalar: str, component: str) -> dict[str, Piecewise]:
        if len(self.parts) == 1:
            return {scalar: self.parts[0]}
        return {component.format(number): part for number, part in enumerate(self.parts)}

    def _squares(self) -> Floats | None:
        """(cell,): the parts of its estimate, if that is known."""
        if self.origin is not None and self.origin.answer.estimates:
            return self.origin.answer.estimates[self.origin.number].squares
        return None if self.measured is None else self.measured.squares

    def write(self, path: str | PathLike[str]) -> None:
        """Write a .vtu or .pvtu file for ParaView, or add this function to the time series in a .pvd file."""
        squares, is_vector = self._squares(), 1 < len(self.parts) == self.space.mesh.dim

        def write(file: Path) -> None:
            vtk.write_vtk(file, self._named("u", "u_{}"), None if squares is None else np.sqrt(squares), is_vector)

        if Path(path).suffix.lower() == series.SUFFIX:
            series.add_to_series(self.space.mesh.comm, Path(path), self.time, write)
        else:
            write(Path(path))

    def plot(self, path: str | PathLike[str], *, mesh: bool = False, field: str | Sequence[str] = "u") -> None:
        """Draw a .png, .pdf or .svg picture of one `field` or several; in 3D, of the middle slice.

        With `mesh`, a 2D one shows its edges.
        """
        panels = {}
        for name in [field] if isinstance(field, str) else field:
            for symbol, part in self._named("$u$", "$u_{{{}}}$").items():
                title, values = fields.shown(part, name, self._squares())
                panels[symbol if name == "u" else title] = values
        plot.plot(Path(path), self.parts[0].mesh, panels, with_mesh=mesh)

    def errors(self, exact: "FieldLike | Sequence[FieldLike] | Function") -> list[float]:
        """The L2 norms of the full tensors ∇^s (exact − u), for s = 0 … m+1.

        `exact` may also be a Function on another mesh of the same domain, best a coarser one.
        """
        given = exact.parts if isinstance(exact, Function) else exact
        others: list[FieldLike | Piecewise] = _for_each(len(self.parts), given, "the exact solution")
        each = [norms.error_norms(part, other) for part, other in zip(self.parts, others, strict=True)]
        return [math.hypot(*same_order) for same_order in zip(*each, strict=True)]

    def norms(self) -> list[float]:
        """The L2 norms of ∇^s u, for s = 0 … m+1."""
        return self.errors(0.0)

    def integral(self) -> Floats | float:
        """A number, or one for each component."""
        values = [norms.integral(part) for part in self.parts]
        return np.array(values) if len(values) > 1 else values[0]

    def resultants(self, points: ArrayLike) -> dict[str, Floats]:
        """For a plate's solution, the "moment" (..., dim, dim) and the "shear" (..., dim) at `points`.

        With tractions, it has the "membrane" forces (..., 2, 2) too.
        """
        mesh = self.scalar.mesh
        flat, shape = own_coordinates(mesh, points)
        located = locate(mesh, flat)
        found = self.scalar.extras_at(located)
        return {name: np.reshape(located.mean(mesh, x), (*shape, *x.shape[1:])) for name, x in found.items()}

    def sides(self, point: ArrayLike) -> list[dict[str, Floats | list[str]]]:
        """At a point on an interface, the derivatives and resultants on each side; elsewhere, an empty list."""
        flat, shape = own_coordinates(self.space.mesh, point)
        if len(flat) != 1:
            raise InputError(f"sides() takes one point, not an array of shape {shape} of them. Call it for each.")
        return sides_at(self.scalar, flat)[0]

    def probes(self, points: Sequence[ArrayLike], *, estimate: bool = True) -> list[dict[str, object]]:
        """For each of the `points`, all that a record's probe holds, as plain numbers and lists.

        For a solution or a mode that includes the "uncertainty", unless the `estimate` is turned off.
        """
        if len(points) == 0:
            return []
        located, answer = probes.locate_all(self.scalar.mesh, points), None
        bars: Sequence[object] = [None] * len(points)
        if self.origin is not None:
            answer = self.origin.answer
            if estimate:
                bars = uncertainties.of_probes(answer, self.origin.number, located)
        entries = probes.read(self.scalar, points, located, answer)
        return [entry | {"uncertainty": own} for entry, own in zip(entries, bars, strict=True)]
