"""The error estimate and the adaptive task for users' forms. Everything here is collective.

The estimate is that of `adaptive.estimate`, in the energy of a positive form that is near the Jacobian.
"""

import numpy as np

from parcm.analyses.adapting import Answer
from parcm.analyses.estimate import SAFETY, Estimate, energies, improve
from parcm.analyses.newton import Newton, NewtonStatistics
from parcm.assembly.pointwise.sites import Polynomials
from parcm.assembly.pointwise.stresses import UNKNOWN
from parcm.problem.posed import Posed
from parcm.problem.residual import Residual
from parcm.runtime import report
from parcm.runtime.parallel import reduce
from parcm.solvers.blocks import EntityBlocks
from parcm.space.piecewise import Piecewise
from parcm.space.transfer import carried, elevated


def field_in(posed: Posed, parts: list[Piecewise]) -> Polynomials:
    """From functions on any mesh of the domain, of no higher degree."""
    mesh, element = posed.space.mesh, posed.space.element
    return Polynomials(element.degree, np.stack([elevated(carried(u, mesh), element) for u in parts]))


def parts_of(posed: Posed, field: Polynomials) -> list[Piecewise]:
    return [Piecewise(posed.space.mesh, posed.space.element, own) for own in field.coefficients]


def estimate_of(posed: Posed, parts: list[Piecewise]) -> Estimate:
    with report.phase("estimate"):
        richer, comm = posed.raised(), posed.whole_mesh.comm
        lifted = field_in(richer, parts)
        free = richer.product.project(lifted)  # which imposes the data afresh
        inputs = richer.given.plus({UNKNOWN: richer.product.field(free)})
        residual = Residual(richer, inputs)
        lefts, definite = (
            richer.product.split(-residual.vector(free, inputs)),
            residual.definite(residual.linearised(inputs)),
        )
        size = reduce(comm, np.abs(lifted.coefficients).max(initial=0), "max") or 1.0  # so that no square overflows
        squares, total = np.zeros(len(posed.whole_mesh.cells)), 0.0
        for equations, better, left, own in zip(
            definite, richer.product.split(free), lefts, lifted.coefficients, strict=True
        ):
            improve(equations.operator, EntityBlocks(equations.operator), better, left)
            squares += np.abs(energies(equations, (equations.free.coefficients(better) - own) / size))
            total += reduce(comm, energies(equations, own / size).sum())
        squares *= SAFETY**2 / max(abs(total), 1e-300)
        relative = float(np.hypot(reduce(comm, squares.sum()) ** 0.5, posed.options.tolerance or 0.0))
        return Estimate(posed.whole_mesh, relative, [relative], squares)


class Solving:
    """The task of the adaptive loop. Each solve starts from the one before."""

    def __init__(self, newton: Newton, guess: list[Piecewise] | None, *, estimate: bool) -> None:
        self.newton, self._guess, self._estimate = newton, guess, estimate
        self.statistics: NewtonStatistics | None = None

    def __call__(self, posed: Posed) -> Answer[Posed]:
        guess = field_in(posed, self._guess) if self._guess else None
        newton = self.newton if posed is self.newton.posed else Newton(posed, guess)
        statistics = newton.solve(guess)
        parts = parts_of(posed, posed.product.field(newton.free))
        estimate = estimate_of(posed, parts) if self._estimate else None
        self.newton, self.statistics, self._guess = newton, statistics, parts
        return Answer(posed, parts, None, estimate)
