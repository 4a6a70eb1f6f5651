"""What a record says of one support."""

from typing import NotRequired, TypedDict


class Reaction(TypedDict):
    force: float
    moment: list[float]  # about the origin of the user's coordinates
    by_convention: bool  # whether it shares a corner whose parts have no limit
    uncertainty: NotRequired[float | None]  # of the force
    moment_uncertainty: NotRequired[float | None]
