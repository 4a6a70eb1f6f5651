"""What users stored with a release must open, whole, ever after. The release itself wrote the files in version-1."""

import json
import shutil
from pathlib import Path

import commands
import numpy as np
import pytest

import parcm

STORED = Path(__file__).with_name("version-1")
OF_THE_MACHINE = ("seconds", "memory_mb", "imbalance", "versions", "iterations", "ranks")


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(STORED, tmp_path / "stored")


def assert_holds(new, old):
    """Every key of an old record is in the new one, with the same result."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert key in new
            if key not in OF_THE_MACHINE:
                assert_holds(new[key], value)
    elif isinstance(old, list):
        for new_item, old_item in zip(new, old, strict=True):
            assert_holds(new_item, old_item)
    else:
        assert new == (pytest.approx(old, rel=1e-7, abs=1e-10) if isinstance(old, float) else old)


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {toml(item)}" for key, item in value.items()) + "}"
    return f"[{', '.join(map(toml, value))}]" if isinstance(value, list) else json.dumps(value)


def test_a_problem_file_gives_the_record_that_it_gave(copy):
    old = json.loads((STORED / "plate.json").read_text())
    finished = commands.run("solve", "plate.toml --json plate.json --save plate.sol --coarse direct", cwd=copy)
    assert finished.returncode == 0, finished.stderr
    new = json.loads((copy / "plate.json").read_text())
    assert_holds(new, old)
    assert all(set(old[key]) <= set(new[key]) for key in ("seconds", "memory_mb", "imbalance"))


@pytest.mark.parametrize(("command", "name"), [("solve", "plate.json"), ("eigen", "modes.json")])
def test_a_records_settings_repeat_its_run(copy, command, name):
    old = json.loads((STORED / name).read_text())
    lines = [f"{key} = {toml(value)}" for key, value in old["settings"].items() if key != "petsc"]
    (copy / "again.toml").write_text("\n".join(lines))
    finished = commands.run(command, "again.toml", cwd=copy)
    assert finished.returncode == 0, finished.stderr
    assert_holds(json.loads((copy / name).read_text()), old)


@pytest.mark.parametrize(
    ("folder", "line"),
    [
        ("exact.levels", "--dim 2 --box 1 2 --exact sin(x+2*y)"),
        ("finest.levels", "--mesh plate.msh --degree 5 6 --source 1"),
    ],
)
def test_a_study_takes_up_its_kept_levels(copy, folder, line):
    study = commands.record("study", f"{line} --checkpoint {folder} --csv table.csv --plot rates.svg", cwd=copy)
    kept = sorted((json.loads(path.read_text()) for path in (STORED / folder).glob("*.json")), key=lambda r: r["dofs"])
    assert [run["seconds"] for run in study["runs"]] == [run["seconds"] for run in kept]
    if folder == "finest.levels":
        assert_holds(study, json.loads((STORED / "finest.json").read_text()))


@pytest.mark.mpi
def test_saved_solutions_load_with_their_values_tags_and_curves():
    u = parcm.Function.load(STORED / "plate.sol")
    for probe in json.loads((STORED / "plate.json").read_text())["probes"]:
        for order, name in enumerate(("value", "gradient", "hessian")):
            assert u(probe["point"], order) == pytest.approx(np.array(probe[name]), abs=1e-12)
    assert parcm.Polyharmonic(u.space, 1, {"wall": "clamped", "*": "free"}).solve()([1, 0]) == pytest.approx(1 / 8)
    disc = parcm.Function.load(STORED / "disc.sol")
    assert disc([0, 0]) == pytest.approx(5.3 / 1.3 / 64, rel=2e-3)
    assert disc.space.interpolate(1).integral() == pytest.approx(
        3.1422384781474
    )  # the release's own; the polygon has 3
    assert disc.space.function(disc.vector).errors(disc)[0] < 1e-14
