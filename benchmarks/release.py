"""This checkout beside the first release, with the iterative solver on two ranks and no error estimate.

Usage: release.py [--rounds N] [--jittered SIDE] ["ARGUMENTS" ...], where each case is arguments of parcm.solve.
The two take turns, and each reports its best time, from the mesh to the error norms.
"""

import argparse
import subprocess
import tempfile
from itertools import permutations
from pathlib import Path

import meshio
import numpy as np
from launching import solve

RELEASE = "bb2dfa3"
ROOT = Path(__file__).resolve().parents[1]
PAPER = "--exact sin(5*x)*sin(5*y)*sin(5*z)"


def jittered_box(side, path):
    """The box with its inner vertices moved by a thousandth of a cell, so that nothing is congruent."""
    grid = np.indices((side + 1,) * 3).reshape(3, -1).T
    inner = ((grid > 0) & (grid < side)).all(axis=1)
    points = (grid + 1e-3 * inner[:, None] * np.random.default_rng(0).standard_normal(grid.shape)) / side
    steps = np.cumsum([[0, *order] for order in permutations([1, side + 1, (side + 1) ** 2])], axis=1)
    cells = (np.flatnonzero((grid < side).all(axis=1))[:, None, None] + steps).reshape(-1, 4)
    meshio.write_points_cells(path, points, [("tetra", cells)])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--jittered", type=int, help="also the paper's problem on a box of this side, made irregular")
    parser.add_argument("cases", nargs="*", default=["--box 8", "--box 16"])
    options = parser.parse_args()
    print("| case | DoFs | iterations, then | now | seconds, then | now | ratio | MB, then | now | ratio |")
    print("|---" + "|--:" * 9 + "|")
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASE, "parcm"], capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        if options.jittered:
            jittered_box(options.jittered, f"{folder}/jittered.vtu")
            options.cases = [*options.cases, f"--mesh {folder}/jittered.vtu {PAPER}"]
        for case in options.cases:
            line = f"{case} --solver iterative"
            rounds = [(solve(2, line, folder), solve(2, f"{line} --no-estimate")) for _ in range(options.rounds)]
            old, new = (min(runs, key=lambda run: run["seconds"]["total"]) for runs in zip(*rounds, strict=True))
            assert "estimate" not in old and "estimate" in new  # each side ran its own code
            times, memory = (
                [run[key][part] for run in (old, new)] for key, part in (("seconds", "total"), ("memory_mb", "sum"))
            )
            print(
                f"| `{case}` | {new['dofs']:,} | {old['solver']['iterations']:,} | {new['solver']['iterations']} "
                f"| {times[0]:.1f} | {times[1]:.1f} | {times[0] / times[1]:.1f} "
                f"| {memory[0]:,.0f} | {memory[1]:,.0f} | {memory[0] / memory[1]:.1f} |",
                flush=True,
            )


main()
