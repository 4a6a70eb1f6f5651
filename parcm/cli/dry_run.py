"""Sizing a job without running it. A box is never built, and a file's mesh is not refined."""

import math
from collections.abc import Sequence
from dataclasses import replace

from parcm.cli import runs
from parcm.cli.record import Record, heading
from parcm.cli.settings import Settings
from parcm.solvers.planning.choice import pick, this_job
from parcm.solvers.planning.cost import fullest_rank_bytes, nonzeros


def plans(levels: Sequence[Settings]) -> list[Record]:
    """Collective."""
    from_file = runs.read_mesh(levels[0])
    job = this_job(runs.WORLD)
    if levels[0].ranks:  # another rank count runs on another machine, whose memory is not known
        job = replace(job, ranks=levels[0].ranks, memory=math.inf)
    ranks = job.ranks
    result = []
    for settings in levels:
        element, outline = runs.sizes(settings, from_file)
        (plan, cost), counts = pick(element, outline, job, runs.solver_options(settings)), outline.counts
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
                "solver": {"kind": plan.kind},
                "memory_mb": {
                    "max": round(fullest_rank_bytes(cost, ranks) / 1e6, 1),
                    "sum": round(cost.bytes / 1e6, 1),
                },
                "settings": settings.given(),
            }
        )
    return result
