"""Every option and variable that release f398fe0 added, used as its manual gave it.

These tests may grow, but never change. Problem files and the record's keys are in test_stored_f398fe0.py.
"""

import json
import math
import os
import subprocess
import tomllib
from pathlib import Path

import commands
from pytest import approx

import parcm

STRIP = Path(__file__).with_name("f398fe0") / "strip.msh"


def test_solve_as_a_word_of_the_one_command(tmp_path):
    # The problem of f398fe0/hinged.toml.
    line = (
        f"solve --mesh {STRIP} --source 1 --stiffness left=5,2,0,1 --stiffness right=1,3,0,0.5,0,0 --angle left=90 "
        "--hinge joint --periodic bottom=top --spring tip=10,0 --bc wall=clamped --estimate --coarse auto "
        "--probe 0.5,0.3 --output u.vtu --json -"
    )
    finished = commands.python("-m", "parcm", *line.split(), cwd=tmp_path)
    assert finished.returncode == 0, finished.stderr
    record = json.loads(finished.stdout)
    assert (record["probes"][0]["value"], record["reactions"]["tip"]["force"]) == approx((7 / 768, 1 / 4))
    assert record["estimate"] < 1e-8
    assert b'Name="estimate"' in (tmp_path / "u.vtu").read_bytes()


def test_the_installed_command_prints_the_version():
    project = tomllib.loads((commands.ROOT / "pyproject.toml").read_text())["project"]
    module, function = project["scripts"]["parcm"].split(":")
    finished = commands.python("-c", f"from {module} import {function}; raise SystemExit({function}())", "--version")
    assert finished.returncode == 0 and parcm.__version__ in finished.stdout
    assert {"jax", "torch"} <= set(project["optional-dependencies"])


def test_an_accuracy_beyond_the_budget_fails_but_writes_its_results():
    line = "--dim 2 --box 2 --point-load 0.5,0.5=1 --accuracy 1e-9 --max-dofs 100 --probe 0.5,0.5 --json -"
    finished = commands.run("solve", line)
    assert finished.returncode == 1, finished.stderr
    record = json.loads(finished.stdout)
    assert record["shortfall"] and record["estimate"] > 1e-9 and record["dofs"] <= 100
    assert record["probes"][0]["value"] == approx(0.0056, rel=0.1)  # Timoshenko's clamped square
    moment = record["extremes"]["moment"]
    assert (record["probes"][0]["unbounded"], moment["unbounded"]) == (True, True)
    assert moment["unbounded_at"] == approx([0.5, 0.5])


def test_eigen_buckles_a_shaped_box_to_an_accuracy():
    line = "--box 2x1 --size 2,1 --origin -1,0 --degree 7 --bc simply-supported --buckling --prestress 0,-2,0"
    record = commands.record("eigen", f"{line} --count 1 --accuracy 1e-2 --max-dofs 5000 --probe -1,0.5")
    assert record["eigenvalues"] == approx([math.pi**2 * (1 / 4 + 1) ** 2 / 2], rel=1e-3)
    assert record["dim"] == 2 and record["estimates"][0] <= 1e-2
    assert record["probes"][0]["value"] == approx(0, abs=1e-12)


def test_study_takes_several_accuracies(tmp_path):
    line = "--dim 1 --box 1 --exact sin(4*x) --accuracy 1e-2 1e-3 --csv table.csv"
    study = commands.record("study", line, cwd=tmp_path)
    coarse, fine = study["runs"]
    assert study["varied"] == "accuracy" and coarse["estimate"] <= 1e-2 and fine["estimate"] <= 1e-3
    assert fine["errors"][2] < 1e-2 * fine["norms"][2]
    assert (tmp_path / "table.csv").read_text().startswith("accuracy,")


def test_a_beam_is_solved_and_drawn_without_the_kernel_or_an_estimate(tmp_path):
    line = (
        "--box 4x1 --size 1,0.1 --source 1 --bc xmin=clamped --bc free --solver iterative --no-estimate --probe 1,0 "
        "--plot u.png --plot-field u --plot-field moment --plot-mesh"
    )
    record = commands.record("solve", line, cwd=tmp_path, env={"PARCM_WITHOUT": "mumps,kernel"})
    assert (record["probes"][0]["value"], record["solver"]["kind"]) == (approx(1 / 8), "iterative")
    assert record["estimate"] is None
    assert (tmp_path / "u.png").read_bytes().startswith(b"\x89PNG")


def test_the_variable_of_mpis_thread_level():
    script = (
        "import parcm; parcm.Mesh.box(1, 1); from mpi4py import MPI; print(MPI.Query_thread() == MPI.THREAD_SERIALIZED)"
    )
    finished = commands.python("-c", script, env={"MPI4PY_RC_THREAD_LEVEL": "serialized"})
    assert finished.stdout.split() == ["True"], finished.stderr


def test_a_job_script_starts_its_ranks_with_the_given_launcher(tmp_path):
    variables = os.environ | {"PARCM_LAUNCHER": "echo launched", "SLURM_NTASKS": "3"}
    script = commands.ROOT / "jobs" / "solve.slurm"
    finished = subprocess.run(["bash", script], env=variables, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert finished.stdout.startswith("launched -n 3 "), finished.stderr
