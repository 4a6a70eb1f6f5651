from pathlib import Path

import pytest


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
