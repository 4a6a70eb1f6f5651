"""UFL's objects for parcm's meshes and functions. Import this only where a form is used. Nothing here is collective."""

from dataclasses import dataclass
from typing import Any

import ufl

from parcm.errors import InputError

_MOST_DIMENSIONS = 4


@dataclass(frozen=True)
class _Physical(ufl.AbstractFiniteElement):
    """Our bases need no pullback, so UFL has to know only their shape, and that they are not constant."""

    dim: int
    shape: tuple[int, ...]
    degree: int

    sobolev_space, pullback, sub_elements = ufl.H1, ufl.identity_pullback, ()
    cell = property(lambda self: ufl.cell.simplex(self.dim))
    reference_value_shape = property(lambda self: self.shape)
    embedded_subdegree = embedded_superdegree = property(lambda self: self.degree)

    def __str__(self) -> str:
        return repr(self)


def domain(mesh: Any) -> Any:
    """UFL's mesh, which remembers ours."""
    if mesh.dim > _MOST_DIMENSIONS:
        raise InputError(
            f"UFL has no simplex of {mesh.dim} dimensions. Use at most {_MOST_DIMENSIONS}, or Polyharmonic."
        )
    return _holding(ufl.Mesh(_Physical(mesh.dim, (mesh.dim,), 1)), mesh)


def field(mesh: Any, components: int, degree: int, owner: Any) -> Any:
    """A coefficient that stands for its `owner`."""
    element = _Physical(mesh.dim, (components,) * (components > 1), degree)
    return _holding(ufl.Coefficient(ufl.FunctionSpace(mesh.ufl, element)), owner)


def constant(mesh: Any, shape: tuple[int, ...], owner: Any) -> Any:
    return _holding(ufl.Constant(mesh.ufl, shape), owner)


def _holding(thing: Any, owner: Any) -> Any:
    thing.parcm_owner = owner
    return thing


def owner_of(thing: Any) -> Any:
    """What one of these objects stands for."""
    if not hasattr(thing, "parcm_owner"):
        raise InputError(
            f"the form holds a {type(thing).__name__} that parcm did not make. Use mesh.ufl, a function's .ufl, or "
            "parcm.Constant(mesh, value).ufl."
        )
    return thing.parcm_owner
