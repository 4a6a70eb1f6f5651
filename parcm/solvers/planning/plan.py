"""How a system is solved."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Plan:
    kind: str  # "direct" or "iterative"
    assembled: bool
    multilevel: bool = False  # whether the coarse problem is cycled over, and not factorised
    coarse_degree: int = 0  # of the polynomial at each vertex
    smoothing_steps: int = 0  # before the coarse correction, and after it
