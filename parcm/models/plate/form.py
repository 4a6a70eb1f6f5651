"""The form of (−Δ)^(m+1) u = f, and of the plates and time steps that share it. Everything here is collective."""

from dataclasses import dataclass

import numpy as np

from parcm.assembly.coefficients import POSITIVE, CoefficientLike, coefficient
from parcm.assembly.subdivision.domain import watchful_batches
from parcm.assembly.terms import Term, full_term, pairings_at
from parcm.element.decomposition import Element
from parcm.errors import InputError
from parcm.mesh.mesh import Mesh
from parcm.models.plate.material import Material, Resultants, leading_terms, lower_terms
from parcm.models.plate.tensors import prestress_terms
from parcm.problem.form import Form
from parcm.runtime.parallel import agreed, reduce


@dataclass(frozen=True)
class Plate:
    """Call it for its form on a mesh."""

    material: Material = Material()
    source: CoefficientLike | None = None
    buckling: bool = False  # its modes are then the factors on the prestress
    manufactured: bool = False  # whether an exact solution supplies the source

    def __call__(self, mesh: Mesh, element: Element) -> Form:
        bending = leading_terms(mesh, element, self.material)
        terms = bending + lower_terms(mesh, element, self.material)
        if not self.buckling:
            terms += prestress_terms(mesh, element, self.material.prestress)
        if self.manufactured and any(term.coefficient.regions and term.order for term in terms):
            raise InputError(
                "a smooth exact solution cannot meet coefficients that jump between tags. Drop one of them."
            )
        resultants = Resultants(bending) if element.smoothness == 1 else None
        form = Form(definite=True, mass=self._mass(mesh, element), derived=resultants).plus_terms(terms, mesh.dim)
        source = coefficient(mesh, 0.0 if self.source is None else self.source, "the source", elsewhere=0.0)
        return form if source.zero else form.plus_source(source, mesh.dim)

    def _mass(self, mesh: Mesh, element: Element) -> list[Term]:
        material = self.material
        if self.buckling and (element.smoothness == 0 or material.density != 1):
            raise InputError("buckling needs smoothness 1 or more, and takes no density.")
        if self.buckling and material.prestress is not None:
            terms = prestress_terms(mesh, element, material.prestress, -1.0)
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
            if values.max(initial=0) > 1e-12 * np.abs(values).max(initial=0):
                compresses = True
                break
    if not reduce(mesh.comm, compresses, "max"):
        raise InputError(
            "the prestress compresses nowhere, so no positive factor buckles the plate. Compression is negative."
        )
