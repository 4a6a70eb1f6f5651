"""The command line. Options with two dashes are ours, and those with one go to PETSc."""

import argparse
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NoReturn

from parcm.basics import limits
from parcm.basics.names import axis_names
from parcm.basics.version import VERSION
from parcm.cli import values
from parcm.cli.problem_file import read_problem_file
from parcm.cli.settings import NEGATED, OPTIONS, Settings, dashed, listed
from parcm.errors import InputError, unknown

_PURPOSES = {
    "solve": "Solve (−Δ)^(M+1) u = f with C^M finite elements, on any number of MPI ranks.",
    "study": "A convergence study: give several values of --box, --refine, --degree or --accuracy.",
    "eigen": "Vibration or buckling modes with C^M finite elements.",
}
_EXAMPLES = {
    "solve": [
        '--dim 2 --box 16 --exact "sin(pi*x)*sin(pi*y)"',
        "--dim 2 --box 8 --source 1 --bc xmin=clamped --bc free --poisson-ratio 0.3 --probe 1,0.5",
        "--dim 2 --box 2 --point-load 0.5,0.5=1 --accuracy 1e-3 --probe 0.5,0.5",
        "--box 16 --dry-run --ranks 64",
    ],
    "study": [
        '--dim 2 --box 2 4 8 --exact "sin(4*x)*cos(5*y)" --latex table.tex --plot rates.pdf',
        "--dim 2 --box 2 --degree 5 6 7 8 --source 1",
    ],
    "eigen": ["--dim 2 --box 8 --count 4 --output modes.vtu", "--dim 2 --box 8 --buckling --count 1"],
}
_FOOTNOTE = """
Options with [TAG=], and --probe, --point-load, --lower-order, --hinge, --periodic, --spring and --plot-field,
can be repeated. Expressions use x y z w (or x0 x1 …), pi, e, + - * / ^ and the usual functions.
Options with one dash, such as -ksp_monitor and -log_view, go to PETSc."""

_PETSC_OPTION = re.compile(r"-[-A-Za-z]")  # unlike a negative number
_SIZE = re.compile(r"[-−]?[\d.]+([eE][-−+]?\d+)?|\d+([xX×]\d+)+")
_REPLACES = {"mesh": ("box", "dim", "size", "origin"), "box": ("mesh",)}  # an option, and the file's keys that it drops
_MERGED = ("bc", "lower_order", "spring")  # options that add to the file's table


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See --help.")


def parser(command: str) -> argparse.ArgumentParser:
    examples = "".join(f"  mpirun -n 2 python -m parcm.{command} {line}\n" for line in _EXAMPLES[command])
    result = _Parser(
        prog=f"python -m parcm.{command}",
        usage="%(prog)s [PROBLEM.toml] [options] [PETSc options]",
        description=_PURPOSES[command],
        epilog=f"examples:\n{examples}{_FOOTNOTE}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        argument_default=argparse.SUPPRESS,
    )
    result.add_argument("problem", nargs="?", metavar="PROBLEM.toml", help="settings from a file; options override it")
    result.add_argument("--version", action="version", version=f"parcm {VERSION}")
    titles = dict.fromkeys(option.group for option in OPTIONS.values())
    groups = {title: result.add_argument_group(title) for title in titles}
    for name, option in OPTIONS.items():
        if command in option.commands:
            add = groups[option.group].add_argument
            if option.read is values.flag:
                kind = argparse.BooleanOptionalAction if name in NEGATED.values() else "store_true"
                add(f"--{dashed(name)}", action=kind, help=option.help)
            else:
                action = "append" if option.repeatable else "store"
                add(f"--{dashed(name)}", action=action, metavar=option.metavar, help=option.help)
    return result


