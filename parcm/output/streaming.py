"""Writing what the ranks hold, with no need of a shared file system. Everything here is collective."""

import os
import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO

from parcm.runtime import report
from parcm.runtime.files import Draft, whole_file, write_text
from parcm.runtime.parallel import Comm, agreed, on_root, stream_to_root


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


def write_each(comm: Comm, folder: Path, names: dict[int, str], content: bytes) -> None:
    """A file for each of the ranks in `names`, in rank 0's `folder`. None appears unless all were written.

    A rank that cannot reach that folder hands its `content` to rank 0.
    """
    folder, reaches = _shared(comm, folder)
    unreached = sum(comm.allgather(not reaches))
    if unreached:
        report.note(comm, f"{unreached} of {comm.size} ranks cannot reach {folder}, so rank 0 writes their pieces")
    drafts: list[Draft] = []

    def write(rank: int, data: bytes) -> None:
        if data and rank in names:
            drafts.append(Draft(folder / names[rank]))
            with drafts[-1].writing() as stream:
                stream.write(data)

    try:
        with agreed(comm):
            write(comm.rank, content if reaches else b"")
        handed = stream_to_root(comm, b"" if reaches else content)
        with agreed(comm):
            try:
                for rank, data in enumerate(handed):
                    write(rank, data)
            finally:
                for _ in handed:
                    pass
        with agreed(comm):
            for draft in drafts:
                draft.publish()
    finally:
        for draft in drafts:
            draft.discard()


def _shared(comm: Comm, folder: Path) -> tuple[Path, bool]:
    """Rank 0's `folder`, and whether this rank can write to it. A folder of the same name may be another."""

    def mark() -> Path:
        token = folder.resolve() / f".parcm-{secrets.token_hex(8)}"
        write_text(token, "")
        return token

    token = on_root(comm, mark)
    reaches = os.access(token, os.F_OK) and os.access(token.parent, os.W_OK)
    comm.Barrier()
    if comm.rank == 0:
        with suppress(OSError):
            token.unlink()
    return token.parent, reaches or comm.rank == 0
