"""Support for the loops that numba compiles.

A *kernel* is an outer loop over particles. The user's `@compiled` functions and rarecore's helpers
are inlined into it, and it is cached on disk.

Read in this order:

- `compiling.py`: the `@compiled` decorator, and the compiling and caching of kernels.
- `cache_keys.py`: the key that keeps the disk cache from serving a stale kernel.
- `frozen_globals.py`: compiling a function again when a global that it reads has changed.
- `intrinsics.py`: low-level operations that kernels need and numba lacks.
- `lanes.py`: arithmetic on eight floats at once.
- `rng.py`: a faster form of NumPy's generator for kernels, with the same numbers.
  `rng_arguments.py` refuses the arguments that NumPy refuses.

It may import only `util`.
"""
