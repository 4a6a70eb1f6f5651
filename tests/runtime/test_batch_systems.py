"""What Slurm, PBS and MPI tell a job, and what it asks of them."""

import json
import os
import pty
import re
import resource
import shutil
import subprocess
import sys

import commands
import pytest

from parcm.runtime.threads import Demand, crowding

CORES = len(os.sched_getaffinity(0))
UNSET = "import os; [os.environ.pop(name) for name in list(os.environ) if name.endswith('_NUM_THREADS')];"
SHELL = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0", "SLURM_PTY_PORT": "40000"}


@pytest.mark.parametrize("first", ["numpy", "parcm.runtime.parallel"])
@pytest.mark.parametrize(
    ("variables", "threads"),
    [
        ({}, 1),
        ({"MKL_NUM_THREADS": "2", "OMP_NUM_THREADS": ""}, 1),
        ({"OMP_NUM_THREADS": "2"}, 2),
        ({"OPENBLAS_NUM_THREADS": "2"}, 2),
    ],
)
def test_openblas_gets_one_thread_unless_a_variable_of_its_own_asks_for_more(first, variables, threads):
    script = (
        f"{UNSET}os.environ.update({variables}); import {first}, parcm, threadpoolctl; parcm.Mesh;"
        "print({pool['num_threads'] for pool in threadpoolctl.threadpool_info() if pool['internal_api'] == 'openblas'})"
    )
    assert commands.python("-c", script).stdout == f"{{{min(threads, CORES)}}}\n"


def test_more_threads_than_cores_draw_one_warning():
    crowded = commands.run("solve", "--dim 1", ranks=2, env={"OMP_NUM_THREADS": str(CORES)})
    assert crowded.stderr.count(f"ask for {2 * CORES} threads") == crowded.stderr.count("ompthreads=1") == 1
    assert "threads" not in commands.run("solve", "--dim 1", env={"OMP_NUM_THREADS": "1"}).stderr
    bound = [Demand(host, 2, "OMP_NUM_THREADS", frozenset({core, core + 1})) for host in "ab" for core in (0, 2)]
    assert crowding(bound) is None
    assert "3 ranks on b" in crowding([*bound, bound[-1]])


@pytest.mark.parametrize(
    ("before", "variables", "level"),
    [
        ("", {}, "FUNNELED"),
        ("", {"MPI4PY_RC_THREAD_LEVEL": "serialized"}, "SERIALIZED"),
        ("import mpi4py; mpi4py.rc.thread_level = 'multiple';", {}, "MULTIPLE"),
    ],
)
def test_mpi_is_asked_for_one_calling_thread_unless_the_user_chose(before, variables, level):
    script = f"{before}from parcm.runtime.parallel import MPI; print(MPI.Query_thread() == MPI.THREAD_{level})"
    assert commands.python("-c", script, env=variables).stdout == "True\n"


@pytest.mark.parametrize(
    ("variables", "resident"),
    [
        ({"SLURM_MEM_PER_NODE": "1000"}, resource.RLIM_INFINITY),
        ({"SLURM_MEM_PER_CPU": "250", "SLURM_CPUS_ON_NODE": "4"}, resource.RLIM_INFINITY),
        ({"SLURM_MEM_PER_NODE": "0"}, 1000 << 20),
    ],
)
def test_slurms_memory_is_that_of_all_ranks_on_the_node(variables, resident):
    def limit():
        resource.setrlimit(resource.RLIMIT_RSS, (resident, resident))

    finished = commands.run("solve", "--box 24", ranks=2, env=variables, preexec_fn=limit)
    commands.assert_one_message(finished, 2, "the job has 1.05 GB")


def in_a_task(stdin):
    """Runs a solve as the child of a Slurm task, which has this standard input."""
    line = ["timeout", "60", "bash", "-c", 'SLURM_TASK_PID=$$ "$@"; exit', "-", sys.executable, "-m", "parcm", "solve"]
    return subprocess.run(
        [*line, "--dim=1"], stdin=stdin, capture_output=True, text=True, env=commands.ENVIRONMENT | SHELL
    )


def test_a_command_typed_into_slurms_interactive_shell_runs_on_one_rank():
    ends = pty.openpty()
    finished = in_a_task(ends[1])
    for end in ends:
        os.close(end)
    assert (finished.returncode, "1 rank" in finished.stdout) == (0, True)


def test_the_copies_of_a_further_srun_from_that_shell_are_still_refused():
    commands.assert_one_message(in_a_task(subprocess.PIPE), 2, "would run as copies")


@pytest.mark.parametrize("script", ["solve.slurm", "study.slurm", "scaling.slurm", "local.sh"])
def test_the_scripts_use_srun_where_there_is_no_mpirun(tmp_path, script):
    """This srun checks for -K and hands the rest to the hidden mpirun."""
    tools = tmp_path / "bin"
    tools.mkdir()
    for name in ("bash", "dirname", "cmp"):
        (tools / name).symlink_to(shutil.which(name))
    (tools / "srun").write_text(f'#!/bin/sh\n[ "$1" = -K ] && shift && PATH="{os.environ["PATH"]}" exec mpirun "$@"\n')
    (tools / "srun").chmod(0o755)
    variables = {"SLURM_NTASKS": "2", "SLURM_JOB_ID": "1", "PARCM_HOME": str(commands.ROOT), "PARCM_PROBLEM": "--dim 1"}
    line = [shutil.which("timeout"), "100", "bash", commands.ROOT / "jobs" / script, "--dim=1", "--json=z.json"]
    environment = commands.ENVIRONMENT | variables | {"PATH": str(tools), "PARCM_EXTRAS": "test"}
    finished = subprocess.run(line, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    record = json.loads(max(tmp_path.glob("*.json")).read_text())
    assert record.get("runs", [record])[0]["ranks"] == 2


@pytest.mark.parametrize("script", ["solve.pbs", "study.pbs", "scaling.pbs"])
def test_the_pbs_scripts_ask_for_the_environment_and_for_one_thread(script):
    """qsub reads directives up to the first command."""
    head = re.match(r"(#.*\n)*", (commands.ROOT / "jobs" / script).read_text())[0]
    assert "\n#PBS -V\n" in head
    assert re.search(r"\n#PBS -l select=\S*:ompthreads=1\b", head)
