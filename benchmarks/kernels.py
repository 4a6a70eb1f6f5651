"""The hot kernels of the 3D iterative solve, against this machine's DGEMM rate and memory bandwidth. One rank."""

import time

import numpy as np

import parcm
from parcm.element.basis import block_shapes
from parcm.solvers.inverses import Inverses


def seconds(action, repeats=5):
    times = []
    for _ in range(repeats):
        begun = time.perf_counter()
        action()
        times.append(time.perf_counter() - begun)
    return min(times)


space = parcm.Space(parcm.Mesh.box(3, 8))
problem = parcm.Polyharmonic(space, 1, solver="iterative")
factored, schwarz = problem.ksp.getOperators()[0], problem.ksp.getPC().getPythonContext()
operator, (x, y) = factored.getPythonContext(), factored.createVecs()
x.setRandom()
square, tall = np.ones((2000, 2000)), np.ones((20000, 4000))
dgemm, bandwidth = 16e9 / seconds(lambda: square @ square), tall.nbytes / seconds(lambda: tall @ tall[0])
print(f"DGEMM {dgemm / 1e9:.0f} GFlop/s, DGEMV {bandwidth / 1e9:.1f} GB/s\n")

cells, size, runs = len(space.mesh.cells), space.element.size, operator.free.cell_chunks()
blocks = sum(rows * columns for rows, columns in block_shapes(space.element).values())
values = np.ones((cells, size, 1))
patch_bytes = sum(batch._entries.nbytes for batch in schwarz.patches._inverses)
matrices = np.tile(np.eye(495) + 0.001, (6, 1, 1))
some = np.arange(200)
derived = 6 * 120  # second derivatives, times the Bernstein polynomials of degree 7
kernels = [  # the action, its operations or else its bytes, and what it is counted for
    (
        "basis, forth",
        lambda: [operator.free.basis.expand(values[run], run) for run in runs],
        0,
        8 * blocks * cells,
        cells,
        "cell",
    ),
    (
        "basis, back",
        lambda: [operator.free.basis.contract(values[run], run) for run in runs],
        0,
        8 * blocks * cells,
        cells,
        "cell",
    ),
    (
        "form in factors",
        lambda: [operator.form.apply(values[run], run) for run in runs],
        2 * derived * 133 * cells,
        0,
        cells,
        "cell",
    ),
    ("patch solves", lambda: schwarz.patches.add(x, y), 0, patch_bytes, space.mesh.counts[0], "vertex"),
    ("patch inversion", lambda: Inverses(matrices.copy()), 6 * 495**3, 0, 6, "patch"),
    (
        "cell matrices",
        lambda: operator.cell_matrices(some),
        (42 * size**2 + 4 * blocks * size) * len(some),
        0,
        len(some),
        "cell",
    ),
]
print("| kernel | µs | rate | share |\n|---|--:|--:|--:|")
for name, action, operations, moved, count, unit in kernels:
    elapsed = seconds(action)
    rate = (operations or moved) / elapsed
    units, limit, peak = ("GFlop/s", "DGEMM", dgemm) if operations else ("GB/s", "bandwidth", bandwidth)
    print(
        f"| {name} | {1e6 * elapsed / count:,.0f} a {unit} | {rate / 1e9:.1f} {units} | {rate / peak:.0%} of {limit} |"
    )
