"""parcm against its peers, from mesh to solution, each on two cores. Run it through peers.sh.

Sides take turns, and each reports its best time. Imports and error norms are left out on all sides.
"""

import argparse
import json
import os
import tempfile
from pathlib import Path

from launching import mpirun, run

SIDES = Path(__file__).parent / "sides"
QUADRATURE_FREE = "without_numerical_integration"


# Each contest's case, and each side's settings, which are the fastest that a scan found. A `size` is Netgen's.
CONTESTS = {
    "2d": (
        {"problem": "biharmonic-2d", "n": 64, "degree": 5},
        [
            ("parcm", {}),
            ("fealpy", {"method": None, "solver": "pardiso"}),
            ("fealpy", {"method": None, "solver": "superlu"}),
            ("skfem", {"solver": "pardiso"}),
            ("ngsolve", {}),
        ],
    ),
    "2d-c2": (
        {"problem": "triharmonic-2d", "n": 16, "degree": 9},
        [("parcm", {}), ("fealpy", {"method": None, "solver": "pardiso"})],
    ),
    "3d": (
        {"problem": "biharmonic-3d", "n": 4, "degree": 9},
        [("parcm", {}), ("fealpy", {"method": QUADRATURE_FREE, "solver": "pardiso"})],
    ),
    "3d-to-3e-8": (
        {"problem": "biharmonic-3d"},
        [("parcm", {"n": 2, "degree": 14}), ("ngsolve", {"n": 4, "degree": 9})],
    ),
    "3d-unstructured": (
        {"problem": "biharmonic-3d", "size": 0.3, "degree": 9},
        [("parcm", {}), ("fealpy", {"method": QUADRATURE_FREE, "solver": "pardiso"}), ("ngsolve", {})],
    ),
    "3d-unstructured-to-1e-7": (
        {"problem": "biharmonic-3d", "size": 0.5},
        [("parcm", {"degree": 14}), ("ngsolve", {"degree": 11})],
    ),
    "nonlinear-to-1e-7": (
        {"problem": "nonlinear-2d"},
        [
            ("parcm", {"n": 5, "degree": 10}),
            ("skfem", {"n": 28, "solver": "pardiso"}),
            ("ngsolve", {"n": 5, "degree": 10}),
        ],
    ),
}


def measure(peers, folder, side, case):
    if "size" in case:
        case = case | {"mesh": f"{folder}/cube-{case['size']}.npz"}
        if not os.path.exists(case["mesh"]):
            run([peers, str(SIDES / "make_mesh.py"), case["mesh"], str(case["size"])])
    script = [str(SIDES / f"{side}_side.py"), json.dumps(case)]
    threads = [f"{name}_NUM_THREADS=2" for name in ("OMP", "OPENBLAS", "MKL")]
    return json.loads(run([*(mpirun(2) if side == "parcm" else ["env", *threads, peers]), *script]).splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", required=True, help="the Python that has the peers")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("contests", nargs="*", default=list(CONTESTS))
    options = parser.parse_args()
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    print("| contest | side | DoFs | seconds | MB | L2 error | time ratio | memory ratio |\n|---|---|" + "--:|" * 6)
    with tempfile.TemporaryDirectory() as folder:
        for name in options.contests:
            case, sides = CONTESTS[name]
            rounds = [
                [measure(options.peers, folder, side, case | own) for side, own in sides]
                for _ in range(options.repeats)
            ]
            best = [min(results, key=lambda result: result["seconds"]) for results in zip(*rounds, strict=True)]
            for (side, own), result in zip(sides, best, strict=True):
                label = " ".join([side, *(f"{key}={value}" for key, value in own.items() if key != "method")])
                ratios = " | ".join(f"{result[key] / best[0][key]:.1f}" for key in ("seconds", "megabytes"))
                print(
                    f"| {name} | {label} | {result['dofs']:,} | {result['seconds']:.2f} | {result['megabytes']:,.0f} "
                    f"| {result['error']:.1e} | {ratios} |",
                    flush=True,
                )


main()
