"""python -m parcm.solve: solve one problem."""

from parcm.cli.main import run_command
from parcm.cli.settings import Settings


def solve(settings: Settings) -> None:
    # These start MPI and PETSc, which must wait until the command line is read.
    from parcm.cli import runs, summary

    settings = settings.single()
    if settings.dry_run:
        summary.publish_plans(settings, [settings])
        return
    record, _ = runs.solve(settings)
    summary.publish(settings, record, summary.describe(record))


if __name__ == "__main__":
    raise SystemExit(run_command("solve", solve))
