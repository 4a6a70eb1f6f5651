"""Forms that are numbers, and their derivatives. Everything here is collective."""

import numpy as np

from parcm.analyses.newton import Newton
from parcm.assembly.pointwise.integrals import Integral
from parcm.assembly.pointwise.sites import Inputs, Polynomials, Site, points_for, sites_in
from parcm.assembly.pointwise.stresses import UNKNOWN, Given, Piece, Weak, stresses_of
from parcm.basics.arrays import Bools
from parcm.errors import SolverError
from parcm.expressions.graph import Evaluator
from parcm.mesh.mesh import Mesh
from parcm.problem.posed import borders, cuts_of, inputs_of
from parcm.runtime.parallel import reduce

_LEAST_DEGREE = 7  # that a rule is chosen for, where the integrand is no polynomial
_MOST_DEGREE = 40  # of a polynomial that is integrated exactly


def _parted(mesh: Mesh, pieces: list[Piece], cuts: Bools) -> Mesh:
    """With the curves along which the integrand jumps."""
    return mesh.cut(np.logical_or.reduce([cuts, *(borders(mesh, piece) for piece in pieces)]) & mesh.bent)


def _sites(mesh: Mesh, piece: Piece, inputs: Inputs) -> list[Site]:
    degree = max([_LEAST_DEGREE, *(field.degree for field in inputs.fields.values())])
    count = points_for(inputs.degree(piece.integrand), degree, max(_MOST_DEGREE, 2 * degree), piece.degree)
    return list(sites_in(mesh, piece.where(mesh), count, degree))


def value_of(mesh: Mesh, weak: Weak, given: Given) -> float:
    pieces, inputs, own = weak(given.numbers()), inputs_of(mesh, given), 0.0
    parted = _parted(mesh, pieces, cuts_of(mesh, given))
    with np.errstate(all="ignore"):
        for piece in pieces:
            evaluate = Evaluator({0: piece.integrand})
            own += sum(
                (evaluate(inputs.on(site))[0] * site.batch.weights).sum() for site in _sites(parted, piece, inputs)
            )
    if not np.isfinite(result := reduce(mesh.comm, float(own))):
        raise SolverError("the integral is not finite. Look for a root, a logarithm or a division outside its range.")
    return float(result)


def sensitivity(
    newton: Newton, goal: Weak, given: Given, names: tuple[str, str], parameter: Polynomials
) -> Polynomials:
    """The derivative of a goal of the solution by each Bernstein coefficient of a `parameter`.

    `names` are the parameter's in the goal and in the problem; one is empty if it is not there.
    """
    posed, solved = newton.posed, newton.inputs(newton.free)
    mesh, solution, result = posed.whole_mesh, solved.fields[UNKNOWN], parameter.zeros()
    pieces = goal({name: value for name, value in given.numbers().items() if name != names[0]})
    inputs, by_solution = inputs_of(mesh, given).plus({UNKNOWN: solution, names[0]: parameter}), solution.zeros()
    parted = _parted(mesh, pieces, cuts_of(mesh, given) | posed.space.mesh.cuts)
    for piece in pieces:
        sites = _sites(parted, piece, inputs)
        for name, loads in ((UNKNOWN, by_solution), (names[0], result)):
            Integral(stresses_of(piece.integrand, name), sites).add_loads(inputs, loads)
    if names[1]:
        adjoint, inputs, loads = newton.adjoint(by_solution), solved.plus({names[1]: parameter}), parameter.zeros()
        others = {name: value for name, value in newton.residual.constants.items() if name != names[1]}
        for piece in posed.formulation.weak(others):
            for integral in newton.residual.in_full(piece, inputs):
                integral.linearised(inputs, names[1]).add_transposed_action(adjoint, loads)
        result.coefficients[:] -= loads.coefficients
    if reduce(mesh.comm, not np.isfinite(result.coefficients).all(), "max"):
        raise SolverError("the sensitivity is not finite. Look for a root or a norm that is differentiated at zero.")
    return result
