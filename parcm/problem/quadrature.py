"""The points at which an integrand is evaluated. Nothing here is collective."""

from collections.abc import Iterator

from parcm.assembly.pointwise.sites import Inputs, Site, points_for, sites_in
from parcm.assembly.pointwise.stresses import TEST, Stresses, tested
from parcm.problem.form import Integrand
from parcm.problem.posed import Posed


def sites_for(posed: Posed, integrand: Integrand, stresses: Stresses, inputs: Inputs) -> Iterator[Site]:
    """For some of the integrand's `stresses`."""
    mesh, degree = posed.mesh, posed.element.degree
    estimate = inputs.plus({TEST: posed.zeros()}).degree(tested(stresses))
    return sites_in(mesh, integrand.where(mesh), points_for(estimate, degree, 3 * degree, integrand.degree), degree)
