"""The unit square in two triangles and three quadrilaterals, one of them not convex, as each format describes it."""

from functools import partial

import meshio
import numpy as np

POINTS = np.array([[x, y] for y in (0, 0.5, 1) for x in (0, 0.5, 1)])
POINTS[4] = 0.2, 0.15
QUADRILATERALS, TRIANGLES = np.array([[1, 4, 3, 0], [1, 2, 5, 4], [3, 4, 7, 6]]), np.array([[4, 5, 8], [4, 8, 7]])
WALL = np.array([[0, 3], [3, 6]])
CELLS = [*QUADRILATERALS, *TRIANGLES]
CUBE = np.array([[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])


def rows(array, between=" "):
    return "\n".join(between.join(map(str, np.ravel(row).tolist())) for row in array)


def nastran(path, width):
    def card(name, *fields):
        if width is None:
            return ",".join(map(str, (name, *fields)))
        each = 64 // width
        lines = ["".join(f"{field:>{width}}" for field in fields[n : n + each]) for n in range(0, len(fields), each)]
        return f"{name + '*' * (width > 8):<8}" + f"\n{'*':<8}".join(lines)

    points = [card("GRID", 10 * n, "", f"{100 * x:.1f}-2", f"{y:.2f}D0") for n, (x, y) in enumerate(POINTS, 1)]
    cells = [card(("CTRIA3", "CQUAD4")[len(c) - 3], n, 1, *(10 * c + 10), "30.") for n, c in enumerate(CELLS, 1)]
    bars = [card("cbar", n, 11, *(10 * bar + 10), "0.", "0.", "1.") for n, bar in enumerate(WALL, 6)]
    path.with_suffix(".cells").write_text("\n".join(cells))
    head = ["SOL 101", "CEND", "  TITLE = a plate, with a wall", "BEGIN BULK", "$ points", card("PSHELL", 1, 1, ".1")]
    path.write_text("\n".join([*head, *points, f"INCLUDE '{path.stem}.cells'", *bars, "ENDDATA", ""]))


def abaqus(path):
    numbered = [
        rows(([n, *(cell + 1)] for n, cell in enumerate(cells, first)), ", ")
        for first, cells in ((1, QUADRILATERALS), (4, TRIANGLES))
    ]
    path.write_text(
        "*Heading\n** a comment\n*Part, name=a\n*Node\n"
        + "\n".join(f"{n}, {x}, {y}" for n, (x, y) in enumerate(POINTS, 1))
        + f"\n*Element, type=S4R\n{numbered[0]}\n*Element, type=S3\n{numbered[1]}\n*End Part\n"
        + "*Assembly, name=b\n*Instance, name=a-1, part=a\n*End Instance\n"
        + "*Nset, nset=low, instance=a-1, generate\n1, 4, 3\n*Nset, nset=wall, instance=a-1\nLOW, 7,\n*End Assembly\n"
    )


def universal(path):
    def fields(*values):
        return "".join(f"{value:10d}" for value in values) + "\n"

    points = "".join(fields(n, 1, 1, 11) + f"{x:25.16E}{y:25.16E}{0:25.16E}\n" for n, (x, y) in enumerate(POINTS, 1))
    cells = "".join(
        fields(n, 91 + 3 * (len(c) - 3), 1, 1, 7, len(c)) + fields(*(c + 1)) for n, c in enumerate(CELLS, 1)
    )
    group = fields(1, 0, 0, 0, 0, 0, 0, 3) + "wall\n" + fields(7, 1, 0, 0, 7, 4, 0, 0) + fields(7, 7, 0, 0)
    datasets = {164: "         1  SI\n", 2411: points.replace("E", "D"), 2412: cells, 2467: group}
    path.write_text("".join(f"    -1\n{number:6d}\n{body}    -1\n" for number, body in datasets.items()))


def su2(path):
    cells = rows([(5, 9)[len(cell) - 3], *cell, n] for n, cell in enumerate(CELLS))
    wall = rows([3, *line] for line in WALL)
    path.write_text(
        f"% a plate\nNDIME= 2\nNELEM= 5\n{cells}\nNPOIN= 9\n{rows(POINTS)}\n"
        f"NMARK= 1\nMARKER_TAG= wall\nMARKER_ELEMS= 2\n{wall}\n"
    )


def off(path):
    cells = rows([len(cell), *cell, 255, 0, 0] for cell in CELLS)
    path.write_text(f"OFF 9 5 0 # the counts\n{rows(np.pad(POINTS, ((0, 0), (0, 1))))}\n{cells}\n")


def netgen(path):
    """As its releases before 2026 write it."""
    cells = rows([2, 1, 0, 0, len(cell), *(cell + 1)] for cell in CELLS)
    wall = rows([4, 0, *(line + 1), -1, -1, 1, 0, 1, 0, 1, 0] for line in WALL)
    path.write_text(
        f"mesh3d\ndimension\n2\ngeomtype\n0\nsurfaceelements\n5\n{cells}\nvolumeelements\n0\nedgesegmentsgi2\n2\n{wall}\n"
        f"points\n9\n{rows(np.pad(POINTS, ((0, 0), (0, 1))))}\nbcnames\n1\n4\twall\nendmesh\n"
    )


def comsol(path, points=POINTS, blocks=None):
    blocks = blocks or {"edg": WALL, "tri": TRIANGLES, "quad": QUADRILATERALS[:, [0, 1, 3, 2]]}
    dim = points.shape[1]
    text = "# a mesh\n0 1\n2\n5 mesh1\n10 mesh1_sel1\n2\n3 obj\n3 obj\n0 0 1\n4 Mesh # class\n4 # version\n"
    text += f"{dim}\n{len(points)}\n0\n{rows(points)}\n{len(blocks)}\n"
    for name, cells in blocks.items():
        text += f"{len(name)} {name}\n{cells.shape[1]}\n{len(cells)}\n{rows(cells)}\n{len(cells)}\n" + "1\n" * len(
            cells
        )
    path.write_text(text + f"0 0 1\n9 Selection\n0\n4 wall # label\n5 mesh1\n{dim - 1}\n1\n1\n")


def exodus(path, points=POINTS, blocks=None, sides=((1, 3), (3, 4))):
    import netCDF4

    with netCDF4.Dataset(path, "w") as file:

        def variable(name, values):
            values = np.asarray(values)
            axes = [file.createDimension(f"{name}{axis}", size) for axis, size in enumerate(values.shape)]
            file.createVariable(name, values.dtype, axes)[:] = values
            return file[name]

        for axis, values in zip("xyz", points.T, strict=False):
            variable(f"coord{axis}", values)
        blocks = blocks or {"QUAD4": QUADRILATERALS, "TRI3": TRIANGLES}
        for index, (kind, cells) in enumerate(blocks.items(), 1):
            variable(f"connect{index}", cells + 1).elem_type = kind
        variable("eb_prop1", 10 + np.arange(len(blocks)))
        variable("ss_prop1", [5])
        variable("ss_names", np.frombuffer(b"wall\0\0", "S1")[None])
        for name, values in zip(("elem_ss1", "side_ss1"), np.transpose(sides), strict=True):
            variable(name, values)


def by_meshio(path, array="tag"):
    cells = [("line", WALL), ("quad", QUADRILATERALS), ("triangle", TRIANGLES)]
    number = -11 if path.suffix == ".med" else 11
    mesh = meshio.Mesh(POINTS, cells, cell_data={array: [[number] * 2, [0] * 3, [0] * 2]})
    mesh.cell_tags = {-11: ["wall", "supports"]}
    mesh.write(path)


def abaqus_cube(path):
    nodes = rows(([n, *point] for n, point in enumerate(CUBE, 1)), ", ")
    path.write_text(
        f"*NODE\n{nodes}\n*ELEMENT, TYPE=C3D8R, ELSET=all\n1, 1, 2, 3, 4,\n5, 6, 7, 8\n*SURFACE, NAME=wall\nall, S6\n"
    )


OF_TEXT = {
    "short.bdf": (partial(nastran, width=8), 11),
    "long.nas": (partial(nastran, width=16), 11),
    "free.bdf": (partial(nastran, width=None), 11),
    "plate.inp": (abaqus, "wall"),
    "plate.unv": (universal, "wall"),
    "plate.su2": (su2, "wall"),
    "plate.off": (off, None),
    "plate.vol": (netgen, "wall"),
    "plate.mphtxt": (comsol, "wall"),
}
PLATES = OF_TEXT | {
    "plate.exo": (exodus, "wall"),
    "plate.med": (partial(by_meshio, array="cell_tags"), "wall"),
    "plate.xdmf": (by_meshio, 11),
    "plate.vtu": (by_meshio, 11),
    "plate.mesh": (by_meshio, 11),
}
_GRID = CUBE[[0, 1, 3, 2, 4, 5, 7, 6]]
CUBES = {
    "cube.exo": partial(exodus, points=1.0 * CUBE, blocks={"HEX8": np.arange(8)[None]}, sides=[(1, 4)]),
    "cube.inp": abaqus_cube,
    "cube.mphtxt": partial(comsol, points=_GRID, blocks={"quad": np.array([[0, 2, 4, 6]]), "hex": np.arange(8)[None]}),
}
_ODD_WORDS = [b"", b"0", b"-1", b"1e400", b"nan", b"99999999999", b"1" * 30, b"2.5", b"x", b"\n", b"\xff", b"*", b"$"]


def mutated(words, random):
    """The content, from its `words` and what parts them, cut short or with some changed."""
    words = list(words)
    for _ in range(random.integers(1, 4)):
        at, other = random.integers(len(words), size=2)
        change = random.integers(6)
        if change == 0:
            del words[at + 1 : at + 2 + other]
        elif change == 1 and words[at]:
            letters = bytearray(words[at])
            letters[random.integers(len(letters))] = random.integers(256)
            words[at] = bytes(letters)
        else:
            words[at] = words[other] if change == 2 else _ODD_WORDS[random.integers(len(_ODD_WORDS))]
    return b"".join(words)
