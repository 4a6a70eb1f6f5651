"""NGSolve with the hybrid C⁰ interior penalty method, on two threads.

It is condensed, but for Newton's method, which is quicker with the linear part assembled once.
"""

import time

import ngsolve as ng
import numpy as np
from common import CASE, DIM, EXACT, LAST_STEP, NONLINEAR, nonlinear_source, peak_megabytes, report
from netgen import meshing
from ngsolve.meshes import MakeStructured2DMesh, MakeStructured3DMesh

variables = (ng.x, ng.y, ng.z)[:DIM]
if DIM == 2:
    a, b = ng.cos(4 * ng.pi * ng.x), ng.cos(4 * ng.pi * ng.y)
    exact, source = (1 - a) * (1 - b) / 4, 64 * ng.pi**4 * (4 * a * b - a - b)
    source = nonlinear_source(ng.x, ng.y, ng.sin, ng.cos).Compile() if NONLINEAR else source
else:
    exact = ng.sin(5 * ng.x) * ng.sin(5 * ng.y) * ng.sin(5 * ng.z)
    source = 75**2 * exact
assert EXACT in ("(sin(2*pi*x)*sin(2*pi*y))**2", "sin(5*x)*sin(5*y)*sin(5*z)")
degree = CASE["degree"]
ng.SetNumThreads(2)
ng.SetHeapSize(200_000_000)


def make_mesh():
    if "mesh" in CASE:
        read = meshing.Mesh()
        read.Load(CASE["mesh"].replace(".npz", ".vol"))
        return ng.Mesh(read)
    n = CASE["n"]
    if DIM == 2:
        return MakeStructured2DMesh(quads=False, nx=n, ny=n)
    return MakeStructured3DMesh(hexes=False, nx=n, ny=n, nz=n)


def solve_linear():
    residual = (load.vec - form.mat * solution.vec).Evaluate()
    residual += form.harmonic_extension_trans * load.vec
    solution.vec.data += form.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky") * residual
    solution.vec.data += form.harmonic_extension * solution.vec
    solution.vec.data += form.inner_solve * load.vec


def solve_nonlinear():
    slope = ng.grad(solution.components[0])
    tangent = ng.BilinearForm(space, symmetric=True, symmetric_storage=True)
    tangent += (
        (slope * slope) * (ng.grad(u) * ng.grad(v)) + 2 * (slope * ng.grad(u)) * (slope * ng.grad(v))
    ).Compile() * ng.dx
    stretching, inverse = ng.LinearForm(((slope * slope) * (slope * ng.grad(v))).Compile() * ng.dx), None
    while True:
        tangent.Assemble().mat.AsVector().data += form.mat.AsVector()
        if inverse is None:
            inverse = tangent.mat.Inverse(space.FreeDofs(), inverse="sparsecholesky")
        else:
            inverse.Update()
        step = (inverse * (load.vec - stretching.Assemble().vec - form.mat * solution.vec).Evaluate()).Evaluate()
        solution.vec.data += step
        if step.Norm() < LAST_STEP * solution.vec.Norm():
            return


with ng.TaskManager():
    start = time.perf_counter()
    mesh = make_mesh()
    space = ng.H1(mesh, order=degree, dirichlet=".*") * ng.NormalFacetFESpace(mesh, order=degree - 1, dirichlet=".*")
    (u, u_slope), (v, v_slope) = space.TnT()
    normal, on_facets = ng.specialcf.normal(DIM), ng.dx(element_boundary=True)
    u_hessian, v_hessian = u.Operator("hesse"), v.Operator("hesse")
    u_jump, v_jump = normal * (ng.grad(u) - u_slope), normal * (ng.grad(v) - v_slope)
    penalty = 3 * degree**2 / ng.specialcf.mesh_size
    form = ng.BilinearForm(space, symmetric=True, symmetric_storage=True, condense=not NONLINEAR)
    form += ng.InnerProduct(u_hessian, v_hessian).Compile() * ng.dx
    form += (
        penalty * u_jump * v_jump - (u_hessian * normal * normal) * v_jump - (v_hessian * normal * normal) * u_jump
    ).Compile() * on_facets
    form.Assemble()
    load = ng.LinearForm(source * v * ng.dx(bonus_intorder=2)).Assemble()
    solution = ng.GridFunction(space)
    if DIM == 3:  # the 2D problem's data is zero
        solution.components[0].Set(exact, ng.BND, bonus_intorder=4)
        solution.components[1].Set(ng.CF(tuple(exact.Diff(x) for x in variables)), ng.BND, bonus_intorder=4)
    (solve_nonlinear if NONLINEAR else solve_linear)()
    seconds, megabytes = time.perf_counter() - start, peak_megabytes()
    square = ng.Integrate((solution.components[0] - exact) ** 2, mesh, order=2 * degree + 6)
report(seconds, megabytes, np.sqrt(square), space.ndof)
