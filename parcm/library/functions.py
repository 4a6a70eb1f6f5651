"""The public space and its members."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from parcm.basics.arrays import Floats
from parcm.element.decomposition import Element
from parcm.forms import norms
from parcm.formulas.fields import Field, FieldLike
from parcm.mesh.locate import locate, own_coordinates
from parcm.mesh.mesh import Mesh
from parcm.output import plot, saved, vtk
from parcm.runtime.parallel import communicator
from parcm.space.full import FullSpace
from parcm.space.piecewise import Piecewise


class Space:
    """The C^m finite elements of degree k on `mesh`. Construction and all methods are collective.

    `smoothness` is m, or a whole smoothness vector. The default `degree` is the least there is.
    """

    def __init__(self, mesh: Mesh, smoothness: int | Sequence[int] = 1, degree: int | None = None) -> None:
        self.mesh, self.element = mesh, Element(mesh.dim, smoothness, degree)
        self._full = FullSpace(mesh, self.element)

    @property
    def dofs(self) -> int:
        return self._full.dofs

    def interpolate(self, field: FieldLike) -> "Function":
        """The paper's interpolant of an expression or a function of the coordinates."""
        dofs = self._full.dofs_from_field(Field(field, "the function", self.mesh.placement))
        return Function(self, self._full.function(dofs), dofs)

    def function(self, vector: Any) -> "Function":
        """The function whose DoFs are in a PETSc Vec laid out like `Function.vector`."""
        dofs = self._full.numbering.read(vector)
        return Function(self, self._full.function(dofs), dofs)


class Function:
    """A member of a Space. Call it at points for its values and derivatives. All methods are collective."""

    def __init__(self, space: Space, piecewise: Piecewise, dofs: Floats | None = None) -> None:
        self.space, self._piecewise, self._dofs = space, piecewise, dofs

    def __call__(self, points: Any, order: int = 0) -> Any:
        """∇^order u (..., dim, …, dim) at `points` (..., coordinate), which all ranks give alike.

        Where a derivative jumps between cells, the result is its mean over them.
        """
        return self._piecewise(points, order)

    @property
    def vector(self) -> Any:
        """A new PETSc Vec of all DoFs."""
        full = self.space._full
        if self._dofs is None:
            self._dofs = full.dofs_from_coefficients(self._piecewise.coefficients)
        return full.numbering.holding(self._dofs)

    @classmethod
    def load(cls, path: str | PathLike[str], *, comm: Any = None) -> "Function":
        """A saved function, with its mesh and space, on any number of ranks."""
        u = saved.load(Path(path), communicator(comm))
        return cls(Space(u.mesh, u.element.smoothness_vector, u.element.degree), u)

    def save(self, path: str | PathLike[str]) -> None:
        saved.save(Path(path), self._piecewise)

    def write(self, path: str | PathLike[str]) -> None:
        """Write a .vtu or .pvtu file for ParaView."""
        vtk.write_vtk(Path(path), {"u": self._piecewise})

    def plot(self, path: str | PathLike[str]) -> None:
        """Draw a .png, .pdf or .svg picture; in 3D, of the middle slice."""
        plot.plot(Path(path), {"$u$": self._piecewise})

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
        mesh = self.space.mesh
        flat, shape = own_coordinates(mesh, points)
        located = locate(mesh, flat)
        found = self._piecewise.extras_at(located)
        return {name: np.reshape(located.mean(mesh, x), (*shape, *x.shape[1:])) for name, x in found.items()}
