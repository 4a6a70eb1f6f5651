"""From one level's settings to the library's objects, and the checks that come first. Everything here is collective."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from parcm import Condition, Mesh, Polyharmonic, Space
from parcm.basics.names import ELSEWHERE
from parcm.cli.settings import OPTIONS, Settings, one
from parcm.cli.values import divisions
from parcm.errors import InputError
from parcm.library.problems import goal_of
from parcm.library.sizing import Sizing, UnmadeBox
from parcm.output import figures, vtk
from parcm.output.fields import require_field
from parcm.runtime import report
from parcm.runtime.files import check_writable
from parcm.runtime.parallel import MPI, on_root

WORLD = MPI.COMM_WORLD
_SUFFIXES = {"output": vtk.SUFFIXES, "plot": figures.SUFFIXES}
# The settings that Polyharmonic takes as they are.
_KEYWORDS = (
    *("source", "boundary_data", "exact", "hinge", "periodic", "spring", "traction"),
    *("rigidity", "poisson_ratio", "young", "thickness", "stiffness", "angle", "prestress", "tension", "foundation"),
    *("solver", "assembled", "coarse", "tolerance"),
)


def output_paths(settings: Settings) -> Iterator[tuple[str, Path]]:
    for name, option in OPTIONS.items():
        if option.group == "output" and option.metavar == "FILE" and getattr(settings, name) not in (None, "-"):
            yield name, Path(getattr(settings, name))


def check_outputs(settings: Settings) -> None:
    """Refuse now what could not be written after the solve."""

    def check() -> None:
        taken = {Path(settings.mesh).resolve(): "mesh"} if settings.mesh else {}
        for name, path in output_paths(settings):
            check_writable(path, _SUFFIXES.get(name, ()))
            if taken.setdefault(path.resolve(), name) != name and path != Path("/dev/null"):
                raise InputError(f"--{name} and --{taken[path.resolve()]} both name {path}. Give each its own file.")

    on_root(WORLD, check)


def first_mesh(settings: Settings) -> Mesh | None:
    """The mesh of a file, unrefined; None for a box."""
    if settings.mesh is None:
        return None
    mesh = Mesh.read(settings.mesh, feature_angle=settings.feature_angle, as_drawn=bool(settings.as_drawn))
    if settings.dim not in (None, mesh.dim):
        raise InputError(f"--dim is {settings.dim}, but {settings.mesh} is a mesh in {mesh.dim}D. Drop --dim.")
    return mesh


def _box(settings: Settings) -> UnmadeBox:
    side = one(settings.box)
    assert settings.dim is not None and side is not None  # both have defaults where there is no file
    return UnmadeBox(settings.dim, divisions(side), settings.size or 1, settings.origin or 0)


def _keywords(settings: Settings) -> dict[str, Any]:
    """Those of Polyharmonic."""
    return {
        **{name: value for name, value in settings.given().items() if name in _KEYWORDS},
        "boundary": {tag: Condition(**condition) for tag, condition in (settings.bc or {}).items()},
        "lower_order": {int(order): value for order, value in (settings.lower_order or {}).items()},
        "point_loads": [([load["point"]], load["force"]) for load in settings.point_load or ()],
    }


def sizing(settings: Settings, from_file: Mesh | None) -> Sizing:
    keywords = _keywords(settings)
    held = keywords["boundary"].get(ELSEWHERE, Condition()).kind != "free"
    mesh, refinements = from_file or _box(settings), one(settings.refine) or 0
    return Sizing(mesh, refinements, settings.smoothness, one(settings.degree), keywords, held)


def require_feasible(settings: Settings, from_file: Mesh | None) -> None:
    """Refuse a run that is too large before anything is built."""
    goal_of(one(settings.accuracy), settings.max_dofs, settings.digits)
    sized = sizing(settings, from_file)
    sized.require_countable()
    element = sized.element
    if settings.output:
        vtk.require_drawable(element.dim, "a ParaView file")
    if settings.plot:
        vtk.require_drawable(element.dim, "a picture")
    for name in settings.plot_field or ():
        require_field(name, element.dim, of_plate=element.smoothness == 1, estimated=settings.estimates)
    if not settings.interpolate:
        sized.require_fit(WORLD)


def space_for(settings: Settings, from_file: Mesh | None = None) -> Space:
    """After all checks. The file's mesh is read unless it is given."""
    check_outputs(settings)
    mesh = from_file or first_mesh(settings)
    require_feasible(settings, mesh)
    if mesh is None:
        box = _box(settings)
        mesh = Mesh.box(box.dim, box.side, size=box.size, origin=box.origin)
    mesh = mesh.refine(one(settings.refine) or 0)
    report.progress(WORLD, f"the mesh has {mesh.counts[-1]:,} cells")
    return Space(mesh, settings.smoothness, one(settings.degree))


def plate_in(space: Space, settings: Settings) -> Polyharmonic:
    return Polyharmonic(space, **_keywords(settings))


def has_interfaces(settings: Settings, mesh: Mesh) -> bool:
    """Whether the problem cuts the mesh."""
    if settings.interpolate:
        return False
    space = Space(mesh, settings.smoothness, one(settings.degree))
    uncut = space.dofs
    plate_in(space, settings)
    return space.dofs > uncut
