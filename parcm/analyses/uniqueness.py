"""Whether a Jacobian is singular. Everything here is collective.

Small pivots cannot tell, since a thin shell or a fine mesh has them too. But the Jacobian's action on a motion that
costs nothing is rounding alone, so it changes altogether when that motion is rounded differently.
"""

import numpy as np

from parcm.analyses.sizes import peaks
from parcm.basics.arrays import Bools
from parcm.errors import SolverError
from parcm.problem.jacobian import Jacobian
from parcm.problem.posed import Posed
from parcm.runtime.parallel import KSP, Vec, reduce
from parcm.solvers.direct import met_zero_pivot

_EXACT = 1e-5  # the error of a factor that leaves no doubt
_NOISE = 1e-4  # the share of rounding in an action, from which on Newton's steps could not converge
_REDUCTION = 2e-4  # of each solve
_GONE = 1e-3  # of the first motion
_MOST_SOLVES = 12
_OTHER_ROUNDING = 0.7390851332151607  # any factor with a full mantissa


def require_regular(jacobian: Jacobian) -> None:
    """Refuse one that is singular. Its solver must be set up."""
    posed = jacobian.residual.posed
    if posed.product.sizes[1] == 0:
        return
    if jacobian.plan.kind == "iterative" and _is_held_all_round(posed):  # the search would cost a tenth of the solve
        return
    loose = _loose_components(jacobian)
    if loose.any():
        what = posed.name_of(int(loose.argmax())) if loose.sum() == 1 else "the unknown"
        raise SolverError(
            f"the system is singular, at least in double precision: {what} can change at no cost, so the solution "
            "is not unique, or there is none. Add a support or a term that holds it, such as a foundation."
        )


def _is_held_all_round(posed: Posed) -> bool:
    if posed.components > 1:
        return False
    held = sum(applied.outer.sum() for applied in posed.conditions[0] if 0 in applied.support.orders)
    held, facets = reduce(posed.mesh.comm, [held, posed.whole_mesh.on_boundary.sum()])
    return bool(held >= facets)


def _loose_components(jacobian: Jacobian) -> Bools:
    """(component,). From a motion that is soft, it takes away all that costs something."""
    product, ksp = jacobian.residual.posed.product, jacobian.solver.ksp
    none = np.zeros(len(product.frees), dtype=bool)

    def action(x: Vec) -> Vec:
        image = x.duplicate()
        jacobian.action.mult(None, x, image)
        return image

    def preconditioned(load: Vec) -> Vec:
        x = load.duplicate()
        ksp.getPC().apply(load, x)
        return x

    if met_zero_pivot(ksp):
        return ~none
    load = product.vector()
    load.array_w[:] = np.random.default_rng(product.comm.rank).uniform(-0.5, 1.0, product.sizes[0])
    motion = preconditioned(load)
    first = peaks(product, motion)
    if not np.isfinite(first).all():
        return none
    left = first > 0
    for _ in range(_MOST_SOLVES):
        image = action(motion)
        response = preconditioned(image)
        if (peaks(product, motion - response) <= _EXACT * first).all():
            break
        rounding = preconditioned(action(motion * _OTHER_ROUNDING) / _OTHER_ROUNDING - image)
        loose = left & (peaks(product, rounding) >= _NOISE * peaks(product, response))
        if loose.any():
            return loose
        costly = _solved(ksp, image, max(_REDUCTION, 30 * rounding.norm() / (response.norm() or 1.0)))
        if costly is None:
            break
        motion.axpy(-1.0, costly)
        left = peaks(product, motion) > _GONE * first
        if not left.any():
            break
    return none


def _solved(ksp: KSP, load: Vec, reduction: float) -> Vec | None:
    tolerance, solution = ksp.getTolerances()[0], load.duplicate()
    ksp.setTolerances(rtol=min(reduction, 0.1))
    try:
        ksp.solve(load, solution)
    finally:
        ksp.setTolerances(rtol=tolerance)
    return solution if ksp.getConvergedReason() > 0 else None
