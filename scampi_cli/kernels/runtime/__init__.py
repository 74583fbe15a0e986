"""Compiles, caches, loads and runs the kernels. Private.

Numba compiles each kernel once to an object file. Later runs load that with llvmlite and never
import Numba, which would otherwise be most of a short command's time. A kernel is bound to its
arrays once, so a call is cheap enough for 32×32 pictures. Numba's own cache misses edits to a
callee in another file, and fails where no folder is writable; this one does neither.

That leans on Numba's internals, so `pyproject.toml` admits only versions that were tried.
"""
