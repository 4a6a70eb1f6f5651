"""A study never mixes the levels of two versions, and never removes any."""

import json
import shutil
from pathlib import Path

import pytest

import parcm

RELEASED = Path(__file__).parents[1] / "released"
LINE = "--dim 2 --exact sin(x+2*y) --checkpoint exact.levels --box 1 2"


def versions(study):
    return {run["versions"]["parcm"] for run in study["runs"]}


def test_a_longer_study_solves_an_earlier_versions_levels_afresh_and_keeps_them(tmp_path, record_here):
    folder = shutil.copytree(RELEASED / "version-1" / "exact.levels", tmp_path / "exact.levels")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert versions(record_here("study", LINE)) == {"0.1.0"} != {parcm.__version__}
    assert versions(record_here("study", f"{LINE} 3")) == {parcm.__version__}
    assert {path: path.read_bytes() for path in before} == before
    assert versions(record_here("study", LINE)) == {parcm.__version__}


def test_the_levels_of_two_releases_of_one_version_are_not_mixed(tmp_path, record_here):
    folder = shutil.copytree(RELEASED / "version-1" / "exact.levels", tmp_path / "exact.levels")
    later = min(folder.glob("*.json"))
    later.write_text(json.dumps(json.loads(later.read_text()) | {"estimate": None}))  # only the second wrote that key
    assert versions(record_here("study", LINE)) == {parcm.__version__}


@pytest.mark.parametrize("name", ["accuracies", "degrees"])
def test_a_study_that_the_second_release_finished_is_taken_up(tmp_path, record_here, name):
    shutil.copytree(RELEASED / "f398fe0", tmp_path, dirs_exist_ok=True)
    old, new = json.loads((tmp_path / f"{name}.json").read_text()), record_here("study", f"{name}.toml")
    assert [run["seconds"] for run in new["runs"]] == [run["seconds"] for run in old["runs"]]
