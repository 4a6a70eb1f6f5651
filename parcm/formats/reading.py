"""From a mesh file of any format to plain arrays. One rank does this."""

import contextlib
import io
import math
import re
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from parcm.basics import limits
from parcm.basics.arrays import Ints
from parcm.element.lattice import lattice_index
from parcm.errors import InputError, place
from parcm.formats import gmsh
from parcm.formats.nodes import node_order
from parcm.formats.raw import RawMesh, Tag
from parcm.runtime import text

_SIMPLEX = re.compile(r"(vertex|line|triangle|tetra)\d*|VTK_LAGRANGE_(CURVE|TRIANGLE|TETRAHEDRON)")
_ALWAYS_TEXT = {".inp", ".mesh", ".bdf", ".nas", ".fem", ".obj", ".off", ".mdpa", ".su2", ".vol", ".avs"}
_WITH_COMPANIONS = {".xdmf", ".xmf", ".node", ".ele"}  # these name other files, so they are read in place
_TAG_ARRAYS = ("gmsh:physical", "medit:ref", "CellEntityIds")


def read_raw(path: Path) -> RawMesh:
    content = text.read_bytes(path, "mesh file")
    if not _is_text(path, content):
        return _parse(path, content)
    return text.interpret(
        content,
        path,
        lambda decoded: _parse(path, _tidied(decoded, path).encode()),
        lambda raw: " ".join(map(str, [*raw.groups, *raw.point_sets])),
    )


def _parse(path: Path, content: bytes) -> RawMesh:
    try:
        groups = None
        if gmsh.header(content):
            content, groups = gmsh.split_groups(content)
        raw = _raw_mesh(_read_with_meshio(path, content, groups is not None), groups)
        return replace(raw, has_end_mark=path.suffix.lower() not in (".inp", ".obj"))
    except InputError as error:
        raise InputError(f"cannot use the mesh file {path}: {error}") from None
    except (Exception, SystemExit) as error:  # meshio's readers fail in every way, and even exit
        detail = "" if isinstance(error, SystemExit) else f" ({type(error).__name__}: {str(error)[:200]})"
        raise InputError(
            f"cannot read the mesh file {path}: it is truncated, damaged or not in the format that its "
            f"extension names{detail}. Export it again, for instance in Gmsh's format 4.1."
        ) from None


def _is_text(path: Path, content: bytes) -> bool:
    if path.suffix.lower() in _ALWAYS_TEXT or text.wide_encoding(content):
        return True
    if header := gmsh.header(content):
        return not header[1]
    if path.suffix.lower() == ".vtk":
        return re.search(rb"[\r\n]\s*ASCII\s", content[:1024], re.IGNORECASE) is not None
    return path.suffix.lower() == ".vtu" and b"<AppendedData" not in content


def _tidied(content: str, path: Path) -> str:
    """Without the blanks that editors leave and meshio's readers trip over."""
    lines = [line.strip() for line in content.strip().replace("\xa0", " ").split("\n")]
    kept = 2 if path.suffix.lower() == ".vtk" else 0  # its title line may be empty
    content = "\n".join([*lines[:kept], *filter(None, lines[kept:]), ""])
    if path.suffix.lower() == ".mesh" and not re.search(r"^End$", content, re.MULTILINE):
        raise InputError(f"the mesh file {path} lacks its closing 'End', so it is truncated. Save it again.")
    if path.suffix.lower() in (".vtu", ".xdmf", ".xmf", ".xml"):
        return re.sub(r"^(<\?xml[^>]*?) encoding=\S+?[\"']", r"\1", content)
    return content


def _read_with_meshio(path: Path, content: bytes, is_gmsh: bool) -> Any:
    import meshio

    if not is_gmsh and not any(path.name.lower().endswith(x) for x in meshio.extension_to_filetypes):
        raise InputError("its extension names no known format. Use .msh, .vtu, .vtk, .inp, .mesh, .xdmf, …")
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        # numpy stops quietly at a word that is not a number, and only warns of it.
        warnings.filterwarnings("error", "string or file could not be read to its end")
        if path.suffix.lower() in _WITH_COMPANIONS or re.search(rb"(?im)^\*include", content):
            return meshio.read(path)
        copy = Path(folder, path.name.lower())
        copy.write_bytes(content)
        return meshio.read(copy, "gmsh" if is_gmsh else None)


