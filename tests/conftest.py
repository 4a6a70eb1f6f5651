import hashlib
import json
import logging
import os
import runpy
import signal
import subprocess
import sys
from pathlib import Path

import pytest


def pytest_addoption(parser):
    parser.addoption(
        "--half",
        type=int,
        choices=(0, 1),
        help="run half of the tests on half of the cores, so that two MPI jobs can work side by side",
    )


def pytest_configure(config):
    half = config.getoption("half")
    if half is not None and hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, cores[half::2] or cores)


def pytest_collection_modifyitems(config, items):
    half = config.getoption("half")
    if half is not None:
        # Taking them in turn would give one half every case of the slower solver.
        items[:] = [item for item in items if hashlib.sha256(item.nodeid.encode()).digest()[0] % 2 == half]


@pytest.fixture
def comm():
    from parcm.runtime.parallel import MPI

    return MPI.COMM_WORLD


@pytest.fixture
def folder(comm, tmp_path):
    """A temporary folder that is the same on all ranks."""
    return Path(comm.bcast(str(tmp_path)))


@pytest.fixture
def warnings(comm, caplog):
    """A function that gives what rank 0 has said so far, on all ranks."""
    caplog.set_level("INFO", logger="parcm")
    return lambda: comm.bcast(caplog.text)


@pytest.fixture
def run_here(tmp_path, monkeypatch, capfd):
    """Like `commands.run` in `tmp_path`, but in this process: for one rank, and without PETSc's options."""
    logger = logging.getLogger("parcm")
    level, on_interrupt = logger.level, signal.getsignal(signal.SIGINT)
    monkeypatch.setattr(logger, "handlers", [])
    monkeypatch.chdir(tmp_path)

    def run(command, arguments):
        words = arguments.split() if isinstance(arguments, str) else list(map(str, arguments))
        monkeypatch.setattr(sys, "argv", [command, *words])
        with pytest.raises(SystemExit) as ending:
            runpy.run_module(f"parcm.{command}", run_name="__main__")
        return subprocess.CompletedProcess(words, ending.value.code, *capfd.readouterr())

    yield run
    logger.setLevel(level)
    signal.signal(signal.SIGINT, on_interrupt)


@pytest.fixture
def record_here(run_here, tmp_path):
    """Like `commands.record`, by `run_here`. It uses a file, since `--json -` redirects standard output for good."""

    def record(command, arguments):
        words = arguments.split() if isinstance(arguments, str) else arguments
        finished = run_here(command, [*words, "--json", "record.json"])
        assert finished.returncode == 0, finished.stderr
        return json.loads((tmp_path / "record.json").read_text())

    return record
