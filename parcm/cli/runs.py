"""From settings to a solution, its files and its record. Everything here is collective."""

from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path

from parcm.cli import probes
from parcm.cli.record import Record, Recorder
from parcm.cli.settings import OPTIONS, Settings
from parcm.element.decomposition import Element
from parcm.errors import InputError
from parcm.forms.norms import error_norms
from parcm.formulas.fields import Field
from parcm.mesh.counts import box_counts, refined_counts
from parcm.mesh.locate import Located
from parcm.mesh.mesh import Mesh
from parcm.output import figures, plot, saved, vtk
from parcm.problems.conditions import Condition
from parcm.problems.discretisation import Discretisation, Statement
from parcm.problems.material import Material
from parcm.runtime import report
from parcm.runtime.files import check_writable
from parcm.runtime.parallel import MPI, on_root
from parcm.solvers.choice import SolverOptions, require_fit
from parcm.space.full import FullSpace
from parcm.space.numbering import require_index_width
from parcm.space.piecewise import Piecewise

WORLD = MPI.COMM_WORLD
_SUFFIXES = {"output": vtk.SUFFIXES, "plot": figures.SUFFIXES}
_SOLVER = ("solver", "assembled", "coarse", "tolerance")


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


def _space(settings: Settings, from_file: Mesh | None) -> tuple[FullSpace, Located]:
    """The space, and where the probes lie in its mesh."""
    check_outputs(settings)
    from_file = from_file or read_mesh(settings)
    require_feasible(settings, from_file)
    mesh = (from_file or Mesh.box(settings.dim, settings.box)).refine(settings.refine)
    located = probes.locate_all(mesh, settings.probe or ())
    report.progress(WORLD, f"the mesh has {mesh.counts[-1]:,} cells")
    return FullSpace(mesh, Element(mesh.dim, settings.smoothness, settings.degree)), located


def _problem(settings: Settings, space: FullSpace) -> Discretisation:
    given = settings.given() | {"lower_order": {int(j): value for j, value in (settings.lower_order or {}).items()}}
    statement = Statement(
        settings.source,
        {tag: Condition(**condition) for tag, condition in (settings.bc or {}).items()},
        settings.boundary_data,
        settings.exact,
        [([load["point"]], load["force"]) for load in settings.point_load or ()],
        Material(**{f.name: given[f.name] for f in fields(Material) if f.name in given}),
    )
    return Discretisation(space, statement, solver_options(settings))


def solve(settings: Settings, from_file: Mesh | None = None) -> tuple[Record, Piecewise]:
    """Solve, or interpolate, and write the solution's files."""
    recorder = Recorder(settings)
    (space, located), statistics = _space(settings, from_file), None
    if settings.interpolate:
        u = space.function(space.dofs_from_field(Field(settings.exact, "the function", space.mesh.placement)))
    else:
        problem = _problem(settings, space)
        u, statistics = problem.solve(), problem.statistics
        del problem  # its factors are not needed for what follows
        if not settings.has_loads:
            report.warn(WORLD, "no load or boundary data was given, so the solution is zero. Add --source or --exact.")
    results = {
        "errors": None if settings.exact is None else error_norms(u, settings.exact),
        "probes": probes.read(u, settings.probe or (), located),
    }
    if settings.save:
        saved.save(Path(settings.save), u)
    if settings.output:
        vtk.write_vtk(Path(settings.output), {"u": u})
    if settings.plot:
        plot.plot(Path(settings.plot), {"$u$": u})
    return recorder.finish(space, statistics, results), u


def eigen(settings: Settings) -> Record:
    """Find the modes, and write their files. Each is saved under its number: modes.sol gives modes-1.sol, …"""
    recorder = Recorder(settings)
    space, located = _space(settings, None)
    problem = _problem(settings, space)
    eigenvalues, found = problem.eigenmodes(settings.count, settings.buckling, settings.density or 1.0)
    shapes = dict(enumerate(found, 1))
    probed = [
        {"mode": number, **probe}
        for number, u in shapes.items()
        for probe in probes.read(u, settings.probe or (), located)
    ]
    if settings.output:
        vtk.write_vtk(Path(settings.output), {f"mode_{number}": u for number, u in shapes.items()})
    if settings.plot:
        titles = [f"$\\lambda_{{{number}}}$ = {value:.6g}" for number, value in enumerate(eigenvalues, 1)]
        plot.plot(Path(settings.plot), dict(zip(titles[:12], found, strict=False)))
    for number, u in shapes.items() if settings.save else ():
        saved.save(Path(settings.save).with_stem(f"{Path(settings.save).stem}-{number}"), u)
    return recorder.finish(space, problem.statistics, {"errors": None, "probes": probed, "eigenvalues": eigenvalues})
