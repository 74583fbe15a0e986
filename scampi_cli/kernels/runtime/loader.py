"""Finds or compiles a kernel's machine code and links it into the process.

A cached kernel needs only llvmlite, which imports in a tenth of Numba's time.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import logging
import os
import sys
import threading
from collections.abc import Callable
from typing import Any

from ... import limits
from ...errors import InputError, ScampiError, is_out_of_memory
from . import cache
from .processor import OVERRIDES, processor

EntryPoint = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)

# Address space. LLVM aborts the process where it runs out, so there must be room beforehand.
_LINKER_BYTES, _COMPILER_BYTES = 230 << 20, 280 << 20

_log = logging.getLogger(__name__)
_lock = threading.Lock()


def parameter_kinds(function: Callable[..., None]) -> dict[str, str]:
    """The annotation of each parameter after the first, which is the chunk number."""
    annotated = [item for item in function.__annotations__.items() if item[0] != "return"]
    return dict(annotated[1:])


def _machine(name: str = "", features: str = "") -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=name, features=features, opt=2, jit=True)


@functools.cache
def _engine() -> Any:
    limits.check_address_space(_LINKER_BYTES, "loading the kernels")
    import llvmlite.binding as llvm

    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())


def _symbol(function: Callable[..., None]) -> str:
    return f"scampi_{function.__module__.rpartition('.')[2]}_{function.__name__}"


def _untried(cause: str) -> InputError:
    from importlib.metadata import PackageNotFoundError, version

    try:
        numba = f"Numba {version('numba')}"
    except PackageNotFoundError:
        numba = "Numba, which is missing,"
    return InputError(
        f"{numba} cannot build Scampi's kernels ({cause}); in Scampi's folder, run "
        "`pip install .` to get a version that has been tried"
    )


def _compile(function: Callable[..., None]) -> bytes:
    try:
        from .compiler import compile_kernel

        kinds = list(parameter_kinds(function).values())
        return compile_kernel(function, kinds, _symbol(function), _machine(*processor()))
    except Exception as error:
        if is_out_of_memory(error):
            raise
        cause = str(error).strip().partition("\n")[0][:120]
        raise _untried(f"{type(error).__name__}: {cause}") from error


def _load(function: Callable[..., None], code: bytes) -> int:
    import llvmlite.binding as llvm

    _engine().add_object_file(llvm.ObjectFileRef.from_data(code))
    _engine().finalize_object()
    return int(_engine().get_function_address(_symbol(function)))


def try_compiler() -> None:
    """In a process of its own, which dies if the processor lacks an instruction."""
    with contextlib.suppress(ScampiError):  # the caller meets it again, and reports it
        check_compiler()


def check_compiler() -> None:
    from .known_answer import exercise, is_right

    if not is_right(EntryPoint(_load(exercise, _compile(exercise)))):
        raise _untried("a test kernel gave a wrong answer")


def _check_overrides() -> None:
    """LLVM aborts on a processor that it does not know, and this one on code meant for another."""
    if given := [f"{name}={os.environ[name]}" for name in OVERRIDES if os.environ.get(name)]:
        import subprocess

        paths = {"PYTHONPATH": os.pathsep.join(sys.path)}
        command = [sys.executable, "-c", f"import {__name__} as loader; loader.try_compiler()"]
        done = subprocess.run(command, capture_output=True, env=os.environ | paths, check=False)
        if done.returncode:
            raise InputError(f"kernels built for {' '.join(given)} cannot run here; unset that")


@functools.cache
def _prepare_to_compile() -> None:
    limits.check_address_space(_COMPILER_BYTES, "compiling the kernels")
    _check_overrides()
    check_compiler()
    _log.info("compiling kernels for this machine; later runs start at once")


@functools.cache
def _link(function: Callable[..., None]) -> int:
    _engine()
    import llvmlite
    import llvmlite.binding as llvm

    target = f"{llvmlite.__version__}{llvm.get_process_triple()}{processor()}"
    name = cache.entry_name(_symbol(function), target)
    code = cache.read(name)
    if code is None:
        _prepare_to_compile()
        code = _compile(function)
        cache.write(name, code)
    return _load(function, code)


def address_of(function: Callable[..., None]) -> int:
    """The kernel's entry point, `void (int64 chunk, int64 *arguments)`."""
    with _lock:
        return _link(function)
