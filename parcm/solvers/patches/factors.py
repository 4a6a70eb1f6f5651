"""Sparse Cholesky factors of patches that share nothing. Nothing here is collective.

Applying them is bound by memory. A factor has about half the entries of a packed inverse, and its condition is the
square root of the matrix's, so single precision holds it even where the inverse would need double.
"""

import ctypes

import numpy as np
from scipy.linalg import lapack

from parcm.basics.arrays import Floats, ceil_div
from parcm.basics.programs import aligned_address

_RUN = 8  # consecutive entries of a row, which are kept or dropped together; as in lanes.c
_LARGEST_CONDITION = 1e12  # of the matrix, in the 1-norm
_SAFE_PIVOT = 1e-3  # if none is smaller, the condition need not be estimated


class Factors:
    """Solves for vectors that lie end to end."""

    def __init__(self, kernel: ctypes.CDLL) -> None:
        self._kernel = kernel
        self.bytes = 0
        self._arrays: list[list[np.ndarray]] = []
        self._table: list[list[int]] = []

    def append(self, matrix: Floats) -> bool:
        """Take a matrix (row, row), unless it is too ill-conditioned, or not positive definite."""
        size = len(matrix)
        diagonal = np.diagonal(matrix)
        if not (diagonal > 0).all():
            return False
        scales = diagonal**-0.5
        scaled = matrix * scales[:, None]
        scaled *= scales
        lower, failed = lapack.dpotrf(scaled.T, lower=True, overwrite_a=True)
        pivots = np.diagonal(lower).copy()
        if failed:
            return False
        if pivots.min() < _SAFE_PIVOT:
            inverse_condition, _ = lapack.dpocon(lower, size**0.5, uplo="L")
            if inverse_condition * _LARGEST_CONDITION < 1:
                return False
        upper = np.zeros((size, ceil_div(size, _RUN), _RUN), dtype=np.float32)
        upper.reshape(size, -1)[:, :size] = lower.T
        upper.reshape(size, -1)[np.arange(size), np.arange(size)] = 0
        rows, runs = np.nonzero((upper != 0).view(np.uint64)[:, :, 0])
        counts = np.bincount(rows, minlength=size).astype(np.int32)
        arrays = [np.column_stack([scales, 1 / pivots]), counts, runs.astype(np.uint16), upper[rows, runs]]
        self._arrays.append(arrays)
        self._table.append([size, *(array.ctypes.data for array in arrays)])
        self.bytes += sum(array.nbytes for array in arrays)
        return True

    def __call__(self, vectors: Floats) -> Floats:
        table = np.array(self._table, dtype=np.int64)
        work = np.zeros(table[:, 0].max() + 2 * _RUN)
        self._kernel.parcm_solve(table.ctypes.data, len(table), vectors.ctypes.data, aligned_address(work))
        return vectors
