"""Every setting of the commands, declared once for the command line, problem files and the record."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar

from parcm.cli import values
from parcm.cli.values import Box, ConditionEntry, Formula, Formulas, PointLoad
from parcm.errors import InputError

COMMANDS = ("solve", "study", "eigen")
_LOADED = ("solve", "study")
_SIZES = ("box", "refine", "degree", "accuracy")

Size = TypeVar("Size")


@dataclass(frozen=True)
class Option:
    group: str
    read: Callable[[object], object]
    metavar: str
    help: str
    commands: tuple[str, ...] = COMMANDS

    @property
    def is_path(self) -> bool:
        return self.metavar in ("FILE", "FOLDER")

    @property
    def repeatable(self) -> bool:
        return self.read in (
            values.sizes,
            values.boxes,
            values.tensors,
            values.springs,
            values.words,
            values.numbers,
            values.tags,
            values.tag_pairs,
            values.formulas,
            values.formulas_by_order,
            values.conditions,
            values.points,
            values.point_loads,
        )


def _option(
    group: str,
    read: Callable[[object], object],
    metavar: str,
    help: str,
    commands: tuple[str, ...] = COMMANDS,
    *,
    default: object = None,
) -> Any:
    return field(default=default, metadata={"option": Option(group, read, metavar, help, commands)})


def listed(sizes: list[Size] | Size | None) -> list[Size]:
    """The values of a size, be it a study's list, one level's value, or not given."""
    if sizes is None:
        return []
    return sizes if isinstance(sizes, list) else [sizes]


def one(size: list[Size] | Size | None) -> Size | None:
    """The value of a size in one level."""
    return next(iter(listed(size)), None)


@dataclass(frozen=True)
class Settings:
    """Plain values, as JSON holds them. None means not given.

    The sizes `box`, `refine`, `degree` and `accuracy` are read as lists, and are one value in each of the `levels`.
    """

    dim: int | None = _option("mesh", values.whole, "D", "the dimension of the box (default 3)")
    box: list[Box] | Box | None = _option(
        "mesh", values.boxes, "N", "a box of N cubes a side (default 4), or such as 8x4; tags xmin, xmax, …"
    )
    size: list[float] | None = _option("mesh", values.point, "X,Y[,Z]", "the sides of the box (default 1)")
    origin: list[float] | None = _option("mesh", values.point, "X,Y[,Z]", "its lowest corner (default 0)")
    mesh: str | None = _option(
        "mesh", values.text, "FILE", "a mesh of Gmsh, Abaqus, Nastran, MED, Exodus, VTK and others"
    )
    refine: list[int] | int | None = _option("mesh", values.sizes, "R", "uniform refinements (default 0)")
    feature_angle: float = _option(
        "mesh",
        values.number,
        "DEGREES",
        "a polygon that samples a curve is rebuilt between sharper kinks; 0 keeps it (default 30)",
        default=30.0,
    )
    as_drawn: bool | None = _option(
        "mesh", values.flag, "", "take the file's cells as they are: mend no kinks, and rebuild no curves"
    )
    smoothness: int | list[int] = _option(
        "space",
        values.smoothness,
        "M",
        "the space is C^M (default 1); or a smoothness vector, such as 3,1,0",
        default=1,
    )
    degree: list[int] | int | None = _option(
        "space", values.sizes, "K", "the polynomial degree (default: the least, 2^D·M + 1)"
    )
    exact: Formula | None = _option(
        "problem",
        values.formula,
        "EXPR",
        "a manufactured solution, which gives the source and all boundary data; errors are reported",
        _LOADED,
    )
    source: Formulas | None = _option("problem", values.formulas, "[TAG=]EXPR", "the load f", _LOADED)
    boundary_data: Formula | None = _option(
        "problem", values.formula, "EXPR", "a function whose traces are the data", _LOADED
    )
    bc: dict[str, ConditionEntry] | None = _option(
        "problem",
        values.conditions,
        "[TAG=]KIND",
        "clamped (default), simply-supported, sliding or free; without TAG, for the rest of the boundary",
    )
    hinge: list[str] | None = _option(
        "problem", values.tags, "TAG", "a line inside the plate, across which the slope may jump"
    )
    periodic: list[list[str]] | None = _option(
        "problem", values.tag_pairs, "TAG=TAG", "two parts of the boundary, one a translate of the other"
    )
    spring: dict[str, list[float]] | None = _option(
        "problem", values.springs, "TAG=K[,C]", "an elastic support, against deflection and slope"
    )
    point_load: list[PointLoad] | None = _option(
        "problem", values.point_loads, "X,Y[,Z]=P", "a force at a point", _LOADED
    )
    poisson_ratio: Formulas | None = _option("material", values.formulas, "[TAG=]NU", "for plates, M = 1 (default 0)")
    rigidity: Formulas | None = _option("material", values.formulas, "[TAG=]D", "the leading coefficient (default 1)")
    young: Formulas | None = _option(
        "material", values.formulas, "[TAG=]E", "Young's modulus, in place of the rigidity"
    )
    thickness: Formulas | None = _option(
        "material", values.formulas, "[TAG=]T", "goes with --young: D = E T³ / 12(1 − NU²)"
    )
    stiffness: dict[str, list[Formula]] | None = _option(
        "material", values.tensors, "[TAG=]D11,D22,D12,D66[,D16,D26]", "an anisotropic plate"
    )
    angle: Formulas | None = _option(
        "material", values.formulas, "[TAG=]DEGREES", "its first axis, anticlockwise from x"
    )
    prestress: dict[str, list[Formula]] | None = _option(
        "material", values.tensors, "[TAG=]NXX,NYY,NXY", "membrane forces, with tension positive"
    )
    traction: dict[str, list[Formula]] | None = _option(
        "material", values.tensors, "[TAG=]TX,TY", "forces on edges in the plane, whose membrane forces are solved for"
    )
    tension: Formulas | None = _option("material", values.formulas, "[TAG=]EXPR", "adds −div(EXPR ∇u)")
    foundation: Formulas | None = _option("material", values.formulas, "[TAG=]EXPR", "adds EXPR·u")
    lower_order: dict[str, Formulas] | None = _option(
        "material", values.formulas_by_order, "J=EXPR", "adds EXPR ∇^J u : ∇^J v to the form"
    )
    density: Formulas | None = _option(
        "material", values.formulas, "[TAG=]EXPR", "mass for each unit of area (default 1)", ("eigen",)
    )
    count: int = _option("problem", values.whole, "N", "how many eigenvalues (default 6)", ("eigen",), default=6)
    buckling: bool = _option(
        "problem",
        values.flag,
        "",
        "the factors on --prestress and --traction, or else the uniform compressions, that buckle it",
        ("eigen",),
        default=False,
    )
    interpolate: bool = _option(
        "problem", values.flag, "", "measure the interpolant of --exact", ("study",), default=False
    )
    estimate: bool | None = _option(
        "accuracy", values.flag, "", "estimate the error (default: unless --exact is given)"
    )
    accuracy: list[float] | float | None = _option(
        "accuracy", values.numbers, "TOL", "refine where needed, until the estimate is at most TOL"
    )
    digits: int | None = _option(
        "accuracy",
        values.whole,
        "N",
        "refine, and raise the default degree, until probes and eigenvalues, or else extremes, have N true digits",
    )
    max_dofs: int | None = _option("accuracy", values.whole, "N", "the budget for either (default: what memory allows)")
    solver: str = _option("solver", values.word, "KIND", "auto (default), direct or iterative", default="auto")
    assembled: bool = _option(
        "solver", values.flag, "", "hold the matrix too, for PETSc's own preconditioners", default=False
    )
    coarse: str = _option(
        "solver", values.word, "KIND", "the coarse solve: auto (default), direct or multilevel", default="auto"
    )
    tolerance: float | None = _option("solver", values.number, "TOL", "the reduction of the residual (default 1e-13)")
    probe: list[list[float]] | None = _option(
        "output", values.points, "X,Y[,Z]", "report the solution and its derivatives there"
    )
    output: str | None = _option(
        "output", values.text, "FILE", "for ParaView: .vtu, or .pvtu with a piece for each rank"
    )
    plot: str | None = _option("output", values.text, "FILE", "a picture: .png, .pdf or .svg")
    plot_field: list[str] | None = _option(
        "output", values.words, "NAME", "what it shows: u (default), moment, moment-xx, shear, estimate, …", ("solve",)
    )
    plot_mesh: bool | None = _option(
        "output", values.flag, "", "draw the mesh on it (default: with --accuracy)", ("solve", "eigen")
    )
    save: str | None = _option("output", values.text, "FILE", "the solution, to be loaded on any number of ranks")
    json: str | None = _option("output", values.text, "FILE", "the record of the run; - is standard output")
    csv: str | None = _option("output", values.text, "FILE", "the table", ("study",))
    latex: str | None = _option("output", values.text, "FILE", "the table, for the booktabs package", ("study",))
    checkpoint: str | None = _option(
        "output",
        values.text,
        "FOLDER",
        "where finished levels are kept (default: beside the first output, ending in .levels)",
        ("study",),
    )
    dry_run: bool = _option("output", values.flag, "", "sizes and a memory estimate, with no solve", default=False)
    ranks: int | None = _option("output", values.whole, "P", "with --dry-run, the rank count to plan for")
    petsc: tuple[str, ...] = ()

    def has_several(self, size: str) -> bool:
        return len(listed(getattr(self, size))) > 1

    @property
    def varied(self) -> str:
        """The size that a study runs through."""
        several = [name for name in _SIZES if self.has_several(name)]
        if len(several) > 1:
            raise InputError(f"a study varies one size, not both --{several[0]} and --{several[1]}. Fix one of them.")
        if several:
            return several[0]
        if self.accuracy:
            return "accuracy"
        return "refine" if self.mesh else "box"

    def single(self) -> "Settings":
        """These settings with each size as one number."""
        for name in _SIZES:
            if self.has_several(name):
                raise InputError(f"--{name} has several values. Give one, or use python -m parcm.study.")
        return self.levels()[0]

    def levels(self) -> list["Settings"]:
        """The settings of each level of a study, from the coarsest."""
        defaults = {"refine": 0}
        chosen = {name: getattr(self, name) or [defaults.get(name)] for name in _SIZES}
        fixed = replace(self, **{name: sizes[0] for name, sizes in chosen.items()})
        sizes = sorted(set(chosen[self.varied]), key=self._fineness)
        return [replace(fixed, **{self.varied: size}) for size in sizes]

    def _fineness(self, size: Box | float | None) -> float:
        if size is None:
            return 0
        if self.varied == "accuracy":
            return -float(size)
        if self.varied != "box":
            return int(size)
        divisions = values.divisions(size)
        if isinstance(divisions, list):
            return math.prod(divisions)
        dim = min(max(self.dim or 1, 1), 9)  # it is checked only later
        return divisions**dim

    @property
    def adapts(self) -> bool:
        return self.accuracy is not None or self.digits is not None

    @property
    def estimates(self) -> bool:
        if self.adapts:
            return True
        return self.exact is None if self.estimate is None else self.estimate

    @property
    def has_loads(self) -> bool:
        conditions = (self.bc or {}).values()
        on_edges = any(key != "kind" for condition in conditions for key in condition)
        return on_edges or any(x is not None for x in (self.exact, self.source, self.boundary_data, self.point_load))

    def given(self) -> dict[str, Any]:
        """The settings that have a value."""
        return {f.name: getattr(self, f.name) for f in fields(self) if getattr(self, f.name) is not None}


OPTIONS: dict[str, Option] = {f.name: f.metadata["option"] for f in fields(Settings) if f.metadata}


NEGATED = {"no_estimate": "estimate"}  # flags that turn another off


def dashed(name: str) -> str:
    return name.replace("_", "-")
