"""Starting MPI and PETSc, and making sure that one failing rank ends the job."""

import atexit
import os
import sys
import time
from collections.abc import Callable, Sequence
from types import TracebackType
from typing import Any, NoReturn

from parcm.errors import InputError, exit_status

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_INSTALL_HINT = (
    "Run jobs/local.sh from a checkout, which installs it; on a cluster, load the PETSc module; "
    "or build it with: pip install mpi4py petsc petsc4py"
)
_PATIENCE = 1.5  # seconds
_failures: Any = None  # a communicator for end_job alone


def launched_as() -> tuple[int, int]:
    """This process's rank and the rank count, as the launcher announced them."""
    for size, rank in _LAUNCHERS:
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "").isdigit():
            return int(os.environ[rank]), int(os.environ[size])
    return 0, 1


def start(petsc_arguments: Sequence[str] = ()) -> None:
    """Initialise MPI and PETSc, once. Collective over all ranks."""
    global _failures
    if _failures is not None:
        return
    _cap_threads()
    try:
        import petsc4py
        from mpi4py import MPI
    except ImportError as error:
        raise InputError(f"{error.name or 'MPI'} cannot be imported ({error}). {_INSTALL_HINT}") from None
    announced = launched_as()[1]
    if announced > 1 and MPI.COMM_WORLD.size == 1:
        raise InputError(
            f"the launcher started {announced} processes, but MPI sees each one alone, so they would run as "
            f"copies. Use the mpirun of mpi4py's MPI ({mpi_name()}), or give srun the matching --mpi=..."
        )
    try:
        # PETSc's signal handler would print a stack of C functions on every rank.
        petsc4py.init(["parcm", "-no_signal_handler", *petsc_arguments])
    except (ImportError, ValueError) as error:
        cure = (
            "It needs the numpy that it was built with: pip install 'numpy<2'"
            if "numpy" in str(error)
            else _INSTALL_HINT
        )
        raise InputError(f"petsc4py cannot be loaded ({error}). {cure}") from None
    atexit.register(_finalise_petsc)
    if MPI.COMM_WORLD.size > 1:
        _abort_on_uncaught_exceptions()
    _failures = MPI.COMM_WORLD.Dup()


def mpi_name() -> str:
    from mpi4py import MPI

    return str(MPI.Get_library_version().split(",")[0].splitlines()[0].strip("\x00 "))


def _finalise_petsc() -> None:
    """petsc4py would do this after Python has gone, and crash on freeing our Python matrices."""
    for name in ("slepc4py.SLEPc", "petsc4py.PETSc"):
        if name in sys.modules:
            sys.modules[name]._finalize()


def _cap_threads() -> None:
    """One BLAS thread for each rank, unless the user chose a count."""
    if any(name in os.environ for name in _THREAD_VARIABLES):
        return
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    if "numpy" in sys.modules:  # its BLAS has read the variables already
        from threadpoolctl import threadpool_limits

        threadpool_limits(1)


def _abort_on_uncaught_exceptions() -> None:
    print_exception = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        end_job(exit_status(error), lambda: print_exception(kind, error, trace))

    def leave(status: Any = None, /) -> NoReturn:
        raise SystemExit(status) if status in (None, 0) else _FailingExit(status)

    sys.excepthook, sys.exit = hook, leave


class _FailingExit(SystemExit):
    """Python has no hook for an uncaught SystemExit. But only then does it read the code with no frame running."""

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        if name != "code" or sys._getframe().f_back is not None:
            return value
        status, text = (value, "") if isinstance(value, int) else (1, f"{value}\n")
        return end_job(status, lambda: sys.stderr.write(text))


def end_job(status: int, show: Callable[[], object]) -> int:
    """Call `show` once for the whole job, and return the exit status or abort with it.

    The failing rank cannot ask the others whether they failed too: they may be waiting for it in a
    collective call. So it waits briefly at a barrier that only failing ranks enter. If all arrive, they
    leave in order; if not, this rank speaks and aborts the job.
    """
    if _failures is None:
        if launched_as()[0] == 0:
            show()
        else:
            time.sleep(_PATIENCE)  # the launcher kills rank 0 as soon as any rank exits
        return status
    arrival = _failures.Ibarrier()
    # Higher ranks wait longer, so that of several failing ranks the lowest speaks alone.
    deadline = time.monotonic() + _PATIENCE * (1 + 2 * _failures.rank / _failures.size)
    while not arrival.Test():
        if time.monotonic() > deadline:
            show()
            sys.stderr.flush()
            _failures.Abort(status)
        time.sleep(0.005)
    if _failures.rank == 0:
        show()
        sys.stderr.flush()
    return max(_failures.allgather(status))
