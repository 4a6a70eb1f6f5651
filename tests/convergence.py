"""The check that a problem converges as fast as its element allows."""

import numpy as np

import parcm

EXACT = "sin(4*x+1)*cos(3*y)"


def assert_optimal_rates(mesh, smoothness, boundary, **options):
    """Over two refinements, in every norm that round-off has not reached by then."""
    degree, errors = max(2, 4 * smoothness + 1), []
    for level in (mesh, mesh.refine(2)):
        space = parcm.Space(level, smoothness, degree)
        problem = parcm.Polyharmonic(space, None, boundary, exact=EXACT, foundation=50, **options)
        errors.append(problem.solve().errors(EXACT))
    rates, optimal = np.log2(np.divide(*errors)) / 2, degree + 1 - np.arange(smoothness + 2)
    at_round_off = np.array(errors[1]) < 2e-10
    assert not at_round_off[-1]
    assert (at_round_off | (rates > optimal - 0.5)).all(), (rates, errors)
