"""The solutions s = r^λ F(θ) of a plate's equation in one wedge, without loads. Nothing here is collective.

Here x runs along the wedge's first edge, and the second follows anticlockwise. For each root μ of the equation,
(x + μ y)^λ solves it; at a double root, as in an isotropic plate, so does its derivative by μ (Lekhnitskii). The first
edge leaves two combinations of these four, and the second edge's 2 × 2 matrix M(λ) is singular at the exponents.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from parcm.basics.arrays import Array, Floats
from parcm.element.quadrature import quadrature
from parcm.mesh.curves import NOISE_ANGLE

_WHOLE = NOISE_ANGLE / 8  # nearer to a whole number, a function is as good as a polynomial. Every true kink is further
_NODES, _SPARE = 42, 0.35  # of the interpolation of M, and how far it reaches beyond the exponents that are wanted
_DOUBLE_ROOT = 1e-4
_SAME = 1e-9  # exponents
_REAL = 1e-6
_NULL = 1e-7  # of M's size
_DEFLECTION, _SLOPE, _MOMENT, _SHEAR = range(4)


@dataclass(frozen=True)
class Eigenfunction:
    """s = Σ (f·x) (x + μ y)^(λ − 1). The mean of |F|² is 1/2, and F's first derivative at θ = 0 that is not zero is
    positive. So a simply supported wedge has F = sin nπθ/α."""

    exponent: complex  # λ, with no negative imaginary part
    roots: Array  # (term,) μ: those above the real axis, and then their conjugates
    factors: Array  # (term, coordinate) f


@lru_cache(maxsize=4096)
def shapes_of(
    angle: float, held: tuple[bool, ...], pairing: tuple[float, ...], highest: float
) -> tuple[Eigenfunction, ...]:
    """Those with Re λ below the `highest`, ascending; none unless the least has Re λ < 2.

    `held` says whether the value and the slope are fixed on the first edge, and on the second. `pairing` is W (3·3).
    """
    square = np.pi / 2 * round(angle / (np.pi / 2))
    if 0 < abs(angle - square) < NOISE_ANGLE and not shapes_of(square, held, pairing, 2):
        return ()
    wedge = _Wedge(angle, held, np.reshape(pairing, (3, 3)))
    found = wedge.exponents(highest)
    if not found or found[0][0].real > 2:
        return ()
    return tuple(shape for exponent, vectors in found for shape in wedge.shapes(exponent, vectors))


def _logarithms(roots: Array, angles: Floats) -> Array:
    """log(cos θ + μ sin θ) (angle, root), continued from θ = 0."""
    turns = 1j * np.outer(angles, np.sign(roots.imag))
    return np.log((np.cos(angles)[:, None] + np.outer(np.sin(angles), roots)) * np.exp(-turns)) + turns


class _Wedge:
    def __init__(self, angle: float, held: tuple[bool, ...], pairing: Floats) -> None:
        self._angle, self._pairing = angle, pairing
        roots = np.roots([np.fliplr(pairing).trace(offset) for offset in range(-2, 3)])
        upper = roots[np.argsort(-roots.imag)[:2]]
        self._double = abs(upper[0] - upper[1]) < _DOUBLE_ROOT * upper.imag.min()
        upper = np.full(2, upper.mean()) if self._double else upper
        self._roots = np.concatenate([upper, upper.conj()])
        first, self._second = (
            [_DEFLECTION if value else _SHEAR, _SLOPE if slope else _MOMENT] for value, slope in (held[:2], held[2:])
        )
        real = np.kron([[1, -1j], [1, 1j]], np.eye(2))  # the combinations that are real for a real λ
        on_first = (self._traces(0.0, first, np.zeros(1))[0] @ real).real
        self._allowed = real @ np.linalg.svd(on_first)[2][2:].T  # (function, combination)

    def _traces(self, angle: float, kinds: list[int], exponents: Array) -> Array:
        """(exponent, kind, function) on a ray, without the factors λ, λ (λ − 1), … that are the same for all four."""
        (c, s), (xx, xy, yy) = (np.cos(angle), np.sin(angle)), self._pairing * [[1], [0.5], [1]]
        along = c + s * self._roots
        # These are polynomials in μ, by ascending coefficients.
        on_x, on_y = c * xy - s * xx, c * yy - s * xy  # the moments' tensor times the normal
        shear = np.append(on_x, 0) + np.append(0, on_y) + np.convolve(c * on_x + s * on_y, [c, s])
        polynomials = [np.ones(1), np.array([-s, c]), c * on_y - s * on_x, shear]
        logarithms, rows = _logarithms(self._roots, np.array([angle])), []
        for kind in kinds:
            descending, powers = polynomials[kind][::-1], exponents[:, None] - kind
            values = np.tile(np.polyval(descending, self._roots), (len(exponents), 1))
            if self._double:
                by_root = values * powers * s / along + np.polyval(np.polyder(descending), self._roots)
                values[:, 1::2] = by_root[:, 1::2]
            rows.append(values * np.exp(powers * logarithms))
        return np.stack(rows, axis=1)

    def _matrices(self, exponents: Array) -> Array:
        return self._traces(self._angle, self._second, exponents) @ self._allowed

    def exponents(self, highest: float) -> list[tuple[complex, Array]]:
        """Each distinct one that is no whole number, with M's null vectors (vector, combination)."""
        nodes, centre, reach = chebyshev.chebpts1(_NODES), (highest + 1) / 2, (highest - 1) / 2 + _SPARE
        values = self._matrices(centre + reach * nodes).real
        sizes = np.abs(values).max(axis=(0, 2))[:, None]
        zeros = centre + reach * _singular_points(nodes, values / sizes)
        zeros = np.where(np.abs(zeros.imag) < _REAL, zeros.real, zeros)
        wanted = (zeros.real > 1) & (zeros.real < highest) & (zeros.imag >= 0) & (zeros.imag < reach)
        zeros = np.sort(zeros[wanted & (np.abs(zeros - np.round(zeros.real)) > _WHOLE)])
        found = []
        for copies in np.split(zeros, np.flatnonzero(np.abs(np.diff(zeros)) > _SAME) + 1) if len(zeros) else []:
            exponent = complex(copies.mean())
            matrix = self._matrices(np.array([exponent]))[0] / sizes
            _, singular, right = np.linalg.svd(matrix if exponent.imag else matrix.real)
            if nullity := min(len(copies), int((singular < _NULL).sum())):
                found.append((exponent, right[-nullity:].conj()))
        return found

    def shapes(self, exponent: complex, vectors: Array) -> list[Eigenfunction]:
        """Two of one exponent are orthogonal in F and in F', and the smoother comes first."""
        amounts = vectors @ self._allowed.T  # (shape, function)
        roots, factors = self._roots, amounts[:, :, None] * np.column_stack([np.ones(4), self._roots])
        if self._double:
            roots, factors = roots[::2], factors[:, ::2] + amounts[:, 1::2, None] * [0, exponent]
        nodes, weights = quadrature(1, 40)
        angles = self._angle * nodes[:, 0]
        rays, normals = np.stack([np.cos(angles), np.sin(angles)]), np.stack([-np.sin(angles), np.cos(angles)])
        waves, growth = (
            np.column_stack([np.ones(len(roots)), roots]),
            np.exp((exponent - 1) * _logarithms(roots, angles)),
        )
        values = (factors @ rays * growth.T).sum(axis=1)
        turning = factors @ normals + factors @ rays * (exponent - 1) * (waves @ normals) / (waves @ rays)
        slopes = (turning * growth.T).sum(axis=1)
        mixes = np.linalg.inv(np.linalg.cholesky(2 * values * weights @ values.conj().T))
        mixes = np.linalg.eigh(mixes @ slopes * weights @ (mixes @ slopes).conj().T)[1].conj().T @ mixes
        return [
            Eigenfunction(exponent, roots, own / _phase(exponent, roots, own))
            for own in np.einsum("ms,stx->mtx", mixes, factors)
        ]


