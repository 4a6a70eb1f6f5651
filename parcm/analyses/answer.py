"""What an analysis finds."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from parcm.analyses.hidden import Hidden
from parcm.analyses.reaction import Reaction
from parcm.assembly.loads import FunctionLoad
from parcm.basics.arrays import Floats
from parcm.mesh.mesh import Mesh
from parcm.problem.posed import Posed
from parcm.runtime.parallel import reduce
from parcm.space.piecewise import Piecewise


@dataclass(frozen=True)
class Statistics:
    free_dofs: int
    solver: str  # "direct" or "iterative"
    iterations: int  # applications of the preconditioner


@dataclass(frozen=True)
class Estimate:
    """Of the error of one function. Its methods are collective."""

    mesh: Mesh
    relative: float  # the energy norm of the error, over that of the function
    squares: Floats  # (cell,) they add up to relative²
    hidden: float = 0.0  # the relative error of any quantity that may come from data which no degree can follow

    @classmethod
    def worst(cls, each: Sequence["Estimate"]) -> "Estimate":
        """As large as the largest, and spread over the cells where any is large."""
        if len(each) == 1:
            return each[0]
        mesh, squares = each[0].mesh, np.max([own.squares for own in each], axis=0)
        *totals, total = reduce(mesh.comm, [*(own.squares.sum() for own in each), squares.sum()])
        relative, hidden = max(own.relative for own in each), max(own.hidden for own in each)
        return cls(mesh, relative, squares * max(totals) / (total or 1.0), hidden)

    def at_vertices(self) -> Floats:
        """The sums (vertex,) of `squares` over the cells at each vertex of the whole mesh."""
        return self.mesh.entities[0].over_cells(self.squares[:, None])

    def place(self) -> Floats:
        """The vertex (coordinate,) around which most of it sits."""
        sums, mesh = self.at_vertices(), self.mesh
        # Among places that symmetry makes equal, the choice should not hang on rounding.
        high = mesh.points[sums >= (1 - 1e-6) * reduce(mesh.comm, sums.max(initial=0), "max")]
        own = [high[np.lexsort(high.T[::-1])[0]].tolist()] if len(high) else []
        return np.array(min(point for found in mesh.comm.allgather(own) for point in found))


@dataclass(frozen=True)
class Blind:
    """What a higher degree sees little of."""

    gaps: Floats  # (cell,) of the singularities that each touches; see `unseen`
    gap: float  # the least of all
    hidden: list[Hidden]  # for each component


@dataclass
class Answer:
    """A solution, or some modes. It holds no operator and no solver, which it would keep alive."""

    posed: Posed  # a snapshot
    functions: list[list[Piecewise]]  # the components of the solution, or of each mode
    statistics: Statistics
    eigenvalues: list[float] | None = None
    loads: Sequence[FunctionLoad] = ()  # beside those of the problem
    reactions: list[dict[str, Reaction]] = field(default_factory=list)  # of each component, by tag
    estimates: list[Estimate] = field(default_factory=list)  # for each function, once they are known
    richer: "Answer | None" = None  # the same in a higher degree, from which those come
    blind: Blind | None = None  # what that one cannot see
    following: float = np.inf  # the next eigenvalue
    steps: list[tuple[int, float]] = field(default_factory=list)  # the DoFs and the estimate of each adaptive step
    shortfall: str | None = None  # why the goal was missed
