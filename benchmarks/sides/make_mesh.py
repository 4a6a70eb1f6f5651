"""An unstructured mesh of the unit cube by Netgen, as FILE.vol and FILE.npz. Usage: make_mesh.py FILE.npz SIZE"""

import sys

import numpy as np
from netgen.occ import unit_cube

mesh = unit_cube.GenerateMesh(maxh=float(sys.argv[2]))
mesh.Save(sys.argv[1].replace(".npz", ".vol"))
points, cells = np.array(mesh.Coordinates()), mesh.Elements3D().NumPy()["nodes"][:, :4].astype(np.int64) - 1
flipped = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
cells[flipped] = cells[flipped][:, [1, 0, 2, 3]]
np.savez(sys.argv[1], points=points, cells=cells)
