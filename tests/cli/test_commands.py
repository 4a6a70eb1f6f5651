import csv
import json
import sys
from pathlib import Path

import commands
import meshes
import meshio
import pytest

import parcm

WAVE = "--dim 2 --exact (sin(2*pi*x)*sin(2*pi*y))**2"


def test_the_default_problem_has_the_reference_errors(record_here):
    record = commands.record("solve", "--probe 0.5,0.5,0.5", ranks=2)
    assert (record["format"], record["ranks"], record["cells"]) == (1, 2, 384)
    assert (record["dofs"], record["free_dofs"]) == (16791, 10769)
    assert record["errors"] == pytest.approx([6.0246e-7, 2.3262e-5, 1.0863e-3], rel=1e-3)
    assert record["probes"][0]["value"] == pytest.approx(0.2143539, abs=1e-5)
    assert set(record["seconds"]) == {"mesh", "space", "assemble", "solve", "estimate", "errors", "total"}
    plan = record_here("solve", "--dry-run --ranks 2")
    assert (plan["dofs"], plan["solver"]["kind"]) == (record["dofs"], record["solver"]["kind"])


def test_seven_ranks_on_two_cells_agree_with_one():
    one, seven = (commands.record("solve", "--dim 2 --box 1 --degree 9", ranks=ranks) for ranks in (1, 7))
    assert seven["errors"] == pytest.approx(one["errors"], rel=1e-9)


def test_petscs_options_are_honoured_off_standard_output_and_unused_ones_draw_one_warning():
    finished = commands.run("solve", f"{WAVE} --box 4 --json - -ksp_monitor -log_view -ksp_monitr", ranks=2)
    assert json.loads(finished.stdout)["dofs"] == 206
    assert "KSP Residual norm" in finished.stderr and "parcm_assemble" in finished.stderr
    assert finished.stderr.count("never used") == finished.stderr.count("never used -ksp_monitr") == 1


def test_petscs_own_preconditioners_get_the_matrix():
    record = commands.record("solve", f"{WAVE} --box 4 --solver iterative --assembled -pc_type jacobi")
    assert record["errors"][0] == pytest.approx(1.6008e-2, rel=1e-3)
    assert record["solver"]["iterations"] > 40


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("--mesh missing.msh", 2, "No such file"),
        ("--degree 8", 2, "needs degree 9"),
        ("--source sin(x", 2, "not a formula"),
        ("--mesh flat.msh --source 1", 2, "is flat"),
        ("--dim 2 --probe 2,2", 2, "outside"),
        ("--output nowhere/u.vtu", 2, "Make its folder"),
        ("--boxx 3", 2, "Did you mean"),
        ("--dim 2 -pc_type nonsense", 2, "nonsense"),
        ("--dim 2 --solver iterative -ksp_max_it 2 --json record.json", 1, "did not converge"),
        ("--dim 2 -ksp_type preonly -pc_type jacobi", 1, "without testing convergence"),
    ],
)
def test_a_failure_gives_one_message_and_its_status_on_every_rank(tmp_path, line, status, words):
    points, groups = meshes.plate_groups(1)
    points[3] = 0.5, 0
    (tmp_path / "flat.msh").write_text(meshes.gmsh2_text(points, groups))
    each = "import os, sys; p = sys.executable; os.write(1, b'%d ' % os.spawnv(os.P_WAIT, p, [p, *sys.argv[1:]]))"
    finished = commands.python("-c", each, "-m", "parcm.solve", *line.split(), ranks=3, cwd=tmp_path)
    assert finished.stdout.split() == [str(status)] * 3
    commands.assert_one_message(finished, 0, words)
    assert [path.name for path in tmp_path.iterdir()] == ["flat.msh"]


@pytest.mark.parametrize(
    "line",
    [
        "--box 100000",
        "--box 300",
        "--degree 500",
        "--source 9**9**9",
        "--dim 50",
        "--refine 99",
        "--dim 4 --smoothness 0 --output u.vtu",
    ],
)
def test_input_beyond_the_limits_is_refused(tmp_path, line):
    commands.assert_one_message(commands.run("solve", line, cwd=tmp_path, timeout=30), 2)


