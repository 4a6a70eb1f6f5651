"""Running parcm's commands from a benchmark, one at a time and under a time limit."""

import json
import os
import subprocess
import sys


def mpirun(ranks):
    if ranks == 1:  # mpirun would bind every such run to the same core
        return [sys.executable]
    spare_cores = ranks <= os.cpu_count()
    return ["mpirun", "-n", str(ranks), *([] if spare_cores else ["--oversubscribe"]), sys.executable]


def run(command, timeout=3000, folder=None):
    # os.environ lacks what MPI has set in this process, which would confuse mpirun.
    finished = subprocess.run(command, capture_output=True, text=True, timeout=timeout, env=os.environ, cwd=folder)
    if finished.returncode:
        sys.exit(f"{' '.join(command)} failed:\n{finished.stderr}")
    return finished.stdout


def solve(ranks, arguments, folder=None):
    """The record of parcm.solve; with a `folder`, of the parcm that lies there."""
    return json.loads(run([*mpirun(ranks), "-m", "parcm.solve", *arguments.split(), "--json", "-"], folder=folder))
