"""Where jobs/local.sh takes PETSc from, on machines made of mock commands, and which builds of PETSc are refused."""

import os
import pty
import re
import shutil
import subprocess
import tomllib

import commands
import pytest

APT_INSTALLS = 77  # the mock ends the script with this status, since what follows needs the real packages
APT = f'case "$1" in install) exit {APT_INSTALLS};; esac'
SUDO = '[ "$1" = --non-interactive ] && shift; exec "$@"'
SUDO_WITH_PASSWORD = '[ "$1" = --non-interactive ] && exit 1; exec "$@"'
CONDA = 'while [ "$1" != --prefix ]; do shift; done; cp -r "$HOME/solved" "$2"'


class Machine:
    """A checkout, for a user who is not root and has only a few basic commands."""

    def __init__(self, home):
        self.home, self.checkout, self.venv = home, home / "checkout", home / "checkout" / ".venv"
        for name in ("jobs/local.sh", "jobs/setup.sh", "environment.yml", "pyproject.toml", "parcm/basics/lanes.c"):
            (self.checkout / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(commands.ROOT / name, self.checkout / name)
        self.mock("id", "echo 1000")
        for name in ("bash", "cp", "dirname", "env", "grep", "mv", "rm", "true"):
            (home / "bin" / name).symlink_to(shutil.which(name))
        for name in ("python", "mpirun"):
            self.mock(name, folder="solved/bin")
        (home / "solved" / "conda-meta").mkdir()

    def mock(self, name, body="", folder="bin"):
        path = self.home / folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f'#!/bin/sh\necho "$0 $*" >>"$HOME/calls"\n{body}\n')
        path.chmod(0o755)
        return path

    def run(self, stdin=subprocess.DEVNULL, **variables):
        (self.home / "calls").write_text("")
        environment = {"HOME": self.home, "PATH": self.home / "bin", **variables}
        script = self.checkout / "jobs" / "local.sh"
        return subprocess.run([script], env=environment, stdin=stdin, capture_output=True, text=True, timeout=60)

    def called(self, words):
        """Whether the last run's calls hold these words."""
        return words in (self.home / "calls").read_text()

    def solved_in_conda(self):
        return self.called(f"{self.venv}/bin/mpirun -n 2 {self.venv}/bin/python -m parcm.solve")


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


@pytest.mark.parametrize("conda", ["micromamba", "mamba", "conda"])
def test_without_apt_any_conda_makes_the_environment_whose_mpirun_is_used(machine, conda):
    machine.mock(conda, CONDA)
    machine.mock("mpirun")
    finished = machine.run()
    assert (finished.returncode, finished.stdout) == (0, "")
    assert machine.called(f"--prefix {machine.venv} --file {machine.checkout}/environment.yml")
    assert machine.solved_in_conda()


@pytest.mark.parametrize("variable", ["MAMBA_EXE", "CONDA_EXE"])
def test_a_conda_that_is_only_a_function_of_the_shell_is_found(machine, variable):
    machine.run(**{variable: machine.mock("conda", CONDA, folder="elsewhere")})
    assert machine.solved_in_conda()


def test_the_second_run_installs_nothing_and_needs_no_conda(machine):
    conda = machine.mock("micromamba", CONDA)
    machine.run()
    assert machine.called("pip install")
    conda.unlink()
    machine.run()
    assert machine.solved_in_conda()
    assert not machine.called("pip install")


def test_a_changed_environment_file_makes_the_environment_again(machine):
    machine.mock("micromamba", CONDA)
    machine.run()
    with (machine.checkout / "environment.yml").open("a") as file:
        file.write("  - sympy\n")
    machine.run()
    assert machine.called("env create")
    assert machine.called("pip install")


def test_an_installation_that_failed_half_way_is_not_used(machine):
    machine.mock("micromamba", CONDA + "; exit 1")
    commands.assert_one_message(machine.run(), 2, "could not install environment.yml")
    machine.mock("micromamba", CONDA)
    machine.run()
    assert machine.called("env create")
    assert machine.solved_in_conda()


