"""The processor that kernels are compiled for."""

from __future__ import annotations

import functools
import os

OVERRIDES = ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES")


@functools.cache
def processor() -> tuple[str, str]:
    """The name and features to compile for; Numba's two variables override the host's."""
    import llvmlite.binding as llvm

    name, features = map(os.environ.get, OVERRIDES)
    if features is None:
        features = "" if name else llvm.get_host_cpu_features().flatten()
    return name or llvm.get_host_cpu_name(), features
