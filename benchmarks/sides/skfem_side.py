"""scikit-fem with the Argyris element, clamped exactly as strongly as the condition."""

import time

import numpy as np
import skfem
import sympy
from common import CASE, LAST_STEP, NONLINEAR, peak_megabytes, report, source, sparse_solver, symbolic
from skfem.helpers import dd, ddot, dot

exact, solve = sympy.lambdify(*symbolic()), sparse_solver()
stretching = skfem.LinearForm(lambda v, w: w.square * dot(w.slope, v.grad))
tangent = skfem.BilinearForm(
    lambda u, v, w: w.square * dot(u.grad, v.grad) + 2 * dot(w.slope, u.grad) * dot(w.slope, v.grad)
)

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
fixed = np.unique(np.concatenate(fixed))
u = step = skfem.solve(*skfem.condense(matrix, load, D=fixed), solver=solve)
while NONLINEAR and np.linalg.norm(step) > LAST_STEP * np.linalg.norm(u):
    slope = basis.interpolate(u).grad
    given = {"slope": slope, "square": dot(slope, slope)}
    left = load - matrix @ u - stretching.assemble(basis, **given)
    step = skfem.solve(*skfem.condense(matrix + tangent.assemble(basis, **given), left, D=fixed), solver=solve)
    u = u + step
seconds, megabytes = time.perf_counter() - start, peak_megabytes()
fine = skfem.Basis(mesh, skfem.ElementTriArgyris(), intorder=14)
square = skfem.Functional(lambda w: (w.u - exact(*w.x)) ** 2).assemble(fine, u=fine.interpolate(u))
report(seconds, megabytes, np.sqrt(square), basis.N)
