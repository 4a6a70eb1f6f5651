from dataclasses import dataclass


@dataclass(frozen=True)
class Plan:
    """How a system is solved."""

    kind: str  # "direct" or "iterative"
    assembled: bool
    multilevel: bool = False
    coarse_degree: int = 0
    smoothing_steps: int = 0
