"""Standard output, which --json - keeps for the record alone."""

import os
import sys

from parcm.errors import ParcmError

_reserved = 1  # the descriptor of the true standard output


def reserve_standard_output() -> None:
    """Send all other output to standard error, even that of PETSc's monitors, which write from C."""
    global _reserved
    sys.stdout.flush()
    _reserved = os.dup(1)
    os.dup2(2, 1)


def write_summary(text: str) -> None:
    _write(1, text)


def write_record(text: str) -> None:
    _write(_reserved, text)


def _write(descriptor: int, text: str) -> None:
    try:
        with os.fdopen(descriptor, "wb", closefd=False) as stream:
            stream.write(text.encode())
    except OSError as error:
        raise ParcmError(f"writing to standard output failed: {error.strerror}. Send it elsewhere.") from None
