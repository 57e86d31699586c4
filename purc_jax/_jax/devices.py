"""Where arrays live, and how they vary over the devices of a `shard_map`."""

from collections.abc import Sequence
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.core import AbstractValue, ShapedArray
from jax.sharding import NamedSharding, PartitionSpec
from jax.typing import DTypeLike
from jaxtyping import Array

Tree = TypeVar("Tree")


def _varies_over(array: object) -> frozenset[str]:
    if not isinstance(array, jax.core.Tracer):
        return frozenset()
    return jax.typeof(array).manual_axis_type.varying


def alike_in_variance(tree: Tree) -> Tree:
    """Mark each array as varying wherever one does. Reverse mode turns the mark into a `psum`."""
    axes = frozenset[str]().union(*map(_varies_over, jax.tree.leaves(tree)))

    def mark(leaf: Array) -> Array:
        missing = axes - _varies_over(leaf) if eqx.is_array(leaf) else ()
        return jax.lax.pcast(leaf, tuple(sorted(missing)), to="varying") if missing else leaf

    return jax.tree.map(mark, tree) if axes else tree


def result_type(
    inputs: Sequence[ShapedArray], shape: tuple[int, ...], dtype: DTypeLike
) -> ShapedArray:
    """A result varies as its inputs do, so `shard_map` can notice a missing `psum`."""
    for like in inputs:
        if like.manual_axis_type.varying:
            whole = NamedSharding(like.sharding.mesh, PartitionSpec())
            return ShapedArray(shape, dtype, sharding=whole, manual_axis_type=like.manual_axis_type)
    return ShapedArray(shape, dtype)


def plain_type(like: AbstractValue) -> AbstractValue:
    """Within one device's work, nothing needs to know what varies."""
    if not isinstance(like, ShapedArray) or not like.manual_axis_type.varying:
        return like
    return ShapedArray(like.shape, like.dtype, like.weak_type, sharding=like.sharding)


def to_device(outputs: list[np.ndarray], beside: Sequence[Array]) -> list[Array]:
    """Place results as JAX would: on the device that an input is committed to, if there is one."""
    devices = {device for array in beside if array.committed for device in array.devices()}
    return jax.device_put(outputs, devices.pop() if len(devices) == 1 else None, may_alias=True)
