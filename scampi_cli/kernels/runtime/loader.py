"""Finds or compiles a kernel's machine code and links it into the process.

A cached kernel needs only llvmlite, which imports in a tenth of Numba's time.
"""

from __future__ import annotations

import functools
import logging
import os
import threading
from collections.abc import Callable
from typing import Any

from . import cache

_log = logging.getLogger(__name__)
_lock = threading.Lock()


def parameter_kinds(function: Callable[..., None]) -> dict[str, str]:
    """The annotation of each parameter after the first, which is the chunk number."""
    annotated = [item for item in function.__annotations__.items() if item[0] != "return"]
    return dict(annotated[1:])


@functools.cache
def _processor() -> tuple[str, str]:
    """The name and features to compile for; Numba's two variables override the host's."""
    import llvmlite.binding as llvm

    name = os.environ.get("NUMBA_CPU_NAME")
    features = os.environ.get("NUMBA_CPU_FEATURES")
    if features is None:
        features = "" if name else llvm.get_host_cpu_features().flatten()
    return name or llvm.get_host_cpu_name(), features


def _machine() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=name, features=features, opt=2, jit=True)


@functools.cache
def _engine() -> Any:
    import llvmlite.binding as llvm

    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())


@functools.cache
def _compiler() -> Callable[..., bytes]:
    _log.info("compiling kernels for this machine; later runs start at once")
    from .compiler import compile_kernel

    return compile_kernel


@functools.cache
def _link(function: Callable[..., None]) -> int:
    import llvmlite
    import llvmlite.binding as llvm

    symbol = f"scampi_{function.__module__.rpartition('.')[2]}_{function.__name__}"
    name = cache.entry_name(
        symbol, f"{llvmlite.__version__}{llvm.get_process_triple()}{_processor()}"
    )
    code = cache.read(name)
    if code is None:
        code = _compiler()(function, list(parameter_kinds(function).values()), symbol, _machine())
        cache.write(name, code)
    _engine().add_object_file(llvm.ObjectFileRef.from_data(code))
    _engine().finalize_object()
    return int(_engine().get_function_address(symbol))


def address_of(function: Callable[..., None]) -> int:
    """The kernel's entry point, `void (int64 chunk, int64 *arguments)`."""
    with _lock:
        return _link(function)
