"""From settings to a solution, its files and its record. Everything here is collective."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from parcm import report
from parcm.cli.record import Record, Recorder
from parcm.cli.settings import OPTIONS, Settings
from parcm.element.decomposition import Element
from parcm.errors import InputError
from parcm.files import check_writable
from parcm.library import Function, Polyharmonic, Space
from parcm.mesh.counts import box_counts, refined_counts
from parcm.mesh.locate import locate, own_coordinates
from parcm.mesh.mesh import Mesh
from parcm.output import figures, plot, vtk
from parcm.parallel import MPI, on_root
from parcm.problems.conditions import Condition
from parcm.solvers.choice import SolverOptions, require_fit
from parcm.space.numbering import require_index_width

WORLD = MPI.COMM_WORLD
_SUFFIXES = {"output": vtk.SUFFIXES, "plot": figures.SUFFIXES}
_SOLVER = ("solver", "assembled", "coarse", "tolerance")
_COEFFICIENTS = ("poisson_ratio", "rigidity", "young", "thickness", "tension", "foundation")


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


def solver_options(settings: Settings) -> SolverOptions:
    return SolverOptions(**{name: getattr(settings, name) for name in _SOLVER})


def read_mesh(settings: Settings) -> Mesh | None:
    """The mesh of a file, unrefined; None for a box."""
    if settings.mesh is None:
        return None
    mesh = Mesh.read(settings.mesh, feature_angle=settings.feature_angle)
    if settings.dim not in (None, mesh.dim):
        raise InputError(f"--dim is {settings.dim}, but {settings.mesh} is a mesh in {mesh.dim}D. Drop --dim.")
    return mesh


def sizes(settings: Settings, from_file: Mesh | None) -> tuple[Element, list[int]]:
    """The element, and the entity counts of the refined mesh."""
    counts = refined_counts(from_file.counts if from_file else box_counts(settings.dim, settings.box), settings.refine)
    return Element(len(counts) - 1, settings.smoothness, settings.degree), counts


def require_feasible(settings: Settings, from_file: Mesh | None) -> None:
    """Refuse a run that is too large before anything is built."""
    element, counts = sizes(settings, from_file)
    require_index_width(element.dimension(counts), "DoFs")
    if settings.output:
        vtk.require_drawable(element.dim, "a ParaView file")
    if settings.plot:
        vtk.require_drawable(element.dim, "a picture")
    if not settings.interpolate:
        require_fit(WORLD, element, counts, solver_options(settings))


def _space(settings: Settings, from_file: Mesh | None) -> Space:
    check_outputs(settings)
    from_file = from_file or read_mesh(settings)
    require_feasible(settings, from_file)
    mesh = (from_file or Mesh.box(settings.dim, settings.box)).refine(settings.refine)
    for point in settings.probe or ():
        locate(mesh, own_coordinates(mesh, [point])[0], "the probe")
    report.progress(WORLD, f"the mesh has {mesh.counts[-1]:,} cells")
    return Space(mesh, settings.smoothness, settings.degree)


def _problem(settings: Settings, space: Space) -> Polyharmonic:
    return Polyharmonic(
        space,
        settings.source,
        {tag: Condition(**condition) for tag, condition in (settings.bc or {}).items()},
        boundary_data=settings.boundary_data,
        exact=settings.exact,
        point_loads=[([load["point"]], load["force"]) for load in settings.point_load or ()],
        lower_order={int(order): value for order, value in (settings.lower_order or {}).items()},
        **{name: value for name, value in settings.given().items() if name in _COEFFICIENTS},
        **{name: getattr(settings, name) for name in _SOLVER},
    )


def _probes(settings: Settings, u: Function) -> list[dict[str, Any]]:
    def derivative(point: list[float], order: int) -> Any:
        zeros = np.zeros((1, *[u.space.mesh.dim] * order))
        return (u([point], order) if order <= u.space.element.degree else zeros)[0].tolist()

    return [
        {
            "point": point,
            **{name: derivative(point, order) for order, name in enumerate(("value", "gradient", "hessian"))},
            **{name: values[0].tolist() for name, values in u.resultants([point]).items()},
        }
        for point in settings.probe or ()
    ]


def solve(settings: Settings, from_file: Mesh | None = None) -> tuple[Record, Function]:
    """Solve, or interpolate, and write the solution's files."""
    recorder = Recorder(settings)
    space, statistics = _space(settings, from_file), None
    if settings.interpolate:
        u = space.interpolate(settings.exact)
    else:
        problem = _problem(settings, space)
        u, statistics = problem.solve(), problem.statistics
        del problem  # its factors are not needed for what follows
        if not settings.has_loads:
            report.warn(WORLD, "no load or boundary data was given, so the solution is zero. Add --source or --exact.")
    results = {"errors": None if settings.exact is None else u.errors(settings.exact), "probes": _probes(settings, u)}
    for path, write in ((settings.save, u.save), (settings.output, u.write), (settings.plot, u.plot)):
        if path is not None:
            write(path)
    return recorder.finish(space, statistics, results), u


def eigen(settings: Settings) -> Record:
    """Find the modes, and write their files. Each is saved under its number: modes.sol gives modes-1.sol, …"""
    recorder = Recorder(settings)
    space = _space(settings, None)
    problem = _problem(settings, space)
    modes = problem.eigenmodes(settings.count, buckling=settings.buckling, density=settings.density or 1.0)
    shapes = dict(enumerate(modes.shapes, 1))
    probes = [{"mode": number, **probe} for number, u in shapes.items() for probe in _probes(settings, u)]
    with report.event("output"):
        if settings.output:
            vtk.write_vtk(Path(settings.output), {f"mode_{number}": u for number, u in shapes.items()})
        if settings.plot:
            titles = [f"$\\lambda_{{{number}}}$ = {value:.6g}" for number, value in enumerate(modes.eigenvalues, 1)]
            plot.plot(Path(settings.plot), dict(zip(titles[:12], modes.shapes, strict=False)))
    for number, u in shapes.items() if settings.save else ():
        u.save(Path(settings.save).with_stem(f"{Path(settings.save).stem}-{number}"))
    return recorder.finish(
        space, problem.statistics, {"errors": None, "probes": probes, "eigenvalues": modes.eigenvalues}
    )
