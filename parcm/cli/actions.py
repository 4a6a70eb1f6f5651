"""What each command does with its settings. Importing this starts MPI and PETSc. Everything here is collective."""

from parcm.cli import levels, runs, summary, tables
from parcm.cli.settings import Settings


def perform(command: str, settings: Settings) -> None:
    if command != "study":
        settings = settings.single()
    if settings.dry_run:
        summary.publish_plans(settings, settings.levels() if command == "study" else [settings])
    elif command == "study":
        table = tables.Table(settings.varied, levels.run_all(settings))
        summary.publish(settings, table.record(), table.text())
        summary.write_on_root(settings.csv, table.csv)
        summary.write_on_root(settings.latex, table.latex)
        summary.plot_on_root(settings.plot, table)
    else:
        record = runs.eigen(settings) if command == "eigen" else runs.solve(settings)[0]
        summary.publish(settings, record, summary.describe(record))
