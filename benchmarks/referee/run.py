"""Count how often parcm's error bars fail, and how wide they are, on problems whose answers it did not produce.

    python benchmarks/referee/run.py [NAME...] [--json FILE]

It also runs under mpirun. The status is 1 if a bar fails or a problem is not solved.
"""

import argparse
import json
import logging
import sys
import time
from dataclasses import asdict
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import parcm
from parcm.runtime.parallel import MPI
from referee.catalogue import PROBLEMS
from referee.judging import NOISE, Row, judge, table


def say(text: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def progress(name: str, rows: list[Row], seconds: float) -> str:
    """With the largest error of each kind, over that kind's size."""
    worst: dict[str, float] = {}
    for row in rows:
        worst[row.kind] = max(worst.get(row.kind, 0), row.error / (row.scale or 1))
    errors = ", ".join(f"{kind} {error:.0e}" for kind, error in worst.items())
    return f"{name}: {seconds:.1f} s, {sum(row.fails for row in rows)} fail; {errors}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help="run the problems whose names start so; by default all"
    )
    parser.add_argument("--json", type=Path, metavar="FILE", help="write a row for each quantity")
    parser.add_argument("--list", action="store_true", help="print the names, and solve nothing")
    parser.add_argument("--verbose", action="store_true", help="print each problem's time and largest errors")
    parser.add_argument("--raise-degree", type=int, default=0, metavar="N", help="add N to every degree")
    options = parser.parse_args()
    for start in options.names:
        if not any(name.startswith(start) for name in PROBLEMS):
            parser.error(f"no problem's name starts with '{start}'. --list prints them.")
    names = [name for name in PROBLEMS if name.startswith(tuple(options.names or [""]))]
    if options.list:
        say("\n".join(names))
        return 0

    logging.getLogger("parcm").setLevel(logging.ERROR)  # coarse meshes draw warnings, and are meant to
    rows, failures = [], []
    for name in names:
        began = time.perf_counter()
        try:
            found = judge(PROBLEMS[name], options.raise_degree)
        except parcm.ParcmError as error:
            failures.append(f"- {name} was not solved: {error}")
            continue
        rows += found
        if options.verbose:
            say(progress(name, found, time.perf_counter() - began))
    for row in rows:
        if row.fails:
            failures.append(f"- {row.problem}, {row.kind} ({row.where}): error {row.error:.2e}, bar {row.bar:.2e}")

    say(f"{len(names)} problems. A ratio is a bar over its true error. Errors at round-off, below {NOISE:g} of their")
    say("kind's size, have no ratio; nor have those within three times the truth's own accuracy.\n")
    say(table(rows))
    if failures:
        say("\nFailures:\n\n" + "\n".join(failures))
    if options.json and MPI.COMM_WORLD.rank == 0:
        entries = [asdict(row) | {"fails": bool(row.fails), "ratio": row.ratio} for row in rows]
        options.json.write_text(json.dumps(entries, indent=1))
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
