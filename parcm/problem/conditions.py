"""Boundary conditions as users state them, and the faces of the mesh that each one holds."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np

from parcm.basics.arrays import Bools
from parcm.basics.names import ELSEWHERE
from parcm.errors import InputError, unknown
from parcm.expressions.fields import Field, FieldLike
from parcm.mesh.mesh import Mesh
from parcm.mesh.tags import TagKey
from parcm.runtime import report
from parcm.runtime.parallel import reduce
from parcm.space.supports import BoundaryData, Support

KINDS = ("clamped", "simply-supported", "sliding", "free")


@dataclass(frozen=True)
class Condition:
    """A kind of support, with its data.

    `data` is a function whose traces are prescribed, or the normal derivatives (g_0, …, g_m) themselves, with
    None for those that the kind leaves free. `force` and `moment` are loads for each unit of the boundary,
    which do work on u and on ∂u/∂n; a force may also act on facets inside the body.
    Traces and loads may use the outward normal: nx, ny, nz.
    """

    kind: str = "clamped"
    data: FieldLike | Sequence[FieldLike | None] | None = None
    force: FieldLike | None = None
    moment: FieldLike | None = None
    force_name: ClassVar[str] = "force"  # in messages

    def __post_init__(self) -> None:
        kind = re.sub(r"[\s_]+", "-", str(self.kind).strip().lower())
        if kind not in KINDS:
            raise unknown("kind of condition", str(self.kind), KINDS)
        object.__setattr__(self, "kind", kind)

    def orders(self, smoothness: int) -> tuple[int, ...]:
        """The normal derivatives that are prescribed."""
        if self.kind == "free":
            return ()
        first, step = {"clamped": (0, 1), "simply-supported": (0, 2), "sliding": (1, 2)}[self.kind]
        return tuple(range(first, smoothness + 1, step))


BoundaryLike: TypeAlias = str | Condition | Mapping[TagKey, str | Condition]


def has_functions(boundary: BoundaryLike) -> bool:
    """Whether any data or load is a Python function, whose values may change between solves."""
    for condition in boundary.values() if isinstance(boundary, Mapping) else [boundary]:
        if isinstance(condition, Condition):
            traces = condition.data if isinstance(condition.data, Sequence) else [condition.data]
            if any(map(callable, [*traces, condition.force, condition.moment])):
                return True
    return False


@dataclass(frozen=True)
class Applied:
    """A condition on the local faces that it holds. All ranks list the same ones."""

    support: Support
    outer: Bools  # (face,) whether it is a boundary facet
    curved: Bools  # (face,)
    force: Field | None
    moment: Field | None

    def where(self, chosen: Bools) -> Support:
        return replace(self.support, cells=self.support.cells[chosen], faces=self.support.faces[chosen])

    def loaded_inside(self, mesh: Mesh) -> Bools:
        """(cell, facet): the inner facets that carry its force, of which each side takes half."""
        found = np.zeros_like(mesh.on_boundary)
        if self.force is not None:
            found[self.support.cells, self.support.faces] = ~self.outer
        return found

    def shares(self) -> list[tuple[Support, float]]:
        """Its faces, by the share of its loads that their cells take."""
        return [(self.where(self.outer), 1.0), (self.where(~self.outer), 0.5)]


def apply_conditions(
    mesh: Mesh, smoothness: int, boundary: BoundaryLike, default_data: Field | None, manufactured: bool, periodic: Bools
) -> list[Applied]:
    """The conditions everywhere but on the `periodic` facets (cell, facet). Collective.

    `default_data` serves conditions without data; if `manufactured`, none may have its own.
    """
    given = dict(boundary) if isinstance(boundary, Mapping) else {ELSEWHERE: boundary}
    conditions = {key: value if isinstance(value, Condition) else Condition(value) for key, value in given.items()}
    rest = conditions.pop(ELSEWHERE, Condition())
    if manufactured and any(c != Condition(c.kind) for c in [rest, *conditions.values()]):
        raise InputError(
            "an exact solution supplies all boundary data and loads. Drop either it or the conditions' own."
        )
    tags = [mesh.tags.find(key, range(mesh.dim), "tag") for key in conditions]
    same = [[a == b for b in conditions.values()] for a in conditions.values()]
    winners = mesh.tags.choose(tags, same, "conditions")

    applied = []
    for index, (key, condition) in enumerate(conditions.items()):
        dim = mesh.tags.tags[tags[index]].dim
        faces = _Faces(str(key), dim, winners[mesh.marks(dim)] == index)
        applied.append(_apply(mesh, smoothness, condition, faces, default_data, periodic))
    others = (winners[mesh.marks(mesh.dim - 1)] == -1) & mesh.on_boundary & ~periodic
    return [*applied, _apply(mesh, smoothness, rest, _Faces(ELSEWHERE, mesh.dim - 1, others), default_data, periodic)]


class _Faces(NamedTuple):
    key: str
    dim: int
    chosen: Bools  # (cell, face)


def _apply(
    mesh: Mesh, smoothness: int, condition: Condition, held: _Faces, default_data: Field | None, periodic: Bools
) -> Applied:
    name = "the other boundary" if held.key == ELSEWHERE else f"'{held.key}'"
    cells, faces = np.nonzero(held.chosen)
    if held.dim == mesh.dim - 1:
        if reduce(mesh.comm, periodic[cells, faces].any(), "max"):
            raise InputError(f"{name} lies on a periodic side, which takes no condition. Drop one or the other.")
        outer, curved = mesh.on_boundary[cells, faces], (mesh.curved | mesh.bent)[cells, faces]
        inner = bool(reduce(mesh.comm, not outer.all(), "max"))
    else:
        outer = curved = np.zeros(len(cells), dtype=bool)
        inner = True
    orders = condition.orders(smoothness)
    data = _data(mesh, condition, orders, name, inner) or BoundaryData(default_data)
    if held.dim < mesh.dim - 1 and (condition.force is not None or condition.moment is not None):
        raise InputError(f"{name} is not made of facets, so it cannot carry an edge load. Use point loads.")
    force, moment = _loads(mesh, smoothness, condition, name, inner)
    # A function of finite energy has these derivatives there only if its Sobolev order allows.
    if orders and 2 * (smoothness + 1 - orders[-1]) <= mesh.dim - held.dim:
        report.warn(
            mesh.comm,
            f"{name} is too small a set to be {condition.kind} for this equation: "
            "its grip fades as the mesh is refined. Hold a larger part.",
        )
    return Applied(Support(orders, data, held.dim, cells, faces, held.key), outer, curved, force, moment)


def _data(mesh: Mesh, condition: Condition, orders: tuple[int, ...], name: str, inner: bool) -> BoundaryData:
    given = condition.data
    if given is None:
        return BoundaryData()
    if not orders:
        raise InputError(f"{name} is {condition.kind}, which prescribes nothing, so it takes no data. Drop the data.")
    if isinstance(given, str) or not isinstance(given, Sequence):
        return BoundaryData(Field(given, f"the data on {name}", mesh.placement))
    traces = []
    for order, trace in enumerate(given):
        field = Field(0.0 if trace is None else trace, f"g_{order} on {name}", mesh.placement, with_normal=not inner)
        if order not in orders and field.constant != 0:
            listing = ", ".join(f"g_{i}" for i in orders)
            raise InputError(f"{name} is {condition.kind}, which prescribes only {listing}. Set g_{order} to 0.")
        if inner and order > 0 and field.constant != 0:
            raise InputError(
                f"{name} has no outward normal, so g_{order} means nothing. Give the data as one function."
            )
        if order in orders:
            traces.append((order, field))
    return BoundaryData(traces=tuple(traces))


def _loads(
    mesh: Mesh, smoothness: int, condition: Condition, name: str, inner: bool
) -> tuple[Field | None, Field | None]:
    fields = []
    for order, (role, given) in enumerate(((condition.force_name, condition.force), ("moment", condition.moment))):
        if given is not None and inner and order > 0:
            raise InputError(f"{name} is not all on the boundary, so a moment has no sense of turning there. Drop it.")
        if given is not None and (order in condition.orders(smoothness) or order > smoothness):
            raise InputError(
                f"{name} is {condition.kind}, so a {role} there would do no work. Free it, or drop the {role}."
            )
        fields.append(
            None if given is None else Field(given, f"the {role} on {name}", mesh.placement, with_normal=not inner)
        )
    return fields[0], fields[1]
