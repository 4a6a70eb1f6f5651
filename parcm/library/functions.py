"""The public space and its members."""

import math
import numbers
from collections.abc import Sequence
from copy import copy
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from parcm.analyses.estimate import Estimate
from parcm.assembly import norms
from parcm.basics import limits
from parcm.basics.arrays import Bools, Floats
from parcm.element.decomposition import Element
from parcm.errors import InputError, whole_number
from parcm.expressions.fields import Field, FieldLike
from parcm.mesh.locate import locate, own_coordinates
from parcm.mesh.mesh import Mesh
from parcm.output import fields, plot, saved, series, vtk
from parcm.runtime.parallel import communicator, reduce
from parcm.space.full import FullSpace
from parcm.space.numbering import stacked, unstacked
from parcm.space.piecewise import Piecewise
from parcm.space.sides import sides_at


class Space:
    """The C^m finite elements of degree k on `mesh`. Construction and all methods are collective.

    `smoothness` is m, or a whole smoothness vector. The default `degree` is the least there is. With several
    `components`, the space's members are vector fields.
    """

    def __init__(
        self, mesh: Mesh, smoothness: int | Sequence[int] = 1, degree: int | None = None, *, components: int = 1
    ) -> None:
        self.mesh, self.element = mesh, Element(mesh.dim, smoothness, degree)
        self.components = whole_number(components, "the number of components", 1, limits.COMPONENTS)
        # A problem with interfaces widens the space. Vectors that were made before keep their meaning.
        self._layouts = [FullSpace(mesh, self.element)]

    @property
    def _full(self) -> FullSpace:
        return self._layouts[-1]

    def _widen(self, cuts: Bools) -> "Space":
        """Give each side of the `cuts` (cell, facet) its own DoFs, so that the space holds a problem's solutions."""
        known = self._full.mesh.cuts
        if reduce(self.mesh.comm, (cuts & ~known).any(), "max"):
            self._layouts.append(FullSpace(self.mesh.cut(cuts | known), self.element))
        return self

    def _on(self, mesh: Mesh, cuts: Bools) -> "Space":
        """The same elements on a refinement, or this space itself."""
        if mesh is self.mesh:
            return self
        return Space(mesh, self.element.smoothness_vector, self.element.degree, components=self.components)._widen(cuts)

    @property
    def dofs(self) -> int:
        return self.components * self._full.dofs

    def _each(self, given: Any, role: str) -> list[Any]:
        """One thing for each component. A number serves them all."""
        if isinstance(given, numbers.Real) or (self.components == 1 and not isinstance(given, list | tuple)):
            return [given] * self.components
        if not isinstance(given, list | tuple | np.ndarray) or len(given) != self.components:
            raise InputError(f"{role} must be a list of {self.components}, one for each component of the space.")
        return list(given)

    def interpolate(self, field: FieldLike | Sequence[FieldLike]) -> "Function":
        """The paper's interpolant of an expression or a function of the coordinates, or of a list of them."""
        each = [Field(given, "the function", self.mesh.placement) for given in self._each(field, "the function")]
        return self._with_dofs(self._full, [self._full.dofs_from_field(one) for one in each])

    def function(self, vector: Any) -> "Function":
        """The function whose DoFs are in a PETSc Vec laid out like `Function.vector`."""
        full = next((x for x in reversed(self._layouts) if x.dofs * self.components == vector.getSize()), None)
        if full is None:
            raise InputError(
                f"the vector has {vector.getSize():,} entries, and the space {self.dofs:,} DoFs. "
                "For a vector of free DoFs, use the problem's function()."
            )
        parts = unstacked(vector, [full.numbering] * self.components) if self.components > 1 else [vector]
        return self._with_dofs(full, [full.numbering.read(part) for part in parts])

    def _with_dofs(self, full: FullSpace, dofs: list[Floats]) -> "Function":
        return Function(self, [full.function(own) for own in dofs], (full, dofs))


