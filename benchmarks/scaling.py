"""The iterative solver on the 3D biharmonic problem. Usage: scaling.py [sizes] [speedup] [ranks]"""

import sys
from concurrent.futures import ThreadPoolExecutor

from launching import solve

PARTS = sys.argv[1:] or ["sizes", "speedup", "ranks"]


def iterative(ranks, side, more=""):
    record = solve(ranks, f"--box {side} --solver iterative {more}")
    return record, record["seconds"]["total"] - record["seconds"]["errors"]


def side_by_side():
    """The time of two independent runs that share the machine: what perfect scaling would also suffer."""
    with ThreadPoolExecutor(2) as pool:
        return max(seconds for _, seconds in pool.map(iterative, (1, 1), (8, 8)))


if "sizes" in PARTS:
    print("| n | DoFs | L2 error | iterations | for 1e-10 | seconds | µs for each DoF | MB |\n" + "|--:" * 8 + "|")
    for side in (4, 8, 16):
        (record, seconds), (loose, _) = iterative(2, side), iterative(2, side, "--tolerance 1e-10")
        print(
            f"| {side} | {record['dofs']:,} | {record['errors'][0]:.2e} | {record['solver']['iterations']} "
            f"| {loose['solver']['iterations']} | {seconds:.1f} | {1e6 * seconds / record['dofs']:.0f} "
            f"| {record['memory_mb']['sum']:,.0f} |",
            flush=True,
        )
if "speedup" in PARTS:
    rounds = [(iterative(1, 8)[1], iterative(2, 8)[1], side_by_side()) for _ in range(3)]
    one, two, pair = map(min, zip(*rounds, strict=True))
    print(f"n = 8, best of three: {one:.1f} s on one rank, {two:.1f} s on two, ratio {one / two:.2f}")
    print(f"two one-rank runs at once take {pair:.1f} s, so this machine allows about {2 * one / pair:.2f}", flush=True)
if "ranks" in PARTS:
    print("| ranks | iterations for 1e-10 | cells, most/mean | DoFs, most/mean | MB, rank 0 | MB, mean | MB, most |")
    print("|--:" * 7 + "|")
    for ranks in (1, 2, 8, 64):
        record, _ = iterative(ranks, 8, "--tolerance 1e-10")
        imbalance, memory = record["imbalance"], record["memory_mb"]
        print(
            f"| {ranks} | {record['solver']['iterations']} | {imbalance['cells']:.2f} | {imbalance['dofs']:.2f} "
            f"| {memory['rank_0']:.0f} | {memory['sum'] / ranks:.0f} | {memory['max']:.0f} |",
            flush=True,
        )
