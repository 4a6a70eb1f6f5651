"""Time series for ParaView: a .pvd file that lists a .vtu file for each time."""

from collections.abc import Callable
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

from parcm.errors import InputError
from parcm.runtime.files import check_writable, write_text
from parcm.runtime.parallel import Comm, on_root

SUFFIX = ".pvd"


def add_to_series(comm: Comm, path: Path, time: float | None, write: Callable[[Path], None]) -> None:
    """Have `write` make the file for one time, which replaces those that the series has from then on. Collective."""
    if time is None:
        raise InputError(
            f"{path} is a time series, and this function has no time. Set its .time, or write a .vtu file."
        )
    earlier = on_root(comm, lambda: _earlier(path, time))
    newest = f"{path.stem}-{len(earlier):05d}.vtu"
    write(path.with_name(newest))
    entries = [*earlier, (time, newest)]
    lines = [f'<DataSet timestep="{float(at)!r}" file={quoteattr(name)}/>' for at, name in entries]
    text = ['<?xml version="1.0"?>', '<VTKFile type="Collection" version="0.1">', "<Collection>", *lines]
    on_root(comm, lambda: write_text(path, "\n".join([*text, "</Collection>\n</VTKFile>\n"])))


def _earlier(path: Path, time: float) -> list[tuple[float, str]]:
    check_writable(path)
    time -= 1e-12 * abs(time)  # a restarted run meets its old times only up to rounding
    try:
        sets = ElementTree.parse(path).iter("DataSet") if path.exists() else ()
        entries = []
        for entry in sets:
            at = float(entry.attrib["timestep"])
            if at < time:
                entries.append((at, entry.attrib["file"]))
        return entries
    except (ElementTree.ParseError, KeyError, ValueError, OSError):
        raise InputError(
            f"{path} exists, but cannot be read as a time series. Remove it, or use another name."
        ) from None
