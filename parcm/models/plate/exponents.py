"""Whether a fan of wedges makes a plate's moments unbounded. Nothing here is collective.

Around a vertex, or an edge in 3D, the solution is a sum of terms r^(λ+1) F(θ) (Williams, 1952). Each cell there is
a wedge with four coefficients of F, and each of its facets gives two equations. The moments are unbounded if
the determinant has a zero with 0 < Re λ < 1, which the argument principle finds out.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev

from parcm.basics.arrays import Array, Floats, Ints

_MARGIN = 0.03  # 0 and 1 are zeros at smooth points too, and the small kinks of an approximate curve move them
# The upper half of the rectangle in which zeros count. On the lower half the determinant is the conjugate.
_PATH = (1 - _MARGIN, 1 - _MARGIN + 2j, _MARGIN + 2j, _MARGIN)
_FIRST_STEPS = 8  # on each side of the path: a fan of 360° turns the phase by about π/2 in each
_HALVINGS = 8  # of a step, at most
_HALF_WIDTH, _DEGREE, _NOISE = 1.0, 39, 1e-11  # of the polynomial whose zeros are taken for the determinant's
_REAL = 1e-4  # rounding parts a double zero by less
_DEFLECTION, _SLOPE, _MOMENT, _SHEAR = range(4)


def is_singular(facets: Ints, wedges: Floats) -> bool:
    """Whether the fan has an exponent with 0 < Re λ < 1.

    `facets` (wedge, end, 5) holds each facet's number, whether its value and its slope are fixed, and whether it is
    hinged or periodic. `wedges` (wedge, 12) holds the angle, W (3·3), the direction of the first facet, and the
    sense of the turn to the second.
    """
    zeros = round(_turn_along_path(_log_determinant(facets, wedges)) / np.pi)
    return zeros > 0


def exponents_of(facets: Ints, wedges: Floats) -> list[complex]:
    """The powers λ + 1 of r that make the moments unbounded, to about four digits; arguments as for `is_singular`.

    They ascend, and each stands for its conjugate too.
    """
    logarithm = _log_determinant(facets, wedges)

    def determinant(nodes: Floats) -> Array:
        values = logarithm(0.5 + _HALF_WIDTH * nodes + 0j)
        return np.exp(values - values[values.real.argmax()]).real

    series = chebyshev.chebtrim(chebyshev.chebinterpolate(determinant, _DEGREE), _NOISE)
    zeros = 0.5 + _HALF_WIDTH * chebyshev.chebroots(series).astype(complex)
    zeros = np.where(np.abs(zeros.imag) < _REAL, zeros.real, zeros)
    inside = (zeros.real > 0) & (zeros.real < 1) & (zeros.imag >= 0) & (zeros.imag < 0.8)
    return (1 + np.sort(zeros[inside & (np.abs(zeros - np.round(zeros.real)) > _MARGIN / 10)])).tolist()


def _log_determinant(facets: Ints, wedges: Floats) -> Callable[[Array], Array]:
    angles, starts, senses = wedges[:, 0], wedges[:, 10], wedges[:, 11]
    pairings = wedges[:, 1:10].reshape(-1, 3, 3) / wedges[:, 1].max()
    solved = [_traces(*wedge) for wedge in zip(angles, pairings, starts, senses, strict=True)]
    first_ends, second_ends = _equations(facets, np.array([traces for traces, _ in solved]))
    rates = np.concatenate([rates for _, rates in solved])

    def log_determinants(exponents: Array) -> Array:
        growth = np.exp((exponents[:, None, None] + 1) * rates)
        phases, log_sizes = np.linalg.slogdet(first_ends + growth * second_ends)
        return log_sizes + 1j * np.angle(phases)

    return log_determinants


def _turn_along_path(logarithm: Callable[[Array], Array]) -> float:
    """The angle by which an analytic function turns, from few values of its `logarithm`."""
    sides = [np.linspace(start, end, _FIRST_STEPS, endpoint=False) for start, end in pairwise(_PATH)]
    points = np.concatenate([*sides, _PATH[-1:]])
    values = logarithm(points)
    for _ in range(_HALVINGS):
        rough = np.hypot(np.diff(values.real), _turns(values)) > np.pi / 2
        if not rough.any():
            break
        # A double zero beside the middle of a step turns it by 2π, which shows only in the steps next to it.
        halved = np.flatnonzero(np.convolve(rough, np.ones(3), "same"))
        middles = (points[halved] + points[halved + 1]) / 2
        points = np.insert(points, halved + 1, middles)
        values = np.insert(values, halved + 1, logarithm(middles))
    return float(_turns(values).sum())


def _turns(logarithms: Array) -> Floats:
    """The least angles that lead from each value to the next."""
    return (np.diff(logarithms.imag) + np.pi) % (2 * np.pi) - np.pi


def _equations(facets: Ints, traces: Array) -> Array:
    """The conditions on the facets (end, equation, wedge·coefficient), split by the end of the wedge that they read."""
    count = len(traces)
    placed = np.zeros((count, 2, 4, 2, count, 4), dtype=complex)  # (wedge, end, quantity), then as an equation
    for wedge, end in np.ndindex(count, 2):
        placed[wedge, end, :, end, wedge] = traces[wedge, end]
    rows = []
    for number in np.unique(facets[:, :, 0]):
        here = facets[:, :, 0] == number
        sides = placed[here]
        _, value_fixed, slope_fixed, hinged, _ = facets[here][0]
        deflections, slopes, moments, shears = (sides[:, q] for q in (_DEFLECTION, _SLOPE, _MOMENT, _SHEAR))
        on_boundary = len(sides) == 1
        if value_fixed:
            rows.extend(deflections)
        elif on_boundary:
            rows.extend(shears)
        else:
            rows.extend([deflections[0] - deflections[1], shears[0] + shears[1]])
        if slope_fixed:
            rows.extend(slopes)
        elif on_boundary or hinged:
            rows.extend(moments)
        else:  # outward slopes are opposite where the plate is smooth
            rows.extend([slopes[0] + slopes[1], moments[0] - moments[1]])
    return np.stack(rows, axis=1).reshape(2, len(rows), 4 * count)


def _traces(angle: float, pairing: Floats, start: float, sense: float) -> tuple[Array, Array]:
    """A wedge's deflection, outward slope, moment and outward shear (end, quantity, coefficient), and its rates.

    Its four functions are (x + μ y)^(λ+1), for the roots μ of the equation, as in Lekhnitskii's theory. Their traces
    depend on λ only through the factor exp((λ+1) · rate) at the second end, which is left out.
    """
    pairing = pairing + np.diag([0, 1e-4 * pairing[1, 1], 0])  # an isotropic plate's roots are double
    roots = np.roots([np.fliplr(pairing).trace(offset) for offset in range(-2, 3)])
    waves = np.stack([np.ones(4), roots])
    xx, xy, yy = pairing @ np.stack([np.ones(4), roots, roots**2])
    stresses = np.array([[xx, xy / 2], [xy / 2, yy]])
    directions = np.array([start, start + sense * angle])
    rays = np.column_stack([np.cos(directions), np.sin(directions)])
    clockwise = np.column_stack([np.sin(directions), -np.cos(directions)])
    normals = sense * np.array([clockwise[0], -clockwise[1]])
    along, across = rays @ waves, normals @ waves  # (end, root)
    bending = np.einsum("ei,ijr,ej->er", normals, stresses, normals)
    twisting = np.einsum("ei,ijr,ej->er", normals, stresses, rays)
    shears = np.einsum("ei,ijr,jr->er", normals, stresses, waves) + twisting * along
    traces = np.stack([np.ones_like(along), across / along, bending / along**2, shears / along**3], axis=1)
    return traces, np.log(along[1] / along[0])
