import pytest

from parcm import InputError
from parcm.cli.arguments import read_settings
from parcm.cli.tables import latex_text

PROBLEM = """# A plate, côté gauche encastré
format = 1
mesh = "maillages/ma pièce.msh"
Poisson_Ratio = 0.3
source = { left = "x", "*" = 2 }
probe = [1, 0.5]
point-load = [{ point = [0.5, 0.5], force = 2 }, "1,1=3"]

[bc]
"côté gauche" = "Clamped"
tip = { kind = "FREE", force = "nx" }
"""


def settings(*words, command="solve"):
    return read_settings(command, [*map(str, words)])[0]


def test_with_no_arguments_the_problem_is_the_papers_3d_one():
    default, notes = read_settings("solve", [])
    assert (default.dim, default.box, default.exact) == (3, [4], "sin(5*x)*sin(5*y)*sin(5*z)")
    assert "Pose another" in notes[0]


def test_our_values_may_be_negative_and_petscs_options_pass_untouched():
    line = "--probe -1,0 -ksp_monitor --source -x -mat_mumps_icntl_14 50 -eps_target -2 --probe=3,4 -log_view"
    given = settings(*line.split())
    assert given.probe == [[-1, 0], [3, 4]]
    assert given.source == {"*": "-x"}
    assert " ".join(given.petsc) == "-ksp_monitor -mat_mumps_icntl_14 50 -eps_target -2 -log_view"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_problem_file_is_read_however_it_was_saved_and_options_override_it(tmp_path, encoding, line_end):
    path = tmp_path / "Plate.TOML"
    path.write_bytes(PROBLEM.replace("\n", line_end).encode(encoding))
    given = settings("--degree", 7, path, "--bc", "sliding", "--poisson-ratio", 0.2)
    assert given.mesh == str(tmp_path / "maillages" / "ma pièce.msh")
    assert (given.degree, given.poisson_ratio, given.source) == ([7], {"*": "0.2"}, {"left": "x", "*": 2})
    assert given.bc == {
        "côté gauche": {"kind": "clamped"},
        "tip": {"kind": "free", "force": "nx"},
        "*": {"kind": "sliding"},
    }
    assert given.probe == [[1, 0.5]]
    assert given.point_load == [{"point": [0.5, 0.5], "force": 2}, {"point": [1, 1], "force": 3}]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("degre = 5", "Did you mean 'degree'"),
        ("degree = 5.5", "not a whole number"),
        ("rigidity = nan", "not a finite number"),
        ("rigidity = 0,5", "decimals with a point"),
        ("source = “x”", "straight quotes"),
        ('mesh = "meshes\\new.msh"', "single quotes"),
        ("[bc]\nwall = 'free'\ndegree = 7", "Move it above"),
        ("[bc]\nwall = { kind = 'free', forse = 1 }", "Did you mean 'force'"),
        ("assembled = 'no'", "true or false"),
        ("\ufeff\n", "is empty"),
        ("format = 2", "Upgrade"),
        ('format = "1"', "without quotes. Write format = 1"),
        ("format = 0", "Write format = 1"),
        ("poisson-ratio = 0\npoisson_ratio = 0.3", "twice"),
    ],
)
def test_faults_in_a_problem_file_are_named(tmp_path, content, words):
    (tmp_path / "p.toml").write_text(content)
    with pytest.raises(InputError, match=words):
        settings(tmp_path / "p.toml")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("--degre 5", "Did you mean '--degree'"),
        ("--count 3", "belongs to parcm.eigen"),
        ("--source --box 2", "needs a value"),
        ("--box 2 --mesh a.msh", "Keep one"),
        ("--bc a=free --bc a=clamped", "two values"),
        ("--point-load 1,2", "not a load"),
        ("--ranks 4", "goes with --dry-run"),
        ("--box 1 2", "parcm.study"),
        ("missing.toml", "No such file"),
    ],
)
def test_faults_on_the_command_line_are_named(line, words):
    with pytest.raises(InputError, match=words):
        settings(*line.split()).single()


def test_users_text_stays_text_in_latex():
    assert latex_text(r"\input{a}_50% x^2") == r"\textbackslash{}input\{a\}\_50\% x\textasciicircum{}2"


@pytest.mark.parametrize(("word", "page"), [("épaisseur", "cp1252"), ("толщина", "cp1251"), ("表示", "shift_jis")])
def test_a_code_page_is_refused_only_where_its_letters_count(tmp_path, word, page):
    path = tmp_path / "p.toml"
    path.write_bytes(f"# {word}\r\ndegree = 7  # {word}\r\n".encode(page))
    assert settings(path).degree == [7]
    for line in (f"mesh = 'a # {word}.msh'", f"[bc]\n'{word}' = 'free'", f"{word} = 1"):
        path.write_bytes(line.encode(page))
        with pytest.raises(InputError, match="Save the file as UTF-8"):
            settings(path)


@pytest.mark.parametrize("tag", ["", "*", "left", "x", "t=5", "<a>", "x>=0", "a (b", "b)"])
@pytest.mark.parametrize("formula", ["where(x>=.5,1,0)", "(x<=1)*(y>=2)", "0<=x<=1", "where(typo>=1,1,0)", "2"])
def test_a_comparison_is_not_taken_for_a_tag(tag, formula):
    prefix, key = f"{tag}=" if tag else "", tag or "*"
    given = settings("--source", prefix + formula, "--prestress", f"{prefix}{formula},0,{formula}")
    assert given.source == {key: formula}
    assert given.prestress == {key: [formula, "0", formula]}


def test_comparisons_are_read_from_a_file_and_odd_tags_keep_their_meaning(tmp_path):
    step, path = "where(x<=.5,1,2)", tmp_path / "plate.toml"
    path.write_text(f'rigidity = "{step}"\nprestress = ["{step}", 0, 1]\nlower-order = "0={step}"')
    given = settings(path, "--source", "t==1", "--source", "a>=2", "--spring", "x>=3", "--bc", "x<=free")
    assert (given.rigidity, given.prestress) == ({"*": step}, {"*": [step, 0, 1]})
    assert given.lower_order == {"0": {"*": step}}
    assert (given.source, given.spring, given.bc) == ({"t=": "1", "a>": "2"}, {"x>": [3]}, {"x<": {"kind": "free"}})


@pytest.mark.parametrize("option", ["--source", "--prestress", "--exact"])
@pytest.mark.parametrize("formula", ["x==1", "where(x==1,1,0)", "*=x==1", "left=where(q == 1,1,0)"])
def test_a_test_for_equality_is_refused_by_name(option, formula):
    with pytest.raises(InputError, match="== is not an operator"):
        settings(option, formula)
