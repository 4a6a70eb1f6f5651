"""Coefficients that are tensors: an anisotropic plate's stiffness, and membrane forces. Calls are collective."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import combinations, combinations_with_replacement
from typing import TypeAlias

import numpy as np

from parcm.assembly.coefficients import Coefficient, CoefficientLike, coefficient, combine
from parcm.assembly.terms import Term, entry_term
from parcm.basics.arrays import Floats, Ints
from parcm.basics.names import ELSEWHERE
from parcm.element.decomposition import Element
from parcm.errors import InputError
from parcm.expressions.fields import FieldLike
from parcm.expressions.taylor import Operand, Taylor, value_of
from parcm.mesh.mesh import Mesh
from parcm.mesh.tags import TagKey

TensorLike: TypeAlias = Sequence[FieldLike] | Mapping[TagKey, Sequence[FieldLike]]  # its entries, maybe by cell tag
_STIFFNESSES = ("D11", "D22", "D12", "D66", "D16", "D26")


def entries_by_tag(given: TensorLike, lengths: Sequence[int], rule: str) -> dict[TagKey, list[FieldLike]]:
    """Lists of entries, filled up with zeros."""
    table = dict(given) if isinstance(given, Mapping) else {ELSEWHERE: given}
    for entries in table.values():
        if not isinstance(entries, list | tuple | np.ndarray) or len(entries) not in lengths:
            raise InputError(f"{rule}, not {entries!r}.")
    return {tag: [*entries, *[0.0] * (max(lengths) - len(entries))] for tag, entries in table.items()}


def anisotropic_terms(
    mesh: Mesh,
    element: Element,
    stiffness: TensorLike | None,
    angle: CoefficientLike | None,
    rigidity: Coefficient,
    ratio: Coefficient,
    isotropic_given: bool,
) -> list[Term]:
    """A term for each entry of W. Cells whose tags have no `stiffness` are isotropic."""
    if stiffness is None:
        raise InputError("the angle turns an anisotropic plate. Give its stiffness too, or drop the angle.")
    if (mesh.dim, element.smoothness) != (2, 1):
        raise InputError("the stiffness describes an anisotropic plate. Use smoothness 1 in 2D, or drop it.")
    table = entries_by_tag(stiffness, (4, 6), "a stiffness is D11,D22,D12,D66 or D11,D22,D12,D66,D16,D26")
    if ELSEWHERE in table and isotropic_given:
        raise InputError(
            "the stiffness replaces the rigidity, Poisson's ratio, Young's modulus and the thickness. "
            "Drop those, or give it by tag."
        )
    rest = 0.0 if isotropic_given else None
    given = [
        coefficient(mesh, {tag: own[n] for tag, own in table.items()}, f"the stiffness {name}", elsewhere=rest)
        for n, name in enumerate(_STIFFNESSES)
    ]
    has_own = coefficient(mesh, dict.fromkeys(table, 1.0), "the stiffness", elsewhere=rest)
    inputs = [
        *given,
        has_own,
        rigidity,
        ratio,
        coefficient(mesh, 0.0 if angle is None else angle, "the angle", elsewhere=0.0),
    ]

    def entry(a: int, b: int, cells: Ints, points: Floats, order: int) -> Taylor:
        series: list[Operand] = [c.series(cells, points, order) for c in inputs]
        d11, d22, d12, d66, d16, d26, own, d, nu, degrees = series
        d = d * (1 - own)
        d11, d22, d12, d66 = d11 + d, d22 + d, d12 + d * nu, d66 + d * (1 - nu) / 2
        along = [[d11, 2 * d16, d12], [2 * d16, 4 * d66, 2 * d26], [d12, 2 * d26, d22]]  # by u_11, u_12, u_22
        if a == b == 0:
            _require_definite(mesh, along, points)
        c, s = np.cos(degrees * (math.pi / 180)), np.sin(degrees * (math.pi / 180))
        turn = [[c * c, 2 * c * s, s * s], [-c * s, c * c - s * s, c * s], [s * s, -2 * c * s, c * c]]
        turned = sum(turn[i][a] * along[i][j] * turn[j][b] for i in range(3) for j in range(3))
        return Taylor({}, mesh.dim, order).lift(turned)

    constant = all(c.constant for c in inputs)
    regions = tuple(labels for c in inputs for labels in c.regions)
    watched = tuple(own for c in inputs for own in c.watched)
    return [
        entry_term(2, Coefficient(partial(entry, a, b), constant, regions, watched=watched), mesh.dim, a, b)
        for a, b in combinations_with_replacement(range(3), 2)
    ]


def _require_definite(mesh: Mesh, entries: list[list[Operand]], points: Floats) -> None:
    """Not collective."""
    matrices = np.moveaxis(
        [[np.broadcast_to(value_of(x), points.shape[1:]) for x in row] for row in entries], (0, 1), (2, 3)
    )
    values = np.linalg.eigvalsh(matrices)
    bad = values[..., 0] <= 1e-12 * values[..., -1]
    if bad.any():
        raise InputError(
            f"the stiffness is not positive definite at {mesh.place(points[:, bad][:, 0])}, so some curvature would "
            "cost nothing. D11, D22 and D66 must be positive, D12² below D11·D22, and D16 and D26 small enough."
        )


def prestress_terms(mesh: Mesh, element: Element, prestress: TensorLike | None, sign: float = 1.0) -> list[Term]:
    """∇v · N ∇u, times a sign."""
    if prestress is None:
        return []
    if element.smoothness == 0:
        raise InputError("a prestress acts on a plate. Use smoothness 1 or more, or else the tension.")
    pairs = [*((a, a) for a in range(mesh.dim)), *combinations(range(mesh.dim), 2)]
    names = [f"N{'XYZWUV'[a]}{'XYZWUV'[b]}" for a, b in pairs]
    table = entries_by_tag(prestress, (len(pairs),), f"a prestress in {mesh.dim}D is {','.join(names)}")
    forces = [
        coefficient(mesh, {tag: own[n] for tag, own in table.items()}, f"the prestress {name}", elsewhere=0.0)
        for n, name in enumerate(names)
    ]
    return [
        entry_term(1, combine(lambda n: n * sign, force), mesh.dim, *pair)
        for force, pair in zip(forces, pairs, strict=True)
        if not force.zero
    ]
