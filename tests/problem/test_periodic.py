import meshes
import numpy as np
import pytest

import parcm

pytestmark = pytest.mark.mpi


def cell(dim, side, seed=0, bend=0.0):
    """The unit cube with periodic jitter, numbered at random, with the box's tags."""
    points, cells = meshes.box_arrays(dim, side)
    tags = {
        axis + end: meshes.facets_where(points, cells, lambda x, a=a, v=v: x[..., a] == v)
        for a, axis in enumerate("xyz"[:dim])
        for v, end in enumerate(("min", "max"))
    }
    shifts = np.random.default_rng(seed).uniform(-0.15, 0.15, (side,) * dim + (dim,)) / side
    moved = points + shifts[tuple(np.round(points.T * side).astype(int) % side)] * (points % 1 != 0) * (not bend)
    moved[:, 0] += bend * np.sin(np.pi * points[:, -1])
    return parcm.Mesh.from_arrays(*meshes.renumbered(moved, cells, tags, seed))


def pairs(axes):
    return [(axis + "min", axis + "max") for axis in axes]


@pytest.mark.parametrize(
    ("dim", "smoothness", "axes", "side", "solver"),
    [
        (1, 1, "x", 4, "direct"),
        (2, 0, "xy", 8, "direct"),
        (2, 1, "x", 4, "direct"),
        (2, 1, "xy", 4, "iterative"),
        (2, 2, "xy", 3, "direct"),
    ],
)
def test_a_periodic_solution_converges_at_the_optimal_rate(dim, smoothness, axes, side, solver):
    exact, errors = "sin(2*pi*x + 1)" + "*cos(2*pi*y + 2)" * (dim > 1), []
    for mesh in (cell(dim, side).refine(), cell(dim, side).refine(2)):
        space = parcm.Space(mesh, smoothness)
        problem = parcm.Polyharmonic(space, exact=exact, foundation=10, periodic=pairs(axes), solver=solver)
        errors.append(problem.solve().errors(exact)[-1])
    assert np.log2(errors[0] / errors[1]) > space.element.degree - smoothness - 0.3


@pytest.mark.parametrize(("dim", "side"), [(2, 1), (2, 3), (3, 2)])
def test_any_solution_is_smooth_across_the_sides(dim, side):
    space = parcm.Space(cell(dim, side))
    u = parcm.Polyharmonic(space, "exp(x + 2*y)", foundation=1, periodic=dict(pairs("xyz"[:dim]))).solve()
    assert u.integral() == pytest.approx((np.e - 1) * (np.e**2 - 1) / 2, rel=1e-9)
    for axis in np.eye(dim):
        points = np.random.default_rng(0).random((5, dim)) * (1 - axis)
        assert u(points) == pytest.approx(u(points + axis), rel=1e-11)
        assert u(points, 1) == pytest.approx(u(points + axis, 1), abs=1e-10)


def test_periodic_sides_may_be_curved():
    exact, errors = "sin(2*pi*x + 1)*exp(y)", []
    for side in (6, 12):
        space = parcm.Space(cell(2, side, bend=0.1))
        errors.append(parcm.Polyharmonic(space, exact=exact, periodic=pairs("x")).solve().errors(exact)[-1])
    assert np.log2(errors[0] / errors[1]) > 3.7


def test_modes_of_a_periodic_plate():
    modes = parcm.Polyharmonic(parcm.Space(cell(2, 4), 1, 8), periodic=pairs("xy")).eigenmodes(5)
    assert modes.eigenvalues == pytest.approx([0, *[(2 * np.pi) ** 4] * 4], rel=1e-7, abs=1e-7)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"source": 1, "periodic": pairs("xy")}, "not held"),
        ({"source": 1, "periodic": [("xmin", "ymax")]}, r"do not match: the facet at \("),
        ({"source": 1, "periodic": [("xmin", "xmin")]}, "each side needs one other"),
        ({"source": 1, "periodic": ["xmin", "xmax"]}, "pairs of tags"),
        ({"source": 1, "periodic": pairs("x"), "boundary": {"xmax": "free"}}, "takes no condition"),
        ({"exact": "sin(3*x)", "periodic": pairs("x")}, "not periodic"),
        ({"boundary_data": "x", "periodic": pairs("x")}, "incompatible"),
    ],
)
def test_bad_periodic_problems_are_refused(options, words):
    with pytest.raises(parcm.InputError, match=words):
        parcm.Polyharmonic(parcm.Space(cell(2, 3)), **options).solve()


@pytest.mark.parametrize("dim", [2, 3])
def test_local_refinement_keeps_the_sides_matched_if_it_is_told_of_them(dim):
    def corner(*x):
        return sum(x) < 0.9

    mesh, sides = cell(dim, 2), pairs("xyz"[:dim])
    with pytest.raises(parcm.InputError, match="do not match"):
        parcm.Polyharmonic(parcm.Space(mesh.refine(2, corner), 0), periodic=sides)
    space = parcm.Space(mesh.refine(2, corner, periodic=sides), 0, 2)
    assert parcm.Polyharmonic(space, "x", foundation=1, periodic=sides).solve().integral() == pytest.approx(0.5)
