"""ParaView's own reader and integrator on our files."""

import meshes
import numpy as np
import pytest
from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

import parcm

pytestmark = pytest.mark.mpi


def integrals(path):
    """The measure of the grid, and the integral of u."""
    reader, integrator = vtkXMLGenericDataObjectReader(), vtkIntegrateAttributes()
    reader.SetFileName(str(path))
    integrator.SetInputConnection(reader.GetOutputPort())
    integrator.Update()
    cells, points = integrator.GetOutput().GetCellData(), integrator.GetOutput().GetPointData()
    measure = next(cells.GetArray(name) for name in ("Volume", "Area", "Length") if cells.HasArray(name))
    grid = reader.GetOutput()
    corners = [
        [grid.GetPoint(grid.GetCell(c).GetPointId(v)) for v in range(grid.GetCell(c).GetCellDimension() + 1)]
        for c in range(grid.GetNumberOfCells())
    ]
    edges = np.diff(corners, axis=1)
    assert (np.linalg.det(edges[:, :, : edges.shape[1]]) > 0).all()
    return measure.GetValue(0), points.GetArray("u").GetValue(0)


@pytest.mark.parametrize("name", ["u.vtu", "u.pvtu"])
@pytest.mark.parametrize(("dim", "degree"), [(1, 1), (2, 1), (2, 5), (3, 1), (3, 2), (3, 4), (3, 9)])
def test_vtk_integrates_the_cube_and_a_function_on_it(folder, dim, degree, name):
    parcm.Space(meshes.random_mesh(dim, 2, degree), 0, degree).interpolate("1 + 2*x").write(folder / name)
    assert integrals(folder / name) == pytest.approx((1, 2))


@pytest.mark.parametrize(("arrays", "measure"), [(meshes.disc_arrays(2), np.pi), (meshes.ball_arrays(), 4 * np.pi / 3)])
def test_vtk_integrates_curved_cells(comm, folder, arrays, measure):
    """It cuts each cell into straight ones between the nodes. The unbent ball is 30% short, and the disc 4.5%."""
    mesh = meshes.read_content(comm, folder / "round.msh", meshes.round_mesh_text(*arrays, 4))
    parcm.Space(mesh, 0, 9).interpolate("2 + x").write(folder / "u.pvtu")
    assert integrals(folder / "u.pvtu") == pytest.approx((measure, 2 * measure), rel=6e-3)
