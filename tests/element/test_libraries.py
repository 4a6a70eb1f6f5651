"""The element on PyTorch and JAX. PyTorch is large, so it may be missing unless PARCM_REQUIRE_TORCH is 1."""

import importlib
import math
import os
from functools import partial
from itertools import combinations, permutations

import numpy as np
import pytest

from parcm import element as el
from parcm.element.simplex import qr_normals

ARGYRIS, ZENISEK = el.Element(2, 1), el.Element(3, 1)
SMALL_SOLID = el.Element(3, (2, 1, 0, 0))  # the least tetrahedron whose basis has frames that turn with it


class Jax:
    def __init__(self):
        self.jax = self.transforms = pytest.importorskip("jax")
        self.jax.config.update("jax_enable_x64", True)
        self.array, self.kind = self.jax.numpy.asarray, self.jax.Array

    def run(self, function, *arrays):
        """Compiling takes far longer than running, so it is done once and without optimising."""
        arrays = [self.array(array) for array in arrays]
        return self.jax.jit(function).lower(*arrays).compile({"xla_backend_optimization_level": 0})(*arrays)


class Torch:
    def __init__(self):
        load = importlib.import_module if os.environ.get("PARCM_REQUIRE_TORCH") == "1" else pytest.importorskip
        torch = load("torch")
        torch.set_num_threads(1)
        self.array, self.kind, self.transforms = torch.tensor, torch.Tensor, torch.func

    def run(self, function, *arrays):
        return function(*map(self.array, arrays))


@pytest.fixture(params=[Jax, Torch])
def other(request):
    return request.param()


def assert_close(found, wanted, tolerance):
    assert np.shape(found) == np.shape(wanted)
    assert np.abs(np.asarray(found) - wanted).max() < tolerance * np.abs(wanted).max()


def skew_cells(dim, count):
    noise = np.random.default_rng(dim).standard_normal((count, dim + 1, dim))
    return np.vstack([np.zeros(dim), np.eye(dim)]) + 0.15 * noise


def box_cell(dim):
    """Its frames hang on rounding."""
    return np.tril(np.ones((dim + 1, dim)), -1)


def symmetric_cells(dim):
    """A box's cell and a regular one, with their vertices in every order, in sizes and places that need rounding."""
    regular = [[0, 0], [0, 1], [0.75**0.5, 0.5]] if dim == 2 else [[0, 0, 0], [1, 1, 0], [1, 0, 1], [0, 1, 1]]
    cells = np.array([order for cell in (box_cell(dim), regular) for order in permutations(cell)])
    return np.concatenate([cells, cells * 0.7 + 0.1, cells / 3 - 0.2, cells * 1.1 + [0.3, 0.01, -0.4][:dim]])


def differences(function, at):
    """The derivative (..., *at.shape), to fourth order."""

    def slope(step):
        near, far = (function(at + n * step) - function(at - n * step) for n in (1, 2))
        return (8 * near - far) / (12 * step.max())

    slopes = np.stack([slope(step) for step in 1e-3 * np.eye(at.size).reshape(-1, *at.shape)], axis=-1)
    return slopes.reshape(*slopes.shape[:-1], *at.shape)


def everything(element, corners, points):
    hessians, gradients = el.tabulate(element, corners, points, 2), el.barycentric_gradients(corners)
    tables = [
        hessians,
        gradients,
        el.stiffness(element, corners),
        el.normal_frames(corners[..., :2, :]),
        el.local_frame(corners, (0, 1)),
        el.symmetric_product(gradients[..., :2, :], [2, 1]),
        el.dual_functionals(el.bernstein(gradients.swapaxes(-1, -2), 3), 3, element.dim),
    ]
    if element.dim == 2:
        tables += [table(element, corners) for table in (el.dof_matrix, el.local_basis, el.local_to_global)]
    return tables


def energy(element, corners, array=np.asarray):
    dofs = array(np.random.default_rng(1).standard_normal(element.size))
    return dofs @ el.stiffness(element, corners) @ dofs


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("element", [ARGYRIS, ZENISEK], ids=["2D", "3D"])
def test_a_batch_in_another_library_has_numpys_values_cell_by_cell(other, element):
    corners = np.array([*skew_cells(element.dim, 1), box_cell(element.dim)])
    points = np.random.default_rng(0).dirichlet(np.ones(element.dim + 1), 3) @ corners
    wanted = zip(*(everything(element, *one) for one in zip(corners, points, strict=True)), strict=True)
    for found, each in zip(other.run(partial(everything, element), corners, points), wanted, strict=True):
        assert isinstance(found, other.kind)
        assert_close(found, each, 1e-12)


@pytest.mark.parametrize(
    ("library", "element", "derivative"),
    [
        (Jax, ARGYRIS, "jacfwd"),
        (Jax, SMALL_SOLID, "grad"),
        (Torch, ARGYRIS, "grad"),
        (Torch, ARGYRIS, "jacfwd"),
        (Torch, SMALL_SOLID, "jacfwd"),
        (Torch, ZENISEK, "grad"),
    ],
)
def test_mapped_gradients_by_the_corners_match_differences(library, element, derivative):
    other, corners = library(), skew_cells(element.dim, 3)
    gradient = getattr(other.transforms, derivative)(partial(energy, element, array=other.array))
    found = np.asarray(other.run(other.transforms.vmap(gradient), corners))
    direction = np.random.default_rng(2).standard_normal(corners.shape[1:])
    for cell, slopes in zip(corners, found, strict=True):
        slope = (energy(element, cell + 1e-6 * direction) - energy(element, cell - 1e-6 * direction)) / 2e-6
        assert (slopes * direction).sum() == pytest.approx(slope, rel=1e-7)


