"""The element on PyTorch and JAX. PyTorch is too large to be installed for the tests, and is tested where it is."""

import importlib

import commands
import numpy as np
import pytest

from parcm import element as el
from parcm.element.simplex import qr_normals

ELEMENTS = [el.Element(2, 1), el.Element(3, 1)]


class Jax:
    def __init__(self):
        self.jax = pytest.importorskip("jax")
        self.jax.config.update("jax_enable_x64", True)
        self.array, self.kind = importlib.import_module("jax.numpy").asarray, self.jax.Array

    def run(self, function, *arrays):
        return self.jax.jit(function)(*map(self.array, arrays))

    def gradient(self, function, at):
        return np.asarray(self.run(self.jax.grad(function), at))


class Torch:
    def __init__(self):
        self.torch = pytest.importorskip("torch")
        self.array, self.kind = self.torch.tensor, self.torch.Tensor

    def run(self, function, *arrays):
        return function(*map(self.array, arrays))

    def gradient(self, function, at):
        at = self.array(at, requires_grad=True)
        function(at).backward()
        return at.grad.numpy()


@pytest.fixture(params=[Jax, Torch])
def other(request):
    return request.param()


def cells(dim):
    """One skew, and one of a box, whose frames hang on rounding."""
    skew = np.vstack([np.zeros(dim), np.eye(dim)]) + 0.15 * np.random.default_rng(dim).standard_normal((dim + 1, dim))
    return np.array([skew, np.tril(np.ones((dim + 1, dim)), -1)])


def everything(element, corners, points):
    hessians, gradients = el.tabulate(element, corners, points, 2), el.barycentric_gradients(corners)
    return [
        hessians,
        gradients,
        el.stiffness(element, corners),
        el.normal_frames(corners[..., :2, :]),
        el.local_frame(corners, (0, 1)),
        el.symmetric_product(gradients[..., :2, :], [2, 1]),
        el.dual_functionals(el.bernstein(gradients.swapaxes(-1, -2), 3), 3, element.dim),
        *(f(element, corners) for f in (el.dof_matrix, el.local_basis, el.local_to_global) if element.dim == 2),
    ]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("element", ELEMENTS, ids=["2D", "3D"])
def test_a_batch_in_another_library_has_numpys_values_cell_by_cell(other, element):
    corners = cells(element.dim)
    points = np.random.default_rng(0).dirichlet(np.ones(element.dim + 1), 3) @ corners
    wanted = zip(*(everything(element, *one) for one in zip(corners, points, strict=True)), strict=True)
    for found, each in zip(other.run(lambda *x: everything(element, *x), corners, points), wanted, strict=True):
        assert isinstance(found, other.kind)
        assert np.abs(np.asarray(found) - each).max() < 1e-12 * np.abs(each).max()


@pytest.mark.parametrize("element", ELEMENTS, ids=["2D", "3D"])
def test_gradients_by_the_corners_match_differences(other, element):
    random, corners = np.random.default_rng(1), cells(element.dim)[0]
    dofs, direction = random.standard_normal(element.size), random.standard_normal(corners.shape)

    def energy(corners, array=np.asarray):
        return array(dofs) @ el.stiffness(element, corners) @ array(dofs)

    slope = (energy(corners + 1e-6 * direction) - energy(corners - 1e-6 * direction)) / 2e-6
    found = other.gradient(lambda x: energy(x, other.array), corners)
    assert (found * direction).sum() == pytest.approx(slope, rel=1e-7)


@pytest.mark.parametrize("element", [el.Element(1, 2), *ELEMENTS], ids=["1D", "2D", "3D"])
def test_the_stiffness_is_the_integral_of_the_tabulated_derivatives(element):
    corners, (barycentric, weights) = cells(element.dim)[0], el.quadrature(element.dim, element.degree)
    table = el.tabulate(element, corners, barycentric @ corners, element.smoothness + 1)
    table = table.reshape(len(weights), element.size, -1)
    volume = abs(np.linalg.det(corners[1:] - corners[0])) / np.prod(np.arange(1, element.dim + 1))
    wanted = volume * np.tensordot(table * weights[:, None, None], table, ((0, 2), (0, 2)))
    assert np.abs(el.stiffness(element, corners) - wanted).max() < 1e-12 * np.abs(wanted).max()


@pytest.mark.parametrize(("dim", "vertices"), [(2, 2), (3, 2), (3, 3), (4, 3), (4, 4)])
def test_the_frames_are_those_of_qr_along_the_axes_too(dim, vertices):
    corners = np.random.default_rng(0).integers(-1, 2, (2000, vertices, dim)) / 3
    corners = corners[np.linalg.matrix_rank(corners[:, 1:] - corners[:, :1]) == vertices - 1]
    assert np.abs(el.normal_frames(corners) - qr_normals(corners)).max() < 1e-14


def test_the_element_needs_no_mpi():
    script = (
        "import sys; sys.modules.update(mpi4py=None, petsc4py=None, ufl=None); from parcm import element as el;"
        "print(el.stiffness(el.Element(1), [[0], [1]])[0, 0])"
    )
    assert float(commands.python("-c", script).stdout) == pytest.approx(12)
