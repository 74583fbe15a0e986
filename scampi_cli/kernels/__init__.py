"""Private. Numba kernels: arrays in, arrays out. See docs/architecture.md for how to write one."""
