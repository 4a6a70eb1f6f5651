"""What each command does with its settings. Importing this starts MPI and PETSc. Everything here is collective."""

from parcm.cli import levels, runs, summary, tables
from parcm.cli.record import Record
from parcm.cli.settings import Settings
from parcm.errors import SolverError
from parcm.runtime import report


def perform(command: str, settings: Settings) -> None:
    if command != "study":
        settings = settings.single()
    if settings.dry_run:
        summary.publish_plans(settings, settings.levels() if command == "study" else [settings])
    elif command == "study":
        with report.without_repeats():
            table = tables.Table(settings.varied, levels.run_all(settings))
        summary.publish(settings, table.record(), table.text())
        summary.write_on_root(settings.csv, table.csv)
        summary.write_on_root(settings.latex, table.latex)
        summary.plot_on_root(settings.plot, table)
        _require_accuracy(table.runs)
    else:
        with report.without_repeats():
            record = runs.eigen(settings) if command == "eigen" else runs.solve(settings)[0]
        summary.publish(settings, record, summary.describe(record))
        _require_accuracy([record])


def _require_accuracy(records: list[Record]) -> None:
    """Fail, now that all results are written, if a run fell short of its accuracy."""
    for record in records:
        if record.get("shortfall"):
            raise SolverError(f"{record['shortfall']} The results are those of the last step.")
