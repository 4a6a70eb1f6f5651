"""The message for an object that stands in a form without its `.ufl`. Nothing here is collective."""

import re
from typing import NoReturn

from parcm.errors import InputError

_KINDS = "Constant|Function|Mesh"
# How Python's operators, its attributes and UFL's conversions name such an object.
_NAMED = re.compile(
    rf"(?:operand type.*|not supported between.*|^)'(Function|Mesh)'|<parcm[\w.]*\.({_KINDS})\b|^'(Constant)' object"
)


def _reminder(kind: str) -> InputError:
    example = {"Constant": "load.ufl * v * dx", "Function": "u.ufl * dx", "Mesh": "SpatialCoordinate(mesh.ufl)"}[kind]
    return InputError(f"a parcm.{kind} cannot stand in a formula as it is. In a form, write its .ufl: {example}.")


def forgotten_ufl(error: Exception) -> InputError | None:
    """The reminder, if that is the cause of an error in a form."""
    if isinstance(error, AttributeError):
        wanted_by_ufl = "ufl_" in (error.name or "") or error.name in ("dx", "T")
        if not (wanted_by_ufl and hasattr(type(error.obj), "ufl")):
            return None
    match = _NAMED.search(str(error))
    return None if match is None else _reminder(match[match.lastindex or 0])


class HasUfl:
    """Gives the reminder wherever it is used in place of its `.ufl`, also outside a problem's form."""

    def _remind(self, *_: object) -> NoReturn:
        raise _reminder(type(self).__name__)

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = _remind
    __pow__ = __rpow__ = __neg__ = __abs__ = __lt__ = __le__ = __gt__ = __ge__ = __getitem__ = _remind
    __iter__ = None  # which indexing would else provide
    ufl_domain = _remind

    def __repr__(self) -> str:
        """UFL's functions quote it when they refuse the object."""
        return f"<parcm.{type(self).__name__}, whose .ufl goes in forms>"
