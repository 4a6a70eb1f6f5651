"""How much memory the job has, and how much it has used."""

import contextlib
import math
import os
import resource
import sys
from collections.abc import Iterator
from pathlib import Path

from parcm.errors import InputError
from parcm.runtime.parallel import MPI, Comm, agreed, reduce


def peak_bytes() -> float:
    """The peak resident memory of this rank."""
    status = Path("/proc/self/status")
    if status.exists():  # unlike getrusage, this forgets the process that launched us
        for line in status.read_text().splitlines():
            if line.startswith("VmHWM:"):
                return 1024.0 * int(line.split()[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1.0 if sys.platform == "darwin" else 1024.0)


def memory_budget(comm: Comm) -> float:
    """The bytes that all ranks together may use, if they use equal shares. Collective.

    A launcher may hand PARCM_MEMORY_GB to some ranks only, so the least that any rank has holds for all.
    """
    neighbours = comm.allgather(MPI.Get_processor_name()).count(MPI.Get_processor_name())
    with agreed(comm):
        given = _given_bytes()
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    # Slurm and PBS set the resident limit to that of all the job's tasks on the node.
    node = min(physical, _limit(resource.RLIMIT_RSS), _slurm_bytes(), *_cgroup_limits())
    given, found = reduce(comm, [given, min(node / neighbours, _limit(resource.RLIMIT_AS))], "min")
    return comm.size * float(given if math.isfinite(given) else found)


def _given_bytes() -> float:
    text = os.environ.get("PARCM_MEMORY_GB")
    if not text:
        return math.inf
    with contextlib.suppress(ValueError):
        if float(text) > 0:
            return min(1e9 * float(text), 1e300)
    raise InputError(f"PARCM_MEMORY_GB must be the gigabytes for each rank, such as 4, not {text!r}.")


def _limit(kind: int) -> float:
    soft = resource.getrlimit(kind)[0]
    return math.inf if soft == resource.RLIM_INFINITY else float(soft)


def _slurm_bytes() -> float:
    """What Slurm has granted on this node. Its variables count mebibytes, and zero means all there is."""

    def number(name: str) -> float:
        text = os.environ.get(f"SLURM_{name}", "")
        return int(text) if text.isdecimal() and int(text) > 0 else math.inf

    return 2.0**20 * min(number("MEM_PER_NODE"), number("MEM_PER_CPU") * number("CPUS_ON_NODE"))


def _cgroup_limits() -> Iterator[int]:
    """The limits that a batch system or a container has set."""
    listing = Path("/proc/self/cgroup")
    if not listing.exists():
        return
    for line in listing.read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        root, name = ("memory", "memory.limit_in_bytes") if controllers == "memory" else ("", "memory.max")
        for folder in (Path(group), *Path(group).parents):
            try:
                yield int(Path("/sys/fs/cgroup", root, str(folder).lstrip("/"), name).read_text())
            except (OSError, ValueError):  # no such file, or "max"
                continue


def gigabytes(count: float) -> str:
    return f"{count / 1e9:,.0f} GB" if count >= 1e11 else f"{count / 1e9:.3g} GB"


def require_memory(comm: Comm, needed: float, what: str, cure: str = "Use a coarser mesh, or more nodes.") -> None:
    """Refuse `what` if it needs more bytes, over all ranks, than there are. Collective."""
    budget = memory_budget(comm)
    if needed > budget:
        raise InputError(f"{what} needs about {gigabytes(needed)}, but the job has {gigabytes(budget)}. {cure}")
