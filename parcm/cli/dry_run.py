"""Sizing a job without running it. A box is never built, and a file's mesh is not refined."""

import math
from collections.abc import Sequence

from parcm.cli.posing import WORLD, first_mesh, sizing
from parcm.cli.record import Record, heading
from parcm.cli.settings import Settings


def plans(levels: Sequence[Settings]) -> list[Record]:
    """Collective."""
    from_file, result = first_mesh(levels[0]), []
    for settings in levels:
        sized = sizing(settings, from_file)
        needs = sized.needs(WORLD, settings.ranks)
        begun = heading(sized.element, sized.counts, needs.ranks)
        totals = {"cells": begun["cells"], "dofs": begun["dofs"], "nonzeros": needs.nonzeros}
        result.append(
            {
                **begun,
                "dry_run": True,
                "nonzeros": needs.nonzeros,
                "per_rank": {name: math.ceil(total / needs.ranks) for name, total in totals.items()},
                "solver": {"kind": needs.solver},
                "memory_mb": {"max": round(needs.fullest_rank_bytes / 1e6, 1), "sum": round(needs.bytes / 1e6, 1)},
                "settings": settings.given(),
            }
        )
    return result