def test_backward_and_jvp_agree_with_differences():
    torch, corners = Torch(), skew_cells(2, 1)[0]
    function, wanted = partial(energy, ARGYRIS, array=torch.array), differences(partial(energy, ARGYRIS), corners)
    leaf = torch.array(corners, requires_grad=True)
    function(leaf).backward()
    assert_close(leaf.grad, wanted, 1e-8)
    _, slope = torch.transforms.jvp(function, (torch.array(corners),), (torch.array(corners**2),))
    assert_close(slope, (wanted * corners**2).sum(), 1e-8)


@pytest.mark.parametrize("outer", ["jacfwd", "jacrev"])
@pytest.mark.parametrize("inner", ["jacfwd", "jacrev"])
def test_pytorchs_mapped_second_derivatives_match_differences(outer, inner):
    """`hessian` is jacfwd of jacrev. Through PyTorch's own det and solve, three of the four are silently wrong."""
    torch, corners = Torch(), skew_cells(2, 3)
    direction = np.random.default_rng(2).standard_normal((3, 2))

    def along_line(distance, corners, array=np.asarray):
        moved = corners + distance * array(direction)
        return energy(ARGYRIS, moved, array) * (el.dual_functionals(moved.T, 1, 2) ** 2).sum()

    first = getattr(torch.transforms, inner)(partial(along_line, array=torch.array))
    second = getattr(torch.transforms, outer)(first)
    found = torch.run(torch.transforms.vmap(second), np.zeros((3, 1)), corners)
    wanted = [differences(partial(differences, partial(along_line, corners=cell)), np.zeros(1)) for cell in corners]
    assert_close(found, wanted, 1e-7)


@pytest.mark.parametrize("vertices", [2, 3])
def test_frames_in_space_have_second_derivatives_under_nested_maps(other, vertices):
    corners = skew_cells(3, 4)[:, :vertices].reshape(2, 2, vertices, 3)
    vmap, hessian = other.transforms.vmap, other.transforms.hessian
    found = other.run(vmap(vmap(hessian(el.normal_frames)), 1), corners)
    assert_close(found[0, 1], differences(partial(differences, el.normal_frames), corners[1, 0]), 1e-7)


def test_pytorch_maps_every_table_along_any_axis():
    torch, corners = Torch(), np.array([*skew_cells(2, 1), box_cell(2)])
    points = np.random.default_rng(0).random((3, 2))
    mapped = torch.transforms.vmap(partial(everything, ARGYRIS), (2, None))
    found = torch.run(mapped, np.moveaxis(corners, 0, 2), points)
    for table, wanted in zip(found, everything(ARGYRIS, corners, points), strict=True):
        assert_close(table, wanted, 1e-12)


@pytest.mark.parametrize(("dim", "vertices"), [(2, 2), (3, 2), (3, 3)])
def test_frames_in_single_precision_are_numpys_of_the_same_corners(other, dim, vertices):
    cells = np.concatenate([symmetric_cells(dim), skew_cells(dim, 50)]).astype(np.float32)
    corners = cells[:, list(combinations(range(dim + 1), vertices))]
    found = np.asarray(other.run(other.transforms.vmap(el.normal_frames), corners))
    assert found.dtype == np.float32
    assert_close(found, qr_normals(corners.astype(float)), 1e-5)


@pytest.mark.parametrize("element", [ARGYRIS, ZENISEK], ids=["2D", "3D"])
@pytest.mark.parametrize("rounded", [True, False], ids=["single corners", "numpy's corners"])
def test_the_basis_in_single_precision_is_numpys(element, rounded):
    torch, cells = Torch(), np.concatenate([symmetric_cells(element.dim)[::13], skew_cells(element.dim, 1)])
    if rounded:
        cells = cells.astype(np.float32)
    points = torch.array(cells.mean(axis=1, keepdims=True)).float()
    found = el.tabulate(element, torch.array(cells) if rounded else cells, points).numpy()
    assert found.dtype == np.float32
    # Function by function, since those of derivatives are small. A frame that flipped would be off by 2.
    wanted = el.tabulate(element, cells, points.numpy())
    assert (np.abs(found - wanted) < 1e-3 * np.abs(wanted).max(axis=0)).all()


@pytest.mark.parametrize("element", [el.Element(1, 2), ARGYRIS, ZENISEK], ids=["1D", "2D", "3D"])
def test_the_stiffness_is_the_integral_of_the_tabulated_derivatives(element):
    corners, (barycentric, weights) = skew_cells(element.dim, 1)[0], el.quadrature(element.dim, element.degree)
    table = el.tabulate(element, corners, barycentric @ corners, element.smoothness + 1)
    table = table.reshape(len(weights), element.size, -1)
    volume = abs(np.linalg.det(corners[1:] - corners[0])) / math.factorial(element.dim)
    wanted = volume * np.tensordot(table * weights[:, None, None], table, ((0, 2), (0, 2)))
    assert_close(el.stiffness(element, corners), wanted, 1e-12)


@pytest.mark.parametrize(("dim", "vertices"), [(2, 2), (3, 2), (3, 3), (4, 3), (4, 4)])
def test_the_frames_are_those_of_qr_along_the_axes_too(dim, vertices):
    corners = np.random.default_rng(0).integers(-1, 2, (2000, vertices, dim)) / 3
    corners = corners[np.linalg.matrix_rank(corners[:, 1:] - corners[:, :1]) == vertices - 1]
    assert np.abs(el.normal_frames(corners) - qr_normals(corners)).max() < 1e-14
