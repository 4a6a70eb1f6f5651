"""Vibration and buckling modes. Everything here is collective."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from parcm.analyses.linear import System
from parcm.assembly.bilinear import Bilinear
from parcm.assembly.coefficients import coefficient
from parcm.assembly.operator import Operator
from parcm.assembly.terms import Term
from parcm.assembly.volume import volume_parts
from parcm.basics.arrays import Floats
from parcm.element.decomposition import Element
from parcm.element.quadrature import quadrature
from parcm.errors import InputError
from parcm.mesh.mesh import Mesh
from parcm.models.plate.material import POSITIVE, Material
from parcm.models.plate.tensors import pairings_at, prestress_terms
from parcm.runtime.parallel import agreed, reduce
from parcm.solvers.spectrum import lowest_pairs
from parcm.space.full import FullSpace


def mass_terms(mesh: Mesh, element: Element, buckling: bool, material: Material) -> list[Term]:
    """The right side of the eigenproblem."""
    if buckling and (element.smoothness == 0 or material.density != 1):
        raise InputError("buckling needs smoothness 1 or more, and takes no density.")
    if not buckling or material.prestress is None:
        return [Term(int(buckling), coefficient(mesh, material.density, "the density", between=POSITIVE))]
    terms, nodes = prestress_terms(mesh, element, material.prestress, -1.0), quadrature(mesh.dim, 3)[0]
    with agreed(mesh.comm):
        points = np.moveaxis(nodes @ mesh.corners, -1, 0)
        values = np.linalg.eigvalsh(pairings_at(terms, np.arange(len(mesh.cells)), points)) if terms else np.zeros(1)
    if not reduce(mesh.comm, values.max(initial=0) > 1e-12 * np.abs(values).max(initial=0), "max"):
        raise InputError(
            "the prestress compresses nowhere, so no positive factor buckles the plate. Compression is negative."
        )
    return terms


def mass_form(space: FullSpace, mass: Sequence[Term]) -> Bilinear:
    with agreed(space.mesh.comm):
        return Bilinear(space.element, volume_parts(space, mass))


def safe_shift(space: FullSpace, bending: Term, mass: Term) -> float:
    """A value of the size of the lowest elastic eigenvalues, which makes a free body's matrix definite."""
    mesh = space.mesh
    with agreed(mesh.comm):
        ratios = bending.coefficient.at_centres(mesh) / mass.coefficient.at_centres(mesh)
    return float(reduce(mesh.comm, ratios.min(initial=np.inf), "min")) * (2 / mesh.extent) ** (2 * bending.order)


def eigenpairs(system: System, mass: Sequence[Term], count: int) -> list[tuple[float, Floats]]:
    """Each eigenvalue, with its mode's Bernstein coefficients (cell, α)."""
    comm = system.space.mesh.comm
    matrix = Operator(system.free, mass_form(system.space, mass)).factored()
    result = []
    for value, vector in lowest_pairs(comm, system.solver, matrix, count):
        image = vector.duplicate()
        matrix.mult(vector, image)
        vector.scale(vector.dot(image) ** -0.5)
        if system.equations.seams:
            value = _with_seams(system, matrix, value, vector)
        coefficients = system.free.coefficients(vector, with_data=False)
        high, low = (reduce(comm, (sign * coefficients).max(initial=0), "max") for sign in (1, -1))
        sign = 1 if high >= low else -1
        result.append((value, sign * coefficients))
    return sorted(result, key=lambda pair: pair[0])


def _with_seams(system: System, mass: Any, value: float, vector: Any) -> float:
    """The eigenvalue of A − N, from a normalised pair of A. The Vec is corrected in place.

    The seams' term N is tiny, so the first order of the perturbation is enough.
    """
    load = system.on_seams(vector)
    change, work = load.duplicate(), load.dot(vector)
    system.solver.solve(load, change, 1e-4)
    vector.axpy(1.0, change)
    mass.mult(vector, change)
    vector.scale(vector.dot(change) ** -0.5)
    return value - work
