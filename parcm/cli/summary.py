"""Handing results to the user: the summary on standard output, and the files that rank 0 writes."""

import json
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from parcm.cli import dry_run, main
from parcm.cli.record import FORMAT, Record
from parcm.cli.runs import WORLD
from parcm.cli.settings import Settings
from parcm.cli.tables import Table, norm_name
from parcm.errors import ParcmError, SolverError, place
from parcm.runtime.files import write_text
from parcm.runtime.memory import gigabytes
from parcm.runtime.parallel import on_root


def as_json(record: Record) -> str:
    try:
        return json.dumps(record, indent=1, allow_nan=False) + "\n"
    except ValueError:
        raise SolverError(
            "a result is not finite, so none is written. Scale the problem to numbers nearer one."
        ) from None


def publish(settings: Settings, record: Record, summary: str) -> None:
    """Show the summary and write the record. Collective."""

    def show() -> None:
        content = as_json(record)
        _print(1, summary + "\n")
        if settings.json == "-":
            _print(main.standard_output, content)
        elif settings.json is not None:
            write_text(Path(settings.json), content)

    on_root(WORLD, show)


def _print(descriptor: int, text: str) -> None:
    try:
        with os.fdopen(descriptor, "wb", closefd=False) as stream:
            stream.write(text.encode())
    except OSError as error:
        raise ParcmError(f"writing to standard output failed: {error.strerror}. Send it elsewhere.") from None


def publish_plans(settings: Settings, levels: Sequence[Settings]) -> None:
    """Collective."""
    plans = dry_run.plans(levels)
    record = plans[0] if levels == [settings] else {"format": FORMAT, "dry_run": True, "runs": plans, "rates": []}
    publish(settings, record, "\n\n".join(map(_describe_plan, plans)))


def write_on_root(path: str | None, content: Callable[[], str]) -> None:
    """Collective."""
    if path is not None:
        on_root(WORLD, lambda: write_text(Path(path), content()))


def plot_on_root(path: str | None, table: Table) -> None:
    """Collective."""
    if path is not None:
        on_root(WORLD, lambda: table.plot(Path(path)))


def _lines(rows: list[tuple[str, str]]) -> str:
    return "\n".join(f"{label:<12}{text}" for label, text in rows)


def _space(record: Record) -> tuple[str, str]:
    ranks = f"{record['ranks']:,} rank{'s' * (record['ranks'] > 1)}"
    cells = f"{record['cells']:,} cells in {record['dim']}D"
    return "space", f"C^{record['smoothness']}, degree {record['degree']}, on {cells}, {ranks}"


def _numbers(values: Any) -> str:
    return f"[{', '.join(map(_numbers, values))}]" if isinstance(values, list) else f"{values:.7g}"


def describe(record: Record) -> str:
    solver, seconds = record["solver"], dict(record["seconds"])
    rows = [
        _space(record),
        ("DoFs", f"{record['dofs']:,}, of which {record['free_dofs']:,} are free"),
        ("solver", f"{solver['kind']}, {solver['iterations']} iterations"),
    ]
    if record["errors"] is not None:
        rows.append(("errors", "   ".join(f"{norm_name(s)} {error:.4e}" for s, error in enumerate(record["errors"]))))
    rows += [(f"mode {number}", f"{value:.12g}") for number, value in enumerate(record.get("eigenvalues", ()), 1)]
    for probe in record["probes"]:
        name = f"mode {probe['mode']} at " if "mode" in probe else "u"
        rows.append(("probe", f"{name}{place(probe['point'])} = {probe['value']:.12g}"))
        rows += [
            (f"  {key}", _numbers(probe[key])) for key in ("gradient", "hessian", "moment", "shear") if key in probe
        ]
    total, phases = seconds.pop("total"), ", ".join(f"{name} {time:.2f}" for name, time in seconds.items())
    rows.append(("time", f"{total:.2f} s ({phases})"))
    rows.append(_memory(record))
    return _lines(rows)


def _memory(record: Record) -> tuple[str, str]:
    total, most = (gigabytes(1e6 * record["memory_mb"][key]) for key in ("sum", "max"))
    return "memory", f"{'about ' * ('dry_run' in record)}{total} in all, {most} on the fullest rank"


def _describe_plan(plan: Record) -> str:
    each = plan["per_rank"]
    return _lines(
        [
            _space(plan),
            ("DoFs", f"{plan['dofs']:,}, or {each['dofs']:,} on each rank"),
            ("non-zeros", f"{plan['nonzeros']:,}, or {each['nonzeros']:,} on each rank, if assembled"),
            ("solver", plan["solver"]["kind"]),
            _memory(plan),
        ]
    )
