"""Forms that are numbers, and their derivatives. Everything here is collective."""

from collections.abc import Iterator, Sequence

import numpy as np

from parcm.analyses.newton import Newton
from parcm.assembly.pointwise.integrals import Integral
from parcm.assembly.pointwise.sites import Inputs, Polynomials, Site, points_for, sites_in
from parcm.assembly.pointwise.stresses import TEST, UNKNOWN, stresses_of
from parcm.assembly.pointwise.watchful import watchful_sites
from parcm.assembly.subdivision.watching import voice_doubts
from parcm.basics.arrays import Bools
from parcm.errors import SolverError
from parcm.expressions.graph import Evaluator, Symbol
from parcm.mesh.mesh import Mesh
from parcm.problem.form import Form, Integrand
from parcm.problem.jumps import borders, cuts_of
from parcm.problem.posed import inputs_of
from parcm.runtime.parallel import reduce

_LEAST_DEGREE = 7  # that a rule is chosen for, where the integrand is no polynomial
_MOST_DEGREE = 40  # of a polynomial that is integrated exactly


def _parted(mesh: Mesh, integrands: Sequence[Integrand], cuts: Bools) -> Mesh:
    """With the curves along which the integrands jump."""
    return mesh.cut(np.logical_or.reduce([cuts, *(borders(mesh, integrand) for integrand in integrands)]) & mesh.bent)


def _sites(mesh: Mesh, integrand: Integrand, inputs: Inputs) -> Iterator[Site]:
    degree = max([_LEAST_DEGREE, *(field.degree for field in inputs.fields.values())])
    count = points_for(inputs.degree(integrand.formula), degree, max(_MOST_DEGREE, 2 * degree), integrand.degree)
    if integrand.degree is not None:
        return sites_in(mesh, integrand.where(mesh), count, degree)
    return watchful_sites(mesh, integrand.where(mesh), count, degree, {Symbol(TEST): integrand.formula}, inputs)


def _in_terms_of(form: Form, parameter: str) -> list[Integrand]:
    """With numbers for all constants but that."""
    return form.integrands({name: value for name, value in form.numbers().items() if name != parameter})


def value_of(mesh: Mesh, form: Form) -> float:
    integrands, inputs, own = form.integrands(form.numbers()), inputs_of(mesh, form), 0.0
    parted = _parted(mesh, integrands, cuts_of(mesh, form))
    with np.errstate(all="ignore"):
        for integrand in integrands:
            evaluate = Evaluator({"value": integrand.formula})
            for site in _sites(parted, integrand, inputs):
                own += (evaluate(inputs.on(site))["value"] * site.batch.weights).sum()
    voice_doubts(mesh)
    result = float(reduce(mesh.comm, float(own)))
    if not np.isfinite(result):
        raise SolverError("the integral is not finite. Look for a root, a logarithm or a division outside its range.")
    return result


def sensitivity(
    newton: Newton, solution: Polynomials, goal: Form, parameter: Polynomials, in_goal: str, in_problem: str
) -> Polynomials:
    """The derivative of a `goal` of the `solution` by each Bernstein coefficient of a `parameter`.

    The parameter has a name in the goal and one in the problem, which is empty where it is not there.
    """
    posed, mesh = newton.posed, newton.posed.whole_mesh
    result, by_solution = parameter.zeros(), solution.zeros()
    integrands = _in_terms_of(goal, in_goal)
    inputs = inputs_of(mesh, goal).plus({UNKNOWN: solution, in_goal: parameter})
    parted = _parted(mesh, integrands, cuts_of(mesh, goal) | posed.mesh.cuts)
    for integrand in integrands:
        sites = list(_sites(parted, integrand, inputs))
        for name, loads in ((UNKNOWN, by_solution), (in_goal, result)):
            Integral(stresses_of(integrand.formula, name), sites).add_loads(inputs, loads)
    if in_problem:
        newton.renew(solution)
        adjoint, loads = newton.adjoint(solution, by_solution), parameter.zeros()
        inputs = posed.given.plus({UNKNOWN: solution, in_problem: parameter})
        for integrand in _in_terms_of(posed.form, in_problem):
            for integral in newton.residual.in_full(integrand, inputs):
                integral.linearised(inputs, in_problem).add_transposed_action(adjoint, loads)
        result.coefficients[:] -= loads.coefficients
    if reduce(mesh.comm, not np.isfinite(result.coefficients).all(), "max"):
        raise SolverError("the sensitivity is not finite. Look for a root or a norm that is differentiated at zero.")
    return result
