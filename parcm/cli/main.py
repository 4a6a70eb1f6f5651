"""What surrounds every command: reading its arguments, starting MPI, and ending with one message."""

import contextlib
import ctypes
import io
import logging
import re
import signal
import sys
import traceback
from collections.abc import Sequence

from parcm.cli.arguments import read_command, read_settings
from parcm.cli.settings import Settings
from parcm.cli.streams import reserve_standard_output
from parcm.errors import InputError, ParcmError, exit_status
from parcm.runtime import ending, launch, launchers

_READ_AT_EXIT = re.compile(r"-(log_|options_|memory_view|malloc_|objects_dump|citations|mpi_linear|get_total_flops)")
_BAD_OPTION_CODES = (56, 62, 63, 65, 73, 79, 86, 92)  # PETSc: unsupported, wrong argument, bad file, unknown type


def main(command: str | None = None) -> int:
    """Run a command, by default the one that the command line names first, and return the exit status."""
    # Python's handler would wait for a long call into MPI or MUMPS to return.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    settings, words = Settings(), sys.argv[1:]
    handler, logger = logging.StreamHandler(sys.stderr), logging.getLogger("parcm")
    handler.setFormatter(logging.Formatter("parcm: %(message)s"))
    logger.handlers = [handler]
    logger.setLevel(logging.INFO)
    logging.getLogger("parcm.accuracy").setLevel(logging.ERROR)  # a missed accuracy ends as an error, and is said once
    try:
        is_first = launchers.launched_as()[0] == 0
        with contextlib.redirect_stdout(sys.stdout if is_first else io.StringIO()):
            if command is None:
                command, words = read_command(words)
            if {"-h", "--help", "--version"} & set(words):
                read_settings(command, words)  # ends here, with no need of MPI
        command, settings, notes = _read_on_root(command, words)
        if settings.json == "-":
            reserve_standard_output()
        launch.start(["-options_left", "0", *settings.petsc])  # we report those ourselves, on standard error
        from parcm.cli.actions import perform
        from parcm.runtime import report

        world = launch.start_mpi()
        for note in notes:
            report.note(world, note)
        perform(command, settings)
        for option in _unused(settings.petsc):
            report.warn(world, f"PETSc never used {option}. Check its spelling; parcm's own options have two dashes.")
    except Exception as caught:
        error = _explained(caught, settings)
        message = f"parcm: error: {error}\n" if isinstance(error, ParcmError) else traceback.format_exc()
        return ending.end_job(exit_status(error), lambda: sys.stderr.write(message))
    return 0


def _read_on_root(command: str, words: Sequence[str]) -> tuple[str, Settings, list[str]]:
    """Rank 0's command, settings and notes. Other hosts may lack the problem file, or have another. Collective."""
    world = launch.start_mpi()
    try:
        outcome = (command, *read_settings(command, words)) if world.rank == 0 else None
    except ParcmError as error:
        world.bcast(error)
        raise
    shared = world.bcast(outcome)
    if isinstance(shared, ParcmError):
        raise shared
    return shared


def _explained(error: Exception, settings: Settings) -> Exception:
    code = getattr(error, "ierr", None)
    if isinstance(error, MemoryError) or code == 55:
        return ParcmError("out of memory. Use --solver iterative, a coarser mesh or more nodes; --dry-run gives sizes.")
    if code in _BAD_OPTION_CODES and settings.petsc:
        details = [
            line.partition("] ")[2] for line in str(error).splitlines() if not re.search(r"\(\) at |^error code", line)
        ]
        return InputError(
            f"PETSc refused the options {' '.join(settings.petsc)}: {' '.join(details)}. Correct or drop them."
        )
    return error


def _unused(arguments: Sequence[str]) -> list[str]:
    """The options that PETSc never asked for."""
    from parcm.runtime.parallel import PETSc

    names = [word for word in arguments if re.match(r"-[A-Za-z]", word) and not _READ_AT_EXIT.match(word)]
    if hasattr(PETSc.Options, "used"):
        return [name for name in names if not PETSc.Options().used(name[1:])]
    library, used = ctypes.CDLL(PETSc.__file__), ctypes.c_int(1)  # older petsc4py does not wrap this
    unused = []
    for name in names:
        failed = library.PetscOptionsUsed(None, name[1:].encode(), ctypes.byref(used))
        if not failed and not used.value:
            unused.append(name)
    return unused
