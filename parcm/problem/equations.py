"""The discrete equations of an energy with supports and interfaces. Everything here is collective."""

import gc
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from parcm.assembly.bilinear import Bilinear, Part
from parcm.assembly.boundaries.corners import require_agreement
from parcm.assembly.boundaries.fins import Seams, has_seams
from parcm.assembly.boundaries.links import link
from parcm.assembly.boundaries.nitsche import nitsche_parts
from parcm.assembly.boundaries.springs import Spring, spring_parts
from parcm.assembly.operator import Operator
from parcm.assembly.terms import Term
from parcm.assembly.volume import volume_parts
from parcm.problem.conditions import Applied
from parcm.problem.interfaces import Interfaces
from parcm.runtime import report
from parcm.runtime.parallel import PETSc, agreed, reduce
from parcm.space.constraints import constrain
from parcm.space.free import FreeSpace
from parcm.space.full import FullSpace
from parcm.space.gluing import glue
from parcm.space.supports import may_disagree


class Equations:
    """Flat supports and joins are imposed strongly, curved ones by Nitsche's method."""

    def __init__(
        self,
        space: FullSpace,
        terms: Sequence[Term],
        conditions: Sequence[Applied],
        interfaces: Interfaces,
        free: FreeSpace | None = None,
        safety: float = 1.0,
        springs: Sequence[Spring] = (),
    ) -> None:
        """`free` is the `free_space`, if it is at hand. The penalties are multiplied by the `safety`."""
        self.space, self.terms = space, terms
        mesh, comm, joins = space.mesh, space.mesh.comm, interfaces.joins
        # petsc4py frees parallel objects only when all ranks ask, as here for an earlier problem's.
        gc.collect(1)
        PETSc.garbage_cleanup(PETSc.Comm(comm))
        self.free = free or free_space(space, conditions, interfaces)
        with report.phase("assemble"):
            with agreed(comm):
                volume = volume_parts(space, terms)
                leading = Bilinear(space.element, [part for part in volume if part.order == volume[0].order])
                curved = [applied.where(applied.curved) for applied in conditions if applied.support.orders]
                stored: list[Part] = [*volume, *spring_parts(space, springs)]
                parts = [*stored, *nitsche_parts(space, terms, leading, curved, safety)]
                stiffness = np.abs(terms[0].coefficient.at_centres(mesh))
            weak, links = joins.curved & interfaces.linked.any(axis=1), None
            if reduce(comm, weak.any(), "max"):
                links = link(space, terms, leading, joins.where(weak), interfaces.linked[weak], stiffness, safety)
        self.energy = Bilinear(space.element, stored)
        self.weak_data = reduce(comm, any(s.data and len(s.cells) for s in curved), "max")
        self.strong_data = reduce(comm, self.free.values.any(), "max")
        self.operator = Operator(self.free, Bilinear(space.element, parts), links)

    @cached_property
    def seams(self) -> Seams | None:
        return Seams(self.space, self.terms) if has_seams(self.space) else None


def free_space(space: FullSpace, conditions: Sequence[Applied], interfaces: Interfaces) -> FreeSpace:
    """What the flat supports and joins leave."""
    holding = [applied for applied in conditions if applied.support.orders]
    with report.phase("space"):
        if space.mesh.cells.order > 1 and may_disagree([applied.support for applied in holding]):
            require_agreement(space, [applied.where(applied.outer) for applied in holding])
        constraints = constrain(space, [c.where(~c.curved) for c in holding])
        return FreeSpace(space, constraints, glue(space, constraints, interfaces.joins, interfaces.glued))