def test_a_dry_run_sizes_a_box_that_could_not_be_built(record_here):
    plan = record_here("solve", "--box 1000 --dry-run --ranks 4096")
    assert plan["cells"] == 6 * 1000**3
    assert plan["per_rank"]["dofs"] == -(-plan["dofs"] // 4096)


def test_modes_go_to_the_record_and_to_paraview(tmp_path):
    line = "--dim 2 --box 4 --degree 7 --bc simply-supported --count 3 --output modes.vtu --save m.sol"
    record = commands.record("eigen", line, ranks=2, cwd=tmp_path)
    assert record["eigenvalues"] == pytest.approx([389.636364, 2435.227276, 2435.227276], rel=1e-7)
    assert meshio.read(tmp_path / "modes.vtu").point_data["mode_1"].max() == pytest.approx(2, rel=1e-5)
    assert (tmp_path / "m-3.sol").exists()


def test_a_study_writes_its_table_in_every_form(tmp_path):
    line = "--dim 2 --smoothness 2 --exact sin(2*pi*x)*sin(2*pi*y) --box 4 8 32 --csv t.csv --latex t.tex --plot t.svg"
    study = commands.record("study", line, ranks=2, cwd=tmp_path)
    assert study["rates"][0] == pytest.approx([10.07, 9.25, 8.27, 7.18], abs=0.01)
    assert study["expected_rates"] == [10, 9, 8, 7]
    assert [marks[0] for marks in study["roundoff"]] == [False, False, True]
    with (tmp_path / "t.csv").open() as stream:
        assert [float(row["error_0"]) for row in csv.DictReader(stream)] == [run["errors"][0] for run in study["runs"]]
    assert r"8 & 1\,967 & $3.62 \times 10^{-10}$ & $10.07$" in (tmp_path / "t.tex").read_text()
    assert "round-off" in (tmp_path / "t.svg").read_text()


def test_without_an_exact_solution_a_study_measures_against_its_finest_level(tmp_path, record_here):
    line = "--dim 2 --box 2 --degree 5 6 12 --bc simply-supported"
    finished = commands.run("study", f"{line} --source 4*pi^4*sin(pi*x)*sin(pi*y) --json -", ranks=2, cwd=tmp_path)
    known = record_here("study", f"{line} --exact sin(pi*x)*sin(pi*y)")
    assert "against the finest level" in finished.stderr
    for run, other in zip(json.loads(finished.stdout)["runs"][:2], known["runs"], strict=False):
        assert run["errors"] == pytest.approx(other["errors"], rel=1e-4)


KILLED_IN_LEVEL_3 = """
import os, runpy, signal
from parcm.cli import runs
solve = runs.solve
runs.solve = lambda level, *rest: os.kill(os.getpid(), signal.SIGKILL) if level.box == 8 else solve(level, *rest)
runpy.run_module("parcm.study", run_name="__main__")
"""


def test_a_killed_study_goes_on_where_it_stopped_unless_its_settings_changed(tmp_path, record_here):
    line = f"{WAVE} --box 2 4 8 --csv table.csv"
    assert commands.python("-c", KILLED_IN_LEVEL_3, *line.split(), ranks=2, cwd=tmp_path).returncode != 0
    resumed = commands.record("study", line, ranks=3, cwd=tmp_path)
    unbroken = record_here("study", f"{line} --checkpoint fresh")
    assert [run["ranks"] for run in resumed["runs"]] == [2, 2, 3]
    for run, other in zip(resumed["runs"], unbroken["runs"], strict=True):
        assert run["errors"] == pytest.approx(other["errors"], rel=1e-9)
    changed = record_here("study", f"{line} --bc simply-supported")
    assert [run["ranks"] for run in changed["runs"]] == [1, 1, 1]


def test_a_study_notices_that_its_mesh_file_changed(tmp_path, record_here):
    cells = []
    for side in (1, 2):
        (tmp_path / "plate.msh").write_text(meshes.gmsh2_text(*meshes.plate_groups(side)))
        study = record_here("study", "--mesh plate.msh --refine 0 1 --exact x^7 --interpolate")
        cells += [run["cells"] for run in study["runs"]]
    assert cells == [2, 8, 8, 32]


def test_the_parcm_command_and_the_package_run_each_command(tmp_path):
    script = Path(sys.executable).with_name("parcm")
    for start in ([script], ["-m", "parcm"]):
        assert commands.python(*start, "--version").stdout == f"parcm {parcm.__version__}\n"
        solved = commands.python(*start, "solve", *WAVE.split(), "--json", "-", ranks=2)
        assert json.loads(solved.stdout)["errors"][0] == pytest.approx(1.6008e-2, rel=1e-3)
    assert "mode 1      500.5" in commands.python(script, "eigen", "--dim", 1, "--box", 16).stdout
    assert "expected" in commands.python(script, "study", "--dim", 1, cwd=tmp_path).stdout
    assert all(name in commands.python(script, "--help").stdout for name in ("solve", "study", "eigen"))
    commands.assert_one_message(commands.python(script, "slove", ranks=2), 2, "Did you mean 'solve'")
    commands.assert_one_message(commands.python(script, "--box", 2), 2, "name a command")