def _raw_mesh(mesh: Any, gmsh_groups: gmsh.GmshGroups | None) -> RawMesh:
    points = np.asarray(mesh.points, dtype=float)
    dim = max((block.dim for block in mesh.cells if len(block)), default=0)
    if dim == 0:
        raise InputError("it holds no cells. In Gmsh, mesh the model and give its surface a physical group.")
    blocks = [block for block in mesh.cells if block.dim == dim and len(block)]
    for block in blocks:
        if not _SIMPLEX.fullmatch(block.type):
            name = {"quad": "quadrilateral"}.get(block.type.rstrip("0123456789"), block.type)
            raise InputError(
                f"it holds {len(block)} {name} cells, the first at {place(points[block.data[0]].mean(axis=0))}. "
                "parcm needs simplices only: mesh it again without recombination."
            )
    if len({block.data.shape[1] for block in blocks}) > 1:
        raise InputError("it mixes cells of different orders. Save it with one order.")
    nodes = np.concatenate([block.data for block in blocks]).astype(np.int64)

    members = defaultdict(list)
    for tag, index, chosen in _tagged(mesh, gmsh_groups):
        block = mesh.cells[index]
        if _SIMPLEX.fullmatch(block.type) and len(block.data[chosen]):
            members[tag].append(block.data[chosen][:, : block.dim + 1].astype(np.int64))
    groups = {tag: np.concatenate(rows) for tag, rows in members.items()}
    point_sets = {name: np.asarray(chosen) for name, chosen in mesh.point_sets.items()}
    return RawMesh(points, nodes[:, : dim + 1], groups, _lattice_nodes(nodes, blocks[0]), point_sets)


def _lattice_nodes(nodes: Ints, block: Any) -> Ints | None:
    orders = range(1, limits.GEOMETRY_ORDER + 1)
    order = next((q for q in orders if math.comb(q + block.dim, q) == nodes.shape[1]), None)
    if order is None:
        raise InputError(f"its {block.type} cells are incomplete. Save complete cells of order 10 or less.")
    if order == 1:
        return None
    # meshio puts quadratic cells in VTK's order, and leaves Gmsh's higher ones as they are.
    convention = "vtk" if order == 2 or block.type.startswith("VTK") else "gmsh"
    return nodes[:, np.argsort(lattice_index(node_order(convention, block.dim, order)))]


def _tagged(mesh: Any, gmsh_groups: gmsh.GmshGroups | None) -> Iterator[tuple[Tag, int, Any]]:
    """Each tag, with the index of a block of cells and a selection from it."""
    if gmsh_groups is not None:
        names = gmsh_groups.names
        array = "gmsh:physical" if gmsh_groups.of_entities is None else "gmsh:geometrical"
    else:
        names = {(int(v[1]), int(v[0])): name for name, v in mesh.field_data.items() if np.shape(v) == (2,)}
        whole = [name for name, data in mesh.cell_data.items() if np.asarray(data[0]).dtype.kind in "iu"]
        array = next((name for name in (*_TAG_ARRAYS, *whole) if name in mesh.cell_data), "")
        for name, selections in mesh.cell_sets.items():
            for index, chosen in enumerate(selections):
                if chosen is not None and not name.startswith("gmsh:"):
                    yield Tag(mesh.cells[index].dim, None, name), index, np.asarray(chosen, dtype=np.int64)
    for index, values in enumerate(mesh.cell_data.get(array, [])):
        dim = mesh.cells[index].dim
        values = np.asarray(values).reshape(len(values), -1)[:, 0].astype(np.int64)
        for value in np.unique(values).tolist():
            numbers = [abs(value)] if value or gmsh_groups is None else []
            if gmsh_groups is not None and gmsh_groups.of_entities is not None:
                numbers = gmsh_groups.of_entities.get((dim, value), [])
            for number in numbers:
                yield Tag(dim, number, names.get((dim, number))), index, values == value
