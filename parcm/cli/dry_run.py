"""Sizing a job without running it. A box is never built, and a file's mesh is not refined."""

import math
from collections.abc import Sequence

from parcm.cli import runs
from parcm.cli.record import Record, heading
from parcm.cli.settings import Settings
from parcm.runtime.memory import memory_budget
from parcm.solvers.choice import pick
from parcm.solvers.cost import fullest_rank_bytes, nonzeros


def plans(levels: Sequence[Settings]) -> list[Record]:
    """Collective."""
    from_file = runs.read_mesh(levels[0])
    # Another rank count runs on another machine, whose memory is not known.
    budget = math.inf if levels[0].ranks else memory_budget(runs.WORLD)
    ranks = levels[0].ranks or runs.WORLD.size
    result = []
    for settings in levels:
        element, counts = runs.sizes(settings, from_file)
        kind, cost = pick(element, counts, ranks, runs.solver_options(settings), budget)
        totals = {
            "cells": counts[-1],
            "dofs": element.dimension(counts),
            "nonzeros": nonzeros(element.entity_dofs, counts),
        }
        result.append(
            {
                **heading(element, counts, ranks),
                "dry_run": True,
                "nonzeros": totals["nonzeros"],
                "per_rank": {name: -(-total // ranks) for name, total in totals.items()},
                "solver": {"kind": kind},
                "memory_mb": {
                    "max": round(fullest_rank_bytes(cost, ranks) / 1e6, 1),
                    "sum": round(cost.bytes / 1e6, 1),
                },
                "settings": settings.given(),
            }
        )
    return result