def _phase(exponent: complex, roots: Array, factors: Array) -> complex:
    """That of the first ∂^n s / ∂y^n at (1, 0) that is not zero, which is F's derivative too."""
    power, falling, found = exponent - 1, 1.0 + 0j, [factors[:, 0].sum()]
    for n in (1, 2, 3):
        found.append(falling * (roots ** (n - 1) * ((power - n + 1) * roots * factors[:, 0] + n * factors[:, 1])).sum())
        falling *= power - n + 1
    first = next(value for value in found if abs(value) > 1e-6 * np.abs(found).max())
    return complex(first / abs(first))


def _singular_points(nodes: Floats, values: Floats) -> Array:
    """Where the polynomial with `values` (node, 2, 2) at Chebyshev's `nodes` is singular, by its colleague pencil."""
    series = np.einsum("nk,nij->kij", chebyshev.chebvander(nodes, len(nodes) - 1), values) * (2 / len(nodes))
    series[0] /= 2
    degree = max(int(np.flatnonzero(np.abs(series).max(axis=(1, 2)) > 1e-14).max()), 2)
    recurrence = (np.eye(degree, k=1) + np.eye(degree, k=-1)) / 2
    recurrence[0, 1] = 1
    left, right = np.kron(recurrence, np.eye(2)), np.eye(2 * degree)
    left[-2:] = series[degree] @ left[-2:] - np.hstack(list(series[:degree])) / 2
    right[-2:, -2:] = series[degree]
    shift = nodes[np.abs(np.linalg.det(values)).argmax()]
    inverses = np.linalg.eigvals(np.linalg.solve(left - shift * right, right)).astype(complex)
    return shift + 1 / inverses[np.abs(inverses) > 0.1]
