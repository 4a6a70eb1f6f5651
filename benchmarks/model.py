"""A model of the 3D iterative solve on many ranks, from the work and messages of a measured run on 8 ranks.

Work is timed on one rank at n = 8. Messages are counted by PETSc. The network is assumed, not measured.
"""

import csv
import math
import tempfile

from launching import solve

import parcm
from parcm.mesh.counts import box_counts
from parcm.solvers import cost

LATENCY, BANDWIDTH = 2e-6, 1e9  # seconds for each message, and bytes a second for each rank
SIDE, NEIGHBOURS = 8, (7, 14)  # a rank's neighbours in the measured run, and inside a large box


def events(ranks):
    with tempfile.NamedTemporaryFile("r") as log:
        record = solve(ranks, f"--box {SIDE} --solver iterative -log_view :{log.name}:ascii_csv")
        rows = list(csv.DictReader(log))

    def total(event, column):
        return sum(float(row[column]) for row in rows if row["Event Name"] == event)

    return record, total


record, timed = events(1)
_, counted = events(8)
iterations, cells = record["solver"]["iterations"], record["cells"]
coarse_factor, coarse_solves = timed("MatCholFctrNum", "Time"), timed("MatSolve", "Time")
work = (record["seconds"]["total"] - record["seconds"]["errors"] - coarse_factor - coarse_solves) / cells
messages, volume = (
    sum(counted(event, column) for event in ("parcm_operator", "parcm_patches", "MatMultTranspose")) / 8 / iterations
    for column in ("Num Messages", "Message Length")
)
print(f"measured: {iterations} iterations; {1e3 * work:.1f} ms of local work for each cell;")
print(f"  coarse factorisation {coarse_factor:.2f} s and solves {coarse_solves:.2f} s on one rank;")
print(f"  on 8 ranks, {messages:.0f} messages and {volume / 1e3:.0f} kB for each rank and iteration\n")

coarse = (10, 0, 0, 0)
entries, operations = cost.factor_cost(coarse, box_counts(3, SIDE))
print("| ranks | n | DoFs | local work, s | messages, s | direct coarse solve, s |\n" + "|--:" * 6 + "|")
for ranks, side in ((64, 16), (512, 16), (64, 32), (512, 32), (512, 64), (4096, 64), (4096, 128)):
    counts = box_counts(3, side)
    # A rank of the measured run has three inner walls, and one inside a large box has six.
    walls = 2 * (counts[-1] / ranks / (cells / 8)) ** (2 / 3)
    latencies = messages * NEIGHBOURS[1] / NEIGHBOURS[0] + 3 * 2 * math.log2(ranks)
    talking = iterations * (latencies * LATENCY + walls * volume / BANDWIDTH)
    larger = cost.factor_cost(coarse, counts)
    direct = (coarse_factor * larger[1] / operations + coarse_solves * larger[0] / entries) / ranks**0.7
    dofs = parcm.Element(3).dimension(counts)
    print(f"| {ranks:,} | {side} | {dofs:,} | {work * counts[-1] / ranks:.1f} | {talking:.2f} | {direct:.1f} |")
