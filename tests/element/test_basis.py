import math

import commands
import numpy as np
import pytest

import parcm
from parcm import element as el
from parcm.element.basis import layer_scale

ELEMENTS = [(1, 2, 6), (2, 0, 3), (2, 1, 5), (2, 2, 10), (2, (3, 1, 0), 7), (3, 1, 9), (4, (1, 0, 0, 0, 0), 4)]


def simplex(dim, seed=0):
    return np.vstack([np.zeros(dim), np.eye(dim)]) + 0.25 * np.random.default_rng(seed).random((dim + 1, dim))


@pytest.mark.parametrize("arguments", ELEMENTS)
def test_the_local_matrix_is_triangular_with_the_papers_diagonal(arguments):
    element = el.Element(*arguments)
    matrix = el.local_dof_matrix(element, simplex(element.dim))
    distances = [
        element.degree - point[list(face)].sum() for face, points in element.decomposition.items() for point in points
    ]
    assert np.diag(matrix) == pytest.approx([math.perm(element.degree, s) for s in distances])
    assert np.abs(np.triu(matrix, 1)).max() < 1e-13 * np.abs(matrix).max()


def test_the_local_frame_is_dual_to_the_face_normals_and_normal_to_the_face():
    corners = simplex(3)
    frame = el.local_frame(corners, (1, 3))
    assert frame @ el.barycentric_gradients(corners)[[0, 2]].T == pytest.approx(np.eye(2), abs=1e-14)
    assert frame @ (corners[3] - corners[1]) == pytest.approx(0, abs=1e-14)


@pytest.mark.parametrize("arguments", ELEMENTS)
def test_the_papers_route_gives_the_basis_that_the_solver_uses(arguments):
    element, corners = el.Element(*arguments), simplex(arguments[0])
    space = parcm.Space(parcm.Mesh.from_arrays(corners, [range(element.dim + 1)]), *arguments[1:]).widening.widest()
    frames = {face: space.scaled_frames(len(face) - 1, space.entities_at(face))[0] for face in element.face_dofs}
    scales = [np.tile(layer_scale(element, x), len(x.tangential)) for f in frames for x in element.layers(len(f) - 1)]
    solvers = space.basis(slice(0, 1)).expand(np.diag(np.concatenate(scales))[None])[0]
    papers = el.local_basis(element, corners) @ el.local_to_global(element, corners, frames)
    assert papers == pytest.approx(solvers, abs=1e-12)
    duality = el.basis_coefficients(element, corners) @ el.dof_matrix(element, corners)
    assert duality == pytest.approx(np.eye(element.size), abs=1e-11)


def test_the_argyris_basis_is_the_appendixs():
    element, corners = el.Element(2, 1), simplex(2)
    coordinates = np.random.default_rng(3).dirichlet(np.ones(3), 40)
    lam, gradients = coordinates.T, el.barycentric_gradients(corners)
    local = (el.bernstein(coordinates, 5) @ el.local_basis(element, corners)).T
    tabulated = el.tabulate(element, corners, coordinates @ corners).T
    ratios = gradients @ gradients.T / (gradients**2).sum(axis=1)
    edge = [6 * lam.prod(axis=0) ** 2 / lam[v] for v in range(3)]
    for v in range(3):
        i, j = (other for other in range(3) if other != v)
        assert local[element.face_dofs[i, j]][0] == pytest.approx(edge[v])
        normal = el.normal_frames(corners[[i, j]])[0]
        assert tabulated[element.face_dofs[i, j]][0] == pytest.approx(edge[v] / (normal @ gradients[v]))
        ii = lam[v] ** 3 * lam[i] ** 2 / 2 - ratios[v, j] * edge[j] / 4
        ij = lam[v] ** 3 * lam[i] * lam[j]
        jj = lam[v] ** 3 * lam[j] ** 2 / 2 - ratios[v, i] * edge[i] / 4
        first, second = lam[v] ** 4 * lam[i] + 8 * ii + 4 * ij, lam[v] ** 4 * lam[j] + 8 * jj + 4 * ij
        value = lam[v] ** 5 - 20 * (ii + ij + jj) + 5 * (first + second)
        assert local[element.face_dofs[v,]] == pytest.approx(np.array([value, first, second, ii, ij, jj]))
        s, t = corners[[i, j]] - corners[v]
        pairs = [(np.outer(a, b) + np.outer(b, a)) / 2 for a, b in ((s, s), (s, t), (t, t))]
        hessians = np.array([[p[0, 0], 2 * p[0, 1], p[1, 1]] for p in pairs]).T @ [ii, ij, jj]
        expected = np.vstack([value, np.column_stack([s, t]) @ [first, second], hessians])
        assert tabulated[element.face_dofs[v,]] == pytest.approx(expected)


def test_vertex_functions_have_unit_derivatives():
    corners = simplex(2)
    hessians = el.tabulate(el.Element(2, 1), corners, corners[:1], order=2)[0]
    expected = np.zeros((21, 2, 2))
    expected[3, 0, 0] = expected[4, 0, 1] = expected[4, 1, 0] = expected[5, 1, 1] = 1
    assert hessians == pytest.approx(expected, abs=1e-12)


def test_the_element_loads_neither_mpi_nor_petsc_nor_another_array_library():
    heavy = ["mpi4py", "petsc4py", "scipy", "meshio", "ufl", "torch", "jax"]
    script = (
        "import sys, parcm; from parcm.element import stiffness, tabulate;"
        "tabulate(parcm.Element(1), [[0], [1]], [[0.5]]);"
        f"print(stiffness(parcm.Element(1), [[0], [1]])[0, 0], *sys.modules.keys() & {heavy})"
    )
    entry, *loaded = commands.python("-c", script).stdout.split()
    assert float(entry) == pytest.approx(12)
    assert loaded == []