@pytest.mark.parametrize(
    ("mocks", "uses_apt"),
    [
        pytest.param({"id": "echo 0"}, True, id="root"),
        pytest.param({"sudo": SUDO}, True, id="sudo"),
        pytest.param({}, False, id="no sudo"),
        pytest.param({"sudo": "exit 1"}, False, id="sudo refuses"),
        pytest.param({"sudo": SUDO_WITH_PASSWORD}, False, id="sudo would ask"),
    ],
)
def test_apt_comes_before_conda_only_where_it_can_be_used(machine, mocks, uses_apt):
    for name, body in {"apt-get": APT, "micromamba": CONDA, **mocks}.items():
        machine.mock(name, body)
    assert machine.run().returncode == (APT_INSTALLS if uses_apt else 0)
    assert (machine.called("apt-get"), machine.solved_in_conda()) == (uses_apt, not uses_apt)


def test_without_conda_sudo_may_ask_for_a_password_but_only_on_a_terminal(machine):
    machine.mock("apt-get", APT)
    machine.mock("sudo", SUDO_WITH_PASSWORD)
    commands.assert_one_message(machine.run(), 2, "apt cannot be used", "PARCM_PYTHON", "micromamba")
    ends = pty.openpty()
    finished = machine.run(stdin=ends[1])
    for end in ends:
        os.close(end)
    assert finished.returncode == APT_INSTALLS


def test_a_python_that_has_petsc_comes_before_conda(machine):
    machine.mock("micromamba", CONDA)
    launcher = machine.mock("mpirun")
    machine.mock("python3", 'case "$2" in venv) cp -r "$HOME/venv" "$5";; esac')
    machine.mock("python", 'echo "$HOME"', folder="venv/bin")
    assert machine.run().returncode == 0
    assert machine.called(f"{launcher} -n 2 {machine.venv}/bin/python -m parcm.solve")
    assert not machine.called("micromamba")


def test_conda_replaces_neither_a_named_python_nor_modules_that_were_forgotten(machine):
    machine.mock("micromamba", CONDA)
    commands.assert_one_message(machine.run(PARCM_PYTHON="python3.12"), 2, "python3.12 lacks petsc4py")
    machine.venv.mkdir()
    (machine.venv / "pyvenv.cfg").touch()
    commands.assert_one_message(machine.run(), 2, "Load their modules, or remove")
    assert (machine.venv / "pyvenv.cfg").exists()


def test_the_environment_file_lists_every_dependency():
    project = tomllib.loads((commands.ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    needed = {
        re.match(r"[\w-]+", line)[0].lower() for line in project["dependencies"] + extras["petsc"] + extras["eigen"]
    }
    listed = re.findall(r"^  - ([\w-]+)", (commands.ROOT / "environment.yml").read_text(), re.M)
    # matplotlib brings contourpy.
    assert needed - {name.removesuffix("-base") for name in listed} <= {"contourpy"}


def with_scalars(name):
    """Python code that makes PETSc report these scalars, without starting it."""
    return f"import numpy, petsc4py.lib; petsc4py.lib.ImportPETSc().ScalarType = numpy.{name};"


@pytest.mark.parametrize("scalars", ["complex128", "float32"])
def test_a_command_refuses_other_scalars_than_real_doubles(scalars):
    script = with_scalars(scalars) + "import runpy; runpy.run_module('parcm.solve', run_name='__main__')"
    commands.assert_one_message(commands.python("-c", script, ranks=2), 2, scalars, "needs real", "PETSC_DIR")


def test_the_library_refuses_complex_scalars_on_every_rank(tmp_path):
    script = f"""{with_scalars("complex128")}
import os, pathlib, parcm
try:
    parcm.Mesh.box(2, 2)
except parcm.InputError as error:
    pathlib.Path(str(os.getpid())).write_text(str(error))
    raise
"""
    finished = commands.python("-c", script, ranks=2, cwd=tmp_path)
    assert finished.returncode != 0
    assert finished.stderr.count("needs real") == 1
    assert ["complex128" in path.read_text() for path in tmp_path.iterdir()] == [True, True]
