"""python -m parcm.eigen: vibration and buckling modes."""

from parcm.cli.main import run_command
from parcm.cli.settings import Settings


def eigen(settings: Settings) -> None:
    # These start MPI and PETSc, which must wait until the command line is read.
    from parcm.cli import runs, summary

    settings = settings.single()
    if settings.dry_run:
        summary.publish_plans(settings, [settings])
        return
    record = runs.eigen(settings)
    summary.publish(settings, record, summary.describe(record))


if __name__ == "__main__":
    raise SystemExit(run_command("eigen", eigen))
