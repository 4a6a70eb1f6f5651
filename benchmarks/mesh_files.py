"""Reading mesh files: how it scales, and what mutated files do to it. Usage: mesh_files.py [scaling] [fuzz]

Run it on one rank, under a cap on memory: ulimit -v 8000000
"""

import gzip
import re
import signal
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import meshio
import numpy as np
from launching import run

import parcm

TESTS = Path(__file__).resolve().parents[1] / "tests"
sys.path.insert(0, str(TESTS))
import meshes  # noqa: E402
import writers  # noqa: E402

PARTS = sys.argv[1:] or ["scaling", "fuzz"]
MUTANTS, MOST_SECONDS = 150, 20
READ = """
import sys, time, parcm
from parcm.runtime.memory import peak_bytes
parcm.Mesh.box(2, 1)
idle, begun = peak_bytes(), time.perf_counter()
parcm.Mesh.read(sys.argv[1])
print(time.perf_counter() - begun, (peak_bytes() - idle) / 1e6)
"""


def write(path, dim, side):
    points, cells = meshes.jittered(dim, side, 0)
    mesh = meshio.Mesh(np.pad(points, ((0, 0), (0, 3 - dim))).round(6), [(("triangle", "tetra")[dim - 2], cells)])
    mesh.write(path, **({"file_format": "gmsh", "binary": False} if path.suffix == ".msh" else {}))
    return len(cells)


def scaling(folder):
    print("| file | cells | seconds | MB | cells | seconds | MB | time for a cell | memory for a cell |")
    for name, dim, sides in (("plate.msh", 2, (224, 707)), ("plate.bdf", 2, (224, 707)), ("solid.inp", 3, (26, 55))):
        found = []
        for side in sides:
            cells = write(folder / name, dim, side)
            found.append([cells, *map(float, run([sys.executable, "-c", READ, str(folder / name)]).split())])
        cells, seconds, memory = np.divide(found[1], found[0])
        sizes = " | ".join(f"{n:,} | {elapsed:.1f} | {peak:,.0f}" for n, elapsed, peak in found)
        print(f"| {name} | {sizes} | {seconds / cells:.2f} | {memory / cells:.2f} |", flush=True)


def fuzz(folder):
    samples = {
        path.stem: gzip.decompress(path.read_bytes()) for path in sorted((TESTS / "formats" / "saved").iterdir())
    }
    for name, (write_plate, _) in [*writers.OF_TEXT.items(), ("plate.exo", writers.PLATES["plate.exo"])]:
        write_plate(folder / name)
        samples[name] = (folder / name).read_bytes()
    random, outcomes, slowest = np.random.default_rng(1), Counter(), 0.0
    for name, content in samples.items():
        words = re.split(rb"(\s+|,)", content)
        for _ in range(MUTANTS * (not name.endswith(".med"))):  # meshio reads those
            (folder / name).write_bytes(writers.mutated(words, random))
            begun = time.perf_counter()
            signal.alarm(MOST_SECONDS)  # which ends the run
            try:
                parcm.Polyharmonic(parcm.Space(parcm.Mesh.read(folder / name), 0, 1), 1).solve()
                outcomes["solved"] += 1
            except parcm.ParcmError:
                outcomes["refused"] += 1
            slowest = max(slowest, time.perf_counter() - begun)
    print(f"{outcomes['solved']:,} solved and {outcomes['refused']:,} refused; the slowest took {slowest:.1f} s")


with tempfile.TemporaryDirectory() as scratch:
    for part in PARTS:
        {"scaling": scaling, "fuzz": fuzz}[part](Path(scratch))
