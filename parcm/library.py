"""The objects that users meet: the layers' own, joined to norms and output, which lie above them."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from parcm import report
from parcm.arrays import Floats
from parcm.fields import Field, FieldLike
from parcm.forms import norms
from parcm.mesh.locate import locate, own_coordinates
from parcm.output import plot, saved, vtk
from parcm.parallel import agreed, communicator
from parcm.problems import polyharmonic
from parcm.space import function, space


class Function(function.Function):
    """A member of a Space. Call it at points for its values and derivatives. All methods are collective."""

    @classmethod
    def load(cls, path: str | PathLike[str], *, comm: Any = None) -> "Function":
        """A saved function, with its mesh and space, on any number of ranks."""
        mesh, smoothness, degree, coefficients = saved.load(Path(path), communicator(comm))
        loaded = Space(mesh, smoothness, degree)
        return cls(loaded, loaded.dofs_from_coefficients(coefficients), coefficients)

    def save(self, path: str | PathLike[str]) -> None:
        with report.event("output"):
            saved.save(Path(path), self)

    def write(self, path: str | PathLike[str]) -> None:
        """Write a .vtu or .pvtu file for ParaView."""
        with report.event("output"):
            vtk.write_vtk(Path(path), {"u": self})

    def plot(self, path: str | PathLike[str]) -> None:
        """Draw a .png, .pdf or .svg picture; in 3D, of the middle slice."""
        with report.event("output"):
            plot.plot(Path(path), {"$u$": self})

    def errors(self, exact: "FieldLike | Function") -> list[float]:
        """The L2 norms of the full tensors ∇^s (exact − u), for s = 0 … m+1.

        `exact` may also be a Function on another mesh of the same domain, best a coarser one.
        """
        if isinstance(exact, function.Function):
            return norms.error_norms(self, exact)
        return norms.error_norms(self, Field(exact, "the exact solution", self.space.mesh.placement))

    def norms(self) -> list[float]:
        """The L2 norms of ∇^s u, for s = 0 … m+1."""
        return self.errors(0.0)

    def integral(self) -> float:
        return norms.integral(self)

    def resultants(self, points: Any) -> dict[str, Floats]:
        """For a plate's solution, the "moment" (..., dim, dim) and the "shear" (..., dim) at `points`."""
        mesh = self.space.mesh
        flat, shape = own_coordinates(mesh, points)
        located = locate(mesh, flat)
        with agreed(mesh.comm):
            found = self.extras(located.cells, located.barycentric[:, None], flat[located.point].T[:, :, None])
        return {name: np.reshape(located.mean(mesh, x[:, 0]), (*shape, *x.shape[2:])) for name, x in found.items()}


class Space(space.Space):
    __doc__ = space.Space.__doc__

    def interpolate(self, field: FieldLike) -> Function:
        """The paper's interpolant of an expression or a function of the coordinates. Collective."""
        with report.phase("solve"):
            return Function(self, self.dofs_from_field(Field(field, "the function", self.mesh.placement)))

    def function(self, vector: Any) -> Function:
        """The function whose DoFs are in a PETSc Vec laid out like `Function.vector`. Collective."""
        return Function(self, self.numbering.read(vector))


class Polyharmonic(polyharmonic.Polyharmonic[Function]):
    __doc__ = polyharmonic.Polyharmonic.__doc__
    _function_type = Function
