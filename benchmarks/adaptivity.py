"""The error estimate's sharpness and cost, and what refinement to an accuracy gains. Run it on two ranks.

Usage: mpirun -n 2 python adaptivity.py [sharpness] [cost] [peak] [edges]
"""

import math
import sys
import time

import numpy as np
from mpi4py import MPI
from scipy.spatial import Delaunay

import parcm
from parcm.mesh.box import box_cells

PARTS = sys.argv[1:] or ["sharpness", "cost", "peak", "edges"]
PAPER = {
    "biharmonic, 2D": (2, 16, 1, "(sin(2*pi*x)*sin(2*pi*y))^2"),
    "triharmonic, 2D": (2, 4, 2, "sin(2*pi*x)*sin(2*pi*y)"),
    "biharmonic, 3D": (3, 4, 1, "sin(5*x)*sin(5*y)*sin(5*z)"),
}


def say(*columns):
    if MPI.COMM_WORLD.rank == 0:
        print("| " + " | ".join(columns) + " |", flush=True)


def notched(dim, side):
    """(−1, 1)^dim without the part where all coordinates are positive."""
    cells = box_cells(dim, side, range(side**dim * math.factorial(dim)))
    points = np.empty(((side + 1) ** dim, dim))
    points[cells.vertices] = 2 * cells.corners - 1
    return parcm.Mesh.from_arrays(points, cells.vertices[(cells.corners.mean(axis=1) < 0.5).any(axis=1)])


def relative_error(u, exact):
    return u.errors(exact)[-1] / u.norms()[-1]


def timed(action, *arguments):
    MPI.COMM_WORLD.Barrier()
    begun = time.perf_counter()
    result = action(*arguments)
    MPI.COMM_WORLD.Barrier()
    return result, time.perf_counter() - begun


def solved(mesh):
    problem = parcm.Polyharmonic(parcm.Space(mesh), 1)
    return problem, problem.solve()


if "sharpness" in PARTS:
    for name, (dim, side, smoothness, exact) in PAPER.items():
        problem = parcm.Polyharmonic(parcm.Space(parcm.Mesh.box(dim, side), smoothness), exact=exact)
        u = problem.solve()
        say(name, f"{problem.estimate(u) / relative_error(u, exact):.2f}")
    problem, u = solved(notched(2, 8))
    modes = problem.eigenmodes(1)
    say("L-shape", f"{problem.estimate(u) / np.sqrt(1 - u.integral() / 3.57857007e-3):.2f}")
    say("its first mode", f"{problem.estimate(modes.shapes[0]) / np.sqrt(modes.eigenvalues[0] / 418.97529285 - 1):.2f}")
    odd = np.arange(1, 4000, 2)
    navier = 4 / np.pi**4 * (1 / (odd[:, None] ** 2 + odd**2) ** 2).sum()
    problem = parcm.Polyharmonic(
        parcm.Space(parcm.Mesh.box(2, 8)), 0, "simply-supported", point_loads=[((0.5, 0.5), 1)]
    )
    u = problem.solve()
    say("point load", f"{problem.estimate(u) / np.sqrt(1 - u([0.5, 0.5]) / navier):.2f}")
    turns = np.concatenate([[0], *(r / 4 * np.exp(2j * np.pi * np.arange(6 * r) / (6 * r)) for r in range(1, 5))])
    points = np.column_stack([turns.real, turns.imag])
    disc, exact = parcm.Mesh.from_arrays(points, Delaunay(points).simplices), "sin(4*x+1)*cos(3*y)"
    problem = parcm.Polyharmonic(parcm.Space(disc), boundary="simply-supported", exact=exact)
    u = problem.solve()
    say("disc", f"{problem.estimate(u) / relative_error(u, exact):.2f}")
if "cost" in PARTS:
    for dim, side in ((2, 64), (2, 128), (3, 4), (3, 8)):
        rounds = []
        for _ in range(2):
            (problem, u), solving = timed(solved, parcm.Mesh.box(dim, side))
            rounds.append((solving, timed(problem.estimate, u)[1]))
        solving, estimating = np.min(rounds, axis=0)
        say(f"{dim}D, n = {side}", f"{solving:.2f} s", f"{estimating:.2f} s", f"{estimating / solving:.2f}")
if "peak" in PARTS:
    peak = "exp(-800*((x-0.4)^2 + (y-0.55)^2 + (z-0.45)^2))"
    u = parcm.Polyharmonic(parcm.Space(parcm.Mesh.box(3, 2)), exact=peak).solve(accuracy=1e-2)
    say("adapted", f"{u.space.dofs:,}", f"{relative_error(u, peak):.1e}")
    for side in (8, 12, 14):
        u = parcm.Polyharmonic(parcm.Space(parcm.Mesh.box(3, side)), exact=peak, tolerance=1e-6).solve()
        say(f"n = {side}", f"{u.space.dofs:,}", f"{relative_error(u, peak):.1e}")
if "edges" in PARTS:
    for side in (2, 4, 8):
        problem, u = solved(notched(3, side))
        say(f"n = {side}", f"{u.space.dofs:,}", f"{problem.estimate(u):.2f}")
    problem = parcm.Polyharmonic(parcm.Space(notched(3, 2)), 1)
    u = problem.solve(accuracy=1e-3, max_dofs=u.space.dofs)
    say("adapted", f"{u.space.dofs:,}", f"{problem.estimate(u):.2f}")
