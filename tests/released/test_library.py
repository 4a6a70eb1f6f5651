"""Every name of the released library, used as its manual gave it. These tests may grow, but never change."""

import logging
import math

import meshes
import numpy as np
import pytest

import parcm
from parcm import element as el

pytestmark = pytest.mark.mpi

BEAM = {"xmin": "clamped", "*": "free"}


def test_meshes(comm, folder):
    box = parcm.Mesh.box(dim=2, side=2, comm=comm)
    assert (box.dim, box.counts, box.h, box.comm.size) == (2, [9, 16, 8], pytest.approx(0.5**0.5), comm.size)
    assert box.refine(times=2).counts[-1] == 128 and box.refine().counts[-1] == 32
    points, cells = meshes.disc_arrays(3)
    if comm.rank == 0:
        (folder / "disc.msh").write_text(meshes.round_mesh_text(points, cells, 1))
    for angle, area in ((30, math.pi), (0, 9 * math.sin(math.pi / 9))):
        for mesh in (
            parcm.Mesh.from_arrays(points=points, cells=cells, tags={"all": cells}, feature_angle=angle, comm=comm),
            parcm.Mesh.read(path=folder / "disc.msh", feature_angle=angle, comm=comm),
        ):
            assert meshes.volume(mesh) == pytest.approx(area)


def test_spaces_and_functions(comm, folder):
    mesh = parcm.Mesh.box(2, 2)
    space = parcm.Space(mesh=mesh, smoothness=(2, 1, 0), degree=5)
    assert (space.mesh, space.element, space.dofs) == (mesh, parcm.Element(2, 1), 70)
    u = space.interpolate(lambda x, y: x**2 * y)
    assert isinstance(u, parcm.Function) and isinstance(u.space, parcm.Space) and u.space is space
    assert u(points=[[0.5, 0.2]], order=1) == pytest.approx(np.array([[0.2, 0.25]]))
    assert u.integral() == pytest.approx(1 / 6)
    assert u.norms() == pytest.approx(np.sqrt([1 / 15, 4 / 9 + 1 / 5, 4]))
    assert max(u.errors(exact="x^2*y")) < 1e-12
    assert max(u.errors(parcm.Space(parcm.Mesh.box(2, 1)).interpolate("x^2*y"))) < 1e-12
    assert u.vector.getSize() == space.dofs
    assert space.function(2 * u.vector + space.interpolate(1).vector)([0.5, 0.2]) == pytest.approx(1.1)
    u.write(path=folder / "u.vtu")
    u.plot(path=str(folder / "u.png"))
    u.save(path=folder / "u.sol")
    assert (folder / "u.vtu").stat().st_size and (folder / "u.png").read_bytes().startswith(b"\x89PNG")
    assert parcm.Function.load(path=folder / "u.sol", comm=comm)([0.5, 0.2]) == pytest.approx(0.05)


def test_problems_take_every_keyword():
    space = parcm.Space(parcm.Mesh.box(2, 2))
    # For u = x⁴: 2 u'''' − (3 + 1) u'' + 5 u.
    problem = parcm.Polyharmonic(
        space=space,
        source="48 - 48*x^2 + 5*x^4",
        boundary="clamped",
        boundary_data="x^4",
        rigidity=2,
        poisson_ratio=0.3,
        tension=3,
        foundation=5,
        lower_order={1: 1},
        solver="iterative",
        assembled=True,
        coarse="multilevel",
        tolerance=1e-12,
    )
    assert problem.solve().errors("x^4")[0] < 1e-11
    assert (problem.statistics.free_dofs, problem.statistics.solver) == (18, "iterative")
    assert problem.statistics.iterations > 0
    assert parcm.Polyharmonic(space, exact="x^2*y^3", coarse="direct").solve().errors("x^2*y^3")[0] < 1e-13
    beam = parcm.Polyharmonic(parcm.Space(parcm.Mesh.box(1, 2)), None, BEAM, point_loads=[([1.0], 3.0)])
    assert beam.solve()(1) == pytest.approx(1)


def test_conditions_and_resultants():
    boundary = {
        "xmin": parcm.Condition(kind="clamped", data=[0.5, lambda x, y, nx, ny: 0 * nx]),
        "xmax": parcm.Condition("free", None, force=3, moment=2),
        "*": parcm.Condition("sliding"),
    }
    u = parcm.Polyharmonic(parcm.Space(parcm.Mesh.box(2, 2)), None, boundary, young=12, thickness=1).solve()
    assert u([1, 0.3]) == pytest.approx(2.5)
    found = u.resultants(points=[0.25, 0.5])
    assert (found["moment"][0, 0], found["shear"][0]) == pytest.approx((-4.25, 3))


