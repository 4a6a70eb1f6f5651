"""Small symmetric matrices and their inverses, held in as few bytes as will do. Nothing here is collective."""

import numpy as np
from scipy.linalg import blas, lapack

from parcm.basics.arrays import Floats, transposed
from parcm.errors import SolverError
from parcm.solvers.direct import NOT_POSITIVE

_SINGLE_PRECISION_CONDITION = 2e6  # in the 1-norm; beyond it, a rounded inverse starts to cost iterations
_LEAST_PACKED = 64  # smaller matrices are held whole, since a call for each would cost more than its entries


class Symmetric:
    """Multiplies vectors (vector, row) by as many matrices, or all of them by one."""

    def __init__(self, triangles: Floats, *, shared: bool, scales: Floats | None = None) -> None:
        """The matrices have these upper `triangles` (matrix, row, row), and `scales` (matrix, row) on both sides."""
        self._scales = scales
        self._shared = shared
        if shared or triangles.shape[1] < _LEAST_PACKED:
            self._entries = np.triu(triangles) + transposed(np.triu(triangles, 1))
        else:
            pack = lapack.get_lapack_funcs("trttp", (triangles,))
            self._entries = np.array([pack(triangle.T, uplo="L")[0] for triangle in triangles])

    def __call__(self, vectors: Floats) -> Floats:
        if self._scales is None:
            return self._product(vectors)
        vectors *= self._scales
        magnitude = max(vectors.max(), -vectors.min(), 1e-300)  # single precision has a narrow range
        rounded = np.multiply(vectors, 1 / magnitude, out=np.empty(vectors.shape, self._entries.dtype))
        return np.multiply(self._product(rounded), self._scales * magnitude, out=vectors)

    def _product(self, vectors: Floats) -> Floats:
        if self._shared:
            return vectors @ self._entries[0]
        if self._entries.ndim == 3:
            return (self._entries @ vectors[:, :, None])[:, :, 0]
        multiply = blas.sspmv if vectors.dtype == np.float32 else blas.dspmv
        for index, packed in enumerate(self._entries):
            vectors[index] = multiply(vectors.shape[1], 1.0, packed, vectors[index], lower=True)
        return vectors


def inverses(matrices: Floats, *, shared: bool) -> Symmetric:
    """Of positive definite `matrices` (matrix, row, row), in single precision if their condition allows."""
    diagonals = np.einsum("pii->pi", matrices)
    if not (diagonals > 0).all():
        raise SolverError(NOT_POSITIVE)
    scales = diagonals**-0.5
    matrices *= scales[:, :, None]
    matrices *= scales[:, None]
    triangles = matrices.astype(np.float32)
    if not _invert(triangles, _SINGLE_PRECISION_CONDITION):
        diagonals += 1e-14  # against rounding, at high smoothness
        triangles = np.ascontiguousarray(matrices)
        if not _invert(triangles, np.inf):
            raise SolverError(NOT_POSITIVE)
    return Symmetric(triangles, shared=shared, scales=scales)


def _invert(matrices: Floats, condition_limit: float) -> bool:
    """Overwrite each matrix with the upper triangle of its inverse; False if one is too ill-conditioned."""
    factor, estimate, invert = lapack.get_lapack_funcs(("potrf", "pocon", "potri"), (matrices,))
    norms = np.abs(matrices).sum(axis=2).max(axis=1)
    for matrix, norm in zip(transposed(matrices), norms, strict=True):  # in LAPACK's order, it works in place
        if factor(matrix, lower=True, overwrite_a=True)[1]:
            return False
        if condition_limit < np.inf and estimate(matrix, norm, uplo="L")[0] * condition_limit < 1:
            return False
        invert(matrix, lower=True, overwrite_c=True)
    return True
