import math
from itertools import combinations

import numpy as np
import pytest

from parcm import Element, InputError
from parcm.element import lattice, lattice_index


def random_element(seed):
    rng = np.random.default_rng(seed)
    dim = int(rng.integers(1, 5))
    vector = [0, int(rng.integers(0, {1: 6, 2: 4, 3: 2, 4: 1}[dim]))]
    while len(vector) <= dim:
        vector.append(2 * vector[-1] + int(rng.integers(0, 2)))
    return Element(dim, vector[::-1], 2 * vector[-1] + 1 + int(rng.integers(0, 3)))


@pytest.mark.parametrize("seed", range(10))
def test_the_index_numbers_the_lattice_in_order(seed):
    degree, entries = np.random.default_rng(seed).integers(1, 8, 2).tolist()
    points = lattice(degree, entries)
    assert len(points) == math.comb(degree + entries - 1, degree)
    assert (points.sum(axis=1) == degree).all()
    assert lattice_index(points).tolist() == list(range(len(points)))


@pytest.mark.parametrize("seed", range(20))
def test_each_point_goes_to_the_smallest_face_whose_tube_holds_it(seed):
    element = random_element(seed)
    left = set(map(tuple, lattice(element.degree, element.dim + 1).tolist()))
    for dim, radius in enumerate(element.smoothness_vector):
        tubes = {
            face: {point for point in left if element.degree - sum(point[i] for i in face) <= radius}
            for face in combinations(range(element.dim + 1), dim + 1)
        }
        for face, tube in tubes.items():
            assert sorted(map(tuple, element.decomposition[face].tolist())) == sorted(tube)
            left -= tube
    assert not left
    assert sorted(element.dof_points) == list(range(element.size))


def test_known_elements_have_their_published_dofs():
    assert Element(1, 1).entity_dofs == (2, 0)  # Hermite
    assert Element(2, 1).entity_dofs == (6, 1, 0)  # Argyris
    assert Element(3, 1).entity_dofs == (35, 8, 7, 4)  # Ženíšek
    assert Element(4, 1).size == 5985
    assert Element(3, 1, 11).dimension([729, 4184, 6528, 3072]) == 307723


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((3, 1, 8), "needs degree 9"),
        ((2, (1, 1, 0)), "not admissible"),
        ((2, (2, 1)), "not admissible"),
        ((2, 1, 500), "from 5 to 30"),
        ((7, 0), "from 1 to 6"),
        ((3, 4), "beyond the limit"),
        ((6, 0, 20), "DoFs in each cell"),
        ((2, -1), "smoothness must be"),
        ((2, 1, 5.5), "whole number"),
    ],
)
def test_impossible_elements_are_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        Element(*arguments)
