import json
import re

import commands
import meshes
import meshio
import numpy as np
import pytest

CANTILEVER = "--dim 2 --box 2 --source 1 --bc xmin=clamped --bc free --poisson-ratio 0.3"


def write(path, points, cells, **tagged):
    groups = [(rows.shape[1] - 1, rows.shape[1] - 1, i, name, rows) for i, (name, rows) in enumerate(tagged.items(), 2)]
    path.write_text(meshes.gmsh2_text(points, [*groups, (2, 2, 1, "plate", cells)]))
    return path


def test_a_rough_answer_has_a_warning_few_digits_and_a_field(tmp_path, run_here):
    finished = run_here("solve", f"{CANTILEVER} --probe 1,0.5 --output u.vtu --json r.json")
    record = json.loads((tmp_path / "r.json").read_text())
    assert re.search(r"estimated at [\d.]+%.* around \(0.*--accuracy", finished.stderr)
    value, bar = map(float, re.search(r"u\(1, 0.5\) = (\S+) ± (\S+)\n", finished.stdout).groups())
    assert abs(value - 0.129075) < bar < 0.01 and record["probes"][0]["value"] != value
    field = meshio.read(tmp_path / "u.vtu").cell_data["estimate"][0]
    assert np.linalg.norm(field) == pytest.approx(record["estimate"], rel=1e-5)


def test_the_estimate_is_off_with_an_exact_solution_or_on_request(record_here):
    assert record_here("solve", "--dim 2 --box 2")["estimate"] is None
    assert record_here("solve", f"{CANTILEVER} --no-estimate")["estimate"] is None
    assert record_here("solve", "--dim 2 --box 2 --estimate")["estimate"] > 0


def test_digits_are_printed_with_their_bars_and_rigid_modes_as_zero(run_here):
    lines = run_here("eigen", "--dim 1 --box 2 --bc free --count 3 --digits 8").stdout
    assert re.search(r"mode 2 +0 ± \S+\nmode 3 +500.56390 ± ", lines)
    lines = run_here("eigen", "--dim 1 --box 2 --bc free --count 3 --no-estimate").stdout
    assert "mode 2      0\n" in lines and "no number has an error bar" in lines


def test_a_solve_whose_estimate_would_not_fit_says_so(tmp_path, monkeypatch, run_here, record_here):
    line = "--dim 3 --box 2 --source 1 --solver direct"
    needs = [record_here("solve", f"{line} --dry-run --degree {k}")["memory_mb"]["sum"] for k in (9, 11)]
    monkeypatch.setenv("PARCM_MEMORY_GB", str(np.mean(needs) / 1000))
    finished = run_here("solve", line)
    assert finished.returncode == 0 and "the next degree would not fit the memory" in finished.stderr


def test_an_accuracy_is_reached_alike_on_any_rank_count():
    one, three = (commands.record("solve", f"{CANTILEVER} --accuracy 1e-4 --probe 1,0.5", ranks=n) for n in (1, 3))
    assert [step["dofs"] for step in one["adapted"]] == [step["dofs"] for step in three["adapted"]]
    assert three["adapted"][-1] == {"dofs": three["dofs"], "estimate": three["estimate"]}
    assert three["estimate"] <= 1e-4 and three["probes"][0]["value"] == pytest.approx(0.129075, abs=1e-6)


def test_a_missed_accuracy_writes_its_results_and_fails(tmp_path):
    finished = commands.run(
        "solve", f"{CANTILEVER} --accuracy 1e-8 --max-dofs 900 --json r.json", cwd=tmp_path, ranks=2
    )
    commands.assert_one_message(finished, 1, "was not reached", "budget of 900")
    assert json.loads((tmp_path / "r.json").read_text())["dofs"] <= 900


def test_a_study_runs_through_accuracies(tmp_path, record_here):
    study = record_here("study", f"{CANTILEVER} --accuracy 1e-2 1e-3 1e-4 --plot p.png")
    assert study["varied"] == "accuracy" and (tmp_path / "p.png").stat().st_size > 5000
    for run in study["runs"][:2]:
        assert 1 / 3 < run["errors"][2] / run["norms"][2] / run["estimate"] < 3


@pytest.mark.parametrize("kind", ["clamped", "simply-supported"])
def test_only_a_reentrant_corner_has_unbounded_moments(tmp_path, record_here, kind):
    points, cells = meshes.box_arrays(2, 4)
    mesh = write(tmp_path / "l.msh", points, cells[(points[cells].mean(axis=1) < 0.5).any(axis=1)])
    record = record_here("solve", f"--mesh {mesh} --source 1 --bc {kind} --probe .5,.5 --probe 0,0 --probe .25,.25")
    assert [probe["unbounded"] for probe in record["probes"]] == [True, False, False]


def test_a_problem_file_takes_hinges_and_periodic_sides(tmp_path):
    points, cells = meshes.box_arrays(2, 2)
    joint = meshes.facets_where(points, cells, lambda x: x[..., 0] == 0.5)
    write(tmp_path / "m.msh", points, cells, joint=joint, **meshes.side_tags(points, cells))
    keys = ['mesh = "m.msh"', "source = 1", 'hinge = "joint"', 'periodic = ["bottom=top"]', "accuracy = 1e-6"]
    (tmp_path / "p.toml").write_text("\n".join([*keys, "probe = [0.5, 0.3]", 'bc = { tip = "simply-supported" }']))
    (probe,) = commands.record("solve", "p.toml", cwd=tmp_path, ranks=2)["probes"]
    assert probe["value"] == pytest.approx(7 / 384, rel=1e-10)
    assert [side["gradient"][0] > 0 for side in probe["sides"]] == [True, False]
