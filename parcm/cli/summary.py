"""Handing results to the user: the summary on standard output, and the files that rank 0 writes."""

import json
import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from parcm.basics.names import ELSEWHERE
from parcm.cli import dry_run, rounding, streams
from parcm.cli.posing import WORLD
from parcm.cli.record import FORMAT, Record
from parcm.cli.settings import Settings
from parcm.cli.tables import Table, norm_name
from parcm.errors import SolverError, place
from parcm.runtime.files import write_text
from parcm.runtime.memory import gigabytes
from parcm.runtime.parallel import on_root

_MOST_CORNERS = 4
_RIGID = 1e-10  # of the largest eigenvalue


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


def _figure(values: float | list, bar: float | None, estimated: bool, scale: float = 0.0) -> str:
    """Where the error was not estimated, it is rounded as a larger `scale` would be."""
    return rounding.barred(values, bar) if estimated else rounding.plain(values, scale=scale)


def _probe(probe: Record, record: Record) -> list[tuple[str, str]]:
    bars, digits = probe.get("uncertainty") or {}, record["settings"].get("digits")

    def tensors(found: Record, indent: str) -> list[tuple[str, str]]:
        keys = [key for key in ("gradient", "hessian", "moment", "shear", "membrane") if key in found]
        return [(indent + key, _figure(found[key], bars.get(key), bool(bars))) for key in keys]

    name = f"mode {probe['mode']} at " if "mode" in probe else "u"
    value = rounding.barred(probe["value"], bars["value"], digits) if bars else rounding.plain(probe["value"], 12)
    rows = [("probe", f"{name}{place(probe['point'], record['h'])} = {value}")]
    for side in probe.get("sides", ()):
        toward = f"toward {place(np.round(side['toward'], 2))}"
        rows += [("  side", ", ".join([*side["tags"], toward])), *tensors(side, "   ")]
    if "sides" not in probe:
        rows += tensors(probe, "  ")
    if probe.get("unbounded"):
        rows.append(("", "the moment is unbounded here: these figures grow as the mesh is refined"))
    return rows


def _extremes(record: Record) -> list[tuple[str, str]]:
    rows, estimated = [], record["estimate"] is not None
    for name, found in record.get("extremes", {}).items():
        scale, ends = max(-found["min"], found["max"]), []
        for end in ("min", "max"):
            figure = _figure(found[end], found.get("uncertainty"), estimated, scale=scale)
            ends.append(f"{figure} at {place(_near(found[f'{end}_at'], record), record['h'])}")
        rows.append((name, f"from {ends[0]} to {ends[1]}"))
        if found.get("unbounded"):
            where = place(found["unbounded_at"], record["h"])
            rows.append(("", f"it is unbounded at {where}: it grows there as the mesh is refined"))
    return rows


def _reactions(record: Record) -> list[tuple[str, str]]:
    rows, reactions = [], record.get("reactions", {})
    forces = max((abs(own["force"]) for own in reactions.values()), default=0)
    moments = max([forces * record["h"], *(np.abs(own["moment"]).max() for own in reactions.values())])
    for tag, own in reactions.items():
        estimated = record["estimate"] is not None
        force = _figure(own["force"], own.get("uncertainty"), estimated, forces)
        text = f"force {force}, moment {_figure(own['moment'], own.get('moment_uncertainty'), estimated, moments)}"
        if own.get("by_convention"):
            text += "; its share of a corner is by convention"
        rows.append(("reaction", f"{'the rest' if tag == ELSEWHERE else tag}: {text}"))
    return rows


def _corners(record: Record) -> list[tuple[str, str]]:
    """The strongest few."""
    corners = [own for own in record.get("corners", ()) if own["exponents"]]
    corners.sort(key=lambda own: round(float(np.ravel(own["exponents"][0])[0]), 6))
    rows = []
    for own in corners[:_MOST_CORNERS]:
        powers = [f"{x[0]:.4f} ± {abs(x[1]):.4f}i" if isinstance(x, list) else f"{x:.4f}" for x in own["exponents"]]
        rows.append(
            (
                "corner",
                f"{place(_near(own['at'], record, 9), record['h'])}: u goes like r to the power {' and '.join(powers)}",
            )
        )
    if len(corners) > _MOST_CORNERS:
        rows.append(("", f"the record has {len(corners) - _MOST_CORNERS} more, and the intensities"))
    return rows


def _modes(record: Record) -> list[tuple[str, str]]:
    values = record.get("eigenvalues", [])
    bars, largest = record.get("eigenvalue_uncertainties"), max(map(abs, values), default=0)
    rows = []
    for index, value in enumerate(values):
        if bars:
            text = rounding.barred(value, bars[index], record["settings"].get("digits"))
        else:
            text = "0" if abs(value) < _RIGID * largest else rounding.plain(value, 12)
        rows.append((f"mode {index + 1}", text))
    return rows


def _near(point: list[float], record: Record, digits: int = 2) -> list[float]:
    """To so many `digits` of a cell. An extreme is flat, so its place is known to far fewer than its value."""
    return np.round(point, digits - math.floor(math.log10(record["h"]))).tolist()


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
        where = place(record["estimate_place"], record["h"])
        rows.append(("estimate", f"{estimate:.1e} of the energy norm{steps}, most of it around {where}"))
    elif record["errors"] is None:
        rows.append(("estimate", "none, so no number has an error bar"))
    rows += [*_modes(record), *_extremes(record), *_reactions(record), *_corners(record)]
    for probe in record["probes"]:
        rows += _probe(probe, record)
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
