"""What lets one implementation serve numpy, PyTorch and JAX.

Index tables stay in numpy. Whatever depends on corners or points is computed in the caller's library, through the
array API, with no assignment in place and no branch on its values.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from array_api_compat import array_namespace, is_jax_array, is_torch_array

from parcm.basics.arrays import Floats, Ints


def _foreign(array: Any) -> bool:
    return not isinstance(array, np.ndarray) and (is_torch_array(array) or is_jax_array(array))


def library(array: Any) -> Any:
    """The namespace of an array. The functions used here are numpy's own in all its supported releases."""
    return array_namespace(array) if _foreign(array) else np


def like(model: Any, values: Any) -> Any:
    """`values` with the library, the precision and the device of the `model`."""
    if is_torch_array(model):  # its asarray would cut the gradient, and warn of tables that cannot be written
        return values.to(model) if is_torch_array(values) else model.new_tensor(np.array(values))
    return library(model).asarray(values, dtype=model.dtype)


def floats(*given: Any) -> list[Any]:
    """Arrays of one kind: that of the first which is PyTorch's or JAX's, or else numpy's doubles."""
    model = next((array * 1.0 for array in given if _foreign(array)), np.zeros(0))
    return [like(model, array) for array in given]


def pick(array: Any, indices: Ints, axis: int) -> Any:
    """numpy's `take`, for indices of any shape."""
    if not _foreign(array):
        return array.take(indices, axis)
    return array[(*[slice(None)] * (axis % array.ndim), np.array(indices))]


def pick_or_zero(array: Any, indices: Ints, axis: int) -> Any:
    """`pick`, where the index −1 gives zero."""
    shape = list(array.shape)
    shape[axis] = 1
    return pick(joined([array, like(array, np.zeros(shape))], axis), indices, axis)


def joined(arrays: list[Any], axis: int) -> Any:
    if len(arrays) == 1:
        return arrays[0]
    return library(arrays[0]).concat(arrays, axis=axis) if _foreign(arrays[0]) else np.concatenate(arrays, axis)


def decided_by_numpy(decide: Callable[[Floats], Floats], array: Any, shape: tuple[int, ...]) -> Any:
    """A choice (*shape) that numpy makes from an array's values, which has no derivative. It may be traced."""
    if is_jax_array(array):
        jax = sys.modules["jax"]
        return jax.pure_callback(
            lambda values: decide(np.asarray(values, dtype=float)).astype(array.dtype),
            jax.ShapeDtypeStruct(shape, array.dtype),
            jax.lax.stop_gradient(array),
            vmap_method="expand_dims",
        )
    if is_torch_array(array):
        array, model = array.detach().cpu().double().numpy(), array
        return like(model, decide(array))
    return decide(array)
