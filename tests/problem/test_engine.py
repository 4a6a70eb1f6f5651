"""What is built once serves every form: a plate's, and one from UFL."""

from dataclasses import replace

import meshes
import numpy as np
import pytest
from ufl import SpatialCoordinate, dot, dx, grad, inner

import parcm
from parcm.analyses.estimate import estimates_of
from parcm.analyses.modes import find_modes
from parcm.analyses.solving import Solving, method_for
from parcm.assembly.coefficients import coefficient
from parcm.assembly.pointwise.stresses import TEST, UNKNOWN
from parcm.assembly.terms import full_term
from parcm.models.lowering import residual_form
from parcm.models.plate.form import Plate
from parcm.models.plate.material import Material
from parcm.problem.form import Form
from parcm.problem.posed import Posed, Statement
from parcm.solvers.planning.choice import SolverOptions

pytestmark = pytest.mark.mpi


def posed_form(mesh, element, residual, boundaries, **statement):
    integrands = residual_form(mesh, len(boundaries), element.degree, residual, (UNKNOWN, TEST)).integrands
    form = Form(integrands, mass=[full_term(0, coefficient(mesh, 1.0, "the density"), mesh.dim)])
    return Posed(mesh, element, Statement(lambda *_: form, boundaries, **statement), SolverOptions())


def test_a_plates_form_needs_no_quadrature_but_for_its_source():
    mesh, material = meshes.halves(2, 2)[0], Material(rigidity="1 + x", poisson_ratio=0.3, foundation={"thick": 2})
    split = Posed(mesh, parcm.Element(2), Statement(Plate(material, "x*y")), SolverOptions()).split
    assert not split.pointwise
    assert sorted((term.order, term.coefficient.constant) for term in split.terms[0]) == [
        (0, True),
        (2, False),
        (2, False),
    ]
    assert [row.order for rest in split.rests for row in rest] == [0]


def test_a_coupled_form_has_its_modes_and_their_estimates():
    """Two strings joined by springs swing together at (nπ)², and against each other at (nπ)² + 6."""

    def strings(u, v):
        return (inner(grad(u), grad(v)) + 3 * (u[0] - u[1]) * (v[0] - v[1])) * dx

    posed = posed_form(parcm.Mesh.box(1, 6), parcm.Element(1, 1, 5), strings, ["simply-supported"] * 2)
    answer, exact = find_modes(posed, 4), np.pi**2 * np.array([1, 1, 4, 4]) + [0, 6, 0, 6]
    assert answer.eigenvalues == pytest.approx(exact, rel=1e-7)
    # An eigenvalue's relative error is the square of its mode's, in energy.
    true = np.sqrt(answer.eigenvalues[2] / exact[2] - 1)
    assert 1 / 3 < estimates_of(answer)[2].relative / true < 3


@pytest.mark.parametrize("curved", [False, True])
def test_the_reactions_of_a_nonlinear_form_balance_its_loads(curved):
    mesh = parcm.Mesh.from_arrays(*meshes.disc_arrays(3)) if curved else meshes.random_mesh(2, 3, 0)
    x, y = SpatialCoordinate(mesh.ufl)

    def membranes(u, v):
        first = (1 + u[0] ** 2 + u[1] ** 2) * dot(grad(u[0]), grad(v[0])) - (2 + x) * v[0]
        return (first + dot(grad(u[1]), grad(v[1])) - y**2 * v[1]) * dx

    posed = posed_form(
        mesh, parcm.Element(2, 0, 4), membranes, ["clamped"] * 2, point_loads=[((0.3, 0.2), (0.0, 0.25))]
    )
    first, second = Solving(method_for(posed), reactions=True)(posed).reactions
    assert first["*"]["force"] == pytest.approx(parcm.integrate((2 + x) * dx), rel=1e-6 if curved else 1e-11)
    assert second["*"]["force"] == pytest.approx(parcm.integrate(y**2 * dx) + 0.25, rel=1e-11)


def test_a_plate_is_solved_by_newtons_method_if_it_is_not_called_definite():
    mesh, plate = meshes.boss(4), Plate(Material(rigidity={"boss": "3 + x", "*": 1}, poisson_ratio=0.3), "1 + y")
    found = []
    for form in (plate, lambda mesh, element: replace(plate(mesh, element), definite=False)):
        posed = Posed(mesh, parcm.Element(2), Statement(form, ["simply-supported"]), SolverOptions())
        answer = Solving(method_for(posed), reactions=True)(posed)
        found.append([answer.functions[0][0]([0.1, 0.2]), answer.reactions[0]["*"]["force"]])
        assert hasattr(answer.statistics, "corrections") != posed.form.definite
    assert found[1] == pytest.approx(found[0], rel=1e-10)
