"""What lets one implementation serve numpy, PyTorch and JAX.

Index tables stay in numpy. Whatever depends on corners or points is computed in the caller's library, through the
array API, with no assignment in place and no branch on its values. `Floats` stands for an array of any of the three.
PyTorch and JAX are never imported here: whoever has one of their arrays has done so.
"""

import sys
from collections.abc import Callable, Sequence
from functools import cache
from types import ModuleType
from typing import TypeAlias

import numpy as np
from array_api_compat import array_namespace, is_jax_array, is_torch_array
from numpy.typing import ArrayLike

from parcm.basics.arrays import Floats, Ints

Decision: TypeAlias = Callable[[Floats], Floats]  # from numpy's doubles, with any leading axes


def _foreign(array: ArrayLike) -> bool:
    return not isinstance(array, np.ndarray) and (is_torch_array(array) or is_jax_array(array))


def library(array: Floats) -> ModuleType:
    """The namespace of an array. The functions used here are numpy's own in all its supported releases."""
    return array_namespace(array) if _foreign(array) else np


def like(model: Floats, values: ArrayLike) -> Floats:
    """`values` with the library, the precision and the device of the `model`."""
    if not is_torch_array(model):
        return library(model).asarray(values, dtype=model.dtype)
    if is_torch_array(values):  # asarray would cut the gradient
        return values.to(dtype=model.dtype, device=model.device)
    # A copy, since PyTorch warns of tables that cannot be written.
    return sys.modules["torch"].as_tensor(np.array(values), dtype=model.dtype, device=model.device)


def floats(*given: ArrayLike) -> list[Floats]:
    """Arrays of one kind: that of the first which is PyTorch's or JAX's, or else numpy's doubles."""
    foreign = [array for array in given if _foreign(array)]
    model = foreign[0] * 1.0 if foreign else np.zeros(0)  # the product makes floats of integers
    return [like(model, array) for array in given]


def pick(array: Floats, indices: Ints, axis: int) -> Floats:
    """numpy's `take`, for indices of any shape."""
    if not _foreign(array):
        return array.take(indices, axis)
    earlier_axes = (slice(None),) * (axis % array.ndim)
    return array[(*earlier_axes, np.array(indices))]


def pick_or_zero(array: Floats, indices: Ints, axis: int) -> Floats:
    """`pick`, where the index −1 gives zero."""
    shape = list(array.shape)
    shape[axis] = 1
    return pick(joined([array, like(array, np.zeros(shape))], axis), indices, axis)


def joined(arrays: Sequence[Floats], axis: int) -> Floats:
    """numpy's `concatenate`."""
    if len(arrays) == 1:
        return arrays[0]
    if _foreign(arrays[0]):
        return library(arrays[0]).concat(arrays, axis=axis)
    return np.concatenate(arrays, axis)


def absolute_determinant(matrices: Floats) -> Floats:
    """|det| (...) of `matrices` (..., row, column)."""
    if is_torch_array(matrices):  # the forward derivative of its det is wrong under vmap, and when differentiated again
        triangular = sys.modules["torch"].linalg.qr(matrices).R
        return abs(triangular.diagonal(0, -2, -1).prod(-1))
    return abs(library(matrices).linalg.det(matrices))


def solution(matrix: Floats, columns: Floats) -> Floats:
    """matrix⁻¹ · columns, in the library of the columns."""
    matrix = like(columns, matrix)
    if is_torch_array(columns):  # the forward derivative of its solve is wrong under vmap
        linalg = sys.modules["torch"].linalg
        return linalg.lu_solve(*linalg.lu_factor(matrix), columns)
    return library(columns).linalg.solve(matrix, columns)


def decided_by_numpy(decide: Decision, array: Floats, shape: tuple[int, ...]) -> Floats:
    """A choice (*shape) that numpy makes from an array's values. It has no derivative, and may be traced or mapped."""
    if is_jax_array(array):
        jax, dtype = sys.modules["jax"], array.dtype
        return jax.pure_callback(
            lambda values: decide(np.asarray(values, dtype=float)).astype(dtype),
            jax.ShapeDtypeStruct(shape, dtype),
            jax.lax.stop_gradient(array),
            vmap_method="expand_dims",
        )
    if is_torch_array(array):
        return _torch_callback()(array.detach(), decide)
    return decide(array)


@cache
def _torch_callback() -> Callable[[Floats, Decision], Floats]:
    """Under `torch.func` a tensor is a wrapper without values. Only an autograd function is given what it wraps."""
    torch = sys.modules["torch"]

    class Callback(torch.autograd.Function):  # type: ignore[name-defined]
        @staticmethod
        def forward(array: Floats, decide: Decision) -> Floats:
            return like(array, decide(array.cpu().double().numpy()))

        @staticmethod
        def setup_context(context: object, inputs: object, output: object) -> None:
            """`torch.func` asks for it. The array is detached, so nothing is kept for a derivative."""

        @staticmethod
        def vmap(info: object, axes: tuple[int, None], array: Floats, decide: Decision) -> tuple[Floats, int]:
            return Callback.apply(array.movedim(axes[0], 0), decide), 0

    return Callback.apply
