"""From settings to a solution, its files and its record, by the library's calls. Everything here is collective."""

from pathlib import Path

from parcm import Function, Mesh, Modes, Polyharmonic
from parcm.cli.posing import WORLD, plate_in, space_for
from parcm.cli.record import Record, Recorder
from parcm.cli.settings import Settings, one
from parcm.errors import place
from parcm.library.probes import locate_all
from parcm.library.sizing import TooLargeError
from parcm.runtime import report

_ROUGH = 0.01  # an estimate above this draws a warning
_NOT_ESTIMATED: Record = {"estimate": None, "estimate_place": None, "adapted": [], "shortfall": None}


def solve(settings: Settings, from_file: Mesh | None = None, guess: Function | None = None) -> tuple[Record, Function]:
    """Solve from any `guess`, or interpolate, and write the solution's files."""
    recorder = Recorder(settings)
    if settings.interpolate:
        assert settings.exact is not None
        u, statistics = space_for(settings, from_file).interpolate(settings.exact), None
        accuracy, engineering = _NOT_ESTIMATED, {}
    else:
        plate = _plate(settings, from_file)
        u = plate.solve(guess=guess, **_goal(settings))
        plate.release()
        statistics, accuracy = plate.statistics, _accuracy(settings, plate, u)
        engineering = {"reactions": plate.reactions(u), "extremes": plate.extremes(u), "corners": plate.corners(u)}
        if not settings.has_loads:
            report.warn(WORLD, "no load or boundary data was given, so the solution is zero. Add --source or --exact.")
    errors = None if settings.exact is None else u.errors(settings.exact)
    probes = u.probes(settings.probe or (), estimate=accuracy["estimate"] is not None)
    if settings.save:
        u.save(settings.save)
    if settings.output:
        u.write(settings.output)
    if settings.plot:
        u.plot(settings.plot, mesh=_draws_mesh(settings), field=settings.plot_field or "u")
    return recorder.finish(u, statistics, {"errors": errors, **accuracy, "probes": probes, **engineering}), u


def eigen(settings: Settings) -> Record:
    """Find the modes, and write their files. Each is saved under its number: modes.sol gives modes-1.sol, …"""
    recorder, plate = Recorder(settings), _plate(settings, None)
    modes = plate.eigenmodes(
        settings.count,
        buckling=settings.buckling,
        density=1.0 if settings.density is None else settings.density,
        **_goal(settings),
    )
    accuracy, probes = _accuracy(settings, plate, modes), []
    estimated = accuracy["estimate"] is not None
    for number, shape in enumerate(modes.shapes, 1):
        probes += [{"mode": number, **probe} for probe in shape.probes(settings.probe or (), estimate=estimated)]
    if settings.output:
        modes.write(settings.output)
    if settings.plot:
        modes.plot(settings.plot, mesh=_draws_mesh(settings))
    if settings.save:
        path = Path(settings.save)
        for number, shape in enumerate(modes.shapes, 1):
            shape.save(path.with_stem(f"{path.stem}-{number}"))
    results = {
        "errors": None,
        **accuracy,
        "probes": probes,
        "corners": plate.corners(modes.shapes[0]),
        "eigenvalues": modes.eigenvalues,
        "eigenvalue_uncertainties": modes.uncertainties if estimated else None,
        "estimates": [plate.estimate(shape) for shape in modes.shapes] if estimated else None,
    }
    return recorder.finish(modes.shapes[0], plate.statistics, results)


def _goal(settings: Settings) -> Record:
    """The keywords of a solve that say when it is accurate enough."""
    return {
        "accuracy": one(settings.accuracy),
        "digits": settings.digits,
        "probes": settings.probe or (),
        "max_dofs": settings.max_dofs,
    }


def _plate(settings: Settings, from_file: Mesh | None) -> Polyharmonic:
    plate = plate_in(space_for(settings, from_file), settings)
    if settings.probe:  # a stray one is refused before the solve
        locate_all(plate.space.mesh, settings.probe)
    return plate


def _accuracy(settings: Settings, plate: Polyharmonic, found: Function | Modes) -> Record:
    if not settings.estimates:
        return _NOT_ESTIMATED
    try:
        accuracy = plate.accuracy(found)
    except TooLargeError:
        report.warn(WORLD, "no number has an error bar, since the next degree would not fit the memory.")
        return _NOT_ESTIMATED
    if accuracy["estimate"] > _ROUGH and not settings.adapts:
        report.warn(
            WORLD,
            f"the error is estimated at {100 * accuracy['estimate']:.2g}% in energy, most of it around "
            f"{place(accuracy['estimate_place'])}. --accuracy 1e-3 would refine the mesh where needed.",
        )
    return dict(accuracy)


def _draws_mesh(settings: Settings) -> bool:
    return settings.adapts if settings.plot_mesh is None else settings.plot_mesh
