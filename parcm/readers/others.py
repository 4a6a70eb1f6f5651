"""The formats that meshio reads for us: VTK's, Medit's, MED, XDMF and more."""

import contextlib
import io
import re
import tempfile
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from parcm.basics.arrays import Ints
from parcm.errors import InputError
from parcm.readers import layouts
from parcm.readers.drawing import Block, Drawing
from parcm.readers.layouts import (
    HEXAHEDRON,
    LINE,
    POINT,
    PRISM,
    PYRAMID,
    QUADRILATERAL,
    TETRAHEDRON,
    TRIANGLE,
    NodeLayout,
)

if TYPE_CHECKING:
    import meshio

_SHAPES = {
    **{"vertex": POINT, "line": LINE, "triangle": TRIANGLE, "quad": QUADRILATERAL, "tetra": TETRAHEDRON},
    **{"pyramid": PYRAMID, "wedge": PRISM, "hexahedron": HEXAHEDRON},
    **{"VTK_LAGRANGE_CURVE": LINE, "VTK_LAGRANGE_TRIANGLE": TRIANGLE, "VTK_LAGRANGE_TETRAHEDRON": TETRAHEDRON},
}
_POLYGONS = {3: TRIANGLE, 4: QUADRILATERAL}
_WITH_COMPANIONS = {".xdmf", ".xmf", ".node", ".ele"}  # these name other files, so they are read in place
_TAG_ARRAYS = ("gmsh:physical", "medit:ref", "CellEntityIds")


def knows(name: str) -> bool:
    import meshio

    return any(name.lower().endswith(suffix) for suffix in meshio.extension_to_filetypes)


def tidied(text: str, suffix: str) -> str:
    """Without the blanks that editors leave and meshio's readers trip over."""
    lines = [line.strip() for line in text.strip().split("\n")]
    kept = 2 if suffix == ".vtk" else 0  # its title line may be empty
    text = "\n".join([*lines[:kept], *filter(None, lines[kept:]), ""])
    if suffix == ".mesh" and not re.search(r"^End$", text, re.MULTILINE):
        raise InputError("it lacks its closing 'End', so it is truncated. Save it again.")
    return re.sub(r"^(<\?xml[^>]*?) encoding=\S+?[\"']", r"\1", text)


def read(path: Path, suffix: str, content: bytes) -> Drawing:
    mesh = _with_meshio(path, suffix, content)
    drawing = Drawing(has_end_mark=suffix != ".obj")
    drawing.add_points(np.asarray(mesh.points, dtype=float), 0)
    dim = max((block.dim for block in mesh.cells if len(block)), default=0)
    blocks = {}
    for index, cells in enumerate(mesh.cells):
        if len(cells) and (cells.dim == dim or cells.type.rstrip("0123456789") in _SHAPES):
            layout = _layout(cells.type, np.shape(cells.data[0])[0])
            blocks[index] = drawing.add(layout, np.asarray(cells.data, dtype=np.int64))
    for name, entry in mesh.field_data.items():
        if np.shape(entry) == (2,):
            number, tag_dim = entry
            drawing.names[int(tag_dim), int(number)] = name
    whole = [name for name, data in mesh.cell_data.items() if np.asarray(data[0]).dtype.kind in "iu"]
    array = next((name for name in (*_TAG_ARRAYS, *whole) if name in mesh.cell_data), None)
    for index, block in blocks.items():
        if array is not None:
            numbers = np.asarray(mesh.cell_data[array][index]).reshape(len(block.nodes), -1)[:, 0].astype(np.int64)
            drawing.tag_each(block, np.abs(numbers))
            _tag_families(drawing, block, numbers, getattr(mesh, "cell_tags", {}))
        for name, selections in mesh.cell_sets.items():
            if selections[index] is not None and not name.startswith("gmsh:"):
                members = np.asarray(selections[index], dtype=np.int64)
                drawing.tag(block.layout.shape, block.corners[members], None, name)
    drawing.point_sets = {name: np.asarray(chosen, dtype=np.int64) for name, chosen in mesh.point_sets.items()}
    for name, families in _by_group(getattr(mesh, "point_tags", {})).items():
        drawing.point_sets[name] = np.flatnonzero(np.isin(mesh.point_data.get("point_tags", []), families))
    return drawing


def _by_group(families: dict[int, list[str]]) -> dict[str, list[int]]:
    """MED gives each cell or point a family, and each family the names of its groups."""
    names = dict.fromkeys(name for own in families.values() for name in own)
    return {name: [family for family, own in families.items() if name in own] for name in names}


def _tag_families(drawing: Drawing, block: Block, numbers: Ints, families: dict[int, list[str]]) -> None:
    for name, own in _by_group(families).items():
        drawing.tag(block.layout.shape, block.corners[np.isin(numbers, own)], None, name)


def _layout(kind: str, count: int) -> NodeLayout:
    shape = _POLYGONS.get(count) if kind == "polygon" else _SHAPES.get(kind.rstrip("0123456789"))
    if shape is None:
        raise InputError(f"it holds {kind} cells, which parcm does not read. Export triangles or tetrahedra.")
    if shape.is_simplex and shape != POINT and count > len(layouts.VTK_ORDER[shape].split()) + shape.corners:
        return layouts.of_any_order(shape, count, "vtk" if kind.startswith("VTK") else "gmsh")
    return layouts.by_count(shape, count)


def _with_meshio(path: Path, suffix: str, content: bytes) -> "meshio.Mesh":
    import meshio

    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stdout(io.StringIO()) as said,
        contextlib.redirect_stderr(io.StringIO()),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        # numpy stops quietly at a word that is not a number, and only warns of it.
        warnings.filterwarnings("error", "string or file could not be read to its end")
        copy = Path(folder, f"mesh{suffix}")
        copy.write_bytes(content)
        try:
            return meshio.read(path if suffix in _WITH_COMPANIONS else copy)
        except (ImportError, MemoryError):
            raise
        except FileNotFoundError as error:
            raise InputError(f"a file that belongs to it is missing ({error}). Keep them in one folder.") from None
        except (Exception, SystemExit) as error:  # its readers fail in every way, and even exit
            detail = said.getvalue().strip() if isinstance(error, SystemExit) else f"{type(error).__name__}: {error}"
            where = f" at {detail[:200]!r}" if detail else ""
            raise InputError(
                f"meshio, which reads {suffix} files for parcm, stopped{where}. If the "
                "file is whole and of that format, it uses a part of it that meshio does not read. Export it again, "
                "best in Gmsh's format 4.1."
            ) from None
