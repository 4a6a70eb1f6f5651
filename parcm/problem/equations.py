"""The operator of one component's terms, with its supports and interfaces. Everything here is collective."""

import gc
from collections.abc import Sequence

import numpy as np

from parcm.assembly.bilinear import Bilinear, Part
from parcm.assembly.boundaries.corners import require_agreement
from parcm.assembly.boundaries.links import link
from parcm.assembly.boundaries.nitsche import nitsche_parts
from parcm.assembly.boundaries.springs import Spring, spring_parts
from parcm.assembly.coefficients import Coefficient
from parcm.assembly.operator import Operator
from parcm.assembly.terms import Term, full_term, stiffness_of
from parcm.assembly.volume import volume_parts
from parcm.problem.conditions import Applied
from parcm.problem.interfaces import Interfaces
from parcm.runtime import report
from parcm.runtime.parallel import Comm, PETSc, agreed, reduce
from parcm.space.constraints import Constraints, constrain
from parcm.space.free import FreeSpace
from parcm.space.full import FullSpace
from parcm.space.gluing import Glued, glue
from parcm.space.supports import may_disagree


class Equations:
    """Flat supports and joins are imposed strongly, curved ones by Nitsche's method."""

    def __init__(
        self,
        free: FreeSpace,
        terms: Sequence[Term],
        conditions: Sequence[Applied],
        springs: Sequence[Spring],
        interfaces: Interfaces,
        safety: float,
    ) -> None:
        """The penalties are multiplied by the `safety`."""
        space, joins = free.space, interfaces.joins
        mesh, comm = space.mesh, space.mesh.comm
        if not terms:
            terms = [full_term(0, Coefficient.by_cell(np.zeros(len(mesh.cells)), mesh.dim), mesh.dim)]
        self.free, self.terms = free, terms
        _free_garbage(comm)
        with report.phase("assemble"):
            with agreed(comm):
                volume = volume_parts(space, terms)
                leading = Bilinear(space.element, [part for part in volume if part.order == volume[0].order])
                curved = [applied.where(applied.curved) for applied in conditions if applied.support.orders]
                stored: list[Part] = [*volume, *spring_parts(space, springs)]
                parts = [*stored, *nitsche_parts(space, terms, leading, curved, safety)]
                self.stiffness = stiffness_of(mesh, terms)  # (cell,)
            weak, links = joins.curved & interfaces.linked.any(axis=1), None
            if reduce(comm, weak.any(), "max"):
                links = link(space, terms, leading, joins.where(weak), interfaces.linked[weak], self.stiffness, safety)
        self.energy = Bilinear(space.element, stored)
        self.weak_data = bool(reduce(comm, any(support.data and len(support.cells) for support in curved), "max"))
        self.operator = Operator(free, Bilinear(space.element, parts), links)
        self.notice_data()

    def notice_data(self) -> None:
        """Find whether the flat supports now prescribe anything but zero."""
        self.strong_data = bool(reduce(self.free.space.mesh.comm, self.free.values.any(), "max"))


def _free_garbage(comm: Comm) -> None:
    """petsc4py frees parallel objects only when all ranks ask, as here for an earlier problem's."""
    gc.collect(1)
    PETSc.garbage_cleanup(PETSc.Comm(comm))


def free_space(space: FullSpace, conditions: Sequence[Applied], interfaces: Interfaces) -> FreeSpace:
    """What the flat supports and joins leave."""
    _free_garbage(space.mesh.comm)
    with report.phase("space"):
        return FreeSpace(space, *_constrained(space, conditions, interfaces))


def read_data(free: FreeSpace, conditions: Sequence[Applied], interfaces: Interfaces) -> None:
    """Give a `free_space` the data that its conditions have now. Its DoFs do not hang on the data, and stay."""
    with report.phase("space"):
        constraints, glued = _constrained(free.space, conditions, interfaces)
    free.values[:] = free.constraints.values[:] = constraints.values
    for block, part in zip(free.space.layout.split(free.values), glued, strict=False):
        block[part.entities] = part.values


def _constrained(
    space: FullSpace, conditions: Sequence[Applied], interfaces: Interfaces
) -> tuple[Constraints, list[Glued]]:
    holding = [applied for applied in conditions if applied.support.orders]
    if space.mesh.cells.order > 1 and may_disagree([applied.support for applied in holding]):
        require_agreement(space, [applied.where(applied.outer) for applied in holding])
    constraints = constrain(space, [c.where(~c.curved) for c in holding])
    return constraints, glue(space, constraints, interfaces.joins, interfaces.glued)
