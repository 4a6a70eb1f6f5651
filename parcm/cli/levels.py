"""Running the levels of a study, each kept as it finishes. Everything here is collective."""

from dataclasses import replace
from functools import partial

from parcm import Function
from parcm.cli import posing, runs
from parcm.cli.kept import kept_levels
from parcm.cli.posing import WORLD
from parcm.cli.record import Record
from parcm.cli.settings import Settings, one
from parcm.cli.summary import as_json, write_on_root
from parcm.errors import InputError
from parcm.runtime import report


def run_all(settings: Settings) -> list[Record]:
    """The record of each level. With no exact solution, errors are measured against the finest level."""
    *coarser, finest = replace(settings, json=None, csv=None, latex=None, plot=None, checkpoint=None).levels()
    each = [*(replace(level, output=None, save=None) for level in coarser), finest]
    against_finest = settings.exact is None
    if against_finest and (settings.interpolate or not coarser):
        raise InputError("this study has nothing to measure against. Give --exact, or solve on two levels or more.")
    posing.check_outputs(settings)
    from_file = posing.first_mesh(settings)
    for own in each:
        posing.require_feasible(own, from_file)
    levels = kept_levels(settings, each, from_file)

    records, u = [], None
    for number, level in enumerate(levels, 1):
        title = f"level {number} of {len(levels)}, {settings.varied} {getattr(level.settings, settings.varied)}"
        record = level.record
        report.note(WORLD, title if record is None else f"{title}: already done, in {level.stem.parent}")
        if record is None:
            record, u = runs.solve(level.settings, from_file, u if _leads_to(u, level.settings) else None)
            record["norms"] = u.norms()
            if against_finest:
                u.save(level.stem.with_suffix(".sol"))
            write_on_root(f"{level.stem}.json", partial(as_json, record))
        records.append(record)
    if against_finest:
        reference = Function.load(levels[-1].stem.with_suffix(".sol"))
        for record, level in zip(records[:-1], levels, strict=False):
            record["errors"] = reference.errors(Function.load(level.stem.with_suffix(".sol")))
    return records


def _leads_to(u: Function | None, level: Settings) -> bool:
    """Whether a level can start from the solution of the one before. An adaptive one starts on the first mesh."""
    if u is None or level.adapts:
        return False
    degree = one(level.degree)
    return degree is None or u.space.element.degree <= degree