def test_loads_and_modes():
    space = parcm.Space(parcm.Mesh.box(2, 3), 1, 8)
    plate = parcm.Polyharmonic(space, boundary="simply-supported")
    modes = plate.eigenmodes(count=2, density=4)
    assert modes.eigenvalues == pytest.approx(np.pi**4 * np.array([1, 25 / 4]), rel=1e-6)
    assert plate.eigenmodes(1, buckling=True).eigenvalues == pytest.approx([2 * np.pi**2])
    u = plate.solve(loads=[parcm.Load(formula=lambda u: 2 * np.pi**2 * u, u=modes.shapes[0], order=1)])
    assert u([0.5, 0.5]) == pytest.approx(1, rel=1e-6)


def test_vectors_and_loads_pass_between_problems_on_a_body_of_two_materials():
    points, cells = meshes.box_arrays(2, 4)
    tags = {**meshes.side_tags(points, cells), "left": cells[points[cells].mean(axis=1)[:, 0] < 0.5]}
    space = parcm.Space(parcm.Mesh.from_arrays(points, cells, tags))
    early = space.interpolate("x*y").vector
    stepped = parcm.Polyharmonic(space, 1, {"wall": "clamped", "*": "free"}, rigidity={"left": 8, "*": 1})
    u = stepped.solve()
    assert u.space is space and u.vector.getSize() == space.dofs
    assert max(space.function(u.vector).errors(u)) < 1e-13
    assert space.function(u.vector + space.interpolate("x").vector)([1, 0]) == pytest.approx(u([1, 0]) + 1)
    assert space.function(early)([0.5, 0.4]) == pytest.approx(0.2)
    other = parcm.Polyharmonic(space, None, "free", foundation=1).solve([parcm.Load(lambda u: u, u)])
    assert other.integral() == pytest.approx(u.integral())
    solution = stepped.matrix.createVecRight()
    stepped.ksp.solve(stepped.right_side, solution)
    assert stepped.function(solution)([1, 0]) == pytest.approx(u([1, 0]))


def test_errors_and_the_logger(comm, caplog):
    assert issubclass(parcm.InputError, parcm.ParcmError) and issubclass(parcm.SolverError, parcm.ParcmError)
    with pytest.raises(parcm.InputError):
        parcm.Space(parcm.Mesh.box(2, 2), 1, 4)
    with caplog.at_level(logging.INFO, logger="parcm"), pytest.raises(parcm.SolverError):
        parcm.Polyharmonic(parcm.Space(parcm.Mesh.box(2, 4)), 1, tension=-80).solve()
    assert any("solver" in record.getMessage() for record in caplog.records) == (comm.rank == 0)
    assert isinstance(parcm.__version__, str)


def test_the_element(tmp_path):
    element = parcm.Element(dim=2, smoothness=1, degree=5)
    assert (element.dim, element.degree, element.smoothness, element.size) == (2, 5, 1, 21)
    assert (element.smoothness_vector, element.entity_dofs) == ((2, 1, 0), (6, 1, 0))
    assert element.dimension([4, 5, 2]) == 29 and element.decomposition[0, 1].tolist() == [[2, 2, 1]]
    assert el.Element is parcm.Element
    assert el.lattice_index(points=el.lattice(degree=3, entries=3)).tolist() == list(range(10))
    points, weights = el.quadrature(dim=2, count=6)
    table = el.bernstein(barycentric=points, degree=5)
    assert weights @ table == pytest.approx(el.bernstein_integral(degree=5, dim=2))
    assert table.T * weights @ table == pytest.approx(el.bernstein_mass(degree=5, dim=2))
    assert el.dual_functionals(values=np.ones(21), degree=5, dim=2) == pytest.approx(1)
    assert el.symmetric_power(matrices=[[1, 2]], order=2).tolist() == [[1, 4, 4]]
    assert el.full_tensor(components=np.arange(3), order=2, dim=2).tolist() == [[0, 1], [1, 2]]
    assert el.symmetric_product(vectors=np.eye(2), powers=[1, 1]).tolist() == [[0, 0.5], [0.5, 0]]

    corners = np.array([[0, 0], [2, 0], [0, 1.0]])
    assert el.barycentric_gradients(corners=corners).tolist() == [[-0.5, -1], [0.5, 0], [0, 1]]
    assert el.local_frame(corners=corners, face=(0, 1)) == pytest.approx(np.array([[0, 1]]))
    assert el.normal_frames(corners=corners[1:]) == pytest.approx(np.array([[1, 2]]) / 5**0.5)
    basis, local = el.basis_coefficients(element=element, corners=corners), el.local_basis(element, corners)
    assert el.dof_matrix(element=element, corners=corners, frames=None) @ basis == pytest.approx(np.eye(21), abs=1e-11)
    assert el.local_dof_matrix(element, corners).diagonal().max() == pytest.approx(20)
    assert local @ el.local_to_global(element, corners) == pytest.approx(basis, abs=1e-12)
    assert el.tabulate(element, corners, points=[[0, 0]], order=0)[0] == pytest.approx(np.eye(21)[0], abs=1e-13)
    parcm.plot_decomposition(element=element, path=tmp_path / "lattice.png")
    assert (tmp_path / "lattice.png").read_bytes().startswith(b"\x89PNG")
