"""One thread for each rank, unless the user chose more. Nothing here is collective."""

import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from threadpoolctl import ThreadpoolController

_COMMON = "OMP_NUM_THREADS"  # every library falls back on it
_OWN = {
    "openblas": ("OPENBLAS_NUM_THREADS", "GOTO_NUM_THREADS"),
    "mkl": ("MKL_NUM_THREADS",),
    "blis": ("BLIS_NUM_THREADS",),
}


@dataclass(frozen=True)
class Demand:
    """What one rank asks of its host."""

    host: str
    threads: int
    variable: str  # that asks for them
    cores: frozenset[int]  # on which it may run


class _Request(NamedTuple):
    threads: int  # zero if no variable asks for any
    variable: str


def _asked(library: str) -> _Request:
    for name in (*_OWN.get(library, ()), _COMMON):
        count = os.environ.get(name, "").partition(",")[0].strip()  # OpenMP takes a count for each level
        if count.isdecimal() and int(count) > 0:
            return _Request(int(count), name)
    return _Request(0, _COMMON)


def cap() -> None:
    """Give one thread to every library for which no variable asks more."""
    if _asked("openmp").threads:
        return
    if "numpy" in sys.modules:  # libraries that are loaded have read the variables already
        for pool in ThreadpoolController().lib_controllers:
            if not _asked(pool.internal_api).threads:
                pool.set_num_threads(1)
    os.environ[_COMMON] = "1"


def demand(host: str) -> Demand:
    libraries = [pool.internal_api for pool in ThreadpoolController().lib_controllers]
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    most = max(_asked(library) for library in libraries or ["openmp"])
    return Demand(host, most.threads, most.variable, frozenset(cores))


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}s" if count > 1 else f"{count} {noun}"


def crowding(demands: Sequence[Demand]) -> str | None:
    """A warning if the ranks of some host have more threads than cores."""
    hosts: dict[str, list[Demand]] = {}
    for each in demands:
        hosts.setdefault(each.host, []).append(each)
    for host, ranks in hosts.items():
        threads = sum(each.threads for each in ranks)
        cores = len(frozenset().union(*(each.cores for each in ranks)))
        if threads > cores:
            most = max(ranks, key=lambda each: each.threads)
            cure = (
                f"Set {most.variable}=1 (under PBS, ompthreads=1), or give each rank more cores"
                if most.threads > 1
                else "Start fewer ranks"
            )
            return (
                f"{_counted(len(ranks), 'rank')} on {host} ask for {threads} threads in all, but may use "
                f"{_counted(cores, 'core')}, which slows the run. {cure}."
            )
    return None
