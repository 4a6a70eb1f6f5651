"""Vibration and buckling modes. Everything here is collective."""

from typing import Any

import numpy as np

from parcm.basics.arrays import Floats
from parcm.element.decomposition import Element
from parcm.errors import InputError
from parcm.forms.coefficients import CoefficientLike, coefficient
from parcm.forms.form import Form
from parcm.forms.operator import Operator
from parcm.forms.terms import Term
from parcm.forms.volume import volume_parts
from parcm.mesh.mesh import Mesh
from parcm.problems.material import POSITIVE
from parcm.problems.system import System
from parcm.runtime.parallel import agreed, reduce
from parcm.solvers.spectrum import lowest_pairs
from parcm.space.full import FullSpace


def mass_term(mesh: Mesh, element: Element, buckling: bool, density: CoefficientLike) -> Term:
    if buckling and (element.smoothness == 0 or density != 1):
        raise InputError("buckling needs smoothness 1 or more, and takes no density.")
    return Term(int(buckling), coefficient(mesh, density, "the density", between=POSITIVE))


def mass_form(space: FullSpace, mass: Term) -> Form:
    with agreed(space.mesh.comm):
        return Form(space.element, volume_parts(space, [mass]))


def safe_shift(space: FullSpace, bending: Term, mass: Term) -> float:
    """A value of the size of the lowest elastic eigenvalues, which makes a free body's matrix definite."""
    mesh = space.mesh
    with agreed(mesh.comm):
        ratios = bending.coefficient.at_centres(mesh) / mass.coefficient.at_centres(mesh)
    return float(reduce(mesh.comm, ratios.min(initial=np.inf), "min")) * (2 / mesh.extent) ** (2 * bending.order)


def eigenpairs(system: System, mass: Term, count: int) -> list[tuple[float, Floats]]:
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
