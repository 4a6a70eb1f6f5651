"""scikit-fem with the Argyris element, clamped exactly as strongly as the condition."""

import time

import numpy as np
import skfem
import sympy
from common import CASE, peak_megabytes, report, source, sparse_solver, symbolic
from skfem.helpers import dd, ddot

exact, solve = sympy.lambdify(*symbolic()), sparse_solver()

start = time.perf_counter()
ticks = np.linspace(0, 1, CASE["n"] + 1)
mesh = skfem.MeshTri.init_tensor(ticks, ticks)
basis = skfem.Basis(mesh, skfem.ElementTriArgyris(), intorder=8)
matrix = skfem.BilinearForm(lambda u, v, _: ddot(dd(u), dd(v))).assemble(basis)
load = skfem.LinearForm(lambda v, w: w.f * v).assemble(basis, f=source(*basis.global_coordinates().value))
fixed = [
    basis.get_dofs(lambda x, axis=axis: np.isclose(x[axis] * (1 - x[axis]), 0)).drop(free).flatten()
    for axis, free in enumerate(("u_xx", "u_yy"))
]
u = skfem.solve(*skfem.condense(matrix, load, D=np.unique(np.concatenate(fixed))), solver=solve)
seconds, megabytes = time.perf_counter() - start, peak_megabytes()
fine = skfem.Basis(mesh, skfem.ElementTriArgyris(), intorder=14)
square = skfem.Functional(lambda w: (w.u - exact(*w.x)) ** 2).assemble(fine, u=fine.interpolate(u))
report(seconds, megabytes, np.sqrt(square), basis.N)
