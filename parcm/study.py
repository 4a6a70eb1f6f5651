"""python -m parcm.study: a convergence study over meshes or degrees."""

from parcm.cli.main import run_command
from parcm.cli.settings import Settings


def study(settings: Settings) -> None:
    # These start MPI and PETSc, which must wait until the command line is read.
    from parcm.cli import levels, summary, tables

    if settings.dry_run:
        summary.publish_plans(settings, settings.levels())
        return
    table = tables.Table(settings.varied, levels.run_all(settings))
    summary.publish(settings, table.record(), table.text())
    summary.write_on_root(settings.csv, table.csv)
    summary.write_on_root(settings.latex, table.latex)
    summary.plot_on_root(settings.plot, table)


if __name__ == "__main__":
    raise SystemExit(run_command("study", study))
