"""A fault on one rank, never rank 0, must end the whole job. A hang runs into the time limit and fails."""

import commands
import pytest

INJECTING = """
import os, resource, runpy, signal, sys
from parcm.assembly import operator
from parcm.errors import InputError
from parcm.runtime.parallel import MPI

def fault(*arguments):
    {fault}

if MPI.COMM_WORLD.rank == {rank}:
    {place}
runpy.run_module("parcm.solve", run_name="__main__")
"""
IN_THE_SOLVE = "operator.Operator.mult = fault"
TIMED_OUT = (124, 137)


def inject(fault, arguments="", place=IN_THE_SOLVE, rank=1, **options):
    script = INJECTING.format(fault=fault, place=place, rank=rank)
    return commands.python("-c", script, "--dim", 2, "--box", 8, *arguments.split(), ranks=3, timeout=60, **options)


@pytest.mark.parametrize("place", [IN_THE_SOLVE, "operator.Operator.cell_matrices = fault"])
def test_an_exception_ends_the_job_with_one_traceback(place):
    finished = inject("raise RuntimeError('injected')", place=place)
    assert finished.returncode == 1
    assert finished.stderr.count("RuntimeError: injected") == 1


def test_running_out_of_memory_ends_the_job_with_one_message():
    finished = inject("raise MemoryError", place="operator.Operator.cell_matrices = fault", rank=2)
    commands.assert_one_message(finished, 1, "out of memory")


@pytest.mark.parametrize("name", ["SIGKILL", "SIGTERM", "SIGINT"])
def test_a_signal_ends_the_job(name):
    finished = inject(f"os.kill(os.getpid(), signal.{name})")
    assert finished.returncode not in (0, 124)
    assert "Traceback" not in finished.stderr
    assert finished.stderr.count("signal") == 1


@pytest.mark.parametrize("fault", ["1 / 0", "sys.exit(3)", "raise KeyboardInterrupt"])
def test_a_fault_in_a_users_script_ends_the_job(fault):
    script = f"import sys, parcm\nmesh = parcm.Mesh.box(2, 2)\nif mesh.comm.rank == 1: {fault}\nparcm.Space(mesh)"
    finished = commands.python("-c", script, ranks=3, timeout=60)
    assert finished.returncode not in (0, *TIMED_OUT)
    assert finished.stderr.count("Traceback") <= 1


@pytest.mark.parametrize(
    ("option", "name", "rank"),
    [
        ("output", "u.pvtu", 1),
        ("output", "u.vtu", 0),
        ("save", "u.sol", 0),
        ("json", "u.json", 0),
        ("plot", "u.png", 0),
    ],
)
def test_a_full_disk_leaves_the_earlier_files_intact(tmp_path, option, name, rank):
    assert commands.run("solve", f"--dim 2 --{option} {name}", ranks=2, cwd=tmp_path).returncode == 0
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    limit = "resource.setrlimit(resource.RLIMIT_FSIZE, (300, 300))"
    finished = inject("pass", f"--{option} {name}", limit, rank, cwd=tmp_path, env={"PYTHONDONTWRITEBYTECODE": "1"})
    commands.assert_one_message(finished, 1, "failed", "intact")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_copies_started_by_another_mpis_launcher_are_refused_and_only_the_first_speaks():
    first, second = (commands.run("solve", "--dim 1", env={"PMI_SIZE": "2", "PMI_RANK": rank}) for rank in "01")
    commands.assert_one_message(first, 2, "would run as copies")
    assert (second.returncode, second.stderr, second.stdout) == (2, "", "")


def test_without_petsc4py_the_message_says_how_to_get_it():
    script = "import runpy, sys; sys.modules['petsc4py'] = None; runpy.run_module('parcm.solve', run_name='__main__')"
    commands.assert_one_message(commands.python("-c", script), 2, "petsc4py", "jobs/local.sh")
