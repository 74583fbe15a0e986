"""Compiles, caches, loads and runs the kernels. Private."""
