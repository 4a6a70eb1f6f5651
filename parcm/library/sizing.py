"""What a plate's solve will need, before its mesh is made or refined. Everything here is collective."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace

from parcm.element.decomposition import Element
from parcm.errors import InputError
from parcm.expressions.fields import Field
from parcm.expressions.placement import Placement
from parcm.mesh.box import box_extent
from parcm.mesh.counts import box_counts
from parcm.mesh.mesh import Mesh
from parcm.models.plate.material import Material
from parcm.runtime.parallel import Comm
from parcm.solvers.planning.choice import SolverOptions, TooLargeError, pick, require_fit, this_job
from parcm.solvers.planning.cost import fullest_rank_bytes, nonzeros
from parcm.solvers.planning.outline import Outline
from parcm.space.numbering import require_index_width

__all__ = ["Needs", "Sizing", "TooLargeError", "UnmadeBox"]


@dataclass(frozen=True)
class UnmadeBox:
    """The arguments of `Mesh.box`."""

    dim: int
    side: int | Sequence[int]
    size: float | Sequence[float]
    origin: float | Sequence[float]


@dataclass(frozen=True)
class Needs:
    ranks: int
    solver: str
    nonzeros: int  # of the matrix, if it is assembled
    bytes: float
    fullest_rank_bytes: float


class Sizing:
    def __init__(
        self,
        mesh: Mesh | UnmadeBox,
        refinements: int,
        smoothness: int | Sequence[int],
        degree: int | None,
        keywords: Mapping[str, object],
        held: bool,
    ) -> None:
        """For a Polyharmonic with these `keywords`, most of whose boundary is `held` or not."""
        if isinstance(mesh, Mesh):
            outline, placement = Outline.of(mesh), mesh.placement
        else:
            outline, placement = Outline(box_counts(mesh.dim, mesh.side)), Placement.identity(mesh.dim)
            box_extent(mesh.dim, mesh.size, mesh.origin)
        varying = sum(_varies(keywords.get(field.name), placement) for field in fields(Material))
        varying += 3 * ("traction" in keywords)
        self._outline = replace(outline.refined(refinements), held=held, varying=varying)
        self._keywords = {field.name: keywords[field.name] for field in fields(SolverOptions) if field.name in keywords}
        self.element, self.counts = Element(mesh.dim, smoothness, degree), self._outline.counts

    def _options(self) -> SolverOptions:
        return SolverOptions(**self._keywords)  # type: ignore[arg-type]

    def require_countable(self) -> None:
        """Refuse more DoFs than PETSc can number."""
        require_index_width(self.element.dimension(self.counts), "DoFs")

    def require_fit(self, comm: Comm) -> None:
        """Refuse a solve that would not fit the memory."""
        require_fit(comm, self.element, self._outline, self._options())

    def needs(self, comm: Comm, ranks: int | None = None) -> Needs:
        """On this job, or on so many `ranks` of another machine, whose memory is not known."""
        job = this_job(comm)
        if ranks:
            job = replace(job, ranks=ranks, memory=math.inf)
        plan, cost = pick(self.element, self._outline, job, self._options())
        entries = nonzeros(self.element.entity_dofs, self.counts)
        return Needs(job.ranks, plan.kind, entries, cost.bytes, fullest_rank_bytes(cost, job.ranks))


def _varies(coefficient: object, placement: Placement) -> bool:
    """Whether any expression in it varies with the position."""
    if isinstance(coefficient, Mapping):
        return any(_varies(value, placement) for value in coefficient.values())
    if isinstance(coefficient, list):
        return any(_varies(value, placement) for value in coefficient)
    try:
        return isinstance(coefficient, str) and Field(coefficient, "", placement).constant is None
    except InputError:  # it is refused later, by its name
        return False
