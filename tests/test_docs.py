"""Runs every fenced command and snippet of the manual, in a scratch copy of the checkout."""

import os
import re
import subprocess
import sys
from pathlib import Path

import commands
import pytest

import parcm.element
from parcm.cli.settings import OPTIONS, dashed

PAGES = [commands.ROOT / "README.md", *sorted((commands.ROOT / "docs").glob("*.md"))]
BLOCKS = [
    pytest.param(language, text, id=f"{page.stem}-{number}")
    for page in PAGES
    for number, (language, text) in enumerate(re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.M | re.S))
]
# Running the tests from a test would never end, and there is no batch system here to submit to.
STAND_INS = """
jobs/test.sh() { bash -n jobs/test.sh; }
sbatch() { SLURM_NTASKS=2 PARCM_HOME=$PWD PARCM_PROBLEM='--box 1 2' bash "$@"; }
"""


@pytest.mark.parametrize(("language", "text"), BLOCKS)
def test_a_block_runs(tmp_path, language, text):
    for name in ("examples", ".venv", "parcm", "pyproject.toml", "README.md"):
        (tmp_path / name).symlink_to(commands.ROOT / name)
    (tmp_path / "jobs").mkdir()
    for script in (commands.ROOT / "jobs").iterdir():  # they find the checkout by their own path
        (tmp_path / "jobs" / script.name).write_text(f'#!/bin/bash\nexec bash "{script}" "$@"\n')
        (tmp_path / "jobs" / script.name).chmod(0o755)
    (tmp_path / f"block.{language}").write_text(text)
    line = {
        "python": commands.command_line(["block.python"], 2),
        "toml": commands.command_line(["-m", "parcm.solve", "block.toml"], 2),
        "sh": ["bash", "-e", "-c", STAND_INS + text],
    }[language]
    environment = commands.ENVIRONMENT | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    finished = subprocess.run(["timeout", "200", *line], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr


@pytest.mark.parametrize("command", ["solve", "study", "eigen"])
def test_the_examples_in_the_help_run(tmp_path, command):
    examples = re.findall(r"mpirun -n 2 python (.*)", commands.run(command, "--help", ranks=2).stdout)
    assert 2 <= len(examples) == len(set(examples))
    for example in examples:
        assert commands.python(*example.replace('"', "").split(), cwd=tmp_path).returncode == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_and_named_files_exist(page):
    text = page.read_text()
    linked = [page.parent / link for link in re.findall(r"\]\(([^)#]+)", text)]
    named = [commands.ROOT / name for name in re.findall(r"\b((?:benchmarks|jobs|tests|parcm)/[\w/-]+\.\w+)", text)]
    assert [path for path in linked + named if not path.exists()] == []


def test_every_option_and_public_name_is_in_the_manual():
    options, library = ((commands.ROOT / "docs" / f"{name}.md").read_text() for name in ("options", "library"))
    assert [name for name in OPTIONS if f"`--{dashed(name)}" not in options] == []
    assert [name for name in [*parcm.__all__, *parcm.element.__all__] if name not in library] == ["__version__"]


def test_each_of_the_projects_words_is_drawn_and_names_something_in_the_code():
    page, figure = ((commands.ROOT / "docs" / name).read_text() for name in ("contributing.md", "words.svg"))
    name_of_word = dict(re.findall(r"^\| \*\*(\w+)\*\* \|.*?(\w+)` \|$", page, re.M))
    assert set(name_of_word) == set(re.findall(r'class="word .*>(\w+)<', figure)) != set()
    source = "".join(path.read_text() for path in (commands.ROOT / "parcm").rglob("*.py"))
    defined = re.findall(r"^ *(?:class |def )?(\w+)[(:]", source, re.M)
    assert [name for name in name_of_word.values() if name not in defined] == []
