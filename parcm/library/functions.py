"""The public space and its members."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from parcm.adaptive.estimate import Estimate
from parcm.basics.arrays import Bools, Floats
from parcm.element.decomposition import Element
from parcm.errors import InputError
from parcm.forms import norms
from parcm.formulas.fields import Field, FieldLike
from parcm.mesh.locate import locate, own_coordinates
from parcm.mesh.mesh import Mesh
from parcm.output import plot, saved, vtk
from parcm.runtime.parallel import communicator, reduce
from parcm.space.full import FullSpace
from parcm.space.piecewise import Piecewise
from parcm.space.sides import sides_at


class Space:
    """The C^m finite elements of degree k on `mesh`. Construction and all methods are collective.

    `smoothness` is m, or a whole smoothness vector. The default `degree` is the least there is.
    """

    def __init__(self, mesh: Mesh, smoothness: int | Sequence[int] = 1, degree: int | None = None) -> None:
        self.mesh, self.element = mesh, Element(mesh.dim, smoothness, degree)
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

    @property
    def dofs(self) -> int:
        return self._full.dofs

    def interpolate(self, field: FieldLike) -> "Function":
        """The paper's interpolant of an expression or a function of the coordinates."""
        dofs = self._full.dofs_from_field(Field(field, "the function", self.mesh.placement))
        return Function(self, self._full.function(dofs), (self._full, dofs))

    def function(self, vector: Any) -> "Function":
        """The function whose DoFs are in a PETSc Vec laid out like `Function.vector`."""
        full = next((full for full in reversed(self._layouts) if full.dofs == vector.getSize()), None)
        if full is None:
            raise InputError(
                f"the vector has {vector.getSize():,} entries, and the space {self.dofs:,} DoFs. "
                "For a vector of free DoFs, use the problem's function()."
            )
        dofs = full.numbering.read(vector)
        return Function(self, full.function(dofs), (full, dofs))


class Function:
    """A member of a Space. Call it at points for its values and derivatives. All methods are collective."""

    def __init__(self, space: Space, piecewise: Piecewise, dofs: tuple[FullSpace, Floats] | None = None) -> None:
        self.space, self._piecewise, self._dofs = space, piecewise, dofs
        self._origin: Any = None  # what it solves, as the problem that made it notes
        self._estimate: Estimate | None = None

    def __call__(self, points: Any, order: int = 0) -> Any:
        """∇^order u (..., dim, …, dim) at `points` (..., coordinate), which all ranks give alike.

        Where a derivative jumps between cells, the result is its mean over them.
        """
        return self._piecewise(points, order)

    @property
    def vector(self) -> Any:
        """A new PETSc Vec of all DoFs."""
        full = self.space._full
        if self._dofs is None or self._dofs[0] is not full:
            self._dofs = full, full.dofs_from_coefficients(self._piecewise.coefficients)
        return full.numbering.holding(self._dofs[1])

    @classmethod
    def load(cls, path: str | PathLike[str], *, comm: Any = None) -> "Function":
        """A saved function, with its mesh and space, on any number of ranks."""
        mesh, u = saved.load(Path(path), communicator(comm))
        return cls(Space(mesh, u.element.smoothness_vector, u.element.degree)._widen(u.mesh.cuts), u)

    def save(self, path: str | PathLike[str]) -> None:
        saved.save(Path(path), self._piecewise)

    def write(self, path: str | PathLike[str]) -> None:
        """Write a .vtu or .pvtu file for ParaView."""
        vtk.write_vtk(Path(path), {"u": self._piecewise}, self._estimate and np.sqrt(self._estimate.squares))

    def plot(self, path: str | PathLike[str], *, mesh: bool = False) -> None:
        """Draw a .png, .pdf or .svg picture; in 3D, of the middle slice. With `mesh`, a 2D one shows its edges."""
        plot.plot(Path(path), {"$u$": self._piecewise}, with_mesh=mesh)

    def errors(self, exact: "FieldLike | Function") -> list[float]:
        """The L2 norms of the full tensors ∇^s (exact − u), for s = 0 … m+1.

        `exact` may also be a Function on another mesh of the same domain, best a coarser one.
        """
        return norms.error_norms(self._piecewise, exact._piecewise if isinstance(exact, Function) else exact)

    def norms(self) -> list[float]:
        """The L2 norms of ∇^s u, for s = 0 … m+1."""
        return self.errors(0.0)

    def integral(self) -> float:
        return norms.integral(self._piecewise)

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
