"""From settings to a solution, its files and its record. Everything here is collective."""

from collections.abc import Iterator, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from parcm.analyses.adapting import Answer, Task, adapt, finding_modes, goal_of, solving
from parcm.analyses.extremes import extremes_of
from parcm.assembly.norms import error_norms
from parcm.basics.names import ELSEWHERE
from parcm.cli import probes
from parcm.cli.record import Record, Recorder
from parcm.cli.settings import OPTIONS, Settings
from parcm.cli.values import divisions
from parcm.element.decomposition import Element
from parcm.errors import InputError
from parcm.expressions.fields import Field, Placement
from parcm.mesh.box import box_extent
from parcm.mesh.counts import box_counts
from parcm.mesh.mesh import Mesh
from parcm.models.plate.form import Discretisation, Statement
from parcm.models.plate.material import Material
from parcm.models.plate.wedges import unbounded_moments
from parcm.output import figures, plot, saved, vtk
from parcm.output.fields import Shown, require_field, shown
from parcm.problem.conditions import Condition
from parcm.runtime import report
from parcm.runtime.files import check_writable
from parcm.runtime.parallel import MPI, on_root, reduce
from parcm.solvers.planning.choice import SolverOptions, require_fit
from parcm.solvers.planning.outline import Outline
from parcm.space.full import FullSpace
from parcm.space.numbering import require_index_width
from parcm.space.piecewise import Piecewise

WORLD = MPI.COMM_WORLD
_SUFFIXES = {"output": vtk.SUFFIXES, "plot": figures.SUFFIXES}
_ROUGH = 0.01  # an estimate above this draws a warning
_EXACT = 1e-9  # and below this, only round-off is left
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


def sizes(settings: Settings, from_file: Mesh | None) -> tuple[Element, Outline]:
    """The element, and the outline of the problem on the refined mesh."""
    outline = Outline.of(from_file) if from_file else Outline(box_counts(settings.dim, divisions(settings.box)))
    if not from_file:
        box_extent(settings.dim, settings.size or 1, settings.origin or 0)
    dim, given = len(outline.counts) - 1, settings.given()
    placement = from_file.placement if from_file else Placement.identity(dim)

    def varies(value: Any) -> bool:
        if isinstance(value, Mapping | list):
            return any(map(varies, value.values() if isinstance(value, Mapping) else value))
        try:
            return isinstance(value, str) and Field(value, "", placement).constant is None
        except InputError:  # it is refused later, by its name
            return False

    varying = sum(varies(given.get(field.name)) for field in fields(Material) if field.name != "density")
    held = Condition((settings.bc or {}).get(ELSEWHERE, {}).get("kind", "clamped")).kind != "free"
    outline = replace(outline.refined(settings.refine), held=held, varying=varying)
    return Element(dim, settings.smoothness, settings.degree), outline


def require_feasible(settings: Settings, from_file: Mesh | None) -> None:
    """Refuse a run that is too large before anything is built."""
    goal_of(settings.accuracy, settings.max_dofs)
    element, outline = sizes(settings, from_file)
    require_index_width(element.dimension(outline.counts), "DoFs")
    if settings.output:
        vtk.require_drawable(element.dim, "a ParaView file")
    if settings.plot:
        vtk.require_drawable(element.dim, "a picture")
    for name in settings.plot_field or ():
        require_field(name, element.dim, of_plate=element.smoothness == 1, estimated=settings.estimates)
    if not settings.interpolate:
        require_fit(WORLD, element, outline, solver_options(settings))


def _mesh(settings: Settings, from_file: Mesh | None) -> tuple[Mesh, Element]:
    check_outputs(settings)
    from_file = from_file or read_mesh(settings)
    require_feasible(settings, from_file)
    extent = {"size": settings.size or 1, "origin": settings.origin or 0}
    mesh = (from_file or Mesh.box(settings.dim, divisions(settings.box), **extent)).refine(settings.refine)
    report.progress(WORLD, f"the mesh has {mesh.counts[-1]:,} cells")
    return mesh, Element(mesh.dim, settings.smoothness, settings.degree)


def _statement(settings: Settings) -> Statement:
    given = settings.given() | {"lower_order": {int(j): value for j, value in (settings.lower_order or {}).items()}}
    return Statement(
        settings.source,
        {tag: Condition(**condition) for tag, condition in (settings.bc or {}).items()},
        settings.boundary_data,
        settings.exact,
        [([load["point"]], load["force"]) for load in settings.point_load or ()],
        Material(**{f.name: given[f.name] for f in fields(Material) if f.name in given}),
        settings.hinge or (),
        settings.periodic or (),
        settings.buckling,
        settings.spring,
    )


def has_interfaces(settings: Settings, mesh: Mesh) -> bool:
    """Whether the problem cuts the mesh."""
    if settings.interpolate or not reduce(WORLD, mesh.between_tags.any(), "max"):
        return False
    element = Element(mesh.dim, settings.smoothness, settings.degree)
    return Discretisation(mesh, element, _statement(settings), solver_options(settings)).space.mesh is not mesh


