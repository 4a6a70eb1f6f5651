"""Running the levels of a study, each kept as it finishes. Everything here is collective."""

import hashlib
import json
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from parcm.assembly.norms import error_norms
from parcm.basics.version import VERSION
from parcm.cli import runs
from parcm.cli.record import FORMAT, Record
from parcm.cli.runs import WORLD
from parcm.cli.settings import Settings
from parcm.cli.summary import as_json, write_on_root
from parcm.errors import InputError
from parcm.mesh.mesh import Mesh
from parcm.output import saved
from parcm.runtime import report
from parcm.runtime.files import check_writable
from parcm.runtime.parallel import on_root
from parcm.space.piecewise import Piecewise


def run_all(settings: Settings) -> list[Record]:
    """The record of each level. With no exact solution, errors are measured against the finest level."""
    tables: dict[str, Any] = dict.fromkeys(("json", "csv", "latex", "plot", "checkpoint"))
    *coarser, finest = (replace(level, **tables) for level in settings.levels())
    levels = [*(replace(level, output=None, save=None) for level in coarser), finest]
    against_finest = settings.exact is None
    if against_finest and (settings.interpolate or not coarser):
        raise InputError("this study has nothing to measure against. Give --exact, or solve on two levels or more.")
    runs.check_outputs(settings)
    from_file = runs.read_mesh(settings)
    for level in levels:
        runs.require_feasible(level, from_file)
    folder = on_root(WORLD, lambda: _folder(settings))
    stems = [folder / name for name in _fingerprints(levels, from_file)]

    records, u = [], None
    for number, (level, stem) in enumerate(zip(levels, stems, strict=True), 1):
        title = f"level {number} of {len(levels)}, {settings.varied} {getattr(level, settings.varied)}"
        record = _kept(
            stem, [path for _, path in runs.output_paths(level)] + [stem.with_suffix(".sol")] * against_finest
        )
        report.note(WORLD, title if record is None else f"{title}: already done, in {folder}")
        if record is None:
            record, u = runs.solve(level, from_file, u if _leads_to(u, level) else None)
            record["norms"] = error_norms(u, 0.0)
            if against_finest:
                saved.save(stem.with_suffix(".sol"), u)
            write_on_root(f"{stem}.json", partial(as_json, record))
        records.append(record)
    if against_finest:
        reference = saved.load(stems[-1].with_suffix(".sol"), WORLD)[1][0]
        for record, stem in zip(records[:-1], stems, strict=False):
            record["errors"] = error_norms(reference, saved.load(stem.with_suffix(".sol"), WORLD)[1][0])
    return records


def _leads_to(u: Piecewise | None, level: Settings) -> bool:
    """Whether a level can start from the solution of the one before. An adaptive one starts on the first mesh."""
    return u is not None and level.accuracy is None and u.element.degree <= (level.degree or u.element.degree)


def _folder(settings: Settings) -> Path:
    first = next((path for _, path in runs.output_paths(settings) if path.parts[:2] != ("/", "dev")), Path("study"))
    folder = Path(settings.checkpoint or first.with_suffix(".levels"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot keep levels in {folder}: {error.strerror}. Name another with --checkpoint.") from None
    check_writable(folder / "level")
    return folder


def _mesh_digest(mesh: Mesh) -> list[Any]:
    """A sum over the cells, which is the same however they are shared out. Files may include other files."""
    cells = mesh.drawn
    parts = [
        array.reshape(len(cells), np.prod(array.shape[1:])) for array in (cells.corners, cells.marks, cells.bulges)
    ]
    total = sum(int.from_bytes(hashlib.sha256(row).digest()) for row in np.ascontiguousarray(np.hstack(parts)))
    return [mesh.comm.allreduce(total), asdict(mesh.tags), asdict(mesh.placement)]


def _fingerprints(levels: list[Settings], from_file: Mesh | None) -> list[str]:
    """Names that change with anything that could change a level's result, but not with the rank count."""
    mesh = from_file and _mesh_digest(from_file)
    # Levels that were kept before interfaces were cut are wrong there, and are not taken up.
    if from_file and mesh and runs.has_interfaces(levels[0], from_file):
        mesh.append("cut")
    # Stored names were made when the default was the direct coarse solve, and the answer does not hang on it.
    named = [replace(level, mesh=mesh, coarse=level.coarse.replace("auto", "direct")) for level in levels]
    described = [json.dumps([VERSION, level.given()], sort_keys=True) for level in named]
    return [hashlib.sha256(description.encode()).hexdigest()[:20] for description in described]


def _kept(stem: Path, needed: list[Path]) -> Record | None:
    """A finished level's record, if the files that it made are still there."""

    def read() -> Record | None:
        try:
            record = json.loads(stem.with_suffix(".json").read_text())
            return (
                record
                if record["format"] == FORMAT and not record.get("shortfall") and all(path.exists() for path in needed)
                else None
            )
        except (OSError, ValueError, KeyError, TypeError):
            return None

    return on_root(WORLD, read)
