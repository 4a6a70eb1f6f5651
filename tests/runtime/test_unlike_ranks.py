"""Ranks on other hosts may have another environment, other files and other packages. A hang fails by its time limit."""

import json
import os
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import commands
import meshes
import meshio
import pytest

WAVE = ["--dim", "2", "--exact", "(sin(2*pi*x)*sin(2*pi*y))**2", "--json", "-"]
SOLVE = ["-m", "parcm.solve", *WAVE, "--box", "8"]


@pytest.mark.parametrize(
    ("setting", "rank"),
    [
        ("PARCM_MEMORY_GB=4", 0),
        ("PARCM_MEMORY_GB=4", 1),
        ("PARCM_WITHOUT=mumps,ptscotch,parmetis", 0),
        ("PARCM_WITHOUT=mumps,ptscotch,parmetis", 1),
        ("PETSC_OPTIONS='-pc_type jacobi'", 0),
        ("PETSC_OPTIONS='-pc_type jacobi'", 1),
    ],
)
def test_a_variable_that_one_rank_alone_sees_does_no_harm(setting, rank):
    finished = commands.on_unlike_ranks(*[f"export {setting}", "true"][:: -1 if rank else 1], *SOLVE)
    record = json.loads(finished.stdout)
    assert record["errors"][0] == pytest.approx(2.8246e-4, rel=1e-3)
    assert record["solver"]["kind"] == ("iterative" if "mumps" in setting else "direct")


@pytest.mark.parametrize(("value", "words"), [("0.001", "the job has 0.002 GB"), ("lots", "must be the gigabytes")])
def test_the_memory_that_one_rank_states_holds_for_all(value, words):
    commands.assert_one_message(commands.on_unlike_ranks("true", f"export PARCM_MEMORY_GB={value}", *SOLVE), 2, words)


@pytest.mark.parametrize("package", ["petsc4py", "slepc4py"])
def test_a_package_that_one_rank_lacks_gives_one_message(tmp_path, package):
    (tmp_path / f"{package}.py").write_text("raise ImportError('not installed here')")
    lacking = f"export PYTHONPATH={tmp_path}:$PYTHONPATH"
    commands.assert_one_message(commands.on_unlike_ranks("true", lacking, "-m", "parcm.eigen", "--dim", 2), 2, package)


def test_ranks_with_different_releases_are_refused(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import parcm.basics.version as v; v.VERSION = '9.9'")
    finished = commands.on_unlike_ranks("true", f"export PYTHONPATH={tmp_path}:$PYTHONPATH", *SOLVE)
    commands.assert_one_message(finished, 2, "parcm 9.9", "one installation")


def write_problem(folder):
    folder.mkdir()
    (folder / "plate.msh").write_text(meshes.gmsh2_text(*meshes.plate_groups()))
    lines = ['mesh = "plate.msh"', "source = 1", "probe = [1, 0.5]", 'bc = { wall = "clamped", "*" = "free" }']
    (folder / "plate.toml").write_text("\n".join(lines))


STUDY = ["-m", "parcm.study", "plate.toml", "--refine", "0", "1", "--output", "u.pvtu", "--json", "-"]


def assert_whole_study(finished, folder):
    assert finished.returncode == 0, finished.stderr
    coarse, fine = json.loads(finished.stdout)["runs"]
    assert (fine["ranks"], fine["probes"][0]["value"]) == (2, pytest.approx(1 / 8))
    assert coarse["errors"][0] < 1e-12  # against the finest level, which was saved and loaded
    pieces = [meshio.read(folder / piece.get("Source")) for piece in ElementTree.parse(folder / "u.pvtu").iter("Piece")]
    assert [len(pieces), sum(len(piece.cells[0]) for piece in pieces)] == [2, 128]


def test_only_rank_0s_files_and_folder_count(tmp_path):
    write_problem(tmp_path / "first")
    (tmp_path / "second").mkdir()
    (tmp_path / "second" / "plate.toml").write_text("box = 3")
    assert_whole_study(commands.on_unlike_ranks("cd first", "cd second", *STUDY, cwd=tmp_path), tmp_path / "first")
    assert [path.name for path in (tmp_path / "second").iterdir()] == ["plate.toml"]


@pytest.mark.parametrize("hidden", ["results", "."])
def test_a_study_runs_across_two_hosts_that_share_no_environment_and_no_folder(tmp_path, hidden):
    """The second host has an empty folder of the same name, or none."""
    isolate = ["unshare", "--net", "--mount", "--uts"]
    if (
        not shutil.which("ip")
        or subprocess.run([*isolate, "ip", "link", "add", "type", "veth"], capture_output=True).returncode
    ):
        pytest.skip("making two hosts needs iproute2, and the right to make network namespaces and veth pairs")
    write_problem(tmp_path / "results")
    line = ["timeout", "-k", "5", "100", *isolate, "bash", Path(__file__).with_name("two_hosts.sh"), tmp_path / hidden]
    finished = subprocess.run(
        [*line, *commands.command_line(STUDY, 1)],
        capture_output=True,
        text=True,
        cwd=tmp_path / "results",
        env=os.environ | {"PARCM_MEMORY_GB": "4", "PARCM_WITHOUT": "ptscotch"},
    )
    assert_whole_study(finished, tmp_path / "results")
    assert "1 of 2 ranks cannot reach" in finished.stderr
