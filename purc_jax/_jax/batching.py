"""Let a function see a whole `vmap` batch at once, and the platform that it runs on.

Under `vmap`, `lax.cond` runs both branches and a loop waits for its slowest member. `batch_call`
avoids that with a primitive that stays opaque until it is lowered. Only then is the function
traced: once, for the one platform, and knowing which outputs are used. It has no derivative, so
callers wrap it in an implicit rule.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir, partial_eval
from jaxtyping import Array, PyTree


class Context(NamedTuple):
    """What a batch function is told. `wanted` mirrors its output, with False where unused."""

    platform: str
    size: int
    wanted: PyTree[bool]


def batch_call(function: Callable[..., PyTree], shapes: PyTree, *args: PyTree) -> PyTree:
    """Call `function(context, *args)` with a leading axis of *rows* on every array.

    An array that the batch shares has one row, and the others have `context.size`, as must the
    outputs. `shapes` describes one row of the output. `function` must close over no tracer.
    """
    arrays, static = eqx.partition(args, eqx.is_array)
    leaves, in_tree = jax.tree.flatten(arrays)
    out_shapes, out_tree = jax.tree.flatten(shapes)
    static_leaves, static_tree = jax.tree.flatten(static)
    outputs = _batch_p.bind(
        *(jnp.asarray(leaf)[None] for leaf in leaves),
        call=_Call(function, in_tree, static_tree, tuple(static_leaves), out_tree),
        shapes=tuple((shape.shape, jnp.dtype(shape.dtype)) for shape in out_shapes),
        size=1,
        wanted=(True,) * len(out_shapes),
    )
    return jax.tree.unflatten(out_tree, [output[0] for output in outputs])


def over_rows(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`vmap` over rows. Work on shared arrays is done once; all-shared input gives one row."""
    arrays, static = eqx.partition(args, eqx.is_array)
    leaves, tree = jax.tree.flatten(arrays)
    axes = [None if len(leaf) == 1 else 0 for leaf in leaves]
    size = max((len(leaf) for leaf in leaves if len(leaf) != 1), default=1)

    def one_row(*row: Array) -> PyTree:
        return function(*eqx.combine(jax.tree.unflatten(tree, row), static))

    leaves = [leaf[0] if len(leaf) == 1 else leaf for leaf in leaves]
    if size == 1:
        return jax.tree.map(lambda out: jnp.asarray(out)[None], one_row(*leaves))
    return jax.vmap(one_row, in_axes=axes)(*leaves)


def take_rows(tree: PyTree, rows: Array) -> PyTree:
    """Some rows of every array that the batch does not share."""

    def take(leaf: Any) -> Any:
        return leaf if not eqx.is_array(leaf) or len(leaf) == 1 else jnp.asarray(leaf)[rows]

    return jax.tree.map(take, tree)


def one_by_one(function: Callable[..., PyTree], size: int, *args: PyTree) -> PyTree:
    """Run a function of one row on each row in turn, for work that is large by itself."""

    def run(row: Array) -> PyTree:
        arrays, static = eqx.partition(args, eqx.is_array)
        own = jax.tree.map(lambda leaf: leaf[0 if len(leaf) == 1 else row], arrays)
        return function(*eqx.combine(own, static))

    return jax.lax.map(run, jnp.arange(size))


def as_row(tree: PyTree) -> PyTree:
    """Give every array the one row that marks it as shared."""
    return jax.tree.map(lambda leaf: leaf[None] if eqx.is_array(leaf) else leaf, tree)


def runs_on(array: Array) -> str:
    """The `Context.platform` of work on a concrete array."""
    return "cpu" if all(device.platform == "cpu" for device in array.devices()) else "accelerator"


class _Call(NamedTuple):
    function: Callable[..., PyTree]
    in_tree: Any
    static_tree: Any
    static_leaves: tuple[Any, ...]
    out_tree: Any


def _abstract(*_: Any, call: _Call, shapes: tuple, size: int, wanted: tuple) -> list:
    kept = (shape for shape, keep in zip(shapes, wanted, strict=True) if keep)
    return [jax.core.ShapedArray((size, *shape), dtype) for shape, dtype in kept]


def _run(*leaves: Array, **params: Any) -> list[Array]:
    with jax.disable_jit(False):
        return _compiled(*leaves, **params)


@jax.jit(static_argnames=("call", "shapes", "size", "wanted"))
def _compiled(*leaves: Array, **params: Any) -> list[Array]:
    return _batch_p.bind(*leaves, **params)


def _lower(ctx: Any, *operands: Any, call: _Call, shapes: tuple, size: int, wanted: tuple) -> Any:
    platforms = tuple(ctx.platforms or ctx.module_context.platforms)
    platform = "cpu" if platforms == ("cpu",) else "accelerator"

    def trace(*leaves: Array) -> list[Array]:
        if size == 0:
            outputs = [jnp.zeros((), dtype) for _, dtype in shapes]
        else:
            static = jax.tree.unflatten(call.static_tree, call.static_leaves)
            # XLA would otherwise evaluate, slowly, whatever depends on constant inputs alone.
            leaves = jax.lax.optimization_barrier(leaves)
            args = eqx.combine(jax.tree.unflatten(call.in_tree, leaves), static)
            context = Context(platform, size, jax.tree.unflatten(call.out_tree, wanted))
            outputs = call.out_tree.flatten_up_to(call.function(context, *args))
        return [
            jnp.broadcast_to(output, (size, *shape)).astype(dtype)
            for output, (shape, dtype), keep in zip(outputs, shapes, wanted, strict=True)
            if keep
        ]

    with jax.disable_jit(False):
        return mlir.lower_fun(trace, multiple_results=True)(ctx, *operands)


def _batch(leaves: list, axes: list, *, size: int, **params: Any) -> tuple[list, list]:
    """Fold one more `vmap` axis into the rows."""
    outer = next(leaf.shape[at] for leaf, at in zip(leaves, axes, strict=True) if at is not None)

    def fold(leaf: Array, axis: int | None) -> Array:
        if axis is None and len(leaf) == 1:
            return leaf
        leaf = leaf[None] if axis is None else jnp.moveaxis(leaf, axis, 0)
        row = leaf.shape[2:]
        return jnp.broadcast_to(leaf, (outer, size, *row)).reshape(outer * size, *row)

    outputs = _batch_p.bind(*map(fold, leaves, axes), size=outer * size, **params)
    return [out.reshape(outer, size, *out.shape[1:]) for out in outputs], [0] * len(outputs)


def _drop_unused(used: list[bool], equation: Any) -> tuple[list[bool], Any]:
    if not any(used):
        return [False] * len(equation.invars), None
    still_used = iter(used)
    wanted = tuple(keep and next(still_used) for keep in equation.params["wanted"])
    outvars = [var for var, keep in zip(equation.outvars, used, strict=True) if keep]
    params = equation.params | {"wanted": wanted}
    return [True] * len(equation.invars), equation.replace(outvars=outvars, params=params)


_batch_p = Primitive("purc_batch_call")
_batch_p.multiple_results = True
_batch_p.def_impl(_run)
_batch_p.def_abstract_eval(_abstract)
mlir.register_lowering(_batch_p, _lower, cacheable=False)
batching.primitive_batchers[_batch_p] = _batch
partial_eval.dce_rules[_batch_p] = _drop_unused
