"""Computes the inner loops, as Numba kernels. Private.

A kernel is a function under `@kernel`, which takes the least length of each array and checks them
when it is bound. Its first parameter is the chunk number, and its annotations give its one
signature. It works on bare pointers with the vectors of `runtime/simd.py`, and cannot allocate.
Arrays from `buffer()` are padded to whole vectors.

Chunks have fixed sizes, and their sums are added in order in float64, so the thread count cannot
change a result. BLAS is held to one thread during a solve, and large products are shared out in
fixed bands. The one exception is the exact factorisation of a large matrix, whose last digits may
vary. Iterations step in Python and a long factorisation runs on another thread, so signals are
handled promptly.
"""
