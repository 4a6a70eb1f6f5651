"""The hot kernels of the 3D iterative solve, against this machine's DGEMM rate and memory bandwidth. One rank."""

import time

import numpy as np

import parcm
from parcm.element.basis import block_shapes
from parcm.mesh.box import box_cells
from parcm.solvers.patches.factors import Factors


def seconds(action, repeats=5):
    times = []
    for _ in range(repeats):
        begun = time.perf_counter()
        action()
        times.append(time.perf_counter() - begun)
    return min(times)


def cycle_on(mesh):
    ksp = parcm.Polyharmonic(parcm.Space(mesh), 1, solver="iterative").ksp
    x, y = ksp.getOperators()[0].createVecs()
    x.setRandom()
    return ksp.getOperators()[0].getPythonContext().operators[0], ksp.getPC().getPythonContext().each[0], x, y


box = box_cells(3, 8, range(3072))
points = np.empty((9**3, 3))
points[box.vertices] = box.corners
points += 1e-3 * np.random.default_rng(0).standard_normal(points.shape) * (points % 1 > 0).all(axis=1)[:, None]
operator, cycle, x, y = cycle_on(parcm.Mesh.from_arrays(points, box.vertices))  # nothing is congruent
_, regular, u, v = cycle_on(parcm.Mesh.box(3, 16))
square, tall = np.ones((2000, 2000)), np.ones((20000, 4000))
dgemm, bandwidth = 16e9 / seconds(lambda: square @ square), tall.nbytes / seconds(lambda: tall @ tall[0])
print(f"DGEMM {dgemm / 1e9:.0f} GFlop/s, DGEMV {bandwidth / 1e9:.1f} GB/s\n")

element, cells, some = operator.free.space.element, len(box.vertices), np.arange(200)
blocks = sum(rows * columns for rows, columns in block_shapes(element).values())
factor_bytes = sum(solver.bytes for solver in cycle.patches.solvers if isinstance(solver, Factors))
patch = np.eye(495) + 0.001
kernels = [  # the action, its operations or else its bytes, and what it is counted for
    (
        "operator in factors",
        lambda: operator.mult(None, x, y),
        operator.kernel.program.operations * cells,
        0,
        cells,
        "cell",
    ),
    ("patch solves", lambda: cycle.patches.apply(x, y), 0, factor_bytes, len(points), "vertex"),
    ("patch factorisation", lambda: Factors(None).append(patch), 495**3 / 3, 0, 1, "patch"),
    (
        "cell matrices",
        lambda: operator.cell_matrices(some),
        200 * element.size * (42 * element.size + 4 * blocks),
        0,
        200,
        "cell",
    ),
    ("congruent cells", lambda: regular.operator.mult(u, v), 2 * element.size**2 * 8 * cells, 0, 8 * cells, "cell"),
]
print("| kernel | µs | rate | share |\n|---|--:|--:|--:|")
for name, action, operations, moved, count, unit in kernels:
    elapsed = seconds(action)
    rate = (operations or moved) / elapsed
    units, limit, peak = ("GFlop/s", "DGEMM", dgemm) if operations else ("GB/s", "bandwidth", bandwidth)
    print(
        f"| {name} | {1e6 * elapsed / count:,.1f} a {unit} | {rate / 1e9:.1f} {units} | {rate / peak:.0%} of {limit} |"
    )