def _answer(settings: Settings, from_file: Mesh | None, task: Task) -> tuple[Answer, list[list[Record]]]:
    """The answer, and what the probes read of each of its functions."""
    goal, points = goal_of(settings.accuracy, settings.max_dofs), settings.probe or ()
    with report.without_repeats():
        first = Discretisation(*_mesh(settings, from_file), _statement(settings), solver_options(settings))
        located = probes.locate_all(first.space.mesh, points)  # a stray probe is refused before the solve
        answer = adapt(first, task, goal) if goal else task(first)
    if answer.problem is not first:
        located = probes.locate_all(answer.problem.space.mesh, points)
    unbounded = unbounded_moments(answer.problem, located) if points else None
    if unbounded is not None and answer.estimate is not None:
        unbounded &= answer.estimate.relative > _EXACT  # special loads leave the singular terms out
    if answer.estimate is not None and answer.estimate.relative > _ROUGH and not goal:
        report.warn(
            WORLD,
            f"the error is estimated at {100 * answer.estimate.relative:.2g}% in energy, most of it around "
            f"{first.whole_mesh.place(answer.estimate.place())}. --accuracy 1e-3 would refine the mesh where needed.",
        )
    return answer, [probes.read(u, points, located, unbounded) for u in answer.functions]


def _accuracy(answer: Answer | None) -> Record:
    estimate = answer and answer.estimate
    return {
        "estimate": estimate and estimate.relative,
        "estimate_place": estimate and estimate.mesh.placement.in_file(estimate.place()),
        "adapted": [{"dofs": dofs, "estimate": value} for dofs, value in answer.steps] if answer else [],
        "shortfall": answer and answer.shortfall,
    }


def _engineering(answer: Answer | None) -> Record:
    if answer is None:
        return {}
    estimate = answer.estimate
    with report.phase("errors"):
        extremes = extremes_of(answer.problem, answer.functions[0], estimate and estimate.place()[None])
    if "moment" in extremes and estimate and estimate.relative <= _EXACT:  # special loads leave the singular terms out
        extremes["moment"] |= {"unbounded": False, "unbounded_at": None}
    return {"reactions": answer.problem.reactions, "extremes": extremes}


def _draw(settings: Settings, answer: Answer | None, named: dict[str, Piecewise], titled: dict[str, Shown]) -> None:
    estimate = answer.estimate if answer else None
    if settings.output:
        vtk.write_vtk(Path(settings.output), named, estimate and np.sqrt(estimate.squares))
    if settings.plot:
        with_mesh = settings.accuracy is not None if settings.plot_mesh is None else settings.plot_mesh
        plot.plot(Path(settings.plot), next(iter(named.values())).mesh, titled, with_mesh=with_mesh)


def solve(
    settings: Settings, from_file: Mesh | None = None, guess: Piecewise | None = None
) -> tuple[Record, Piecewise]:
    """Solve from any `guess`, or interpolate, and write the solution's files."""
    recorder, answer, points = Recorder(settings), None, settings.probe or ()
    if settings.interpolate:
        space = FullSpace(*_mesh(settings, from_file))
        u = space.function(space.dofs_from_field(Field(settings.exact, "the function", space.mesh.placement)))
        probed = probes.read(u, points, probes.locate_all(space.mesh, points))
    else:
        answer, (probed,) = _answer(settings, from_file, solving(estimate=settings.estimates, guess=guess))
        space, (u,) = answer.problem.space, answer.functions
        if not settings.has_loads:
            report.warn(WORLD, "no load or boundary data was given, so the solution is zero. Add --source or --exact.")
    errors = None if settings.exact is None else error_norms(u, settings.exact)
    if settings.save:
        saved.save(Path(settings.save), u)
    squares = answer.estimate.squares if answer and answer.estimate else None
    _draw(settings, answer, {"u": u}, dict(shown(u, name, squares) for name in settings.plot_field or ["u"]))
    statistics = answer.problem.statistics if answer else None
    return recorder.finish(
        space, statistics, {"errors": errors, **_accuracy(answer), "probes": probed, **_engineering(answer)}
    ), u


def eigen(settings: Settings) -> Record:
    """Find the modes, and write their files. Each is saved under its number: modes.sol gives modes-1.sol, …"""
    recorder = Recorder(settings)
    answer, readings = _answer(settings, None, finding_modes(settings.count, estimate=settings.estimates))
    shapes = dict(enumerate(answer.functions, 1))
    titles = [f"$\\lambda_{{{number}}}$ = {value:.6g}" for number, value in enumerate(answer.eigenvalues or (), 1)]
    named = {f"mode_{number}": u for number, u in shapes.items()}
    _draw(
        settings, answer, named, {title: shown(u)[1] for title, u in zip(titles[:12], answer.functions, strict=False)}
    )
    for number, u in shapes.items() if settings.save else ():
        saved.save(Path(settings.save).with_stem(f"{Path(settings.save).stem}-{number}"), u)
    results = {
        "errors": None,
        **_accuracy(answer),
        "probes": [{"mode": number, **probe} for number, found in enumerate(readings, 1) for probe in found],
        "eigenvalues": answer.eigenvalues,
        "estimates": answer.estimate and answer.estimate.each,
    }
    return recorder.finish(answer.problem.space, answer.problem.statistics, results)
