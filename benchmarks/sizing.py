"""The dry run's memory against the measured peak. Usage: sizing.py [RANKS [solve's arguments, quoted, ...]]"""

import sys

from launching import solve

CASES = [
    *(f"--box {n} --solver {kind}" for n in (2, 4, 6, 8) for kind in ("direct", "iterative")),
    "--box 12 --solver iterative",
    *(f"--box 3 --degree 12 --solver {kind}" for kind in ("direct", "iterative")),
    "--box 2 --smoothness 2 --solver direct",
    *(f"--box 16 --smoothness 0 --degree 3 --solver {kind}" for kind in ("direct", "iterative")),
    *(f"--dim 2 --box {n} --solver {kind}" for n in (64, 128, 256) for kind in ("direct", "iterative")),
    *(f"--dim 2 --box 64 --smoothness 2 --solver {kind}" for kind in ("direct", "iterative")),
]

ranks = int(sys.argv[1]) if sys.argv[1:] else 2
print("| arguments | DoFs | predicted MB | measured MB | ratio | seconds |\n|---|--:|--:|--:|--:|--:|")
for case in sys.argv[2:] or CASES:
    plan, record = solve(1, f"{case} --dry-run --ranks {ranks}"), solve(ranks, f"{case} --no-estimate")
    assert plan["dofs"] == record["dofs"]
    predicted, measured = plan["memory_mb"]["sum"], record["memory_mb"]["sum"]
    seconds = record["seconds"]["total"] - record["seconds"]["errors"]
    print(
        f"| `{case}` | {record['dofs']:,} | {predicted:,.0f} | {measured:,.0f} | {predicted / measured:.2f} "
        f"| {seconds:.1f} |",
        flush=True,
    )
