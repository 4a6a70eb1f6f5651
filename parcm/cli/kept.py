"""The levels of a study that are kept on disk. Everything here is collective."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from parcm import Mesh
from parcm.basics.version import VERSION
from parcm.cli.posing import WORLD, has_interfaces, output_paths
from parcm.cli.record import FORMAT, Record
from parcm.cli.settings import Settings
from parcm.errors import InputError
from parcm.runtime import report
from parcm.runtime.files import check_writable
from parcm.runtime.parallel import on_root

_EARLIER_VERSIONS = ("0.1.0",)  # the newest first


@dataclass(frozen=True)
class KeptLevel:
    settings: Settings
    stem: Path  # of its files
    record: Record | None  # if it is finished, and the files that it made are still there


def kept_levels(study: Settings, levels: Sequence[Settings], from_file: Mesh | None) -> list[KeptLevel]:
    """Those of this version; or if an earlier one finished the whole study, its. No table mixes two versions."""
    folder = on_root(WORLD, lambda: _folder(study))
    digest = None if from_file is None else _mesh_digest(from_file)

    def of_version(version: str, mesh: list[object] | None) -> list[KeptLevel]:
        stems = [folder / _fingerprint(level, version, mesh) for level in levels]
        return [KeptLevel(level, stem, _record(level, stem)) for level, stem in zip(levels, stems, strict=True)]

    own = of_version(VERSION, digest)
    if all(level.record for level in own) or not on_root(WORLD, lambda: any(folder.glob("*.json"))):
        return own
    for version in _EARLIER_VERSIONS:
        # Two releases were 0.1.0. The first did not cut interfaces, and the second marked the levels where it did.
        marked = version == "0.1.0" and from_file is not None and has_interfaces(levels[0], from_file)
        earlier = of_version(version, [*digest, "cut"] if digest and marked else digest)
        records = [level.record for level in earlier if level.record]
        one_release = len({"estimate" in record for record in records}) == 1
        if len(records) == len(levels) and one_release:
            report.note(WORLD, f"parcm {version} finished this study. To solve it afresh, name another --checkpoint")
            return earlier
        if records:
            report.note(WORLD, f"the levels that parcm {version} kept in {folder} stay there, and are solved afresh")
    return own


def _folder(settings: Settings) -> Path:
    first = next((path for _, path in output_paths(settings) if path.parts[:2] != ("/", "dev")), Path("study"))
    folder = Path(settings.checkpoint or first.with_suffix(".levels"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot keep levels in {folder}: {error.strerror}. Name another with --checkpoint.") from None
    check_writable(folder / "level")
    return folder


def _mesh_digest(mesh: Mesh) -> list[object]:
    """A sum over the cells, which is the same however they are shared out. Files may include other files."""
    cells = mesh.drawn
    parts = [
        array.reshape(len(cells), np.prod(array.shape[1:])) for array in (cells.corners, cells.marks, cells.bulges)
    ]
    total = sum(int.from_bytes(hashlib.sha256(row).digest()) for row in np.ascontiguousarray(np.hstack(parts)))
    return [mesh.comm.allreduce(total), asdict(mesh.tags), asdict(mesh.placement)]


def _fingerprint(level: Settings, version: str, mesh: list[object] | None) -> str:
    """A name that changes with anything that could change a level's result, but not with the rank count.

    A new setting must be None by default, or earlier versions' names could no longer be made.
    """
    # The answer does not hang on the coarse solve, whose default was the direct one in the earliest names.
    described = replace(level, coarse=level.coarse.replace("auto", "direct")).given()
    if mesh is not None:
        described["mesh"] = mesh
    return hashlib.sha256(json.dumps([version, described], sort_keys=True).encode()).hexdigest()[:20]


def _record(level: Settings, stem: Path) -> Record | None:
    needed = [path for _, path in output_paths(level)]
    if level.exact is None:  # the other levels are measured against the finest
        needed.append(stem.with_suffix(".sol"))

    def read() -> Record | None:
        try:
            record = json.loads(stem.with_suffix(".json").read_text())
            finished = record["format"] == FORMAT and not record.get("shortfall")
        except (OSError, ValueError, KeyError, TypeError):
            return None
        return record if finished and all(path.exists() for path in needed) else None

    return on_root(WORLD, read)
