import math
from itertools import permutations

import numpy as np
import pytest

from parcm import element as el
from parcm.element.bernstein import bernstein_derivatives, lattice_points
from parcm.element.lattice import factorial
from parcm.element.quadrature import evaluate_on_rule, moments_on_rule


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
def test_quadrature_integrates_monomials_exactly(dim):
    points, weights = el.quadrature(dim, 4)
    powers = el.lattice(7, dim + 1)
    exact = factorial(powers) * math.factorial(dim) / math.factorial(7 + dim)
    assert weights @ (points[:, None] ** powers).prod(axis=2) == pytest.approx(exact, rel=1e-13)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_integrals_mass_and_sum_factorisation_agree_with_plain_quadrature(dim):
    points, weights = el.quadrature(dim, 6)
    table = el.bernstein(points, 5)
    assert table.sum(axis=1) == pytest.approx(1)
    assert weights @ table == pytest.approx(el.bernstein_integral(5, dim))
    assert table.T @ (weights[:, None] * table) == pytest.approx(el.bernstein_mass(5, dim))
    assert evaluate_on_rule(np.eye(table.shape[1]), dim, 6, 5) == pytest.approx(table.T)
    assert moments_on_rule(np.eye(len(table)), dim, 6, 5) == pytest.approx(table)


def test_the_dual_functionals_are_dual():
    values = el.bernstein(lattice_points(6, 3), 6).T
    assert el.dual_functionals(values, 6, 3) == pytest.approx(np.eye(84), abs=1e-12)


def test_derivatives_match_difference_quotients():
    rng = np.random.default_rng(0)
    gradients, point = el.barycentric_gradients(rng.random((4, 3))), rng.dirichlet(np.ones(4))[None]
    for order in (1, 2, 3):
        ahead, behind = (
            bernstein_derivatives(point + s * gradients[:, 0], gradients.T, 5, order - 1) for s in (1e-6, -1e-6)
        )
        along_x = bernstein_derivatives(point, gradients.T, 5, order)[:, : ahead.shape[1]]
        assert (ahead - behind) / 2e-6 == pytest.approx(along_x, abs=1e-7 * np.abs(along_x).max())


def test_a_symmetric_power_expands_products_of_linear_forms():
    rng = np.random.default_rng(1)
    matrix, x = rng.standard_normal((2, 3)), rng.standard_normal(3)
    expanded = el.symmetric_power(matrix, 4) @ (x ** el.lattice(4, 3)).prod(axis=1)
    assert expanded == pytest.approx(((matrix @ x) ** el.lattice(4, 2)).prod(axis=1))


def test_symmetric_products_are_means_over_permutations_and_have_the_papers_duals():
    vectors = np.random.default_rng(2).standard_normal((3, 3))
    product = np.einsum("i,j,k->ijk", *vectors[[0, 0, 2]])
    mean = sum(product.transpose(order) for order in permutations(range(3))) / 6
    assert el.symmetric_product(vectors, [2, 0, 1]) == pytest.approx(mean)
    powers = el.lattice(3, 3)
    basis, dual = (
        np.array([el.symmetric_product(t, a).ravel() for a in powers]) for t in (vectors, np.linalg.inv(vectors).T)
    )
    assert basis @ dual.T == pytest.approx(np.diag(factorial(powers) / 6), abs=1e-10)
