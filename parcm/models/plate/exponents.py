"""Whether a fan of wedges makes a plate's moments unbounded. Nothing here is collective.

Around a vertex, or an edge in 3D, the solution is a sum of terms r^(λ+1) F(θ) (Williams, 1952). Each cell there is
a wedge with four coefficients of F, and each of its facets gives two equations. The moments are unbounded if
the determinant has a zero with 0 < Re λ < 1, which the argument principle finds out.
"""

import numpy as np

from parcm.basics.arrays import Floats, Ints

_MARGIN = 0.03  # 0 and 1 are zeros at smooth points too, and the small kinks of an approximate curve move them


def is_singular(facets: Ints, wedges: Floats) -> bool:
    corners = np.array([_MARGIN - 2j, 1 - _MARGIN - 2j, 1 - _MARGIN + 2j, _MARGIN + 2j])
    exponents = np.concatenate([np.linspace(a, b, 500) for a, b in zip(corners, np.roll(corners, -1), strict=True)])
    # (λ, wedge, facet, quantity, coefficient)
    angles, pairings = wedges[:, 0], wedges[:, 1:10].reshape(-1, 3, 3) / wedges[:, 1].max()
    traces = np.stack(
        [_traces(exponents, *wedge) for wedge in zip(angles, pairings, *wedges[:, 10:].T, strict=True)], 1
    )
    rows = []
    for number in np.unique(facets[:, :, 0]):
        wedge, end = np.nonzero(facets[:, :, 0] == number)
        sides = np.zeros((len(wedge), 4, len(exponents), len(angles), 4), dtype=complex)
        for side, (which, facet) in enumerate(zip(wedge, end, strict=True)):
            sides[side, :, :, which] = traces[:, which, facet].swapaxes(0, 1)
        _, *fixed, hinged, _ = facets[wedge[0], end[0]]
        for order, sign in ((0, -1), (1, 1)):  # outward slopes are opposite where the plate is smooth
            motions, forces = sides[:, order], sides[:, 3 - order]
            if fixed[order]:
                rows += list(motions)
            elif len(wedge) == 1 or (hinged and order):
                rows += list(forces)
            else:
                rows += [motions[0] + sign * motions[1], forces[0] - sign * forces[1]]
    phases = np.linalg.slogdet(np.stack(rows, axis=1).reshape(len(exponents), len(rows), -1))[0]
    return bool(np.angle(np.roll(phases, -1) / phases).sum() > np.pi)


def _traces(exponents: Floats, angle: float, pairing: Floats, start: float, sense: float) -> Floats:
    """The deflection, outward slope, moment and outward shear (λ, facet, quantity, coefficient) of a wedge.

    Its four functions are (x + μ y)^(λ+1), for the roots μ of the equation, as in Lekhnitskii's theory.
    """
    pairing = pairing + np.diag([0, 1e-4 * pairing[1, 1], 0])  # an isotropic plate's roots are double
    roots = np.roots([np.fliplr(pairing).trace(offset) for offset in range(-2, 3)])
    waves, power = np.stack([np.ones(4), roots]), exponents[:, None, None] + 1
    xx, xy, yy = pairing @ np.stack([np.ones(4), roots, roots**2])
    stresses, turns = np.array([[xx, xy / 2], [xy / 2, yy]]), start + sense * np.array([0, angle])
    rays = np.column_stack([np.cos(turns), np.sin(turns)])
    normals = rays[:, ::-1] * [1, -1] * sense * np.array([[1], [-1]])
    along, across = rays @ waves, normals @ waves  # (facet, root)
    bending, twisting = (np.einsum("fi,ijr,fj->fr", normals, stresses, x) for x in (normals, rays))
    shears = np.einsum("fi,ijr,jr->fr", normals, stresses, waves) + twisting * along
    values = np.exp(power * np.log(along / along[0]))
    return np.stack([values * x / along**n for n, x in enumerate((1, across, bending, shears))], axis=2)
