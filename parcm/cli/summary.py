"""Handing results to the user: the summary on standard output, and the files that rank 0 writes."""

import json
import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from parcm.basics.names import ELSEWHERE
from parcm.cli import dry_run, streams
from parcm.cli.posing import WORLD
from parcm.cli.record import FORMAT, Record
from parcm.cli.settings import Settings
from parcm.cli.tables import Table, norm_name
from parcm.errors import SolverError, place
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
        streams.write_summary(summary + "\n")
        if settings.json == "-":
            streams.write_record(content)
        elif settings.json is not None:
            write_text(Path(settings.json), content)

    on_root(WORLD, show)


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
    ranks = "1 rank" if record["ranks"] == 1 else f"{record['ranks']:,} ranks"
    cells = f"{record['cells']:,} cells in {record['dim']}D"
    return "space", f"C^{record['smoothness']}, degree {record['degree']}, on {cells}, {ranks}"


def _digits(error: float | None, most: int) -> int:
    """The significant digits that a relative error leaves, of which the last is uncertain."""
    return min(most, max(1, math.ceil(-math.log10(error)))) if error else most


def _numbers(values: float | list, digits: int, scale: float = 0.0) -> str:
    """A number or a tensor, rounded at the last digit of its largest entry, or of a larger `scale`."""
    scale = max(scale, float(np.abs(values).max()))
    if isinstance(values, list):
        return f"[{', '.join(_numbers(value, digits, scale) for value in values)}]"
    rounded = round(values, digits - 1 - math.floor(math.log10(scale))) if scale else 0.0
    return f"{rounded + 0.0:.{digits}g}"


def _probe(probe: Record, estimate: float | None) -> list[tuple[str, str]]:
    def shown(found: Record, key: str, most: int) -> str:
        return _numbers(found[key], _digits(estimate, most), probe["scales"][key] if estimate else 0.0)

    def tensors(found: Record, indent: str) -> list[tuple[str, str]]:
        return [
            (indent + key, shown(found, key, 7)) for key in ("gradient", "hessian", "moment", "shear") if key in found
        ]

    name = f"mode {probe['mode']} at " if "mode" in probe else "u"
    rows = [("probe", f"{name}{place(probe['point'])} = {shown(probe, 'value', 12)}")]
    for side in probe.get("sides", ()):
        toward = f"toward {place(np.round(side['toward'], 2))}"
        rows += [("  side", f"{', '.join(side['tags'])}, {toward}" if side["tags"] else toward), *tensors(side, "   ")]
    if "sides" not in probe:
        rows += tensors(probe, "  ")
    if probe.get("unbounded"):
        rows.append(("", "the moment is unbounded here: these figures grow as the mesh is refined"))
    return rows


def _engineering(record: Record) -> list[tuple[str, str]]:
    digits, rows, reactions = _digits(record["estimate"], 7), [], record.get("reactions", {})
    for name, found in record.get("extremes", {}).items():
        scale = max(-found["min"], found["max"])
        ends = (
            f"{_numbers(found[end], digits, scale)} at {place(_near(found[end + '_at'], record))}"
            for end in ("min", "max")
        )
        rows.append((name, "from {} to {}".format(*ends)))
        if found.get("unbounded"):
            rows.append(
                ("", f"it is unbounded at {place(found['unbounded_at'])}: it grows there as the mesh is refined")
            )
    scales = {
        key: max((np.abs(own[key]).max() for own in reactions.values()), default=0) for key in ("force", "moment")
    }
    scales["moment"] = max(scales["moment"], scales["force"] * record["h"])
    for tag, own in reactions.items():
        force, moment = (_numbers(own[key], digits, scale) for key, scale in scales.items())
        rows.append(("reaction", f"{'the rest' if tag == ELSEWHERE else tag}: force {force}, moment {moment}"))
    return rows


def _near(point: list[float], record: Record) -> list[float]:
    """An extreme is flat, so its place is known to far fewer digits than its value."""
    return np.round(point, 2 - math.floor(math.log10(record["h"]))).tolist()


def describe(record: Record) -> str:
    solver, seconds = record["solver"], dict(record["seconds"])
    rows = [
        _space(record),
        ("DoFs", f"{record['dofs']:,}, of which {record['free_dofs']:,} are free"),
        ("solver", f"{solver['kind']}, {solver['iterations']} iterations"),
    ]
    if record["errors"] is not None:
        rows.append(("errors", "   ".join(f"{norm_name(s)} {error:.4e}" for s, error in enumerate(record["errors"]))))
    estimate = record["estimate"]
    if estimate is not None:
        steps = f", after {len(record['adapted'])} steps" if len(record["adapted"]) > 1 else ""
        where = place(record["estimate_place"])
        rows.append(("estimate", f"{estimate:.1e} of the energy norm{steps}, most of it around {where}"))
    each = record.get("estimates")
    for index, value in enumerate(record.get("eigenvalues", ())):
        error = each[index] ** 2 if each else None
        rows.append((f"mode {index + 1}", _numbers(value, _digits(error, 12))))
    rows += _engineering(record)
    for probe in record["probes"]:
        rows += _probe(probe, each[probe["mode"] - 1] if each else estimate)
    total, phases = seconds.pop("total"), ", ".join(f"{name} {time:.2f}" for name, time in seconds.items())
    rows.append(("time", f"{total:.2f} s ({phases})"))
    rows.append(_memory(record))
    return _lines(rows)


def _memory(record: Record) -> tuple[str, str]:
    total, most = (gigabytes(1e6 * record["memory_mb"][key]) for key in ("sum", "max"))
    if "dry_run" in record:
        total = f"about {total}"
    return "memory", f"{total} in all, {most} on the fullest rank"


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
