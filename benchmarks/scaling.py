"""The iterative solver on boxes. Usage: scaling.py [sizes] [largest] [smoother] [levels] [speedup] [ranks]"""

import sys
from concurrent.futures import ThreadPoolExecutor

from launching import solve

PARTS = sys.argv[1:] or ["sizes", "largest", "smoother", "levels", "speedup", "ranks"]


def iterative(ranks, side, more=""):
    record = solve(ranks, f"--box {side} --solver iterative {more}")
    return record, record["seconds"]["total"] - record["seconds"]["errors"]


def side_by_side():
    """The time of two independent runs that share the machine: what perfect scaling would also suffer."""
    with ThreadPoolExecutor(2) as pool:
        return max(seconds for _, seconds in pool.map(iterative, (1, 1), (8, 8)))


def sizes(sides, more=""):
    print("| n | DoFs | L2 error | highest error | iterations | seconds | µs for each DoF | MB |\n" + "|--:" * 8 + "|")
    for side in sides:
        record, seconds = iterative(2, side, more)
        print(
            f"| {side} | {record['dofs']:,} | {record['errors'][0]:.2e} | {record['errors'][-1]:.2e} "
            f"| {record['solver']['iterations']} | {seconds:.1f} | {1e6 * seconds / record['dofs']:.0f} "
            f"| {record['memory_mb']['sum']:,.0f} |",
            flush=True,
        )


def iterations(ranks, dim, smoothness, side):
    more = f"--dim {dim} --smoothness {smoothness} --source 1 --no-estimate --coarse multilevel"
    return iterative(ranks, side, more)[0]["solver"]["iterations"]


if "sizes" in PARTS:
    sizes((4, 8, 16))
if "largest" in PARTS:
    sizes((32,))
if "smoother" in PARTS:
    sizes((1, 2, 3, 4), "--smoothness 2")
if "levels" in PARTS:
    for dim, smoothness, sides in ((2, 1, (32, 64, 128, 256)), (2, 2, (16, 32, 64)), (3, 1, (6, 8, 12))):
        counts = [iterations(2, dim, smoothness, side) for side in sides]
        print(f"{dim}D, m = {smoothness}, n = {sides}: {counts}, growth {counts[-1] / counts[0]:.2f}", flush=True)
if "speedup" in PARTS:
    rounds = [(iterative(1, 8)[1], iterative(2, 8)[1], side_by_side()) for _ in range(3)]
    one, two, pair = map(min, zip(*rounds, strict=True))
    print(f"n = 8, best of three: {one:.1f} s on one rank, {two:.1f} s on two, ratio {one / two:.2f}")
    print(f"two one-rank runs at once take {pair:.1f} s, so this machine allows about {2 * one / pair:.2f}", flush=True)
if "ranks" in PARTS:
    print("| ranks | iterations | cells, most/mean | DoFs, most/mean | MB, rank 0 | MB, mean | MB, most |")
    print("|--:" * 7 + "|")
    for ranks in (1, 8, 64):
        record, _ = iterative(ranks, 8, "--coarse multilevel")
        imbalance, memory = record["imbalance"], record["memory_mb"]
        print(
            f"| {ranks} | {record['solver']['iterations']} | {imbalance['cells']:.2f} | {imbalance['dofs']:.2f} "
            f"| {memory['rank_0']:.0f} | {memory['sum'] / ranks:.0f} | {memory['max']:.0f} |",
            flush=True,
        )
    print("2D, n = 128, on 1, 8 and 64 ranks:", [iterations(ranks, 2, 1, 128) for ranks in (1, 8, 64)])
