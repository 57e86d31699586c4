"""A hint to the processor, which Numba has no word for."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


@intrinsic
def _prefetch(_: object, array: types.Array, index: types.Integer) -> tuple[object, Callable]:
    def emit(context: Any, builder: ir.IRBuilder, _: object, values: list[ir.Value]) -> ir.Value:  # noqa: ANN401
        data = context.make_array(array)(context, builder, values[0]).data
        entry = builder.gep(data, [context.cast(builder, values[1], index, types.intp)])
        address, number = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address, number, number, number])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [address], kind)
        for_reading, into_every_cache, as_data = number(0), number(3), number(1)
        builder.call(
            hint, [builder.bitcast(entry, address), for_reading, into_every_cache, as_data]
        )
        return context.get_dummy_value()

    return types.void(array, index), emit


prefetch: Callable[..., None] = _prefetch
"""In a kernel, `prefetch(array, index)` starts to load that entry. Any index is safe."""
