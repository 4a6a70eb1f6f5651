import json

import commands
import pytest


def record(command, arguments, **options):
    return json.loads(commands.run(command, [*arguments, "--json", "-"], **options).stdout)


def test_options_and_a_problem_file_pose_the_same_plate(tmp_path):
    (tmp_path / "plate.toml").write_text(
        'box = "4x2"\nsize = [2, 1]\norigin = [-1, 0]\nsource = 1\nbc = "free"\nstiffness = [1, "max(1, 2)", 0, 3]\n'
        'angle = 90\nprestress = [0, 5, 0]\nplot = "a.png"\nplot-field = ["moment", "shear-x", "estimate"]\n'
        "plot-mesh = true\naccuracy = 1e-3\n[spring]\nxmin = [10, 4]\n"
    )
    typed = "--box 4x2 --size 2,1 --origin -1,0 --source 1 --bc free --stiffness 1,max(1,2),0,3 --angle 90"
    for arguments in (["plate.toml"], f"{typed} --prestress 0,5,0 --spring xmin=10,4".split()):
        found = record("solve", arguments, ranks=2, cwd=tmp_path)
        assert found["extremes"]["u"]["max"] == pytest.approx(2 / 10 + 2 * 2 / 4 + 16 / 8 / 2)
        ((tag, reaction),) = found["reactions"].items()
        assert (tag, reaction["by_convention"]) == ("xmin", False)
        assert abs(reaction["force"] - 2) < reaction["uncertainty"] < 1e-8
        assert reaction["moment"] == pytest.approx([0, 1], abs=1e-9)
    assert (tmp_path / "a.png").exists()


def test_a_study_runs_through_divisions(record_here):
    runs = record_here("study", "--box 8x4 4x2 --size 2,1 --stiffness 3,1,0.2,1,0.1,0")
    assert [run["cells"] for run in runs["runs"]] == [16, 64] and runs["rates"][0][2] > 3.3


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--dim 3 --box 4x2", "3 dimensions"),
        ("--dim 2 --size 1,-1", "positive"),
        ("--box 4xx2", "8x4"),
        ("--dim 2 --spring 5", "TAG=K"),
        ("--dim 2 --plot a.png --plot-field momnet", "Did you mean 'moment'"),
        ("--dim 2 --plot a.png --plot-field estimate", "no estimate"),
        ("--dim 2 --plot-field moment", "--plot"),
    ],
)
def test_bad_options_are_refused(run_here, arguments, words):
    finished = run_here("solve", arguments)
    assert finished.returncode == 2 and words in finished.stderr
