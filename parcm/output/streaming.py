"""One file from the parts of all ranks, passed through rank 0 one at a time."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO

from parcm.runtime.files import whole_file
from parcm.runtime.parallel import Comm, agreed, stream_to_root


def write_from_parts(
    comm: Comm, path: Path, parts: Iterable[bytes], write: Callable[[IO[bytes], Iterator[bytes]], None]
) -> None:
    """Rank 0 calls `write` with the file and every rank's first part, then every rank's second, … Collective."""
    arriving = (piece for part in parts for piece in stream_to_root(comm, part))
    with agreed(comm):
        try:
            if comm.rank == 0:
                with whole_file(path) as stream:
                    write(stream, arriving)
        finally:
            for _ in arriving:  # the other ranks wait to be asked, also after a failure
                pass
