import meshes
import numpy as np
import pytest

import parcm
from parcm.element.lattice import extend, faces, lattices_up_to
from parcm.space.full import FullSpace

pytestmark = pytest.mark.mpi

SPACES = [
    (1, 2, 5),
    (2, 0, 2),
    (2, 1, 5),
    (2, 1, 7),
    (2, 2, 9),
    (2, 3, 13),
    (2, 4, 17),
    (2, (3, 1, 0), 8),
    (3, 0, 3),
    (3, 1, 9),
]


def jumps(u, order):
    """The largest jump of the derivatives of one order across any facet, and across those between ranks."""
    mesh = u.space.mesh
    on_facet = np.random.default_rng(0).dirichlet(np.ones(mesh.dim), 4)
    sides = {}
    for index, facet in enumerate(faces(mesh.dim, mesh.dim - 1)):
        values = u.scalar.derivatives(np.arange(len(mesh.cells)), extend(on_facet, facet, mesh.dim), order)
        for vertices, value in zip(mesh.cells.vertices[:, facet].tolist(), values, strict=True):
            sides[tuple(vertices), mesh.comm.rank, index, len(sides)] = value
    pairs = {}
    for part in mesh.comm.allgather(sides):
        for (vertices, rank, *_), value in part.items():
            pairs.setdefault(vertices, []).append((rank, value))
    scale = max(np.abs(value).max() for pair in pairs.values() for _, value in pair)
    found = [(a[0] != b[0], np.abs(a[1] - b[1]).max() / scale) for a, b in (p for p in pairs.values() if len(p) == 2)]
    return max(jump for _, jump in found), [jump for between_ranks, jump in found if between_ranks]


@pytest.mark.parametrize(("dim", "smoothness", "degree"), [*SPACES, (3, 2, 17), (3, (5, 2, 1, 0), 11)])
def test_a_random_member_is_exactly_as_smooth_as_promised(comm, dim, smoothness, degree):
    space = parcm.Space(meshes.random_mesh(dim, 2 if dim == 3 else 4, degree), smoothness, degree)
    vector = space.interpolate(0).vector
    vector.array[:] = np.random.default_rng(comm.rank).standard_normal(vector.getLocalSize())
    u = space.function(vector)
    assert u.vector.equal(vector)
    for order in range(space.element.smoothness + 1):
        assert jumps(u, order)[0] < 1e-10
    largest, between_ranks = jumps(u, space.element.smoothness + 1)
    assert largest > 1e-2
    assert comm.size == 1 or max(between_ranks) > 1e-4


def random_polynomial(dim, degree):
    powers = lattices_up_to(degree, dim).tolist()
    weights = np.random.default_rng(degree).uniform(-1, 1, len(powers)).tolist()

    def polynomial(*point):
        tables = [[(x - 0.4) ** n for n in range(degree + 1)] for x in point]
        total = 0
        for weight, power in zip(weights, powers, strict=True):
            for table, n in zip(tables, power, strict=True):
                weight = weight * table[n]
            total = total + weight
        return total

    return polynomial


@pytest.mark.parametrize(("dim", "smoothness", "degree"), SPACES)
def test_polynomials_are_reproduced_by_interpolation_and_by_the_solve(dim, smoothness, degree):
    space = parcm.Space(meshes.random_mesh(dim, 2, dim + degree), smoothness, degree)
    polynomial, points = random_polynomial(dim, degree), np.random.default_rng(1).random((30, dim))
    for u in (space.interpolate(polynomial), parcm.Polyharmonic(space, exact=polynomial).solve()):
        assert u(points) == pytest.approx(polynomial(*points.T), abs=1e-10)


def test_each_rank_owns_one_slice_of_the_numbers(comm):
    space = FullSpace(meshes.random_mesh(2, 5, 0), parcm.Element(2, 2))
    numbering = space.numbering
    owned = [
        block[e.owned].ravel()
        for block, e in zip(space.layout.split(numbering.numbers), space.mesh.entities, strict=True)
    ]
    assert np.concatenate(comm.allgather(np.concatenate(owned))).tolist() == list(range(space.dofs))


@pytest.mark.parametrize(
    ("dim", "smoothness", "degree", "side", "exact", "dofs", "errors"),
    [
        (2, 1, 7, 4, "sin(4*x)*cos(5*y)", 526, [2.5160e-6, 6.2266e-5, 2.7541e-3]),
        (2, 2, 9, 2, "sin(4*x)*cos(5*y)", 191, [1.0298e-4, 1.2022e-3, 2.0219e-2, 6.4762e-1]),
        (3, 1, 11, 2, "sin(2*pi*x)*sin(2*pi*y)*sin(2*pi*z)", 6385, [3.0957e-3, 4.5873e-2, 9.4410e-1]),
    ],
)
def test_interpolation_errors_are_the_reference_values(dim, smoothness, degree, side, exact, dofs, errors):
    space = parcm.Space(parcm.Mesh.box(dim, side), smoothness, degree)
    assert space.dofs == dofs
    assert space.interpolate(exact).errors(exact) == pytest.approx(errors, rel=1e-3)


def test_values_and_derivatives_at_points_on_and_off_the_boundary():
    u = parcm.Space(meshes.random_mesh(2, 3, 0)).interpolate("x^3*y")
    assert u([1, 1]) == pytest.approx(1)
    assert u([[0.5, 0.2], [1, 0]], 1) == pytest.approx(np.array([[0.15, 0.125], [0, 1]]), abs=1e-12)
    assert u([0.5, 0.2], 2) == pytest.approx(np.array([[0.6, 0.75], [0.75, 0]]), abs=1e-11)
    with pytest.raises(parcm.InputError, match=r"\(1.01, 0.5\) is outside"):
        u([1.01, 0.5])
    with pytest.raises(parcm.InputError, match="has 2 finite coordinates"):
        u([0.5, 0.5, 0.5])


def test_the_difference_of_functions_on_meshes_that_are_not_nested():
    coarse = parcm.Space(parcm.Mesh.box(2, 3)).interpolate("sin(4*x+y)")
    fine = parcm.Space(meshes.random_mesh(2, 8, 0), 1, 9).interpolate("sin(4*x+y)")
    assert fine.errors(coarse) == pytest.approx(coarse.errors("sin(4*x+y)"), rel=5e-3)
