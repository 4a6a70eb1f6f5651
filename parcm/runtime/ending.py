"""Making sure that one failing rank ends the job, with one message."""

import sys
import time
from collections.abc import Callable
from types import TracebackType
from typing import NoReturn, Protocol

from parcm.errors import exit_status
from parcm.runtime.launchers import launched_as

_PATIENCE = 1.5  # seconds


class Request(Protocol):
    def Test(self) -> bool: ...


class Communicator(Protocol):
    """What is used of mpi4py's, which this file cannot import: it must load before MPI starts."""

    rank: int
    size: int

    def Dup(self) -> "Communicator": ...
    def Ibarrier(self) -> Request: ...
    def Abort(self, errorcode: int) -> NoReturn: ...
    def allgather(self, sendobj: int) -> list[int]: ...


_failures: Communicator | None = None  # a communicator for end_job alone


def watch(world: Communicator) -> None:
    """From now on, a failure on any rank of this communicator ends them all. Collective."""
    global _failures
    _failures = world.Dup()
    if world.size > 1:
        _abort_on_uncaught_exceptions()


def _abort_on_uncaught_exceptions() -> None:
    print_exception = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        end_job(exit_status(error), lambda: print_exception(kind, error, trace))

    def leave(status: object = None, /) -> NoReturn:
        if status in (None, 0):
            raise SystemExit(status)
        raise _FailingExit(status)

    sys.excepthook = hook
    sys.exit = leave


class _FailingExit(SystemExit):
    """Python has no hook for an uncaught SystemExit. But only then does it read the code with no frame running."""

    def __getattribute__(self, name: str) -> object:
        value = super().__getattribute__(name)
        if name != "code" or sys._getframe().f_back is not None:
            return value
        if isinstance(value, int):
            return end_job(value, lambda: None)
        return end_job(1, lambda: sys.stderr.write(f"{value}\n"))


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
