"""The lowest eigenvalues of a form's Jacobian at zero against its mass. Everything here is collective."""

from dataclasses import replace

import numpy as np

from parcm.analyses.answer import Answer, Statistics
from parcm.assembly.bilinear import Bilinear
from parcm.assembly.coefficients import combine
from parcm.assembly.operator import Operator
from parcm.assembly.pointwise.sites import Polynomials
from parcm.assembly.subdivision.watching import voice_doubts
from parcm.assembly.terms import leading_order, stiffness_of
from parcm.assembly.volume import volume_parts
from parcm.basics import limits
from parcm.errors import whole_number
from parcm.problem.corners.border import Bordered, bordered_solver
from parcm.problem.corners.enrichment import enrichment_of
from parcm.problem.jacobian import Action, Jacobian, jacobian_at_zero
from parcm.problem.posed import Posed
from parcm.runtime.parallel import Mat, Vec, agreed, reduce
from parcm.solvers.spectrum import corrected_pairs, lowest_pairs


def shifted(posed: Posed) -> tuple[Posed, float]:
    """The problem with a multiple of its mass added, which makes a free body's matrix definite; and that multiple.

    It is of the size of the lowest elastic eigenvalues. A mass of derivatives, as in buckling, holds nothing.
    """
    mesh, mass = posed.mesh, posed.form.mass
    if leading_order(mass) > 0:
        return posed, 0.0
    shift = np.inf
    with agreed(mesh.comm):
        for terms in filter(None, posed.split.terms):
            ratios = stiffness_of(mesh, terms) / stiffness_of(mesh, mass)
            shift = min(shift, ratios.min(initial=np.inf) * (2 / mesh.extent) ** (2 * leading_order(terms)))
    shift = float(np.nan_to_num(reduce(mesh.comm, shift, "min"), posinf=0))
    added = [replace(term, coefficient=combine(lambda density: density * shift, term.coefficient)) for term in mass]
    return posed.with_form(posed.form.plus_terms(added, mesh.dim, posed.components)), shift


def mass_form(posed: Posed) -> Bilinear:
    """That of each component."""
    space = posed.space
    with agreed(space.mesh.comm):
        return Bilinear(space.element, volume_parts(space, posed.form.mass))


def find_modes(posed: Posed, count: int, start: Answer | None = None) -> Answer:
    """Each has the mass one. The modes of a `start` in a lower degree are only corrected, each by one solve."""
    count = whole_number(count, "the number of eigenvalues", 1, limits.EIGENVALUES)
    definite, shift = shifted(posed)
    solves = 40 + 3 * count if start is None else count * posed.options.solves
    jacobian, product = jacobian_at_zero(definite, solves), definite.product
    form = mass_form(definite)
    voice_doubts(posed.mesh)
    if (enrichment := enrichment_of(definite)) is not None:
        inertia = Bordered(enrichment, Operator(product.frees[0], form), enrichment.coupling(posed.form.mass))
        enriched = _enriched_modes(jacobian, inertia, count, start)
        assert enriched.eigenvalues is not None
        values = [value - shift for value in enriched.eigenvalues]
        return replace(enriched, posed=posed.snapshot(), eigenvalues=values, following=enriched.following - shift)
    mass = Action(product, [Operator(free, form) for free in product.frees]).as_matrix(symmetric=True)
    if start is None:
        pairs, following = lowest_pairs(posed.mesh.comm, jacobian.solver, mass, count)
    else:
        following = np.inf
        vectors = [product.project(definite.field(shape), with_data=False) for shape in start.functions]
        pairs = corrected_pairs(jacobian.solver, mass, vectors, 1 / (posed.options.gain or np.inf))
    found = []
    for value, vector in pairs:
        _normalise(vector, mass)
        if posed.form.definite and jacobian.action.parts:
            value += _perturb_by_fins(jacobian, vector)
            _normalise(vector, mass)
        shape = product.field(vector, with_data=False)
        found.append((value - shift, posed.parts(_upright(posed, shape) if start is None else shape)))
    if start is None:
        found.sort(key=lambda pair: pair[0])
    statistics = Statistics(product.sizes[1], jacobian.plan.kind, jacobian.solver.iterations)
    values, shapes = [value for value, _ in found], [shape for _, shape in found]
    return Answer(posed.snapshot(), shapes, statistics, values, following=following - shift)


def _enriched_modes(jacobian: Jacobian, inertia: Bordered, count: int, start: Answer | None) -> Answer:
    """Those of a plate with singular functions, whose mass is the `inertia`."""
    enrichment, residual = inertia.enrichment, jacobian.residual
    posed, product, mass = residual.posed, residual.posed.product, inertia.as_matrix()
    system = Bordered(enrichment, residual.operators[0], enrichment.coupling(residual.terms[0]))
    solver = bordered_solver(system, jacobian)
    if start is None:
        pairs, following = lowest_pairs(posed.mesh.comm, solver, mass, count)
        pairs.sort(key=lambda pair: pair[0])
    else:
        following = np.inf
        splits = [enrichment.split(shape) for (shape,) in start.functions]
        vectors = [system.joined(product.project(field, with_data=False), own) for field, own in splits]
        pairs = corrected_pairs(solver, mass, vectors, 1 / (posed.options.gain or np.inf))
    shapes = []
    for _, vector in pairs:
        _normalise(vector, mass)
        free, amplitudes = system.parted(vector)
        field = product.field(free, with_data=False)
        if start is None and not _is_upright(posed, field):
            field, amplitudes = replace(field, coefficients=-field.coefficients), -amplitudes
        shapes.append([enrichment.function(field, amplitudes)])
    statistics = Statistics(product.sizes[1], jacobian.plan.kind, solver.iterations)
    return Answer(posed, shapes, statistics, [value for value, _ in pairs], following=following)


def _normalise(vector: Vec, mass: Mat) -> None:
    image = vector.duplicate()
    mass.mult(vector, image)
    vector.scale(vector.dot(image) ** -0.5)


def _upright(posed: Posed, shape: Polynomials) -> Polynomials:
    """With the sign that makes its largest coefficient positive."""
    return shape if _is_upright(posed, shape) else replace(shape, coefficients=-shape.coefficients)


def _is_upright(posed: Posed, shape: Polynomials) -> bool:
    own = shape.coefficients
    high, low = reduce(posed.mesh.comm, [own.max(initial=0), -own.min(initial=0)], "max")
    return bool(high >= low)


def _perturb_by_fins(jacobian: Jacobian, vector: Vec) -> float:
    """Correct a normalised mode of the solver's matrix in place, and give the change in its eigenvalue.

    The fins' term is tiny, so the first order of the perturbation is enough.
    """
    load = jacobian.action.of_parts(vector)
    change, work = load.duplicate(), load.dot(vector)
    jacobian.solver.solve(load, change, 1e-4)
    vector.axpy(-1.0, change)
    return work
