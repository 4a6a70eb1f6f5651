"""UFL's objects for parcm's meshes and functions. Import this only where a form is used. Nothing here is collective."""

from dataclasses import dataclass
from typing import TypeAlias

import ufl

from parcm.errors import InputError

Terminal: TypeAlias = ufl.classes.Terminal
_MOST_DIMENSIONS = 4


@dataclass(frozen=True)
class _Physical(ufl.AbstractFiniteElement):
    """Our bases need no pullback, so UFL has to know only their shape, and that they are not constant."""

    dim: int
    shape: tuple[int, ...]
    degree: int

    sobolev_space, pullback = ufl.H1, ufl.identity_pullback
    cell = property(lambda self: ufl.cell.simplex(self.dim))
    reference_value_shape = property(lambda self: self.shape)
    embedded_subdegree = embedded_superdegree = property(lambda self: self.degree)

    @property
    def sub_elements(self) -> list["_Physical"]:
        """One for each component, which is what `split` gives."""
        return [_Physical(self.dim, (), self.degree)] * self.shape[0] if self.shape else []

    def __str__(self) -> str:
        return repr(self)


def domain(dim: int, owner: object) -> ufl.Mesh:
    """UFL's mesh, which stands for its `owner`."""
    if dim > _MOST_DIMENSIONS:
        raise InputError(f"UFL has no simplex of {dim} dimensions. Use at most {_MOST_DIMENSIONS}, or Polyharmonic.")
    # On a mesh of degree 1, UFL would drop the normal's derivatives as they are written.
    return _holding(ufl.Mesh(_Physical(dim, (dim,), 2)), owner)


def field(mesh: ufl.Mesh, components: int, degree: int, owner: object) -> Terminal:
    """A coefficient that stands for its `owner`."""
    shape = (components,) if components > 1 else ()
    element = _Physical(mesh.ufl_coordinate_element().dim, shape, degree)
    return _holding(ufl.Coefficient(ufl.FunctionSpace(mesh, element)), owner)


def normal_field(mesh: ufl.Mesh) -> Terminal:
    """A coefficient in place of the FacetNormal, whose derivatives UFL would take on a reference cell."""
    return ufl.Coefficient(ufl.FunctionSpace(mesh, mesh.ufl_coordinate_element()))


def constant(mesh: ufl.Mesh, shape: tuple[int, ...], owner: object) -> Terminal:
    return _holding(ufl.Constant(mesh, shape), owner)


def _holding(thing: Terminal | ufl.Mesh, owner: object) -> Terminal | ufl.Mesh:
    thing.parcm_owner = owner
    return thing


def owner_of(thing: Terminal | ufl.Mesh) -> object:
    """What one of these objects stands for."""
    if not hasattr(thing, "parcm_owner"):
        raise InputError(
            f"the form holds a {type(thing).__name__} that parcm did not make. Use mesh.ufl, a function's .ufl, or "
            "parcm.Constant(mesh, value).ufl."
        )
    return thing.parcm_owner
