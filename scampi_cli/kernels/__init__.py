"""Computes the inner loops, as Numba kernels; docs/architecture.md says how to write one.

Private.
"""
