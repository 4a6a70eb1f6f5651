"""This checkout beside a release, on two ranks: the paper's problems, plates, modes and forms.

Usage: release.py [--release COMMIT] [--rounds N] [CASE ...]
The two take turns. Each reports its best wall time, from the start of mpirun to its end.
"""

import argparse
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

from launching import mpirun, run

ROOT = Path(__file__).resolve().parents[1]
NONLINEAR = """
import parcm
from ufl import dot, dx, grad, inner
space = parcm.Space(parcm.Mesh.box({dim}, {side}))
def residual(u, v):
    stretching = 100 * dot(grad(u), grad(u)) * dot(grad(u), grad(v))
    return (inner(grad(grad(u)), grad(grad(v))) + stretching - 2000 * v) * dx
parcm.Variational(space, residual).solve()
"""


def cases(folder):
    """The arguments of Python, by name."""
    examples, plate = ROOT / "examples", "--source 1 --bc simply-supported --poisson-ratio 0.3"
    bracket = f"-m parcm.solve {examples}/bracket/bracket.toml"
    lines = {
        **{
            f"paper-{path.name[0]}": f"-m parcm.study {path} --checkpoint {folder}/levels"
            for path in sorted((examples / "paper").glob("*.toml"))
        },
        "default": "-m parcm.solve",
        "box": "-m parcm.solve --box 8",
        "file": f"{bracket} --refine 2",
        "adaptive": f"{bracket} --accuracy 3e-4",
        "square": f"-m parcm.solve --dim 2 --box 128 {plate}",
        "varying": f"-m parcm.solve --box 4 {plate} --rigidity 1+x*y",
        "modes": "-m parcm.eigen --dim 2 --box 48 --probe 0.3,0.3",
    }
    return {name: line.split() for name, line in lines.items()} | {
        "nonlinear": ["-c", NONLINEAR.format(dim=2, side=48)],
        "nonlinear-3d": ["-c", NONLINEAR.format(dim=3, side=3)],
    }


def unpack(commit, folder):
    """The package of a commit, with this checkout's compiled kernel, which must have the same source."""
    archive = subprocess.run(["git", "-C", ROOT, "archive", commit, "parcm"], capture_output=True, check=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    own, other = ROOT / "parcm" / "basics", folder / "parcm" / "basics"
    assert (own / "lanes.c").read_bytes() == (other / "lanes.c").read_bytes()
    for kernel in own.glob("_lanes*.so"):
        shutil.copy(kernel, other)


def seconds(arguments, package, folder):
    """With the parcm that lies in the folder `package`."""
    shutil.rmtree(folder / "levels", ignore_errors=True)
    begun = time.perf_counter()
    run([*mpirun(2), *arguments], folder=package)
    return time.perf_counter() - begun


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", default="f398fe0")
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("cases", nargs="*", help="by default, all")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, known = Path(name), cases(name)
        unpack(options.release, folder)
        for package in (folder, ROOT):
            found = run([*mpirun(1), "-c", "import parcm.cli.actions; print(parcm.__file__)"], folder=package)
            assert Path(found.strip()).parents[1] == package  # each side runs its own code
        print(f"| case | seconds, {options.release} | this checkout | ratio |\n|---|--:|--:|--:|")
        for case in options.cases or known:
            rounds = [[seconds(known[case], side, folder) for side in (folder, ROOT)] for _ in range(options.rounds)]
            old, new = map(min, zip(*rounds, strict=True))
            print(f"| {case} | {old:.2f} | {new:.2f} | {new / old:.2f} |", flush=True)


main()
