"""The record of a run: what was solved, what came out, what it cost, and how to repeat it."""

import platform
import sys
import time
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from parcm import Element, Function
from parcm.basics.version import VERSION
from parcm.cli.settings import Settings
from parcm.library.problems import Statistics
from parcm.runtime import report
from parcm.runtime.launch import mpi_name
from parcm.runtime.memory import peak_bytes
from parcm.runtime.parallel import PETSc, reduce

FORMAT = 1
Record: TypeAlias = dict[str, Any]
_PHASES = ("mesh", "space", "assemble", "solve", "estimate", "errors")


def heading(element: Element, counts: Sequence[int], ranks: int) -> Record:
    """What a record and a dry run's plan both begin with."""
    return {
        "format": FORMAT,
        "dim": element.dim,
        "smoothness": element.smoothness,
        "smoothness_vector": list(element.smoothness_vector),
        "degree": element.degree,
        "ranks": ranks,
        "cells": counts[-1],
        "dofs": element.dimension(counts),
    }


def _versions() -> dict[str, str]:
    libraries = ("numpy", "scipy", "mpi4py", "petsc4py", "slepc4py", "meshio")
    return {
        "parcm": VERSION,
        "python": platform.python_version(),
        **{name: sys.modules[name].__version__ for name in libraries if name in sys.modules},
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())) + f" ({np.dtype(PETSc.IntType).name})",
        "mpi": mpi_name(),
    }


class Recorder:
    """Starts the clocks of one run."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._begun = settings, time.perf_counter()
        report.seconds.clear()

    def finish(self, u: Function, statistics: Statistics | None, results: Record) -> Record:
        """For a run that found u. Collective."""
        mesh, element, comm = u.scalar.mesh, u.space.element, u.space.mesh.comm
        seconds = [*(report.seconds[phase] for phase in _PHASES), time.perf_counter() - self._begun]
        owned = element.dimension([int(entities.owned.sum()) for entities in mesh.entities])
        cells, dofs, memory = np.array(comm.allgather([len(mesh.cells), owned, peak_bytes() / 1e6])).T
        solver = None
        if statistics is not None:
            solver = {"kind": statistics.solver, "iterations": statistics.iterations, "converged": True}
        return {
            **heading(element, mesh.counts, comm.size),
            "h": mesh.h,
            "free_dofs": statistics.free_dofs if statistics else u.space.dofs,
            **results,
            "solver": solver,
            "seconds": dict(zip((*_PHASES, "total"), reduce(comm, seconds, "max").round(4).tolist(), strict=True)),
            "memory_mb": {"max": round(memory.max(), 1), "sum": round(memory.sum(), 1), "rank_0": round(memory[0], 1)},
            "imbalance": {"cells": round(cells.max() / cells.mean(), 4), "dofs": round(dofs.max() / dofs.mean(), 4)},
            "settings": self._settings.given(),
            "versions": _versions(),
        }