def read_command(words: Sequence[str]) -> tuple[str, list[str]]:
    """The command that the first word names, and the other words."""
    if words and words[0] in _PURPOSES:
        return words[0], list(words[1:])
    if words and not words[0].startswith("-"):
        raise unknown("command", words[0], _PURPOSES)
    listing = "".join(f"  {name:<7}{purpose}\n" for name, purpose in _PURPOSES.items())
    overview = _Parser(
        prog="parcm",
        usage="%(prog)s COMMAND [PROBLEM.toml] [options]",
        description=f"commands:\n{listing}\nparcm COMMAND --help lists a command's options.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    overview.add_argument("--version", action="version", version=f"parcm {VERSION}")
    overview.parse_known_args(words[:1])  # --help and --version end here
    raise InputError(f"name a command first: {', '.join(_PURPOSES)}. See parcm --help.")


def split(command: str, words: Sequence[str]) -> tuple[list[str], list[str]]:
    """Our words, with each value joined to its option so that it may begin with a minus sign; and PETSc's."""
    known = {f"--{dashed(name)}": option for name, option in OPTIONS.items() if command in option.commands}
    known |= {f"--{dashed(name)}": OPTIONS[flag] for name, flag in NEGATED.items()}
    ours: list[str] = []
    petsc: list[str] = []
    pending = list(words)
    while pending:
        word = pending.pop(0)
        name, joined, value = word.partition("=")
        if word in ("-h", "--help", "--version") or not word.startswith("-"):
            ours.append(word)
        elif not word.startswith("--"):
            petsc.append(word)
            if pending and not _PETSC_OPTION.match(pending[0]) and not pending[0].lower().endswith(".toml"):
                petsc.append(pending.pop(0))
        elif name not in known:
            raise _unknown_option(name, known)
        elif known[name].read is values.flag:
            ours.append(word)
        else:
            if not joined and (not pending or pending[0].partition("=")[0] in known):
                raise InputError(f"{name} needs a value: {name} {known[name].metavar}.")
            given = [value if joined else pending.pop(0)]
            if known[name].read in (values.sizes, values.numbers, values.boxes):
                while pending and _SIZE.fullmatch(pending[0]):
                    given.append(pending.pop(0))
                ours = [earlier for earlier in ours if not earlier.startswith(f"{name}=")]  # the last one counts
            ours += [f"{name}={item}" for item in given]
    return ours, petsc


def _unknown_option(name: str, known: Collection[str]) -> InputError:
    elsewhere = OPTIONS.get(name[2:].replace("-", "_"))
    if elsewhere is not None and "_" not in name:
        return InputError(f"{name} does not apply to this command. It belongs to parcm.{elsewhere.commands[0]}.")
    return unknown("option", name, known)


def read_settings(command: str, words: Sequence[str]) -> tuple[Settings, list[str]]:
    """The settings, and notes on what was filled in or left out."""
    ours, petsc = split(command, words)
    typed = vars(parser(command).parse_intermixed_args(ours))
    merged = read_problem_file(Path(typed.pop("problem"))) if "problem" in typed else {}
    notes = [
        f"{command} does not use the file's {dashed(name)}" for name in merged if command not in OPTIONS[name].commands
    ]
    merged = {name: value for name, value in merged.items() if command in OPTIONS[name].commands}
    for name, replaced in _REPLACES.items():
        if name in typed:
            merged = {key: value for key, value in merged.items() if key not in replaced}
    for name, word in typed.items():
        try:
            value = OPTIONS[name].read(word)
        except InputError as error:
            raise InputError(f"--{dashed(name)}: {error}") from None
        if name in _MERGED and name in merged:
            merged[name] |= value
        else:
            merged[name] = value
    return _completed(command, Settings(**merged, petsc=tuple(petsc)), notes), notes


def _completed(command: str, settings: Settings, notes: list[str]) -> Settings:
    if settings.mesh is not None and settings.box is not None:
        raise InputError("--box and --mesh each give the mesh. Keep one.")
    if settings.mesh is not None and (settings.size or settings.origin):
        raise InputError("--size and --origin shape a box, and not a mesh file. Drop them, or --mesh.")
    if (settings.plot_field or settings.plot_mesh) and not settings.plot:
        raise InputError("--plot-field and --plot-mesh choose what a picture shows. Name its file with --plot.")
    if settings.ranks is not None and (not settings.dry_run or settings.ranks < 1):
        raise InputError("--ranks takes a positive number and goes with --dry-run. To run on P ranks, use mpirun -n P.")
    if settings.accuracy and (settings.estimate is False or settings.interpolate):
        other = "--interpolate" if settings.interpolate else "--no-estimate"
        raise InputError(
            f"--accuracy is steered by the error estimate of a solve, so it cannot go with {other}. Drop one."
        )
    if settings.mesh is not None:
        return settings
    dim = _implied_dim(settings) if settings.dim is None else settings.dim
    varies_another = bool(settings.accuracy) or settings.has_several("refine") or settings.has_several("degree")
    default_boxes: list[values.Box] = [1, 2, 4] if command == "study" and not varies_another else [4]
    settings = replace(settings, dim=dim, box=settings.box or default_boxes)
    is_posed = any((settings.has_loads, settings.bc, settings.spring))
    if command != "eigen" and not is_posed and 1 <= dim <= limits.DIMENSION:
        settings = replace(settings, exact="*".join(f"sin(5*{name})" for name in axis_names(dim)))
        if not settings.dry_run:
            notes.append(
                f"no load was given, so the problem is --exact '{settings.exact}'. "
                "Pose another with --mesh, --source or --exact, and --bc; see --help"
            )
    return settings


def _implied_dim(settings: Settings) -> int:
    """That of the first of the size, the origin and the boxes that has a number for each axis."""
    boxes = [values.divisions(box) for box in listed(settings.box)]
    for given in (settings.size, settings.origin, *boxes):
        if isinstance(given, list) and len(given) > 1:
            return len(given)
    return 3
