"""From a mesh file of any format to plain arrays. One rank does this."""

import bz2
import gzip
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from parcm.errors import InputError
from parcm.readers import abaqus, comsol, exodus, gmsh, nastran, netgen, others, plain, universal
from parcm.readers.drawing import Damaged, Drawing
from parcm.readers.raw import RawMesh
from parcm.readers.splitting import raw_mesh
from parcm.runtime import text

_NASTRAN = (".bdf", ".nas", ".fem", ".blk", ".bulk")
_OF_TEXT: dict[str, Callable[[str], Drawing]] = {
    **dict.fromkeys(_NASTRAN, nastran.read),
    **{".inp": abaqus.read, ".unv": universal.read, ".su2": plain.read_su2, ".off": plain.read_off},
    **{".vol": netgen.read, ".mphtxt": comsol.read},
}
_EXODUS = (".e", ".exo", ".ex2", ".exii", ".g", ".gen")
_OTHER_TEXT = (".mesh", ".obj", ".mdpa", ".avs")
_UNPACK: dict[str, Callable[[bytes], bytes]] = {".gz": gzip.decompress, ".bz2": bz2.decompress, ".xz": lzma.decompress}
_MOST_INCLUDED = 1000  # files


def read_raw(path: Path) -> RawMesh:
    content = text.read_bytes(path, "mesh file")
    suffix = path.suffix.lower()
    if suffix in _UNPACK:
        try:
            content = _UNPACK[suffix](content)
            suffix = Path(path.stem).suffix.lower()
        except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
            raise InputError(f"the mesh file {path} cannot be unpacked ({error}). Copy or pack it again.") from None
    if suffix == ".dat" and re.search(rb"(?m)^GRID[ *,\t]", content):
        suffix = ".bdf"
    if not _is_text(suffix, content):
        return _parse(path, suffix, content)
    return text.interpret(
        content,
        path,
        lambda decoded: _parse(path, suffix, decoded.replace("\xa0", " ")),
        lambda raw: " ".join(map(str, [*raw.groups, *raw.point_sets])),
    )


def _is_text(suffix: str, content: bytes) -> bool:
    header = gmsh.header(content)
    if header is not None:
        return header.byte_order is None
    if suffix in (*_OF_TEXT, *_OTHER_TEXT) or text.wide_encoding(content) or b"$MeshFormat\r" in content[:99]:
        return True
    if suffix == ".vtk":
        return re.search(rb"[\r\n]\s*ASCII\s", content[:1024], re.IGNORECASE) is not None
    return suffix == ".vtu" and b"<AppendedData" not in content


def _parse(path: Path, suffix: str, content: str | bytes) -> RawMesh:
    try:
        with np.errstate(all="ignore"):
            return raw_mesh(_drawing(path, suffix, content))
    except Damaged as error:
        reason = f"it is truncated or damaged: {error}. Export it again."
    except InputError as error:
        reason = str(error)
    except ImportError as error:
        reason = f"reading it needs the package {error.name}. Install that: pip install {error.name}"
    except MemoryError:
        reason = (
            "it needs more memory than this rank has, or announces more than it holds. Check it, or use a coarser one."
        )
    except (ValueError, LookupError, ArithmeticError, OSError, RuntimeError, AttributeError) as error:
        reason = (
            f"it does not follow the format that its extension names, as far as parcm knows that ({str(error)[:200]}). "
            "Export it again, best in Gmsh's format 4.1."
        )
    raise InputError(f"cannot use the mesh file {path}: {reason}")


def _drawing(path: Path, suffix: str, content: str | bytes) -> Drawing:
    if isinstance(content, str) and suffix in _OF_TEXT and "$MeshFormat" not in content[:99]:
        if suffix in _NASTRAN:
            content = _with_included(path, content, nastran.INCLUDE)
        elif suffix == ".inp":
            content = _with_included(path, content, abaqus.INCLUDE)
        return _OF_TEXT[suffix](content)
    data = content if isinstance(content, bytes) else content.encode()
    if gmsh.header(data) or (suffix == ".msh" and data.lstrip().startswith(b"$")):
        return gmsh.read(data)
    if suffix in _EXODUS:
        return exodus.read(data)
    if not others.knows(f"mesh{suffix}"):
        raise InputError("its extension names no known format. Use .msh, .vtu, .inp, .bdf, .med, .unv, .exo, …")
    return others.read(path, suffix, data if isinstance(content, bytes) else others.tidied(content, suffix).encode())


def _with_included(path: Path, content: str, include: re.Pattern[str]) -> str:
    """With the text of the files that it names, which lie relative to it."""
    for _ in range(_MOST_INCLUDED):
        found = include.search(content)
        if found is None:
            return content
        other = path.parent / found[1].strip().replace("\\", "/")
        if other.exists() and not other.is_file():
            raise InputError(f"it includes {other}, which is not a file. Check the path.")
        included = text.interpret(text.read_bytes(other, "included file"), other, str, lambda _: "")
        content = content[: found.start()] + included + content[found.end() :]
        if other.resolve() == path.resolve():
            break
    raise InputError("it includes itself, or too many files. Export it as one file.")
