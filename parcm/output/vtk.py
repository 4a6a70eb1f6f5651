"""Files for ParaView. Each cell is a Lagrange cell of the solution's own degree, which holds any polynomial.

Singular parts are in the values at the nodes.
"""

import base64
import hashlib
import io
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import IO
from xml.sax.saxutils import quoteattr

import numpy as np

from parcm.basics.arrays import Array, Floats, chunks, find_rows
from parcm.element.simplex import edge_vectors
from parcm.element.tensors import full_tensor
from parcm.errors import InputError, SolverError
from parcm.output.streaming import write_each, write_from_parts
from parcm.readers.nodes import node_order
from parcm.runtime import report
from parcm.runtime.files import check_writable, write_text
from parcm.runtime.parallel import Comm, agreed, offset, on_root, reduce
from parcm.space.piecewise import Piecewise

SUFFIXES = (".vtu", ".pvtu")
_LAGRANGE_CELLS = {1: 68, 2: 69, 3: 71}
_TYPES = {"float64": "Float64", "int64": "Int64", "int32": "Int32", "uint8": "UInt8"}


@dataclass(frozen=True)
class _DataArray:
    section: str
    name: str
    values: Array  # (row, component)

    def attributes(self) -> str:
        kind = _TYPES[self.values.dtype.name]
        components = self.values.shape[1]
        return f'type="{kind}" Name={quoteattr(self.name)} NumberOfComponents="{components}"'

    def content(self) -> bytes:
        return self.values.astype(self.values.dtype.newbyteorder("<"), copy=False).tobytes()


def require_drawable(dim: int, what: str) -> None:
    if dim > 3:
        raise InputError(f"{what} has at most three dimensions, and this mesh has {dim}. Use probes, or save it.")


@report.event("output")
def write_vtk(
    path: Path, functions: Mapping[str, Piecewise], estimate: Floats | None = None, vector: bool = False
) -> None:
    """Write functions of one space to a .vtu file, or to a .pvtu with a piece for each rank. Collective.

    A function named "u" also gets its derivatives, and a plate's moments and shear forces. `estimate` (cell,)
    is each cell's part of the error estimate. The functions also make a `vector` named "u", if they are its components.
    """
    mesh = next(iter(functions.values())).mesh
    comm = mesh.comm
    require_drawable(mesh.dim, "a ParaView file")
    on_root(comm, lambda: check_writable(path, SUFFIXES))
    with agreed(comm):
        arrays = _sample(functions, vector)
    if estimate is not None:
        arrays.append(_DataArray("CellData", "estimate", estimate[:, None]))
    if path.suffix.lower() == ".pvtu":
        _write_pieces(comm, path, arrays)
        return
    first_point = offset(comm, len(arrays[0].values))
    for array in arrays:
        if array.section == "Cells" and array.name != "types":
            array.values[:] += first_point
    rows = reduce(comm, np.array([len(array.values) for array in arrays])).tolist()
    contents = (array.content() for array in arrays)
    write_from_parts(comm, path, contents, lambda stream, parts: _write_grid(stream, arrays, rows, parts, comm.size))


def _sample(functions: Mapping[str, Piecewise], vector: bool) -> list[_DataArray]:
    first = next(iter(functions.values()))
    mesh = first.mesh
    count = len(first.mesh.cells)
    degree = max(first.element.degree, mesh.cells.order)
    nodes = node_order("vtk", mesh.dim, degree) / degree
    axes = np.pad(mesh.placement.axes, ((0, 0), (0, 3 - len(mesh.placement.origin))))
    origin = np.pad(mesh.placement.origin, (0, 3 - len(mesh.placement.origin)))
    fields: dict[str, list[Floats]] = {}
    for chunk in list(chunks(count, 16 * len(nodes))) or [slice(0, 0)]:
        cells = np.arange(chunk.start, chunk.stop)
        points, barycentric = mesh.true_points(cells, nodes)
        sampled = {"Points": points}
        for name, u in functions.items():
            sampled[name] = u.derivatives(cells, barycentric, 0)[:, 0]
            if name == "u":
                for order, title in enumerate(("gradient", "hessian")[: first.element.degree], 1):
                    partials = u.derivatives(cells, barycentric, order).swapaxes(1, 2)
                    sampled[title] = full_tensor(partials, order, mesh.dim)
                sampled.update(u.extras(cells, barycentric, np.moveaxis(points, -1, 0)))
        if vector:
            sampled["u"] = np.stack([sampled[name] for name in functions], axis=-1)
        for name, values in sampled.items():
            if not np.isfinite(values).all():
                raise SolverError(f"the field {name} is not finite, so it is not written.")
            for _ in range(values.ndim - 2):  # vectors and tensors have three components each way
                values = np.moveaxis(values @ axes, -1, 2)
            fields.setdefault(name, []).append(values.reshape(len(cells) * len(nodes), 3 ** (values.ndim - 2)))
    positions = np.concatenate(fields.pop("Points")) + origin
    # VTK takes a cell's volume with its sign, so two vertices of a left-handed cell change places.
    lattice_nodes = node_order("vtk", mesh.dim, degree)
    mirrored = find_rows(lattice_nodes[:, [1, 0, *range(2, mesh.dim + 1)]], lattice_nodes)
    left_handed = np.linalg.det(edge_vectors(mesh.corners)) < 0
    in_cells = np.where(left_handed[:, None], mirrored, np.arange(len(nodes)))
    connectivity = in_cells + len(nodes) * np.arange(count)[:, None]
    return [
        _DataArray("Points", "Points", positions),
        _DataArray("Cells", "connectivity", connectivity.astype(np.int64).reshape(-1, 1)),
        _DataArray("Cells", "offsets", len(nodes) * np.arange(1, count + 1, dtype=np.int64)[:, None]),
        _DataArray("Cells", "types", np.full((count, 1), _LAGRANGE_CELLS[mesh.dim], dtype=np.uint8)),
        *(_DataArray("PointData", name, np.concatenate(fields.pop(name))) for name in list(fields)),
        _DataArray("CellData", "rank", np.full((count, 1), mesh.comm.rank, dtype=np.int32)),
    ]


