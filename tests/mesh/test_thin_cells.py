from itertools import permutations, product

import numpy as np
import pytest

from parcm import InputError, Mesh


def tensor_grid(*axes):
    shape, steps = [len(axis) for axis in axes], np.eye(len(axes), dtype=int)
    cells = [
        np.ravel_multi_index(np.cumsum([first, *steps[list(order)]], axis=0).T, shape)
        for first in product(*(range(count - 1) for count in shape))
        for order in permutations(range(len(axes)))
    ]
    return list(product(*axes)), cells


GRADED = [0, 1e-4, 1e-2, 0.4, 1]


@pytest.mark.parametrize(
    "axes",
    [([0, 1e-4, 1], [0, 1]), ([0, 1e-7, 1], [0, 1]), ([0, 1e-5], [0, 1]), (GRADED,) * 2, (GRADED, GRADED, [0, 1])],
)
def test_a_thin_cell_is_no_hanging_node(axes):
    points, cells = tensor_grid(*axes)
    assert Mesh.from_arrays(points, cells).counts[-1] == len(cells)


def test_a_hanging_node_beside_a_thin_cell_is_refused():
    points = [[0, 0], [0, 1], [1e-4, 0], [1e-4, 1], [1, 0], [1, 1], [1e-4, 0.5]]
    with pytest.raises(InputError, match="hanging node"):
        Mesh.from_arrays(points, [[0, 2, 3], [0, 3, 1], [2, 4, 6], [6, 4, 5], [6, 5, 3]])
