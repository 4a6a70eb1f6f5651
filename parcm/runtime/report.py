"""Progress, warnings and timed phases. Rank 0 alone speaks, on standard error."""

import logging
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from parcm.runtime.parallel import Comm, PETSc

logger = logging.getLogger("parcm")
seconds: dict[str, float] = defaultdict(float)  # time in each phase, less the phases inside it

_QUIET_SECONDS = 5.0
_open_phases: list[str] = []
_WHOLE_PHASES = {"estimate"}  # these keep the time of the phases inside them
_said: set[str] | None = None
_last_spoken = time.monotonic()


def note(comm: Comm, message: str) -> None:
    """Tell the user of a choice made for them."""
    global _last_spoken
    if comm.rank == 0:
        logger.info(message)
        _last_spoken = time.monotonic()


def warn(comm: Comm, message: str) -> None:
    """Tell the user of something that may make the result other than they meant."""
    if comm.rank == 0 and (_said is None or message not in _said):
        logger.warning("warning: %s", message)
    if _said is not None:
        _said.add(message)


@contextmanager
def without_repeats() -> Iterator[None]:
    """Give each warning once, in a block that poses the same problem several times."""
    global _said
    outer = _said
    if _said is None:
        _said = set()
    try:
        yield
    finally:
        _said = outer


def progress(comm: Comm, message: str) -> None:
    """A note, if none was shown for a while."""
    if time.monotonic() - _last_spoken > _QUIET_SECONDS:
        note(comm, message)


@cache
def _event(name: str) -> PETSc.LogEvent:
    return PETSc.Log.Event(f"parcm_{name}")


@contextmanager
def event(name: str) -> Iterator[None]:
    """A PETSc log event, shown by -log_view. Every rank must enter it."""
    _event(name).begin()
    try:
        yield
    finally:
        _event(name).end()


@contextmanager
def phase(name: str) -> Iterator[None]:
    """An event whose time also goes to `seconds`."""
    _open_phases.append(next((outer for outer in _open_phases if outer in _WHOLE_PHASES), name))
    begun = time.perf_counter()
    try:
        with event(name):
            yield
    finally:
        elapsed = time.perf_counter() - begun
        seconds[_open_phases.pop()] += elapsed
        if _open_phases:
            seconds[_open_phases[-1]] -= elapsed
