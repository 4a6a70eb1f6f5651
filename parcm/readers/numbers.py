"""Numbers from the text or the bytes of a file. What is missing, or is no number, is damage."""

import re
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from parcm.basics.arrays import Array, Floats, Ints, classes
from parcm.readers.drawing import Damaged


def filled_lines(text: str) -> list[str]:
    """Those that are not blank."""
    return [line for line in text.split("\n") if line.strip()]


def reals(text: str | bytes) -> Floats:
    """All the words of a text."""
    if not text.strip():
        return np.zeros(0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # older numpy stops at a word that is no number, and only warns
        try:
            return np.fromstring(text, sep=" ")
        except (ValueError, DeprecationWarning):
            words = (text if isinstance(text, str) else text.decode(errors="replace")).split()
            bad = next((word for word in words if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", word)), "")
            raise Damaged(f"it has {bad[:30]!r} where a number belongs") from None


def wholes(values: Array) -> Ints:
    if values.dtype.kind == "f":
        bad = ~(np.abs(values) < 2**53) | (values != np.round(values))
        if bad.any():
            raise Damaged(f"it has {values[bad][0]} where a whole number belongs")
    return values.astype(np.int64)


def by_length(lines: Sequence[str]) -> Iterator[Floats]:
    """The numbers (line, word) of the lines that have equally many."""
    lengths = np.array([len(line.split()) for line in lines], dtype=np.int64)
    for chosen in classes(lengths, 1)[0]:
        yield reals(" ".join([lines[index] for index in chosen.tolist()])).reshape(len(chosen), lengths[chosen[0]])


def by_kind(rows: Array, column: int) -> Iterator[tuple[int, Array]]:
    """Each whole number in one column, with the rows that have it."""
    kinds = wholes(rows[:, column])
    return ((int(kinds[chosen[0]]), rows[chosen]) for chosen in classes(kinds, 1)[0])


def leading(lines: Sequence[str], count: int) -> Floats:
    """The first `count` numbers (line, word) of each line."""
    values = reals(" ".join(" ".join(line.split()[:count]) for line in lines))
    if len(values) != count * len(lines):
        raise Damaged(f"a line has fewer than the {count} numbers that belong there")
    return values.reshape(len(lines), count)


def counted(lines: Sequence[str], first: int, count: int, what: str) -> Sequence[str]:
    if count < 0 or first + count > len(lines):
        raise Damaged(f"it ends before the last of its {count} {what}")
    return lines[first : first + count]


class Stream:
    """Gives the numbers of a text, or of binary data, in turn. Kinds are numpy's codes, which text ignores."""

    def __init__(self, content: bytes, byte_order: str | None = None) -> None:
        self._content = content
        self._byte_order = byte_order
        self._at = 0
        self._words = None if byte_order else reals(content)

    def records(self, count: int, *fields: tuple[str, int]) -> list[Array]:
        """For each of the `fields`, which are a kind and a length, its values (record, entry)."""
        if self._words is None:
            source = np.frombuffer(self._content, np.uint8)
            sizes = [length * np.dtype(kind).itemsize for kind, length in fields]
        else:
            source = self._words
            sizes = [length for _, length in fields]
        end = self._at + count * sum(sizes)
        if min(count, *sizes) < 0 or end > len(source):
            raise Damaged("a section ends before all that it announces")
        parts = np.split(source[self._at : end].reshape(count, sum(sizes)), np.cumsum(sizes)[:-1], axis=1)
        self._at = end
        arrays = []
        for part, (kind, _) in zip(parts, fields, strict=True):
            if self._words is None:
                part = part.copy().view(f"{self._byte_order}{kind}")
            arrays.append(part.astype(float) if kind.startswith("f") else wholes(part))
        return arrays

    def take(self, kind: str, count: int = 1) -> list[int]:
        return self.records(1, (kind, count))[0][0].tolist()

    def rest(self, kind: str) -> Array:
        if self._words is None:
            left = (len(self._content) - self._at) // np.dtype(kind).itemsize
        else:
            left = len(self._words) - self._at
        return self.records(1, (kind, left))[0][0]

    def end(self) -> None:
        left = self._content[self._at :].strip() if self._words is None else self._words[self._at :]
        if len(left):
            raise Damaged("a section holds more than it announces")
