"""LLVM code for the declarations of `simd.py`. Imported only when a kernel must be compiled."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.polynomial import Chebyshev, Polynomial

from . import simd
from .processor import processor
from .simd import LANES

# Fused multiply-adds only. The kernels spell out their order of summation, and NaN must survive.
FAST_MATH = ("contract", "nsz")

_FLOAT, _INT32, _INT64 = ir.FloatType(), ir.IntType(32), ir.IntType(64)
_FLOATS, _INTS = ir.VectorType(_FLOAT, LANES), ir.VectorType(_INT32, LANES)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


_VECTOR = _VectorType()
_POINTER, _INTEGER = types.CPointer, types.Integer
_OPERAND = (_VectorType, types.Number)


def _constant(value: float) -> Any:
    return ir.Constant(_FLOATS, [value] * LANES)


def _shuffle(builder: Any, value: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.Constant(_INTS, lanes))


def _intrinsic(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _convert(context: Any, builder: Any, value: Any, given: Any, wanted: Any) -> Any:
    if wanted is _INTEGER:
        return context.cast(builder, value, given, types.int64)
    if wanted is _OPERAND and given != _VECTOR:
        number = context.cast(builder, value, given, types.float32)
        first_lane = builder.insert_element(_constant(0), number, _INT32(0))
        return _shuffle(builder, first_lane, [0] * LANES)
    return value


def _defines(function: Any, result: Any, *kinds: Any) -> Callable[[Any], Any]:
    """Register `emit(builder, *values)`; integers arrive as int64 and operands as vectors."""

    def accept(*given: Any) -> Any:
        if len(given) != len(kinds) or not all(map(isinstance, given, kinds)):
            return None
        return given[0] if result is _POINTER else result

    typers = {
        0: lambda: accept(),
        1: lambda a: accept(a),
        2: lambda a, b: accept(a, b),
        3: lambda a, b, c: accept(a, b, c),
        4: lambda a, b, c, d: accept(a, b, c, d),
    }

    def register(emit: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            converted = [
                _convert(context, builder, *triple)
                for triple in zip(values, signature.args, kinds, strict=True)
            ]
            emitted = emit(builder, *converted)
            return context.get_dummy_value() if result is types.none else emitted

        type_callable(function)(lambda context: typers[len(kinds)])
        lower_builtin(function, *(types.Any if k is _OPERAND else k for k in kinds))(lower)
        return emit

    return register


def _define_arithmetic(name: str, instruction: str) -> None:
    """Numbers keep their own arithmetic: at least one side must be a vector."""
    sides = [(_VectorType, _VectorType), (_VectorType, types.Number), (types.Number, _VectorType)]

    def typer(left: Any, right: Any) -> Any:
        fits = any(isinstance(left, a) and isinstance(right, b) for a, b in sides)
        return _VECTOR if fits else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = (
            _convert(context, builder, value, given, _OPERAND)
            for value, given in zip(values, signature.args, strict=True)
        )
        return getattr(builder, instruction)(left, right, flags=FAST_MATH)

    for function in (getattr(operator, name), getattr(operator, "i" + name)):
        type_callable(function)(lambda context: typer)
        for pair in sides:
            lower_builtin(function, *pair)(lower)


for _pair in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define_arithmetic(*_pair)


def _vector_at(builder: Any, pointer: Any, at: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [at]), _FLOATS.as_pointer())


def _has_avx512() -> bool:
    return "+avx512f" in processor()[1].split(",")


@_defines(simd.vector_registers, types.int64)
def _vector_registers(builder: Any) -> Any:
    """AVX-512 has 32 registers of a vector each. AVX2's 16 halves and NEON's 32 quarters make 8."""
    return _INT64(32 if _has_avx512() else 8)


@_defines(simd.load, _VECTOR, _POINTER, _INTEGER)
def _load(builder: Any, source: Any, at: Any) -> Any:
    return builder.load(_vector_at(builder, source, at), align=4)


@_defines(simd.load_shorts, _VECTOR, _POINTER, _INTEGER)
def _load_shorts(builder: Any, source: Any, at: Any) -> Any:
    shorts = ir.VectorType(ir.IntType(16), LANES).as_pointer()
    values = builder.load(builder.bitcast(builder.gep(source, [at]), shorts), align=2)
    return builder.sitofp(values, _FLOATS)


def _places(builder: Any, base: Any, offsets: Any, pair: int) -> list[Any]:
    """Two offsets come in one load, since loads are what a gather waits for."""
    both = builder.load(
        builder.gep(builder.bitcast(offsets, _INT32.as_pointer()), [_INT64(pair)]), align=2
    )
    halves = builder.and_(both, _INT32(0xFFFF)), builder.lshr(both, _INT32(16))
    return [builder.gep(base, [builder.zext(half, _INT64)]) for half in halves]


@_defines(simd.gather, _VECTOR, _POINTER, _POINTER)
def _gather(builder: Any, source: Any, offsets: Any) -> Any:
    """Lane by lane, since many processors' gather instructions are slower than that."""
    value = _constant(0)
    for pair in range(LANES // 2):
        for lane, place in enumerate(_places(builder, source, offsets, pair), 2 * pair):
            value = builder.insert_element(value, builder.load(place), _INT32(lane))
    return value


@_defines(simd.pick, _VECTOR, _POINTER, _INTEGER, _OPERAND)
def _pick(builder: Any, source: Any, at: Any, offsets: Any) -> Any:
    places, value = builder.fptosi(offsets, _INTS), _constant(0)
    if _has_avx512():
        low, high = (_load(builder, source, builder.add(at, _INT64(by))) for by in (0, LANES))
        return _intrinsic(builder, "llvm.x86.avx512.vpermi2var.ps.512", _FLOATS, low, places, high)
    for lane in map(_INT32, range(LANES)):
        place = builder.add(at, builder.zext(builder.extract_element(places, lane), _INT64))
        value = builder.insert_element(value, builder.load(builder.gep(source, [place])), lane)
    return value


@_defines(simd.whole_part, _VECTOR, _OPERAND)
def _whole_part(builder: Any, value: Any) -> Any:
    return builder.sitofp(builder.fptosi(value, _INTS), _FLOATS)


@_defines(simd.scatter, types.none, _POINTER, _POINTER, _POINTER)
def _scatter(builder: Any, target: Any, offsets: Any, source: Any) -> None:
    target = builder.bitcast(target, _INT32.as_pointer())
    for pair in reversed(range(LANES // 2)):
        both = builder.load(
            builder.gep(builder.bitcast(source, _INT64.as_pointer()), [_INT64(pair)]), align=4
        )
        low, high = _places(builder, target, offsets, pair)
        builder.store(builder.trunc(builder.lshr(both, _INT64(32)), _INT32), high)
        builder.store(builder.trunc(both, _INT32), low)


@_defines(simd.store, types.none, _POINTER, _INTEGER, _OPERAND)
def _store(builder: Any, target: Any, at: Any, value: Any) -> None:
    builder.store(value, _vector_at(builder, target, at), align=4)


@_defines(simd.splat, _VECTOR, _OPERAND)
def _splat(builder: Any, value: Any) -> Any:
    return value


@_defines(simd.keep, _VECTOR, _INTEGER, _OPERAND)
def _keep(builder: Any, bits: Any, value: Any) -> Any:
    lanes = builder.trunc(bits, ir.IntType(LANES))
    mask = builder.bitcast(lanes, ir.VectorType(ir.IntType(1), LANES))
    return builder.select(mask, value, _constant(0))


@_defines(simd.below, types.int64, _OPERAND, _OPERAND)
def _below(builder: Any, left: Any, right: Any) -> Any:
    mask = builder.fcmp_ordered("<", left, right)
    return builder.zext(builder.bitcast(mask, ir.IntType(LANES)), _INT64)


@_defines(simd.lowest_bit, types.int64, _INTEGER)
def _lowest_bit(builder: Any, bits: Any) -> Any:
    return builder.cttz(bits, ir.IntType(1)(0))


@_defines(simd.minimum, _VECTOR, _OPERAND, _OPERAND)
def _minimum(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", right, left), right, left)


@_defines(simd.maximum, _VECTOR, _OPERAND, _OPERAND)
def _maximum(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", right, left), right, left)


@_defines(simd.reciprocal, _VECTOR, _VectorType)
def _reciprocal(builder: Any, value: Any) -> Any:
    """AVX-512 takes an estimate and a Newton step. On narrower vectors, the idle divider wins."""
    return builder.fdiv(_constant(1), value, flags=FAST_MATH + ("arcp", "ninf") * _has_avx512())


@_defines(simd.sqrt, _VECTOR, _VectorType)
def _sqrt(builder: Any, value: Any) -> Any:
    return _intrinsic(builder, f"llvm.sqrt.v{LANES}f32", _FLOATS, value)


@_defines(abs, _VECTOR, _VectorType)
def _abs(builder: Any, value: Any) -> Any:
    return _intrinsic(builder, f"llvm.fabs.v{LANES}f32", _FLOATS, value)


@_defines(simd.exp2, _VECTOR, _VectorType)
def _exp2(builder: Any, value: Any) -> Any:
    value = _maximum(builder, value, _constant(-60))
    # 2^x = 2^n 2^r. Adding 1.5·2^23 rounds to the whole number n and leaves it in the low bits.
    rounder = _constant(1.5 * 2**23)
    biased = builder.fadd(value, rounder)
    rest = builder.fsub(value, builder.fsub(biased, rounder))
    fitted = Chebyshev.interpolate(np.exp2, 5, (-0.5, 0.5)).convert(kind=Polynomial)
    series, *terms = (_constant(float(term)) for term in fitted.coef[::-1])
    for term in terms:
        series = builder.fadd(builder.fmul(series, rest, flags=FAST_MATH), term, flags=FAST_MATH)
    exponent = builder.shl(builder.bitcast(biased, _INTS), ir.Constant(_INTS, [23] * LANES))
    return builder.bitcast(builder.add(builder.bitcast(series, _INTS), exponent), _FLOATS)


@_defines(simd.total, types.float32, _VectorType)
def _total(builder: Any, value: Any) -> Any:
    for gap in (8, 4, 2, 1):
        value = builder.fadd(value, _shuffle(builder, value, [i ^ gap for i in range(LANES)]))
    return builder.extract_element(value, _INT32(0))


@_defines(simd.hadamard_lanes, _VECTOR, _VectorType)
def _hadamard_lanes(builder: Any, value: Any) -> Any:
    for gap in (1, 2, 4, 8):
        partner = _shuffle(builder, value, [i ^ gap for i in range(LANES)])
        signs = ir.Constant(_FLOATS, [-1.0 if i & gap else 1.0 for i in range(LANES)])
        value = _intrinsic(builder, f"llvm.fmuladd.v{LANES}f32", _FLOATS, value, signs, partner)
    return value


@_defines(simd.transpose_eight, types.none, _POINTER, _POINTER, _INTEGER)
def _transpose_eight(builder: Any, source: Any, target: Any, pitch: Any) -> None:
    """Halves are paired as they are loaded, since AVX2 is slow to move lanes between halves."""

    def place(pointer: Any, row: int, column: int, count: int) -> Any:
        at = builder.add(builder.mul(pitch, _INT64(row)), _INT64(column))
        kind = ir.VectorType(_FLOAT, count).as_pointer()
        return builder.bitcast(builder.gep(pointer, [at]), kind)

    def mixed(left: Any, right: Any, *lanes: int) -> Any:
        return builder.shuffle_vector(left, right, ir.Constant(ir.VectorType(_INT32, 8), lanes))

    for column in (0, 4):
        halves = [builder.load(place(source, row, column, 4), align=4) for row in range(8)]
        rows = [mixed(halves[row], halves[row + 4], *range(8)) for row in range(4)]
        for _ in range(2):
            rows = [
                mixed(rows[row], rows[row + 2], *(by + lane for lane in (0, 8, 1, 9, 4, 12, 5, 13)))
                for row in (0, 1)
                for by in (0, 2)
            ]
        for row, value in enumerate(rows, column):
            builder.store(value, place(target, row, 0, 8), align=4)


def _define_scratch(function: Any, element: Any) -> None:
    @_defines(function, types.CPointer(element), _INTEGER)
    def emit(builder: Any, count: Any) -> Any:
        memory = builder.alloca(_FLOAT if element is types.float32 else _INT32, size=count)
        memory.align = 4 * LANES
        return memory


_define_scratch(simd.scratch, types.float32)
_define_scratch(simd.scratch_indices, types.int32)


@_defines(simd.shifted, _POINTER, _POINTER, _INTEGER)
def _shifted(builder: Any, pointer: Any, by: Any) -> Any:
    return builder.gep(pointer, [by])


def _define_prefetch(function: Any, for_writing: bool) -> None:
    @_defines(function, types.none, _POINTER, _INTEGER)
    def emit(builder: Any, pointer: Any, at: Any) -> None:
        address = builder.bitcast(builder.gep(pointer, [at]), cgutils.voidptr_t)
        access, locality, of_data = _INT32(int(for_writing)), _INT32(3), _INT32(1)
        _intrinsic(builder, "llvm.prefetch.p0", ir.VoidType(), address, access, locality, of_data)


_define_prefetch(simd.prefetch, for_writing=False)
_define_prefetch(simd.claim, for_writing=True)


@_defines(simd.atomic_read, types.int64, _POINTER, _INTEGER)
def _atomic_read(builder: Any, words: Any, at: Any) -> Any:
    return builder.load_atomic(builder.gep(words, [at]), "acquire", 8)


@_defines(simd.atomic_add, types.none, _POINTER, _INTEGER, _INTEGER)
def _atomic_add(builder: Any, words: Any, at: Any, amount: Any) -> None:
    builder.atomic_rmw("add", builder.gep(words, [at]), amount, "seq_cst")


@_defines(simd.atomic_replace, types.boolean, _POINTER, _INTEGER, _INTEGER, _INTEGER)
def _atomic_replace(builder: Any, words: Any, at: Any, old: Any, new: Any) -> Any:
    return builder.extract_value(builder.cmpxchg(builder.gep(words, [at]), old, new, "seq_cst"), 1)


@_defines(simd.call, types.none, _INTEGER, _INTEGER, _INTEGER)
def _call(builder: Any, address: Any, first: Any, second: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [_INT64, _INT64])
    builder.call(builder.inttoptr(address, kind.as_pointer()), [first, second])
