"""One multilevel solve on a 3D box, with its work and messages as JSON, for model.py. Usage: levels.py SIDE"""

import cProfile
import json
import sys
import time

import numpy as np
from mpi4py import MPI

import parcm
from parcm.runtime.parallel import PETSc, Route, reduce

WORLD, CYCLES = MPI.COMM_WORLD, 50
COLLECTIVE = {"routes": Route.__init__, "exchanges": Route._exchange, "reductions": reduce}
PRODUCTS = ("MatMult", "MatMultAdd", "MatMultTranspose")


def logged(what, *events):
    """On the busiest rank, so far."""
    return WORLD.allreduce(sum(PETSc.Log.Event(event).getPerfInfo()[what] for event in events), MPI.MAX)


def described(matrix):
    pointers, columns, _ = matrix.getValuesCSR()
    first, last = matrix.getOwnershipRange()
    ghosts = len(np.unique(columns[(columns < first) | (columns >= last)]))
    return {
        "rows": matrix.size[0],
        "entries": WORLD.allreduce(len(columns)),
        "longest_row": WORLD.allreduce(int(np.diff(pointers).max(initial=0)), MPI.MAX),
        "ghosts": WORLD.allreduce(ghosts, MPI.MAX),
    }


PETSc.Log.begin()
profile = cProfile.Profile()
if WORLD.size > 1:  # only one rank is timed
    profile.enable()
begun = time.perf_counter()
mesh = parcm.Mesh.box(3, int(sys.argv[1]))
problem = parcm.Polyharmonic(parcm.Space(mesh), 1, solver="iterative", coarse="multilevel")
coarse = problem.ksp.getPC().getPythonContext().each[0].coarse.ksp
found = {"set_up": time.perf_counter() - begun, "set_up_products": logged("count", *PRODUCTS)}
problem.solve()
found["solving"] = time.perf_counter() - begun - found["set_up"]
profile.disable()
calls = {entry.code: entry.callcount for entry in profile.getstats()}
found |= {name: calls.get(function.__code__, 0) for name, function in COLLECTIVE.items()}
fine = ("parcm_operator", "parcm_quick_operator", "parcm_patches")
pc, shares = coarse.getPC(), WORLD.allgather(problem.ksp.getOperators()[0].getLocalSize()[0])
found |= {
    "iterations": problem.statistics.iterations,
    "imbalance": max(shares) / np.mean(shares),
    "fine_products": logged("count", *fine),
    "fine_bytes": logged("messageLength", *fine),
    "levels": [described(pc.getMGSmoother(n).getOperators()[0]) for n in reversed(range(pc.getMGLevels()))],
}
load, solution = coarse.getOperators()[0].createVecs()
load.setRandom()
before, begun = logged("count", *PRODUCTS), time.perf_counter()
for _ in range(CYCLES):
    coarse.solve(load, solution)
found |= {"cycle": (time.perf_counter() - begun) / CYCLES, "products": (logged("count", *PRODUCTS) - before) / CYCLES}
if WORLD.rank == 0:
    print(json.dumps(found))
