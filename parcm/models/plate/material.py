"""The equation's coefficients, as the terms of its energy, and a plate's moments and shear forces."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from parcm.assembly.coefficients import POSITIVE, CoefficientLike, coefficient, combine
from parcm.assembly.integration import series_of
from parcm.assembly.terms import Term, full_term, laplacian_term, stresses
from parcm.basics.arrays import Floats, Ints
from parcm.element.decomposition import Element
from parcm.element.lattice import multinomials
from parcm.element.tensors import full_tensor
from parcm.errors import InputError, whole_number
from parcm.mesh.mesh import Mesh
from parcm.models.plate.tensors import TensorLike, anisotropic_terms
from parcm.space.piecewise import Piecewise


@dataclass(frozen=True)
class Material:
    """The coefficients as users give them."""

    rigidity: CoefficientLike | None = None
    poisson_ratio: CoefficientLike = 0.0
    young: CoefficientLike | None = None
    thickness: CoefficientLike | None = None
    tension: CoefficientLike = 0.0
    foundation: CoefficientLike = 0.0
    lower_order: Mapping[int, CoefficientLike] | None = None
    density: CoefficientLike = 1.0
    stiffness: TensorLike | None = None  # D11, D22, D12, D66 and maybe D16, D26; or a mapping from cell tags to those
    angle: CoefficientLike | None = None
    prestress: TensorLike | None = None  # the diagonal, and then the other entries; or a mapping likewise


def leading_terms(mesh: Mesh, element: Element, material: Material) -> list[Term]:
    """D ∇^(m+1) u : ∇^(m+1) v; for m = 1, Kirchhoff's D [(1−ν) ∇²u : ∇²v + ν Δu Δv]. Collective."""
    order = element.smoothness + 1
    rigidity, young, thickness = material.rigidity, material.young, material.thickness
    ratio = coefficient(mesh, material.poisson_ratio, "Poisson's ratio", between=(-1 / max(mesh.dim - 1, 1), 1))
    if (young is None) != (thickness is None) or (young is not None and rigidity is not None):
        raise InputError("give either the rigidity, or both Young's modulus and the thickness.")
    if order != 2 and not (ratio.zero and young is None):
        raise InputError(
            "Poisson's ratio, Young's modulus and thickness describe a plate. Use smoothness 1, or drop them."
        )
    if young is None or thickness is None:
        stiffness = coefficient(mesh, 1.0 if rigidity is None else rigidity, "the rigidity", between=POSITIVE)
    else:
        stiffness = combine(
            lambda e, t, nu: e * t**3 / (12 * (1 - nu * nu)),
            coefficient(mesh, young, "Young's modulus", between=POSITIVE),
            coefficient(mesh, thickness, "the thickness", between=POSITIVE),
            ratio,
        )
    if material.stiffness is not None or material.angle is not None:
        isotropic_given = rigidity is not None or young is not None or not ratio.zero
        return anisotropic_terms(mesh, element, material.stiffness, material.angle, stiffness, ratio, isotropic_given)
    if ratio.zero:
        return [full_term(order, stiffness, mesh.dim)]
    return [
        full_term(2, combine(lambda d, nu: d * (1 - nu), stiffness, ratio), mesh.dim),
        laplacian_term(combine(lambda d, nu: d * nu, stiffness, ratio), mesh.dim),
    ]


def lower_terms(mesh: Mesh, element: Element, material: Material) -> list[Term]:
    """Σ c_j ∇^j u : ∇^j v. Collective."""
    given = [(0, material.foundation, "the foundation"), (1, material.tension, "the tension")]
    for order, value in (material.lower_order or {}).items():
        whole_number(order, "the order of a lower-order term", 0, element.smoothness)
        given.append((order, value, f"the coefficient of order {order}"))
    terms = [full_term(order, coefficient(mesh, value, role, elsewhere=0.0), mesh.dim) for order, value, role in given]
    return [term for term in terms if not term.coefficient.zero]


@dataclass(frozen=True)
class Resultants:
    """A plate's bending moments M = −∂(energy)/∂(∇²u) and shear forces Q = div M. Nothing here is collective."""

    terms: list[Term]

    def __call__(self, u: Piecewise, cells: Ints, barycentric: Floats, points: Floats) -> dict[str, Floats]:
        found = self._stresses(u, cells, barycentric, points, 1)
        return {"moment": _moments(found[2], len(points)), "shear": found[1]}

    def moments(self, u: Piecewise, cells: Ints, barycentric: Floats, points: Floats) -> Floats:
        """(cell, point, dim, dim)"""
        return _moments(self._stresses(u, cells, barycentric, points, 2)[2], len(points))

    def _stresses(
        self, u: Piecewise, cells: Ints, barycentric: Floats, points: Floats, lowest: int
    ) -> dict[int, Floats]:
        derivatives = [u.derivatives(cells, barycentric, order).swapaxes(0, 1) for order in range(2, 5 - lowest)]
        found = stresses(self.terms, series_of(derivatives, len(points), 2), cells, points, lowest)
        return {
            order: np.stack([np.broadcast_to(stress.value, points.shape[1:]) for stress in own.values()], axis=-1)
            for order, own in found.items()
        }


def _moments(second: Floats, dim: int) -> Floats:
    return full_tensor(-second / multinomials(2, dim), 2, dim)
