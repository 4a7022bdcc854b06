"""Explicit SIMD vectors for numba kernels.

LLVM's auto-vectoriser will not keep an accumulator in registers across a sparse loop, so the kernels name
their vectors. Lanes never mix: a gene's result does not depend on which genes share its block.

Offsets count float64 elements from the start of a C-contiguous array, and are not bounds-checked.
"""

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from vrmle._core.linalg.kernels import step

#: Genes in a block: the wide vector.
LANES = 32
#: Variance ratios factored together: the narrow vector.
GROUP = 4
#: Genes in the middle vector. A kernel that holds six values at once takes a block in parts of this many, since AVX2
#: has room for eight such vectors, and for only two wide ones.
PART = 8
#: Right-hand sides that fill a wide vector when each is solved at a whole group of ratios.
COLUMNS = LANES // GROUP
#: A kernel that visits rows in a scattered order prefetches this many rows before their turn.
AHEAD = 8


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    return _aligned(np.zeros(math.prod(shape) + 8), shape)


def aligned_empty(*shape: int) -> np.ndarray:
    return _aligned(np.empty(math.prod(shape) + 8), shape)


def _aligned(raw: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    start = -raw.__array_interface__["data"][0] % 64 // 8
    return raw[start : start + len(raw) - 8].reshape(shape)


class _Vector(types.Type):
    def __init__(self, width: int, element: Any = types.float64) -> None:
        self.width = width
        self.element = element
        super().__init__(name=f"vrmle_{element}x{width}")


def _llvm(vector: _Vector) -> Any:
    return ir.VectorType(ir.DoubleType() if vector.element == types.float64 else ir.FloatType(), vector.width)


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, _llvm(vector))


def _is_buffer(array: Any, vector: _Vector) -> bool:
    return isinstance(array, types.Array) and array.dtype == vector.element and array.layout == "C"


def _pointer(context: Any, builder: Any, signature: Any, args: Any, vector: _Vector) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), _llvm(vector).as_pointer())


def _shuffle(builder: Any, vector: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), picks))


def _loader(vector: _Vector) -> Any:
    @intrinsic
    def load(_: Any, array: Any, offset: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_pointer(context, builder, signature, args, vector), align=4)

        return (vector(array, types.intp), build) if _is_buffer(array, vector) else None

    return load


def _filler(vector: _Vector) -> Any:
    @intrinsic
    def fill(_: Any, value: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            single = builder.insert_element(
                ir.Constant(_llvm(_Vector(1, vector.element)), None), args[0], ir.IntType(32)(0)
            )
            return _shuffle(builder, single, [0] * vector.width)

        return vector(vector.element), build

    return fill


_KINDS = _Vector(LANES), _Vector(PART), _Vector(GROUP), _Vector(2 * LANES, types.float32)
#: A single vector has two blocks of genes, in single precision.
load_wide, load_part, load_group, load_single = map(_loader, _KINDS)
fill_wide, fill_part, fill_group, fill_single = map(_filler, _KINDS)


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _pointer(context, builder, signature, args, vector), align=4)

    return (types.none(array, types.intp, vector), build) if _is_buffer(array, vector) else None


@intrinsic
def _prefetch(_: Any, array: Any, index: Any) -> Any:

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(hint, [address, *map(cgutils.int32_t, (0, 3, 1))])  # to read, into all levels, as data

    return types.none(array, types.intp), build


@step
def prefetch_entries(indices: np.ndarray, data: np.ndarray, start: int) -> None:
    """Start to bring about 48 entries of a sparse matrix into the cache. It is a hint, so any ``start`` is safe."""
    for at in range(start, start + 48, 16):
        _prefetch(indices, at)
        _prefetch(data, at)


@step
def prefetch_wide(array: np.ndarray, offset: int) -> None:
    for at in range(offset, offset + LANES, 8):
        _prefetch(array, at)


@intrinsic
def tile(_: Any, vector: Any) -> Any:
    """Repeat a narrow vector across a wide one."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _shuffle(builder, args[0], list(range(GROUP)) * COLUMNS)

    return _Vector(LANES)(vector), build


def _call(builder: Any, name: str, args: Any) -> Any:
    kind = args[0].type
    signature = ir.FunctionType(kind, [kind] * len(args))
    bits = 64 if kind.element == ir.DoubleType() else 32
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"{name}.v{kind.count}f{bits}"), args)


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``."""
    return a(a, a, a), lambda context, builder, signature, args: _call(builder, "llvm.fmuladd", args)


@intrinsic
def sqrt(_: Any, a: Any) -> Any:
    return a(a), lambda context, builder, signature, args: _call(builder, "llvm.sqrt", args)


def _define(operation: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return a(a, a), lambda context, builder, signature, args: getattr(builder, instruction)(*args)

    @overload(operation)
    def dispatch(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        # numba compares this signature with the lambda's, annotations included.
        return (lambda a, b: apply(a, b)) if isinstance(a, _Vector) and a == b else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