def _header(kind: str) -> str:
    return (
        f'<?xml version="1.0"?>\n<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
    )


def _sections(arrays: list[_DataArray]) -> dict[str, str]:
    """Each section's attributes."""
    shown = next(array.name for array in arrays if array.section == "PointData")
    sections = {array.section: "" for array in arrays}
    sections["PointData"] = f" Scalars={quoteattr(shown)}"
    return sections


def _write_grid(
    stream: IO[bytes], arrays: list[_DataArray], rows: list[int], parts: Iterator[bytes], each: int
) -> None:
    """`parts` holds `each` parts of every array in turn, which together have `rows` rows."""
    piece = f'<Piece NumberOfPoints="{rows[0]}" NumberOfCells="{rows[-1]}">'
    stream.write(f"{_header('UnstructuredGrid')}<UnstructuredGrid>\n{piece}\n".encode())
    for section, attributes in _sections(arrays).items():
        stream.write(f"<{section}{attributes}>\n".encode())
        for array, count in zip(arrays, rows, strict=True):
            if array.section == section:
                stream.write(f'<DataArray {array.attributes()} format="binary">\n'.encode())
                pending = (count * array.values.shape[1] * array.values.itemsize).to_bytes(8, "little")
                for part in islice(parts, each):
                    pending += part
                    whole = len(pending) - len(pending) % 3  # base64 takes three bytes at a time
                    stream.write(base64.b64encode(memoryview(pending)[:whole]))
                    pending = pending[whole:]
                stream.write(base64.b64encode(pending) + b"\n</DataArray>\n")
        stream.write(f"</{section}>\n".encode())
    stream.write(b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def _write_pieces(comm: Comm, path: Path, arrays: list[_DataArray]) -> None:
    """Pieces are named by their content, so the old index stays valid until the new one replaces it."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(array.content())
    stamp = hashlib.sha256(b"".join(comm.allgather(digest.digest()))).hexdigest()[:8]
    filled = comm.allgather(len(arrays[0].values) > 0)
    names = {rank: f"{path.stem}-{stamp}-{rank}.vtu" for rank in range(comm.size) if filled[rank]}
    piece = io.BytesIO()
    _write_grid(piece, arrays, [len(a.values) for a in arrays], (a.content() for a in arrays), 1)
    write_each(comm, path.parent, names, piece.getvalue())

    def write_index() -> None:
        lines = [_header("PUnstructuredGrid") + '<PUnstructuredGrid GhostLevel="0">']
        for section, attributes in _sections(arrays).items():
            if section != "Cells":
                inside = [f"<PDataArray {a.attributes()}/>" for a in arrays if a.section == section]
                lines += [f"<P{section}{attributes}>", *inside, f"</P{section}>"]
        lines += [f"<Piece Source={quoteattr(name)}/>" for name in names.values()]
        write_text(path, "\n".join([*lines, "</PUnstructuredGrid>\n</VTKFile>\n"]))
        ours = re.compile(re.escape(path.stem) + r"-[0-9a-f]{8}-\d+\.vtu")
        for old in path.parent.iterdir():
            if ours.fullmatch(old.name) and old.name not in names.values():
                old.unlink()

    on_root(comm, write_index)
