"""The form of (−Δ)^(m+1) u = f, and of the plates and time steps that share it. Everything here is collective."""

from dataclasses import dataclass, replace

import numpy as np

from parcm.assembly.coefficients import POSITIVE, CoefficientLike, coefficient
from parcm.assembly.subdivision.domain import watchful_batches
from parcm.assembly.terms import Term, full_term, pairings_at
from parcm.basics.arrays import Floats, Ints
from parcm.element.decomposition import Element
from parcm.errors import InputError
from parcm.mesh.mesh import Mesh
from parcm.models.plate.material import Material, Resultants, leading_terms, lower_terms
from parcm.models.plate.membrane import Membrane, Tractions
from parcm.models.plate.tensors import prestress_terms
from parcm.problem.form import Form
from parcm.runtime.parallel import agreed, reduce
from parcm.space.piecewise import Piecewise

_ROUNDING = 1e-8  # of membrane forces that were solved for


@dataclass(frozen=True)
class StretchedResultants(Resultants):
    """With the membrane forces that tractions cause. Nothing here is collective."""

    membrane: Membrane

    def __call__(self, u: Piecewise, cells: Ints, barycentric: Floats, points: Floats) -> dict[str, Floats]:
        return super().__call__(u, cells, barycentric, points) | {"membrane": self.membrane.forces(cells, points)}


@dataclass(frozen=True)
class Plate:
    """Call it for its form on a mesh."""

    material: Material = Material()
    source: CoefficientLike | None = None
    buckling: bool = False  # its modes are then the factors on the prestress
    manufactured: bool = False  # whether an exact solution supplies the source
    tractions: Tractions | None = None

    def __call__(self, mesh: Mesh, element: Element) -> Form:
        bending = leading_terms(mesh, element, self.material)
        terms = bending + lower_terms(mesh, element, self.material)
        if not self.buckling:
            terms += self._prestress(mesh, element, 1.0)
        if self.manufactured and any(term.coefficient.regions and term.order for term in terms):
            raise InputError(
                "a smooth exact solution cannot meet coefficients that jump between tags. Drop one of them."
            )
        resultants = Resultants(bending) if element.smoothness == 1 else None
        form = Form(definite=True, mass=self._mass(mesh, element), derived=resultants).plus_terms(terms, mesh.dim)
        if self.tractions is not None:
            form = replace(form, derived=StretchedResultants(bending, self.tractions(mesh, element)), by_degree=True)
        source = coefficient(mesh, 0.0 if self.source is None else self.source, "the source", elsewhere=0.0)
        return form if source.zero else form.plus_source(source, mesh.dim)

    def _prestress(self, mesh: Mesh, element: Element, sign: float) -> list[Term]:
        given = prestress_terms(mesh, element, self.material.prestress, sign)
        return given if self.tractions is None else given + self.tractions(mesh, element).terms(sign)

    def _mass(self, mesh: Mesh, element: Element) -> list[Term]:
        material = self.material
        if self.buckling and (element.smoothness == 0 or material.density != 1):
            raise InputError("buckling needs smoothness 1 or more, and takes no density.")
        if self.buckling and (material.prestress is not None or self.tractions is not None):
            terms = self._prestress(mesh, element, -1.0)
            _require_compression(mesh, terms)
            return terms
        density = coefficient(mesh, material.density, "the density", between=POSITIVE)
        return [full_term(1 if self.buckling else 0, density, mesh.dim)]


def _require_compression(mesh: Mesh, terms: list[Term]) -> None:
    watched = [own for term in terms for own in term.coefficient.watched]
    compresses = False
    with agreed(mesh.comm):
        for batch in watchful_batches(mesh, watched, 3, mesh.dim**2) if terms else ():
            values = np.linalg.eigvalsh(pairings_at(terms, batch.cells, batch.points))
            size = max(np.abs(term.coefficient.values(batch.cells, batch.points)).max(initial=0) for term in terms)
            if values.max(initial=0) > _ROUNDING * size:
                compresses = True
                break
    if not reduce(mesh.comm, compresses, "max"):
        raise InputError(
            "the prestress compresses nowhere, so no positive factor buckles the plate. "
            "Compression is a negative prestress, or a traction that points inward."
        )
