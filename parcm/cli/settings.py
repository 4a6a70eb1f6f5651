"""Every setting of the commands, declared once for the command line, problem files and the record."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any

from parcm.cli import values
from parcm.errors import InputError

COMMANDS = ("solve", "study", "eigen")
_LOADED = ("solve", "study")
_SIZES = ("box", "refine", "degree", "accuracy")


@dataclass(frozen=True)
class Option:
    group: str
    read: Callable[[Any], Any]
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


def _option(*option: Any, default: Any = None) -> Any:
    return field(default=default, metadata={"option": Option(*option)})


@dataclass(frozen=True)
class Settings:
    """Plain values, as JSON holds them. None means not given."""

    dim: Any = _option("mesh", values.whole, "D", "the dimension of the box (default 3)")
    box: Any = _option(
        "mesh", values.boxes, "N", "a box of N cubes a side (default 4), or such as 8x4; tags xmin, xmax, …"
    )
    size: Any = _option("mesh", values.point, "X,Y[,Z]", "the sides of the box (default 1)")
    origin: Any = _option("mesh", values.point, "X,Y[,Z]", "its lowest corner (default 0)")
    mesh: Any = _option("mesh", values.text, "FILE", "a mesh of Gmsh, Abaqus, Nastran, MED, Exodus, VTK and others")
    refine: Any = _option("mesh", values.sizes, "R", "uniform refinements (default 0)")
    feature_angle: Any = _option(
        "mesh",
        values.number,
        "DEGREES",
        "a polygon that samples a curve is rebuilt between sharper kinks; 0 keeps it (default 30)",
        default=30.0,
    )
    smoothness: Any = _option(
        "space",
        values.smoothness,
        "M",
        "the space is C^M (default 1); or a smoothness vector, such as 3,1,0",
        default=1,
    )
    degree: Any = _option("space", values.sizes, "K", "the polynomial degree (default: the least, 2^D·M + 1)")
    exact: Any = _option(
        "problem",
        values.formula,
        "EXPR",
        "a manufactured solution, which gives the source and all boundary data; errors are reported",
        _LOADED,
    )
    source: Any = _option("problem", values.formulas, "[TAG=]EXPR", "the load f", _LOADED)
    boundary_data: Any = _option("problem", values.formula, "EXPR", "a function whose traces are the data", _LOADED)
    bc: Any = _option(
        "problem",
        values.conditions,
        "[TAG=]KIND",
        "clamped (default), simply-supported, sliding or free; without TAG, for the rest of the boundary",
    )
    hinge: Any = _option("problem", values.tags, "TAG", "a line inside the plate, across which the slope may jump")
    periodic: Any = _option(
        "problem", values.tag_pairs, "TAG=TAG", "two parts of the boundary, one a translate of the other"
    )
    spring: Any = _option("problem", values.springs, "TAG=K[,C]", "an elastic support, against deflection and slope")
    point_load: Any = _option("problem", values.point_loads, "X,Y[,Z]=P", "a force at a point", _LOADED)
    poisson_ratio: Any = _option("material", values.formulas, "[TAG=]NU", "for plates, M = 1 (default 0)")
    rigidity: Any = _option("material", values.formulas, "[TAG=]D", "the leading coefficient (default 1)")
    young: Any = _option("material", values.formulas, "[TAG=]E", "Young's modulus, in place of the rigidity")
    thickness: Any = _option("material", values.formulas, "[TAG=]T", "goes with --young: D = E T³ / 12(1 − NU²)")
    stiffness: Any = _option("material", values.tensors, "[TAG=]D11,D22,D12,D66[,D16,D26]", "an anisotropic plate")
    angle: Any = _option("material", values.formulas, "[TAG=]DEGREES", "its first axis, anticlockwise from x")
    prestress: Any = _option("material", values.tensors, "[TAG=]NXX,NYY,NXY", "membrane forces, with tension positive")
    tension: Any = _option("material", values.formulas, "[TAG=]EXPR", "adds −div(EXPR ∇u)")
    foundation: Any = _option("material", values.formulas, "[TAG=]EXPR", "adds EXPR·u")
    lower_order: Any = _option("material", values.formulas_by_order, "J=EXPR", "adds EXPR ∇^J u : ∇^J v to the form")
    density: Any = _option(
        "material", values.formulas, "[TAG=]EXPR", "mass for each unit of area (default 1)", ("eigen",)
    )
    count: Any = _option("problem", values.whole, "N", "how many eigenvalues (default 6)", ("eigen",), default=6)
    buckling: Any = _option(
        "problem",
        values.flag,
        "",
        "the factors on --prestress, or else the uniform compressions, that buckle it",
        ("eigen",),
        default=False,
    )
    interpolate: Any = _option(
        "problem", values.flag, "", "measure the interpolant of --exact", ("study",), default=False
    )
    estimate: Any = _option("accuracy", values.flag, "", "estimate the error (default: unless --exact is given)")
    accuracy: Any = _option("accuracy", values.numbers, "TOL", "refine where needed, until the estimate is at most TOL")
    max_dofs: Any = _option("accuracy", values.whole, "N", "the budget for that (default: what memory allows)")
    solver: Any = _option("solver", values.word, "KIND", "auto (default), direct or iterative", default="auto")
    assembled: Any = _option(
        "solver", values.flag, "", "hold the matrix too, for PETSc's own preconditioners", default=False
    )
    coarse: Any = _option(
        "solver", values.word, "KIND", "the coarse solve: auto (default), direct or multilevel", default="auto"
    )
    tolerance: Any = _option("solver", values.number, "TOL", "the reduction of the residual (default 1e-13)")
    probe: Any = _option("output", values.points, "X,Y[,Z]", "report the solution and its derivatives there")
    output: Any = _option("output", values.text, "FILE", "for ParaView: .vtu, or .pvtu with a piece for each rank")
    plot: Any = _option("output", values.text, "FILE", "a picture: .png, .pdf or .svg")
    plot_field: Any = _option(
        "output", values.words, "NAME", "what it shows: u (default), moment, moment-xx, shear, estimate, …", ("solve",)
    )
    plot_mesh: Any = _option(
        "output", values.flag, "", "draw the mesh on it (default: with --accuracy)", ("solve", "eigen")
    )
    save: Any = _option("output", values.text, "FILE", "the solution, to be loaded on any number of ranks")
    json: Any = _option("output", values.text, "FILE", "the record of the run; - is standard output")
    csv: Any = _option("output", values.text, "FILE", "the table", ("study",))
    latex: Any = _option("output", values.text, "FILE", "the table, for the booktabs package", ("study",))
    checkpoint: Any = _option(
        "output",
        values.text,
        "FOLDER",
        "where finished levels are kept (default: beside the first output, ending in .levels)",
        ("study",),
    )
    dry_run: Any = _option("output", values.flag, "", "sizes and a memory estimate, with no solve", default=False)
    ranks: Any = _option("output", values.whole, "P", "with --dry-run, the rank count to plan for")
    petsc: tuple[str, ...] = ()

    @property
    def varied(self) -> str:
        """The size that a study runs through."""
        several = [name for name in _SIZES if len(getattr(self, name) or ()) > 1]
        if len(several) > 1:
            raise InputError(f"a study varies one size, not both --{several[0]} and --{several[1]}. Fix one of them.")
        return several[0] if several else "accuracy" if self.accuracy else "refine" if self.mesh else "box"

    def single(self) -> "Settings":
        """These settings with each size as one number."""
        for name in _SIZES:
            if len(getattr(self, name) or ()) > 1:
                raise InputError(f"--{name} has several values. Give one, or use python -m parcm.study.")
        return self.levels()[0]

    def levels(self) -> list["Settings"]:
        """The settings of each level of a study, from the coarsest."""
        chosen = {"box": self.box or [None], "refine": self.refine or [0], "degree": self.degree or [None]}
        chosen["accuracy"] = self.accuracy or [None]
        fixed = replace(self, **{name: sizes[0] for name, sizes in chosen.items()})
        sizes = sorted(set(chosen[self.varied]), key=self._fineness)
        return [replace(fixed, **{self.varied: size}) for size in sizes]

    def _fineness(self, size: Any) -> float:
        if self.varied == "box" and size is not None:
            return (
                math.prod(own) if isinstance(own := values.divisions(size), list) else own ** min(max(self.dim, 1), 9)
            )
        return -size if self.varied == "accuracy" else size or 0

    @property
    def estimates(self) -> bool:
        return self.accuracy is not None or (self.exact is None if self.estimate is None else self.estimate)

    @property
    def has_loads(self) -> bool:
        on_edges = any(len(condition) > 1 for condition in (self.bc or {}).values())
        return on_edges or any(x is not None for x in (self.exact, self.source, self.boundary_data, self.point_load))

    def given(self) -> dict[str, Any]:
        """The settings that have a value."""
        return {f.name: getattr(self, f.name) for f in fields(self) if getattr(self, f.name) is not None}


OPTIONS: dict[str, Option] = {f.name: f.metadata["option"] for f in fields(Settings) if f.metadata}


NEGATED = {"no_estimate": "estimate"}  # flags that turn another off


def dashed(name: str) -> str:
    return name.replace("_", "-")
