"""Turns a kernel into machine code with one C entry point. The only place that runs Numba."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba import types
from numba.extending import register_jitable

from . import lowering, simd

# Without its runtime (_nrt) Numba cannot allocate, and the code runs where Numba is not loaded.
_OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": set(lowering.FAST_MATH),
    "forceinline": True,  # so that a helper's constant arguments remove its branches
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
_WORD = ir.IntType(64)
_TYPES = {
    "int": (types.int64, _WORD),
    "float": (types.float32, ir.FloatType()),
    "Floats": (types.CPointer(types.float32), ir.FloatType().as_pointer()),
    "Doubles": (types.CPointer(types.float64), ir.DoubleType().as_pointer()),
    "Indices": (types.CPointer(types.int32), ir.IntType(32).as_pointer()),
    "Words": (types.CPointer(types.int64), _WORD.as_pointer()),
    "Shorts": (types.CPointer(types.int16), ir.IntType(16).as_pointer()),
    "Offsets": (types.CPointer(types.uint16), ir.IntType(16).as_pointer()),
    "Bits": (types.CPointer(types.uint16), ir.IntType(16).as_pointer()),
}


def compile_kernel(
    function: Callable[..., None], kinds: list[str], symbol: str, machine: Any
) -> bytes:
    """An object file with `void symbol(int64 chunk, int64 *arguments)`."""
    signature = (types.int64, *(_TYPES[kind][0] for kind in kinds))
    # NUMBA_DISABLE_JIT is for code that Python can run too, which these kernels are not.
    disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, False
    try:
        while simd.HELPERS:
            register_jitable(**_OPTIONS)(simd.HELPERS.pop())
        compiled = numba.njit(types.none(*signature), **_OPTIONS)(function)
    finally:
        numba.config.DISABLE_JIT = disabled
    module = llvm.parse_assembly(compiled.inspect_llvm(signature))
    body = compiled.overloads[signature].fndesc.mangled_name
    module.link_in(llvm.parse_assembly(_entry_point(symbol, body, kinds, module)))
    for defined in (*module.functions, *module.global_variables):
        if defined.name != symbol and not defined.is_declaration:
            defined.linkage = "internal"  # two kernels may each bring the same helper
    return bytes(machine.emit_object(module))


def _entry_point(symbol: str, body: str, kinds: list[str], beside: Any) -> str:
    """Unpacks one 64-bit word for each argument and calls the body by Numba's convention."""
    module = ir.Module()
    module.triple, module.data_layout = beside.triple, beside.data_layout
    kind = ir.FunctionType(ir.VoidType(), [_WORD, _WORD.as_pointer()])
    entry = ir.Function(module, kind, symbol)
    builder = ir.IRBuilder(entry.append_basic_block())
    chunk, words = entry.args
    opaque = ir.IntType(8).as_pointer()
    result, exception = builder.alloca(opaque), builder.alloca(opaque)
    arguments = [result, exception, chunk]
    for position, name in enumerate(kinds):
        word = builder.load(builder.gep(words, [_WORD(position)]))
        if name == "float":
            word = builder.fptrunc(builder.bitcast(word, ir.DoubleType()), ir.FloatType())
        elif name != "int":
            word = builder.inttoptr(word, _TYPES[name][1])
        arguments.append(word)
    body_kind = ir.FunctionType(ir.IntType(32), [argument.type for argument in arguments])
    builder.call(ir.Function(module, body_kind, body), arguments)
    builder.ret_void()
    return str(module)
