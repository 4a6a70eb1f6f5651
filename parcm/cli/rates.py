"""What the runs of a study show: observed and expected rates, and where round-off has taken over."""

import math
from dataclasses import dataclass
from functools import cached_property

from parcm.cli.record import FORMAT, Record

_EPSILON = 2.2e-16


def _rate(coarse_error: float | None, fine_error: float | None, step: float) -> float | None:
    if not coarse_error or not fine_error or not step:
        return None
    return math.log(coarse_error / fine_error) / step


@dataclass(frozen=True)
class Study:
    varied: str  # "box", "refine", "degree" or "accuracy"
    runs: list[Record]

    @property
    def orders(self) -> range:
        return range(self.runs[0]["smoothness"] + 2)

    @property
    def against_finest(self) -> bool:
        return self.runs[-1]["errors"] is None

    @property
    def interpolant(self) -> bool:
        return bool(self.runs[0]["settings"]["interpolate"])

    def size(self, run: Record) -> int | float:
        return run["settings"][self.varied]

    def error(self, run: Record, order: int) -> float | None:
        return run["errors"][order] if run["errors"] else None

    @cached_property
    def rates(self) -> list[list[float | None]]:
        """(step, order): orders of convergence in the mean cell size; or, over degrees, decay for each degree."""
        rates = []
        for coarse, fine in zip(self.runs, self.runs[1:], strict=False):
            if fine["degree"] != coarse["degree"]:
                step = fine["degree"] - coarse["degree"]
            else:
                step = math.log(fine["cells"] / coarse["cells"]) / fine["dim"]
            rates.append([_rate(self.error(coarse, order), self.error(fine, order), step) for order in self.orders])
        return rates

    @property
    def rates_by_run(self) -> list[list[float | None]]:
        return [[None for _ in self.orders], *self.rates]

    @cached_property
    def expected(self) -> list[int | None]:
        """The rates for a smooth solution. Duality limits those of the lowest norms to twice the energy's."""
        if self.varied == "degree":
            return [None for _ in self.orders]
        degree = self.runs[0]["degree"]
        most = degree + 1 if self.interpolant else 2 * (degree - self.runs[0]["smoothness"])
        return [min(degree + 1 - order, most) for order in self.orders]

    @cached_property
    def roundoff(self) -> list[list[bool]]:
        """(run, order): errors at the level of rounding, or near it and no longer falling as they should."""
        marks = [[False for _ in self.orders]]
        for run, rates in zip(self.runs, self.rates_by_run, strict=True):
            row = []
            for order, rate, expected in zip(self.orders, rates, self.expected, strict=True):
                error = self.error(run, order)
                noise = _EPSILON * run["norms"][0] * (run["degree"] / run["h"]) ** order
                stalled = rate is not None and rate < (expected or 1.5) - 1
                growth = 20 ** (run["smoothness"] + 1) * 2 ** (run["degree"] / 2) * 10
                margin = growth if stalled or marks[-1][order] else 20
                row.append(error is not None and error < noise * margin)
            marks.append(row)
        return marks[1:]

    def record(self) -> Record:
        return {
            "format": FORMAT,
            "runs": self.runs,
            "rates": self.rates,
            "expected_rates": self.expected,
            "roundoff": self.roundoff,
            "varied": self.varied,
            "reference": "finest" if self.against_finest else "exact",
        }
