"""Coefficients and loads that vary by position and by cell tag."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from parcm.assembly.subdivision.domain import watchful_batches
from parcm.assembly.subdivision.watching import Watched
from parcm.basics.arrays import Bools, Floats, Ints
from parcm.basics.names import ELSEWHERE
from parcm.errors import InputError
from parcm.expressions.fields import Field, FieldLike
from parcm.expressions.intervals import Traceable
from parcm.expressions.taylor import Taylor
from parcm.mesh.mesh import Mesh
from parcm.mesh.tags import TagKey
from parcm.runtime.parallel import agreed

CoefficientLike: TypeAlias = FieldLike | Mapping[str, FieldLike] | Mapping[TagKey, FieldLike]
POSITIVE = (0.0, math.inf)
_UNBOUNDED = (-math.inf, math.inf)
_NOTHING = 1e-12  # beside a coefficient's largest value


@dataclass(frozen=True)
class Coefficient:
    # The derivatives up to an order, in some cells, at points (coordinate, cell, point). Not collective.
    series: Callable[[Ints, Floats, int], Taylor]
    constant: bool  # within each cell
    regions: tuple[Ints, ...]  # labels (cell,); it may jump between cells that differ in any
    zero: bool = False
    watched: tuple[Watched, ...] = ()  # the users' functions in it, which may hide something from a quadrature rule

    @classmethod
    def by_cell(cls, values: Floats, dim: int) -> "Coefficient":
        """From its `values` (cell,). Any interfaces are the caller's to find."""
        return cls(lambda cells, _, order: Taylor({(0,) * dim: values[cells, None]}, dim, order), True, ())

    def values(self, cells: Ints, points: Floats) -> Floats:
        """(cell, point)"""
        return np.broadcast_to(self.series(cells, points, 0).value, points.shape[1:])

    def jumps(self, mesh: Mesh) -> Bools:
        """(cell, facet): where it may. Collective."""
        differences = [mesh.whole_facets.across(labels[:, None]) != labels[:, None] for labels in self.regions]
        return np.logical_or.reduce([np.zeros_like(mesh.on_boundary), *differences]) & ~mesh.on_boundary

    def at_centres(self, mesh: Mesh) -> Floats:
        """(cell,). Where that is next to nothing but the cell holds a patch or a peak, it is the cell's mean."""
        centres = self.values(np.arange(len(mesh.cells)), mesh.corners.mean(axis=1).T[:, :, None])[:, 0]
        empty = np.flatnonzero(np.abs(centres) <= _NOTHING * np.abs(centres).max(initial=0))
        if not (self.watched and len(empty)):
            return centres
        integrals = np.zeros(len(centres))
        for batch in watchful_batches(mesh, self.watched, 1, within=empty):
            if batch.subdivided:
                integrals[batch.cells] += (self.values(batch.cells, batch.points) * batch.weights).sum(axis=1)
        return np.where(integrals != 0, integrals / mesh.volumes, centres)


def combine(formula: Callable[..., Taylor], *inputs: Coefficient) -> Coefficient:
    """A formula of other coefficients."""
    return Coefficient(
        lambda cells, points, order: formula(*(c.series(cells, points, order) for c in inputs)),
        all(c.constant for c in inputs),
        tuple(labels for c in inputs for labels in c.regions),
        watched=tuple(watched for c in inputs for watched in c.watched),
    )


def coefficient(
    mesh: Mesh,
    given: CoefficientLike,
    role: str,
    *,
    elsewhere: float | None = None,
    between: tuple[float, float] = _UNBOUNDED,
) -> Coefficient:
    """A user's coefficient, or a mapping from cell tags to them. Collective.

    Cells that a mapping leaves out get `elsewhere`, if there is one. Values must lie strictly `between`.
    """
    by_tag = dict(given) if isinstance(given, Mapping) else {ELSEWHERE: given}
    rest = by_tag.pop(ELSEWHERE, elsewhere)
    tags = [mesh.tags.find(key, range(mesh.dim, mesh.dim + 1), "cell tag") for key in by_tag]
    same = [[a == b for b in by_tag.values()] for a in by_tag.values()]
    regions = mesh.tags.choose(tags, same, f"values of {role}")[mesh.marks(mesh.dim)[:, 0]]
    with agreed(mesh.comm):
        if rest is None and (regions < 0).any():
            raise InputError(
                f"{role} is not given for the cell at {mesh.place(mesh.corners[regions.argmin()])}. "
                f"Add its tag, or the key '{ELSEWHERE}' for all other cells."
            )
    given_values = list(by_tag.values())
    if rest is not None:
        given_values.append(rest)
    fields = [Field(value, role, mesh.placement) for value in given_values]

    def series(cells: Ints, points: Floats, order: int) -> Taylor:
        result = _by_region(fields, regions[cells], points, order) if tags else fields[0].series(points, order)
        if between != _UNBOUNDED:
            _require_between(mesh, np.broadcast_to(result.value, points.shape[1:]), points, between, role)
        return result

    constants = {field.constant for field in fields}
    meanings = [
        value if field.constant is None else field.constant for value, field in zip(given_values, fields, strict=True)
    ]
    labels = np.array([meanings.index(meaning) for meaning in meanings])
    differing = (labels[regions],) if labels.any() else ()
    chosen = [labels[regions] == label for label in range(len(fields))]
    watched = tuple(
        watched_field(field, chosen[label] if differing else None)
        for label, field in enumerate(fields)
        if field.constant is None and labels[label] == label
    )
    return Coefficient(series, None not in constants, differing, zero=constants == {0.0}, watched=watched)


def watched_field(field: Field, within: Bools | None = None) -> Watched:
    """In all cells, or `within` some."""
    return Watched(field.role, partial(_confined_values, field, within), by_cell=within is not None)


def _confined_values(field: Field, within: Bools | None, point: Sequence[Traceable], cells: Ints) -> Any:
    values = field.unchecked(point)
    return values if within is None else np.where(point[0].known(within[cells]), values, 0.0)  # type: ignore[call-overload]


def _require_between(mesh: Mesh, values: Floats, points: Floats, bounds: tuple[float, float], role: str) -> None:
    low, high = bounds
    inside = (low < values) & (values < high)
    if not inside.all():
        rule = "positive" if bounds == POSITIVE else f"between {low:g} and {high:g}"
        where = mesh.place(points.reshape(mesh.dim, -1)[:, inside.argmin()])
        raise InputError(f"{role} is {values.flat[inside.argmin()]:g} at {where}. It must be {rule}.")


def _by_region(fields: list[Field], regions: Ints, points: Floats, order: int) -> Taylor:
    parts: dict[tuple[int, ...], Floats] = {}
    for region in np.unique(regions):  # -1 is the last field, for the other cells
        for index, part in fields[region].series(points[:, regions == region], order).parts.items():
            parts.setdefault(index, np.zeros(points.shape[1:]))[regions == region] = part
    return Taylor(parts, len(points), order)
