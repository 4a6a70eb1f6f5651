"""The points at which an integrand is evaluated. Nothing here is collective."""

import math
from collections.abc import Iterator

from parcm.assembly.pointwise.sites import Inputs, Site, points_for, sites_in
from parcm.assembly.pointwise.stresses import TEST, Stresses, tested
from parcm.assembly.pointwise.watchful import Moving, moves, watchful_sites
from parcm.problem.form import Integrand
from parcm.problem.posed import Posed


def sites_for(posed: Posed, integrand: Integrand, stresses: Stresses, inputs: Inputs) -> Iterator[Site | Moving]:
    """For some of the integrand's `stresses`."""
    mesh, degree, where = posed.mesh, posed.element.degree, integrand.where(posed.mesh)
    estimate = inputs.plus({TEST: posed.zeros()}).degree(tested(stresses))
    count = points_for(estimate, degree, 3 * degree, integrand.degree)
    if integrand.degree is not None or math.isfinite(estimate):
        return sites_in(mesh, where, count, degree)
    if moves(stresses.values()):
        return iter([Moving(lambda now: watchful_sites(mesh, where, count, degree, stresses, now))])
    return watchful_sites(mesh, where, count, degree, stresses, inputs)
