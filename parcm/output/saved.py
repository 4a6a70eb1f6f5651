"""Saved solutions, which load on any number of ranks.

A file is a zip archive. `header.json` holds the format version, the element, the tags and the number of cells
in each piece; `0.npz`, `1.npz`, … hold the pieces' cells, each with its Bernstein coefficients. Those do not
depend on frames or on the numbering of DoFs. Version 2 added each cell's `lineage`, the curves of inner facets,
the `cuts` along which the function is no smoother than its equation asks, the `time`, and for a vector field
coefficients (cell, component, α).

Version 3 is written only for a function with singular parts. Each cell has `singular_counts` of their pieces, whose
arrays (piece, ...) are named `singular_origins`, `singular_powers`, … and mean what `parcm/space/singular.py` says.
"""

import io
import json
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields
from functools import lru_cache
from pathlib import Path
from typing import IO

import numpy as np

from parcm.basics.arrays import Array, Ints, ranges, starts
from parcm.element.decomposition import Element
from parcm.errors import InputError
from parcm.expressions.placement import Placement
from parcm.mesh.cells import Cells
from parcm.mesh.mesh import Mesh
from parcm.mesh.tags import Tags
from parcm.output.streaming import write_from_parts
from parcm.readers.raw import Tag
from parcm.runtime import report
from parcm.runtime.files import check_writable
from parcm.runtime.parallel import Comm, on_root, share, stream_from_root
from parcm.space.piecewise import Piecewise
from parcm.space.singular import Pieces, Singular

FORMAT = 3
_WITHOUT_SINGULAR_PARTS = 2  # so that earlier releases read all that they can
_ARRAYS = [field.name for field in fields(Cells)]
_SINGULAR = ["origins", "powers", "waves", "factors", "cutoffs", "interpolants"]


@dataclass(frozen=True)
class _Header:
    version: int
    counts: Ints  # (piece,) of cells
    tags: Tags
    placement: Placement
    smoothness: list[int]
    degree: int
    time: float | None
    curve_error: float


@report.event("output")
def save(path: Path, *parts: Piecewise, time: float | None = None) -> None:
    """The components of one function. Collective."""
    mesh, element = parts[0].mesh, parts[0].element
    coefficients = np.stack([u.coefficients for u in parts], axis=1) if len(parts) > 1 else parts[0].coefficients
    on_root(mesh.comm, lambda: check_writable(path))
    header = {
        "format": _WITHOUT_SINGULAR_PARTS if parts[0].singular is None else FORMAT,
        "smoothness": element.smoothness_vector,
        "degree": element.degree,
        "cells": mesh.comm.allgather(len(mesh.cells)),
        "tags": asdict(mesh.tags),
        "placement": asdict(mesh.placement),
        "time": time,
        "curve_error": mesh.curve_error,
    }
    arrays = {"coefficients": coefficients, "cuts": mesh.cuts, **{name: getattr(mesh.drawn, name) for name in _ARRAYS}}
    if parts[0].singular is not None:  # only a scalar has them
        singular = parts[0].singular.pieces
        arrays["singular_counts"] = np.bincount(singular.cells, minlength=len(mesh.cells))
        arrays |= {f"singular_{name}": getattr(singular, name) for name in _SINGULAR}
    piece = _packed(arrays)

    def write(stream: IO[bytes], pieces: Iterator[bytes]) -> None:
        with zipfile.ZipFile(stream, "w") as archive:
            archive.writestr("header.json", json.dumps(header))
            for number, content in enumerate(pieces):
                archive.writestr(f"{number}.npz", content)

    write_from_parts(mesh.comm, path, [piece], write)


