"""Output files, which appear whole or not at all. Nothing here is collective."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from parcm.errors import InputError, ParcmError


def check_writable(path: Path, suffixes: Sequence[str] = ()) -> None:
    """Refuse a path that could not be written, or that ends in none of the `suffixes`."""
    if suffixes and path.suffix.lower() not in suffixes:
        raise InputError(f"cannot write {path}: its name must end in {' or '.join(suffixes)}.")
    try:
        if path.is_dir():
            raise InputError(f"cannot write {path}: it is a folder. Name a file.")
        if not _is_device(path):
            tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Make its folder, or choose another.") from None


def _is_device(path: Path) -> bool:
    """Such as /dev/null or a pipe, which must be written to, not replaced."""
    return path.exists() and not path.is_file()


class Draft:
    """A file's new content, kept beside it until `publish`."""

    def __init__(self, path: Path) -> None:
        self._name = path
        self._target = path if _is_device(path) else path.resolve()
        self._draft = path if _is_device(path) else self._target.with_name(f".{path.name[:200]}.{os.getpid()}.part")

    @contextmanager
    def writing(self) -> Iterator[IO[bytes]]:
        try:
            with self._draft.open("wb") as stream:
                yield stream
                stream.flush()
                if self._draft != self._target:
                    os.fsync(stream.fileno())  # a full disk may show only now
        except BaseException as error:
            self.discard()
            if isinstance(error, OSError):
                raise self._failure(error) from None
            raise

    def publish(self) -> None:
        try:
            if self._draft != self._target:
                self._draft.replace(self._target)
        except OSError as error:
            self.discard()
            raise self._failure(error) from None

    def discard(self) -> None:
        if self._draft != self._target:
            self._draft.unlink(missing_ok=True)

    def _failure(self, error: OSError) -> ParcmError:
        return ParcmError(
            f"writing {self._name} failed: {error.strerror}. Any earlier file is intact. "
            "Free some space, or write elsewhere."
        )


@contextmanager
def whole_file(path: Path) -> Iterator[IO[bytes]]:
    """A stream whose content replaces `path` if the block ends well."""
    draft = Draft(path)
    with draft.writing() as stream:
        yield stream
    draft.publish()


def write_text(path: Path, text: str) -> None:
    with whole_file(path) as stream:
        stream.write(text.encode("utf-8", "backslashreplace"))
