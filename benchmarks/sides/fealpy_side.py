"""FEALPy, the paper's own code, with its quadrature-free stiffness matrix where that is faster."""

import time
from itertools import combinations_with_replacement

import numpy as np
import sympy
from common import CASE, DIM, SMOOTHNESS, peak_megabytes, report, source, sparse_solver, symbolic
from fealpy.decorator import cartesian
from fealpy.fem import BilinearForm, LinearForm, ScalarSourceIntegrator
from fealpy.fem.mthlaplace_integrator import MthLaplaceIntegrator
from fealpy.functionspace import CmConformingFESpace2d, CmConformingFESpace3d
from fealpy.mesh import TetrahedronMesh, TriangleMesh

variables, exact = symbolic()


def compiled(expressions):
    function = sympy.lambdify(variables, expressions, cse=True)

    @cartesian
    def evaluate(points):
        values = np.stack(np.broadcast_arrays(*function(*np.moveaxis(points, -1, 0))), axis=-1)
        return values[..., 0] if len(expressions) == 1 else values

    return evaluate


orders = range(1, 2 ** (DIM - 1) * SMOOTHNESS + 1)
derivatives = [[exact], *([exact.diff(*axes) for axes in combinations_with_replacement(variables, s)] for s in orders)]
derivatives, solve = [*map(compiled, derivatives)], sparse_solver()
load_function = cartesian(lambda points: source(*np.moveaxis(points, -1, 0)))
mesh_type, space_type = {2: (TriangleMesh, CmConformingFESpace2d), 3: (TetrahedronMesh, CmConformingFESpace3d)}[DIM]
arrays, degree = dict(np.load(CASE["mesh"])) if "mesh" in CASE else None, CASE["degree"]

start = time.perf_counter()
mesh = mesh_type(arrays["points"], arrays["cells"]) if arrays else mesh_type.from_box([0, 1] * DIM, *[CASE["n"]] * DIM)
space = space_type(mesh, degree, SMOOTHNESS)
stiffness, load = BilinearForm(space), LinearForm(space)
stiffness.add_integrator(MthLaplaceIntegrator(m=SMOOTHNESS + 1, q=degree, method=CASE["method"]))
load.add_integrator(ScalarSourceIntegrator(load_function, q=degree + 2))
matrix, load = stiffness.assembly().to_scipy().tocsr(), load.assembly()
u, fixed = space.boundary_interpolate(derivatives, space.function())
u[~fixed] = solve(matrix[~fixed][:, ~fixed], (load - matrix @ u[:])[~fixed])
seconds, megabytes = time.perf_counter() - start, peak_megabytes()
report(seconds, megabytes, mesh.error(derivatives[0], u, q=degree + 4), len(load))
