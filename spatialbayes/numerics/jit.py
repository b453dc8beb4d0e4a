"""Compiling kernels whose results do not depend on what is in the cache.

numba optimises a function again in every caller, and which copy runs depends on the order of
loading. Under fast-math the copies round differently, so fusing and reordering are spelled out.
"""

from contextlib import suppress
from functools import partial
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from spatialbayes.numerics.kernel_cache import KernelCache

LANES = 16


def kernel(function: Any = None, *, cache: bool = True, **options: Any) -> Any:
    """``numba.njit``, as a decorator with or without options."""
    if function is None:
        return partial(kernel, cache=cache, **options)
    # Left unstated, fastmath would be inherited from the first caller, and then cached.
    compiled = numba.njit(function, nogil=True, fastmath=False, error_model="numpy", **options)
    if cache:
        with suppress(RuntimeError):  # no folder can be written to
            compiled._cache = KernelCache(function)
    return compiled


def _emit_fma(builder: Any, *values: Any) -> Any:
    kind = values[0].type
    name = f"llvm.fmuladd.v{kind.count}f64" if hasattr(kind, "count") else "llvm.fmuladd.f64"
    signature = ir.FunctionType(kind, [kind] * 3)
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


@intrinsic
def fma(context: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``, as one instruction where the processor has it."""
    return numba.float64(*[numba.float64] * 3), lambda _, builder, __, xs: _emit_fma(builder, *xs)


@intrinsic
def dots(context: Any, vector: Any, rows: Any) -> Any:
    """The products of a vector with a tuple of float vectors that are at least as long.

    Each is summed in a fixed number of lanes, which are folded to take what is left over.
    """
    kinds, result = [vector, *rows], numba.types.UniTuple(numba.float64, len(rows))

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def load(kind: Any, array: Any, i: Any, lanes: int) -> Any:
            values = ir.VectorType(context.get_data_type(kind.dtype), lanes)(None)
            for lane in map(i.type, range(1 if kind.layout == "C" else lanes)):
                at = cgutils.get_item_pointer(context, builder, kind, array, [builder.add(i, lane)])
                values = builder.insert_element(values, builder.load(at), lane)
            if kind.layout == "C":
                values = builder.load(builder.bitcast(at, values.type.as_pointer()), align=4)
            return builder.fpext(values, ir.VectorType(ir.DoubleType(), lanes))

        def fold(total: Any, lanes: int) -> Any:
            while (count := total.type.count) > lanes:
                mask = ir.VectorType(ir.IntType(32), count // 2)
                halves = mask([*range(count // 2)]), mask([*range(count // 2, count)])
                total = builder.fadd(*(builder.shuffle_vector(total, total, h) for h in halves))
            return total

        values = [arguments[0], *cgutils.unpack_tuple(builder, arguments[1])]
        arrays = [context.make_array(k)(context, builder, values[n]) for n, k in enumerate(kinds)]
        size, widest = arrays[0].nitems, LANES if len(rows) == 1 else 8  # to fit in the registers
        start, totals = size.type(0), [ir.VectorType(ir.DoubleType(), widest)(None)] * len(rows)
        for lanes in (widest, 4, 1):
            slots = [cgutils.alloca_once_value(builder, fold(total, lanes)) for total in totals]
            stop = builder.and_(size, size.type(-lanes))
            with cgutils.for_range_slice(builder, start, stop, size.type(lanes)) as (i, _):
                x, *ys = (load(*pair, i, lanes) for pair in zip(kinds, arrays, strict=True))
                for y, slot in zip(ys, slots, strict=True):
                    builder.store(_emit_fma(builder, x, y, builder.load(slot)), slot)
            start, totals = stop, [builder.load(slot) for slot in slots]
        sums = [builder.extract_element(total, size.type(0)) for total in totals]
        return context.make_tuple(builder, result, sums)

    return result(vector, rows), build


@kernel(inline="always")
def sparse_dot(data: Any, x: Any, indices: Any, first: int, last: int) -> float:
    """``data[first:last] @ x[indices[first:last]]``, as two sums, so that each waits less."""
    even, odd, i, one = 0.0, 0.0, numba.uint64(first), numba.uint64(1)
    while i + one < last:
        even, odd = fma(data[i], x[indices[i]], even), fma(data[i + one], x[indices[i + one]], odd)
        i += one + one
    return (fma(data[i], x[indices[i]], even) if i < last else even) + odd


@intrinsic
def subtract_products(context: Any, total: Any, factor: Any, rows: Any) -> Any:
    """``total -= (factor[first:][:count] * factor[second:][:count]).sum(axis=0)``.

    Written with explicit vectors, since numba would keep the total in memory.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.DoubleType(), LANES)
        total, factor = (
            builder.bitcast(
                context.make_array(kind)(context, builder, value).data, vector.as_pointer()
            )
            for kind, value in zip(signature.args[:2], arguments[:2], strict=True)
        )
        *starts, count = cgutils.unpack_tuple(builder, arguments[2])
        running = cgutils.alloca_once_value(builder, builder.load(total, align=8))
        with cgutils.for_range(builder, count) as loop:
            a, b = (
                builder.load(builder.gep(factor, [builder.add(start, loop.index)]), align=8)
                for start in starts
            )
            builder.store(_emit_fma(builder, builder.fneg(a), b, builder.load(running)), running)
        builder.store(builder.load(running), total, align=8)

    return numba.void(total, factor, numba.types.UniTuple(numba.int64, 3)), build