def load(path: Path, comm: Comm) -> tuple[Mesh, list[Piecewise], float | None]:
    """The whole mesh, the components of the function, and its time. Collective.

    Only rank 0 opens the file, and holds one piece and one rank's share at a time.
    """

    @lru_cache(maxsize=1)
    def piece(number: int) -> dict[str, Array]:
        with zipfile.ZipFile(path) as archive, np.load(io.BytesIO(archive.read(f"{number}.npz"))) as arrays:
            found = dict(arrays)
        if header.version == 1:
            shape = found["vertices"].shape
            found |= {"lineage": np.zeros(shape, dtype=np.int32), "cuts": np.zeros(shape, dtype=bool)}
        singular = [f"singular_{name}" for name in ["counts", *_SINGULAR]] if header.version > 2 else []
        return {name: found[name] for name in [*_ARRAYS, "coefficients", "cuts", *singular]}

    def share_of(rank: int) -> bytes:
        with _reading(path):
            return _packed(_rows(piece, header.counts, share(comm, int(header.counts.sum()), rank)))

    header = on_root(comm, lambda: _header(path))
    with np.load(io.BytesIO(stream_from_root(comm, share_of))) as arrays:
        mesh = Mesh(comm, Cells(*(arrays[name] for name in _ARRAYS)), header.tags, header.placement, header.curve_error)
        parted = mesh.cut(arrays["cuts"])
        coefficients, singular = arrays["coefficients"], _singular(arrays) if header.version > 2 else None
    element = Element(mesh.dim, header.smoothness, header.degree)
    components = coefficients.swapaxes(0, 1) if coefficients.ndim > 2 else [coefficients]
    return mesh, [Piecewise(parted, element, component, singular=singular) for component in components], header.time


def _singular(arrays: Mapping[str, Array]) -> Singular:
    counts = arrays["singular_counts"]
    cells = np.repeat(np.arange(len(counts)), counts)
    pieces = Pieces(cells, np.zeros_like(cells), **{name: arrays[f"singular_{name}"] for name in _SINGULAR})
    return Singular(pieces, np.zeros((0, 5)), np.zeros(0))


def _packed(arrays: dict[str, Array]) -> bytes:
    stream = io.BytesIO()
    np.savez(stream, **arrays)
    return stream.getvalue()


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read the saved solution {path}: {error.strerror}. Check the path.") from None
    except (zipfile.BadZipFile, KeyError, TypeError, ValueError, EOFError):
        raise InputError(f"{path} is damaged, or is not a solution saved by parcm. Save it again.") from None


def _header(path: Path) -> _Header:
    with _reading(path), zipfile.ZipFile(path) as archive:
        header = json.loads(archive.read("header.json"))
        if header["format"] > FORMAT:
            raise InputError(f"{path} has format {header['format']}, from a newer parcm. Upgrade parcm.")
        tags = Tags(tuple(Tag(**tag) for tag in header["tags"]["tags"]), tuple(map(tuple, header["tags"]["marks"])))
        placement = Placement(tuple(header["placement"]["origin"]), tuple(map(tuple, header["placement"]["axes"])))
        return _Header(
            version=header["format"],
            counts=np.array(header["cells"]),
            tags=tags,
            placement=placement,
            smoothness=header["smoothness"],
            degree=header["degree"],
            time=header.get("time"),
            curve_error=float(header.get("curve_error", 0.0)),
        )


def _rows(piece: Callable[[int], dict[str, Array]], counts: Ints, wanted: range) -> dict[str, Array]:
    """A run of the cells, from the pieces that it overlaps."""
    first = starts(counts)
    overlapping = np.flatnonzero((first < wanted.stop) & (first + counts > wanted.start)).tolist()
    parts = []
    for number in overlapping or [int(counts.argmin())]:  # an empty rank still needs the shapes
        start = max(wanted.start - first[number], 0)
        rows = slice(start, wanted.stop - first[number]) if len(wanted) else slice(0)
        parts.append(_of_cells(piece(number), rows))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _of_cells(arrays: dict[str, Array], cells: slice) -> dict[str, Array]:
    counts = arrays.get("singular_counts", np.zeros(0, dtype=np.int64))
    of_pieces = dict.fromkeys((f"singular_{name}" for name in _SINGULAR), ranges(starts(counts)[cells], counts[cells]))
    return {name: array[of_pieces.get(name, cells)].copy() for name, array in arrays.items()}