class Function:
    """A member of a Space. Call it at points for its values and derivatives. All methods are collective."""

    def __init__(
        self,
        space: Space,
        parts: list[Piecewise],
        dofs: tuple[FullSpace, list[Floats]] | None = None,
        time: float | None = None,
    ) -> None:
        self.space, self._parts, self._dofs = space, parts, dofs
        self.time = time  # of a step of an Evolution
        self._origin: Any = None  # what it solves, as the problem that made it notes
        self._estimate: Estimate | None = None

    @property
    def _piecewise(self) -> Piecewise:
        if len(self._parts) > 1:
            raise InputError("a scalar function is needed here, and this one is a vector. Take one of its .components.")
        return self._parts[0]

    @property
    def components(self) -> list["Function"]:
        """Each as a scalar function."""
        scalar = copy(self.space)
        scalar.components, scalar._layouts = 1, list(scalar._layouts)
        return [Function(scalar, [part], time=self.time) for part in self._parts]

    @cached_property
    def ufl(self) -> Any:
        """The coefficient, for forms in UFL."""
        from parcm.expressions.ufl_objects import field

        return field(self.space.mesh, self.space.components, self.space.element.degree, self)

    def __call__(self, points: Any, order: int = 0) -> Any:
        """∇^order u (..., dim, …, dim) at `points` (..., coordinate), which all ranks give alike.

        A vector's components come before the derivatives. Where one jumps between cells, the result is its mean.
        """
        values = [part(points, order) for part in self._parts]
        return np.stack(values, axis=-1 - order) if values[1:] else values[0]

    @property
    def vector(self) -> Any:
        """A new PETSc Vec of all DoFs. A rank has its own of the first component, then of the second, …"""
        full = self.space._full
        if self._dofs is None or self._dofs[0] is not full:
            self._dofs = full, [full.dofs_from_coefficients(part.coefficients) for part in self._parts]
        return stacked([full.numbering.holding(own) for own in self._dofs[1]])

    @classmethod
    def load(cls, path: str | PathLike[str], *, comm: Any = None) -> "Function":
        """A saved function, with its mesh and space, on any number of ranks."""
        mesh, parts, time = saved.load(Path(path), communicator(comm))
        space = Space(mesh, parts[0].element.smoothness_vector, parts[0].element.degree, components=len(parts))
        return cls(space._widen(parts[0].mesh.cuts), parts, time=time)

    def save(self, path: str | PathLike[str]) -> None:
        saved.save(Path(path), *self._parts, time=self.time)

    def _named(self, scalar: str, component: str) -> dict[str, Piecewise]:
        return {component.format(n) if self._parts[1:] else scalar: part for n, part in enumerate(self._parts)}

    def write(self, path: str | PathLike[str]) -> None:
        """Write a .vtu or .pvtu file for ParaView, or add this function to the time series in a .pvd file."""
        estimate, vector = (
            self._estimate and np.sqrt(self._estimate.squares),
            1 < len(self._parts) == self.space.mesh.dim,
        )

        def write(file: Path) -> None:
            vtk.write_vtk(file, self._named("u", "u_{}"), estimate, vector)

        if Path(path).suffix.lower() == series.SUFFIX:
            series.add_to_series(self.space.mesh.comm, Path(path), self.time, write)
        else:
            write(Path(path))

    def plot(self, path: str | PathLike[str], *, mesh: bool = False, field: str | Sequence[str] = "u") -> None:
        """Draw a .png, .pdf or .svg picture of one `field` or several; in 3D, of the middle slice.

        With `mesh`, a 2D one shows its edges.
        """
        squares, panels = self._estimate and self._estimate.squares, {}
        for name in [field] if isinstance(field, str) else field:
            for symbol, part in self._named("$u$", "$u_{{{}}}$").items():
                title, values = fields.shown(part, name, squares)
                panels[symbol if name == "u" else title] = values
        plot.plot(Path(path), self._parts[0].mesh, panels, with_mesh=mesh)

    def errors(self, exact: "FieldLike | Sequence[FieldLike] | Function") -> list[float]:
        """The L2 norms of the full tensors ∇^s (exact − u), for s = 0 … m+1.

        `exact` may also be a Function on another mesh of the same domain, best a coarser one.
        """
        others = self.space._each(exact._parts if isinstance(exact, Function) else exact, "the exact solution")
        each = [norms.error_norms(part, other) for part, other in zip(self._parts, others, strict=True)]
        return [math.hypot(*same_order) for same_order in zip(*each, strict=True)]

    def norms(self) -> list[float]:
        """The L2 norms of ∇^s u, for s = 0 … m+1."""
        return self.errors(0.0)

    def integral(self) -> Any:
        """A number, or one for each component."""
        values = [norms.integral(part) for part in self._parts]
        return np.array(values) if values[1:] else values[0]

    def resultants(self, points: Any) -> dict[str, Floats]:
        """For a plate's solution, the "moment" (..., dim, dim) and the "shear" (..., dim) at `points`."""
        mesh = self._piecewise.mesh
        flat, shape = own_coordinates(mesh, points)
        located = locate(mesh, flat)
        found = self._piecewise.extras_at(located)
        return {name: np.reshape(located.mean(mesh, x), (*shape, *x.shape[1:])) for name, x in found.items()}

    def sides(self, point: Any) -> list[dict[str, Any]]:
        """At a point on an interface, the derivatives and resultants on each side; elsewhere, an empty list."""
        flat, shape = own_coordinates(self.space.mesh, point)
        if len(flat) != 1:
            raise InputError(f"sides() takes one point, not an array of shape {shape} of them. Call it for each.")
        return sides_at(self._piecewise, flat)[0]
