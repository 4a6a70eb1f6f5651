"""The inverses of a batch of small symmetric positive definite matrices, held in as few bytes as will do."""

import numpy as np
from scipy.linalg import blas, lapack

from parcm.basics.arrays import Floats, transposed
from parcm.errors import SolverError
from parcm.solvers.direct import NOT_POSITIVE

_SINGLE_PRECISION_CONDITION = 2e6  # in the 1-norm; beyond it, a rounded inverse starts to cost iterations
_LEAST_PACKED = 64  # smaller matrices are held whole, since a call for each would cost more than its entries


class Inverses:
    """Inverts `matrices` (matrix, row, row) after scaling them to a unit diagonal by `scales` (matrix, row)."""

    def __init__(self, matrices: Floats) -> None:
        self.count, self.size = matrices.shape[:2]
        diagonals = np.einsum("pii->pi", matrices)
        if not (diagonals > 0).all():
            raise SolverError(NOT_POSITIVE)
        self.scales = diagonals**-0.5
        matrices *= self.scales[:, :, None]
        matrices *= self.scales[:, None]
        triangles = matrices.astype(np.float32)
        if not _invert(triangles, _SINGLE_PRECISION_CONDITION):
            diagonals += 1e-14  # against rounding, at high smoothness
            triangles = np.ascontiguousarray(matrices)
            if not _invert(triangles, np.inf):
                raise SolverError(NOT_POSITIVE)
        if self.size < _LEAST_PACKED:
            self._entries = triangles + transposed(np.triu(triangles, 1))
        else:
            pack = lapack.get_lapack_funcs("trttp", (triangles,))
            self._entries = np.array([pack(triangle.T, uplo="L")[0] for triangle in triangles])

    def apply(self, vectors: Floats) -> None:
        """Multiply `vectors` (matrix, row) by the scaled matrices' inverses, in place."""
        rounded = vectors.astype(self._entries.dtype)
        if self.size < _LEAST_PACKED:
            vectors[:] = (self._entries @ rounded[:, :, None])[:, :, 0]
            return
        multiply = blas.sspmv if rounded.dtype == np.float32 else blas.dspmv
        for index, packed in enumerate(self._entries):
            vectors[index] = multiply(self.size, 1.0, packed, rounded[index], lower=True)


def _invert(matrices: Floats, condition_limit: float) -> bool:
    """Overwrite each matrix with the upper triangle of its inverse; False if one is too ill-conditioned."""
    factor, estimate, invert = lapack.get_lapack_funcs(("potrf", "pocon", "potri"), (matrices,))
    norms = np.abs(matrices).sum(axis=2).max(axis=1)
    for matrix, norm in zip(transposed(matrices), norms, strict=True):  # in LAPACK's order, it works in place
        if factor(matrix, lower=True, overwrite_a=True)[1]:
            return False
        if estimate(matrix, norm, uplo="L")[0] * condition_limit < 1:
            return False
        invert(matrix, lower=True, overwrite_c=True)
    return True
