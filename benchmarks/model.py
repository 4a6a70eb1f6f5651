"""A model of the 3D multilevel solve on 64 to 4,096 ranks, each with the cells of a box of side 8.

Work is timed on one rank. Levels, messages and collective calls are counted on 8. The network is assumed.
"""

import json
import math
from pathlib import Path

from launching import mpirun, run

import parcm
from parcm.mesh.counts import box_counts
from parcm.solvers.levels.coarsening import COARSEST_ROWS, busy_ranks

LATENCY, BANDWIDTH = 2e-6, 1e9  # seconds for each message, and bytes a second for each rank
SIDE = 8
NEIGHBOURS, WALLS = 26, 2  # of a rank inside a large box; and its walls, over those of one of 8 ranks
GROWTH = 1.05  # of the iterations, each time that the side doubles


def measured(ranks, side):
    return json.loads(run([*mpirun(ranks), str(Path(__file__).with_name("levels.py")), str(side)]))


def visits(count):
    """Of each level in PETSc's W-cycle, which solves on the last once for each visit to the one before."""
    return [2 ** min(level, count - 2) for level in range(count)]


def exchange(ranks, volume):
    return min(NEIGHBOURS, ranks - 1) * LATENCY + volume * (ranks > 1) / BANDWIDTH


def cycle(ranks, side):
    """The seconds of work and of messages in one cycle below the coarse space. Idle ranks wait."""
    each_vertex, rows = one["levels"][0]["rows"] // (SIDE + 1) ** 3, []
    while not rows or rows[-1] > COARSEST_ROWS:
        rows.append(each_vertex * (side // 2 ** len(rows) + 1) ** 3)
    work = talk = 0.0
    for level, (count, times) in enumerate(zip(rows, visits(len(rows)), strict=True)):
        busy = min(ranks, busy_ranks(count // each_vertex, each_vertex, 3)) if level else ranks
        longest = min(count, max(known["longest_row"] for known in eight["levels"][: level + 1]))
        ghosts = WALLS * max(known["ghosts"] for known in eight["levels"])
        work += times * count / busy * longest * entry_seconds
        talk += times * products_in_a_visit * exchange(busy, 8 * ghosts)
    return work, talk


def predict(ranks, side):
    """The seconds of local work, of its messages, of work and of messages on the levels, and of set-up's messages."""
    iterations, depth = eight["iterations"] * GROWTH ** math.log2(side / (2 * SIDE)), math.log2(ranks)
    local = one["set_up"] + iterations * (one["solving"] / one["iterations"] - one["cycle"])
    product = exchange(ranks, WALLS * eight["fine_bytes"] / eight["fine_products"] / 2)
    fine = iterations * (2 * eight["fine_products"] / eight["iterations"] * product + 3 * 2 * depth * LATENCY)
    # A route tells every rank a count, by Bruck's method. The few exchanges with hashed ranks reach all, and a tenth
    # are taken to. Coarsening crosses the box in rounds.
    routes = eight["routes"] * depth * (LATENCY + 4 * ranks / BANDWIDTH) + eight["reductions"] * 2 * depth * LATENCY
    set_up = (routes + eight["exchanges"] * (ranks / 10 + NEIGHBOURS) * LATENCY) * math.log2(side) / math.log2(2 * SIDE)
    set_up += eight["set_up_products"] * side / (2 * SIDE) * (exchange(ranks, 0) + 2 * depth * LATENCY)
    return [local * eight["imbalance"], fine, *(iterations * part for part in cycle(ranks, side)), set_up]


one, eight = measured(1, SIDE), measured(8, 2 * SIDE)
entry_seconds = one["cycle"] / sum(
    times * level["entries"] for times, level in zip(visits(len(one["levels"])), one["levels"], strict=True)
)
products_in_a_visit = eight["products"] / sum(visits(len(eight["levels"]))[:-1])
print(f"one rank: {json.dumps(one)}\n8 ranks: {json.dumps(eight)}\n")
print("| ranks | n | DoFs | local work, s | its messages | levels' work | their messages | set-up's | efficiency |")
print("|--:" * 9 + "|")
for ranks, side in ((64, 32), (512, 64), (4096, 128)):
    parts, dofs = predict(ranks, side), parcm.Element(3).dimension(box_counts(3, side))
    efficiency = (one["set_up"] + one["solving"]) / sum(parts)
    print(
        f"| {ranks:,} | {side} | {dofs:,} | " + " | ".join(f"{part:.2f}" for part in parts) + f" | {efficiency:.0%} |"
    )
