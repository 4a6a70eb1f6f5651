"""What the sides of the benchmark share: the case to run, the problems, and the way results are reported."""

import json
import sys
from pathlib import Path

CASE = json.loads(sys.argv[1])
DIM, SMOOTHNESS, EXACT = {
    "biharmonic-2d": (2, 1, "(sin(2*pi*x)*sin(2*pi*y))**2"),
    "triharmonic-2d": (2, 2, "sin(2*pi*x)*sin(2*pi*y)"),
    "biharmonic-3d": (3, 1, "sin(5*x)*sin(5*y)*sin(5*z)"),
}[CASE["problem"]]


def peak_megabytes():
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return int(line.split()[1]) * 1024 / 1e6


def report(seconds, megabytes, error, dofs):
    print(json.dumps({"seconds": seconds, "megabytes": megabytes, "error": float(error), "dofs": int(dofs)}))


def symbolic():
    """The variables, the exact solution and the source, in sympy."""
    import sympy

    variables = sympy.symbols("x y z")[:DIM]
    source = exact = sympy.sympify(EXACT)
    for _ in range(SMOOTHNESS + 1):
        source = -sum(source.diff(x, 2) for x in variables)
    return variables, exact, source


def sparse_solver():
    """A function that solves a scipy system: MKL's PARDISO as a Cholesky solver on all cores, or SuperLU."""
    import scipy.sparse
    import scipy.sparse.linalg

    if CASE["solver"] == "superlu":
        return lambda matrix, load: scipy.sparse.linalg.spsolve(matrix.tocsc(), load)
    import pypardiso

    solver = pypardiso.PyPardisoSolver(mtype=2)
    return lambda matrix, load: solver.solve(scipy.sparse.triu(matrix, format="csr"), load)
