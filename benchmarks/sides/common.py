"""What the sides of the benchmark share: the case to run, the problems, and the way results are reported."""

import json
import sys
from pathlib import Path

import numpy as np

CASE = json.loads(sys.argv[1])
DIM, SMOOTHNESS, EXACT = {
    "biharmonic-2d": (2, 1, "(sin(2*pi*x)*sin(2*pi*y))**2"),
    "nonlinear-2d": (2, 1, "(sin(2*pi*x)*sin(2*pi*y))**2"),
    "triharmonic-2d": (2, 2, "sin(2*pi*x)*sin(2*pi*y)"),
    "biharmonic-3d": (3, 1, "sin(5*x)*sin(5*y)*sin(5*z)"),
}[CASE["problem"]]
HAS_DATA = CASE["problem"] not in ("biharmonic-2d", "nonlinear-2d")
NONLINEAR = CASE["problem"] == "nonlinear-2d"  # Δ²u − div(|∇u|² ∇u) = f
LAST_STEP = 1e-3  # of the solution, after which the peers end Newton's method


def peak_megabytes():
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return int(line.split()[1]) * 1024 / 1e6


def report(seconds, megabytes, error, dofs):
    print(json.dumps({"seconds": seconds, "megabytes": megabytes, "error": float(error), "dofs": int(dofs)}))


def nonlinear_source(x, y, sin, cos):
    a, b, s, t = cos(4 * np.pi * x), cos(4 * np.pi * y), sin(4 * np.pi * x), sin(4 * np.pi * y)
    p, q, pp, qq = s * (1 - b), t * (1 - a), a * (1 - b), b * (1 - a)
    stretching = (3 * p * p + q * q) * pp + (3 * q * q + p * p) * qq + 4 * p * q * s * t
    return np.pi**4 * (64 * (4 * a * b - a - b) - 4 * stretching)


def source(*point):
    """The source in closed form, so that no side spends time on differentiating."""
    if NONLINEAR:
        return nonlinear_source(*point, np.sin, np.cos)
    if CASE["problem"] == "biharmonic-2d":
        a, b = (np.cos(4 * np.pi * x) for x in point)
        return 64 * np.pi**4 * (4 * a * b - a - b)
    wavenumber = 5 if DIM == 3 else 2 * np.pi
    return (DIM * wavenumber**2) ** (SMOOTHNESS + 1) * np.prod([np.sin(wavenumber * x) for x in point], axis=0)


def symbolic():
    """The variables and the exact solution, in sympy."""
    import sympy

    return sympy.symbols("x y z")[:DIM], sympy.sympify(EXACT)


def sparse_solver():
    """A function that solves a scipy system: MKL's PARDISO as a Cholesky solver on all cores, or SuperLU."""
    import scipy.sparse
    import scipy.sparse.linalg

    if CASE["solver"] == "superlu":
        return lambda matrix, load: scipy.sparse.linalg.spsolve(matrix.tocsc(), load)
    import pypardiso

    solver = pypardiso.PyPardisoSolver(mtype=2)
    return lambda matrix, load: solver.solve(scipy.sparse.triu(matrix, format="csr"), load)
