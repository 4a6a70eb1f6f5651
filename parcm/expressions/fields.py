"""Functions of position that users give: numbers, expressions or numpy callables."""

import inspect
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from parcm.basics.arrays import Floats
from parcm.errors import InputError
from parcm.expressions.parsing import parse
from parcm.expressions.placement import Placement
from parcm.expressions.taylor import Index, Operand, Part, Taylor, value_of

FieldLike: TypeAlias = float | str | Callable[..., Operand]
_NAMES_OF_TIME = ("t", "tt", "time", "times", "tau", "now")


class Field:
    """A user's function, with exact derivatives and a check that they are finite. Not collective."""

    def __init__(self, given: FieldLike, role: str, placement: Placement, *, with_normal: bool = False):
        self.role = role
        self.constant: float | None = None
        self._placement = placement
        self._function: Callable[[Sequence[Operand], Sequence[Operand]], Operand]
        if isinstance(given, str):
            self._take_expression(given, with_normal)
        elif isinstance(given, numbers.Real) and not isinstance(given, bool) and math.isfinite(given):
            constant = self.constant = float(given)
            self._function = lambda point, normal: constant
        elif callable(given):
            self._take_callable(given, with_normal)
        else:
            raise InputError(f"{role} must be a finite number, an expression or a function, not {given!r}.")

    def _take_expression(self, text: str, with_normal: bool) -> None:
        count = len(self._placement.origin)
        names = [*"xyzw"[:count], *(f"x{i}" for i in range(count))]
        normal_names = [f"n{name}" for name in names] if with_normal else []
        try:
            expression = parse(text, names + normal_names)
        except InputError as error:
            raise InputError(f"{self.role}, {error}") from None
        self.constant = expression.constant

        def evaluate(point: Sequence[Operand], normal: Sequence[Operand]) -> Operand:
            values = self._placement.lift(point)
            variables = dict(zip(names, values[:4] + values, strict=True))
            if with_normal:
                values = self._placement.lift(normal, vector=True)
                variables.update(zip(normal_names, values[:4] + values, strict=True))
            return expression.evaluate(variables)

        self._function = evaluate

    def _take_callable(self, function: Callable[..., Operand], with_normal: bool) -> None:
        dim = len(self._placement.axes)
        if accepts(function, dim):
            self._function = lambda point, normal: function(*self._placement.as_given(point))
        elif with_normal and accepts(function, 2 * dim):
            self._require_normal_names(function, dim)
            self._function = lambda point, normal: function(*self._placement.as_given(point), *normal)
        else:
            raise InputError(f"{self.role} must take {dim} arguments, one array for each coordinate.")

    def _require_normal_names(self, function: Callable[..., Operand], dim: int) -> None:
        """A function of (x, t) has as many arguments as one of (x, nx)."""
        if isinstance(function, np.ufunc):
            return
        names = list(inspect.signature(function).parameters)[: 2 * dim]
        for name in names[dim:]:
            if name.lower().strip("_") in _NAMES_OF_TIME:
                raise InputError(
                    f"{self.role} is a function of ({', '.join(names)}), but it would get the outward normal for "
                    f"{name}, and never the time. Put what changes with time into the form, as a term in ds; or, if "
                    "you meant the normal, name its components nx, ny, nz."
                )

    def unchecked(self, point: Sequence[Any], normal: Sequence[Any] = ()) -> Any:
        """The function of any type that takes numpy's functions, such as intervals."""
        return self._function(point, normal)

    def __call__(self, point: Sequence[Operand], normal: Sequence[Operand] = ()) -> Operand:
        """The function of coordinates, and of a normal's components, that are arrays or Taylor series."""
        try:
            with np.errstate(all="ignore"):
                result = self._function(point, normal)
        except (TypeError, AttributeError) as error:
            if not any(isinstance(x, Taylor) for x in point):
                raise
            raise InputError(
                f"{self.role} cannot be differentiated ({error}). "
                "Write it with arithmetic, numpy's elementary functions and numpy.where."
            ) from error
        parts: Mapping[Index, Part] = result.parts if isinstance(result, Taylor) else {(): result}
        for index in sorted(parts, key=sum):
            if np.iscomplexobj(parts[index]):
                raise InputError(f"{self.role} has complex values. Give its real or its imaginary part.")
            if not np.isfinite(parts[index]).all():
                raise self._not_finite(parts[index], sum(index), point)
        return result

    def _not_finite(self, values: Part, order: int, point: Sequence[Operand]) -> InputError:
        values, *coordinates = np.broadcast_arrays(values, *map(value_of, point))
        first = np.argmin(np.isfinite(values))
        where = self._placement.describe(np.array([x.flat[first] for x in coordinates]))
        what = f"a derivative of order {order} of {self.role}" if order else self.role
        return InputError(f"{what} is not finite at {where}. Move the singularity off the mesh, or smooth it.")

    def values(self, points: Floats) -> Floats:
        """The values (...) at `points` (dim, ...)."""
        return np.broadcast_to(np.asarray(self(list(points)), dtype=float), points.shape[1:])

    def series(self, points: Floats, order: int) -> Taylor:
        """The partial derivatives up to `order` at `points` (dim, ...)."""
        variables = [Taylor.variable(x, axis, len(points), order) for axis, x in enumerate(points)]
        return variables[0].lift(self(variables) if order else self.values(points))


def accepts(function: Callable[..., object], count: int) -> bool:
    """Whether a function can be called with so many arguments."""
    if isinstance(function, np.ufunc):
        return function.nin == count
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # a compiled function that has no signature
        pass
    return True
