"""How much memory the job has, and how much it has used."""

import os
import resource
import sys
from collections.abc import Iterator
from pathlib import Path

from parcm.errors import InputError
from parcm.runtime.parallel import MPI, Comm, reduce


def peak_bytes() -> float:
    """The peak resident memory of this rank."""
    status = Path("/proc/self/status")
    if status.exists():  # unlike getrusage, this forgets the process that launched us
        for line in status.read_text().splitlines():
            if line.startswith("VmHWM:"):
                return 1024.0 * int(line.split()[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1.0 if sys.platform == "darwin" else 1024.0)


def memory_budget(comm: Comm) -> float:
    """The bytes that all ranks together may use, if they use equal shares. Collective."""
    if given := os.environ.get("PARCM_MEMORY_GB"):
        try:
            return float(given) * 1e9 * comm.size
        except ValueError:
            raise InputError(f"PARCM_MEMORY_GB must be the gigabytes for each rank, not {given!r}.") from None
    neighbours = comm.allgather(MPI.Get_processor_name()).count(MPI.Get_processor_name())
    each = min([os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *_cgroup_limits()]) / neighbours
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        each = min(each, address_space)
    return comm.size * reduce(comm, float(each), "min")


def _cgroup_limits() -> Iterator[int]:
    """The limits that a batch system or a container has set."""
    listing = Path("/proc/self/cgroup")
    for line in listing.read_text().splitlines() if listing.exists() else []:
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
