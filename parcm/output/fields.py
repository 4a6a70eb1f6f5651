"""What a picture can show of a solution."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from parcm.basics.arrays import Floats
from parcm.errors import InputError, unknown
from parcm.mesh.locate import Located
from parcm.space.piecewise import Piecewise

Shown: TypeAlias = Callable[[Located], Floats]  # the values (point,), NaN outside the mesh; it is collective


def _principal(moments: Floats) -> Floats:
    values = np.linalg.eigvalsh(moments)
    return np.where(values[:, -1] >= -values[:, 0], values[:, -1], values[:, 0])


class _Field(NamedTuple):
    title: str
    resultant: str
    take: Callable[[Floats], Floats]  # what is shown of the resultant
    least_dim: int


_RESULTANTS = {
    "moment": _Field("the larger principal moment", "moment", _principal, 1),
    "moment-max": _Field("$M_1$", "moment", lambda m: np.linalg.eigvalsh(m)[:, -1], 1),
    "moment-min": _Field("$M_2$", "moment", lambda m: np.linalg.eigvalsh(m)[:, 0], 1),
    "moment-xx": _Field("$M_{xx}$", "moment", lambda m: m[:, 0, 0], 1),
    "moment-yy": _Field("$M_{yy}$", "moment", lambda m: m[:, 1, 1], 2),
    "moment-xy": _Field("$M_{xy}$", "moment", lambda m: m[:, 0, 1], 2),
    "shear": _Field("$|Q|$", "shear", lambda q: np.linalg.norm(q, axis=1), 1),
    "shear-x": _Field("$Q_x$", "shear", lambda q: q[:, 0], 1),
    "shear-y": _Field("$Q_y$", "shear", lambda q: q[:, 1], 2),
}
FIELDS = ("u", *_RESULTANTS, "estimate")


def require_field(name: str, dim: int, *, of_plate: bool, estimated: bool) -> None:
    if name not in FIELDS:
        raise unknown("field to plot", name, FIELDS)
    if name in _RESULTANTS and not (of_plate and dim >= _RESULTANTS[name].least_dim):
        raise InputError(
            f"only the solution of a plate, with smoothness 1 and enough axes, has the field '{name}'. Plot u."
        )
    if name == "estimate" and not estimated:
        raise InputError(
            "there is no estimate to plot. Give --estimate, or in a script call problem.estimate(u) first."
        )


def shown(u: Piecewise, name: str = "u", squares: Floats | None = None) -> tuple[str, Shown]:
    """A field's title and values. The estimate has these `squares` (cell,)."""
    require_field(name, u.mesh.dim, of_plate=u.derived is not None, estimated=squares is not None)
    if name == "u":
        return "$u$", lambda located: u.at(located, 0)
    if name == "estimate" and squares is not None:
        return "each cell's estimate", lambda located: located.mean(u.mesh, np.sqrt(squares[located.cells]))
    field = _RESULTANTS[name]
    return field.title, lambda located: located.mean(u.mesh, field.take(u.extras_at(located)[field.resultant]))
