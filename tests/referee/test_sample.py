"""A sample of the referee, and the rules by which it counts."""

import json
import runpy
import sys
from dataclasses import replace

import commands
import numpy as np
import pytest
from referee.catalogue import FAMILIES, PROBLEMS
from referee.judging import Row, judge, table

SAMPLE = [
    "square-simple-coarse",
    "levy-clamped-free",
    "slab-surveyed",
    "orthotropic-timber-turned",
    "patch-small",
    "disc-simple-coarse",
    "skew-60-2",
    "l-clamped",
    "beam-tapered-3",
    "sines-c0-2x2x2",
    "sines-c2-3x2",
    "modes-square-coarse",
    "buckling-clamped-2",
    "form-mindlin-cubics",
    "form-convection-2d",
    "form-von-karman-beam",
]


@pytest.mark.mpi
@pytest.mark.parametrize("name", SAMPLE)
def test_no_true_error_exceeds_its_bar(name):
    rows = judge(PROBLEMS[name])
    assert [row for row in rows if row.fails] == []
    assert any(row.bar is not None for row in rows)


def test_no_problem_hides_another_of_its_name():
    assert len(PROBLEMS) == sum(len(list(family.problems())) for family in FAMILIES) >= 120


def test_the_table_counts_failures_null_bars_and_ratios():
    def row(error, bar, accuracy=0):
        return Row("problem", "value", "", error, bar, accuracy, scale=1)

    holding = [row(1e-3, 4e-3), row(1e-3, None), row(1e-14, 1e-3), row(1e-3, 9e-4, accuracy=5e-4)]
    failing = [row(1e-3, 5e-4), row(np.nan, 1), row(np.inf, 1)]
    assert not any(each.fails for each in holding)
    assert table([*holding, *failing, row(1, 10)]).endswith("| all | 8 | 3 | 1 | 3 | 4.0 | 8.8 |")


@pytest.mark.parametrize(("factor", "status"), [(1, 0), (1.1, 1)])
def test_the_runner_fails_where_a_truth_is_outside_its_bar(factor, status, monkeypatch, tmp_path, capsys, caplog):
    caplog.set_level("ERROR", logger="parcm")  # so that the runner's own setting is undone afterwards
    name = "buckling-uniaxial"
    truths = [replace(truth, value=factor * truth.value) for truth in PROBLEMS[name].truths()[:1]]
    monkeypatch.setitem(PROBLEMS, name, replace(PROBLEMS[name], truths=truths.copy))
    monkeypatch.setattr(sys, "argv", ["run.py", name, "--json", str(tmp_path / "rows.json")])
    with pytest.raises(SystemExit) as ending:
        runpy.run_path(str(commands.ROOT / "benchmarks/referee/run.py"), run_name="__main__")
    assert ending.value.code == status
    assert (f"- {name}, eigenvalue (0)" in capsys.readouterr().out) == bool(status)
    assert [row["fails"] for row in json.loads((tmp_path / "rows.json").read_text())] == [bool(status)]
