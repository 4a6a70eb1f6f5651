"""Figures for print, made without a display. It needs no MPI."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from parcm.runtime.files import check_writable, whole_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUFFIXES = (".png", ".pdf", ".svg")
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")  # distinct to colour-blind eyes
_STYLE = {"font.family": "STIXGeneral", "mathtext.fontset": "stix", "font.size": 11, "pdf.fonttype": 42}


@contextmanager
def figure(path: Path, width: float, height: float) -> Iterator["Figure"]:
    """A matplotlib Figure of this size in inches, which is written to `path` when the block ends."""
    check_writable(path, SUFFIXES)
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    with rc_context(_STYLE):
        drawing = Figure(figsize=(width, height), layout="constrained")
        yield drawing
        with whole_file(path) as stream:
            drawing.savefig(stream, format=path.suffix.lower()[1:], dpi=200, bbox_inches="tight")
