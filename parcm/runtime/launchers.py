"""What a launcher has told this process through its environment, before MPI starts. Nothing here is collective."""

import os
from pathlib import Path

_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_SET_BY_MPIRUN = ("OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "MPI_LOCALNRANKS")
_OF_A_STEP = ("SLURM_STEP", "PMI_", "PMIX_")


def launched_as() -> tuple[int, int]:
    """This process's rank and the rank count, as the launcher announced them."""
    for size, rank in () if _in_slurm_shell() else _LAUNCHERS:
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "").isdigit():
            return int(os.environ[rank]), int(os.environ[size])
    return 0, 1


def _in_slurm_shell() -> bool:
    """Whether this was typed into the shell of srun --pty, whose variables tell of tasks that do not run it."""
    if "SLURM_PTY_PORT" not in os.environ or any(name in os.environ for name in _SET_BY_MPIRUN):
        return False
    task = os.environ.get("SLURM_TASK_PID", "")
    if os.environ.get("SLURM_PROCID", "0") != "0" or task == str(os.getpid()):
        return False
    # A further srun from that shell hands its variables on, but gives its tasks no terminal.
    try:
        return Path("/proc", task, "fd/0").readlink().parent == Path("/dev/pts")
    except OSError:
        return True


def leave_slurm_shell() -> None:
    """Hide the shell's step from MPI, which would try to join its other tasks."""
    if _in_slurm_shell():
        for name in [name for name in os.environ if name.startswith(_OF_A_STEP)]:
            del os.environ[name]
