"""Text files as editors save them."""

import codecs
import re
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from parcm.errors import InputError

Parsed = TypeVar("Parsed")
_UNKNOWN_LETTER = "\ufffd"
_UNKNOWN_WORD = r"\w*\ufffd[\w\ufffd]*"
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),  # ahead of UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_bytes(path: Path, what: str) -> bytes:
    """The content of a user's file; `what` names it in messages."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the {what} {path}: {error.strerror}. Check the path.") from None
    if not content.strip(b" \t\r\n\x00\xef\xbb\xbf\xff\xfe"):  # blanks and byte-order marks
        raise InputError(f"the {what} {path} is empty. Save or export it again.")
    return content


def wide_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, by the byte-order mark or by the zero bytes between ASCII letters."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = content[0:8:2], content[1:8:2]
    if len(odd) == 4 and all(even) and not any(odd):
        return "utf-16-le"
    if len(odd) == 4 and all(odd) and not any(even):
        return "utf-16-be"
    return None


def interpret(content: bytes, path: Path, parse: Callable[[str], Parsed], words: Callable[[Parsed], str]) -> Parsed:
    """What `parse` makes of a file's text, which it gets with plain line ends.

    A legacy code page cannot be told from its bytes. So it is refused, unless none of its letters reach the
    `words` of the result, as when they stand in comments.
    """
    encoding = wide_encoding(content) or "utf-8-sig"
    try:
        decoded = content.decode(encoding)
    except UnicodeDecodeError:
        decoded = content.decode(encoding, errors="replace")
    else:
        return parse(_plain_line_ends(decoded))
    decoded = _plain_line_ends(decoded)
    try:
        parsed = parse(decoded)
        unknown = re.search(_UNKNOWN_WORD, words(parsed))
        if unknown is None:
            return parsed
        problem = f"the word {unknown[0]} is"
    except InputError as error:
        problem = f"it cannot be read ({str(error).rstrip('.')}), and its text is"
    line = decoded.count("\n", 0, decoded.index(_UNKNOWN_LETTER)) + 1
    raise InputError(f"{path}, from line {line}: {problem} neither UTF-8 nor UTF-16. Save the file as UTF-8.")


def _plain_line_ends(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
