"""Running the commands as users do."""

import json
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
# os.environ lacks what MPI has set in this process, which would make children think they were ranks of it.
ENVIRONMENT = {**os.environ, "PYTHONPATH": os.pathsep.join([str(ROOT), os.environ.get("PYTHONPATH", "")])}


def command_line(arguments, ranks):
    return [*(["mpirun", "-n", str(ranks)] if ranks > 1 else []), sys.executable, *map(str, arguments)]


def python(*arguments, ranks=1, cwd=None, env=None, timeout=120, **options):
    line = ["timeout", "-k", "5", str(timeout), *command_line(arguments, ranks)]
    return subprocess.run(line, capture_output=True, text=True, cwd=cwd, env=ENVIRONMENT | (env or {}), **options)


def run(command, arguments, **options):
    return python(
        "-m", f"parcm.{command}", *(arguments.split() if isinstance(arguments, str) else arguments), **options
    )


def record(command, arguments, **options):
    finished = run(command, arguments + " --json -", **options)
    assert finished.returncode == 0, finished.stderr
    return json.loads(finished.stdout)


def on_unlike_ranks(first, second, *arguments, cwd=None):
    """Python on two ranks, each started by its own shell commands."""
    ranks = [
        ["-n", "1", "bash", "-c", f'{words}; exec "$@"', "-", *command_line(arguments, 1)] for words in (first, second)
    ]
    line = ["timeout", "-k", "5", "60", "mpirun", *ranks[0], ":", *ranks[1]]
    return subprocess.run(line, capture_output=True, text=True, cwd=cwd, env=ENVIRONMENT)


def assert_one_message(finished, status, *words):
    assert finished.returncode == status, finished.stderr
    messages = [line for line in finished.stderr.splitlines() if line.startswith("parcm: error")]
    assert len(messages) == 1, finished.stderr
    assert "Traceback" not in finished.stderr
    for word in words:
        assert word in messages[0]
