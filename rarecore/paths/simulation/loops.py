"""Compile a loop that inlines a model's functions, and give it arrays of the right form."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from rarecore.jit.cache_keys import kernel_key
from rarecore.jit.compiling import kernel
from rarecore.paths.processes.base import Compiled


def compile_loop(
    loop: Compiled,
    functions: Mapping[str, Compiled],
    signature: tuple[Any, ...],
    constants: tuple[Any, ...],
) -> Compiled:
    """Return the loop as machine code, from numba's disk cache if the functions have a key there.

    Args:
        loop: A closure. Its module must have no other that is compiled here.
        functions: The model's `@compiled` functions that it inlines, by role.
        signature: The numba types of its arguments.
        constants: All else on which its code depends. If one is missing, the cache may serve the
            loop of another model.
    """
    key = kernel_key(list(functions.values()), signature)
    if key is not None:
        key = repr((loop.__module__, key, list(functions), constants))
    compiled_loop: Any = kernel(loop, key)
    compiled_loop.compile(signature)
    return compiled_loop


def as_kernel_array(values: NDArray[Any], dtype: DTypeLike | None = None) -> NDArray[Any]:
    """Copy an array that is strided, read-only or of another type, or numba would compile again."""
    if values.flags.carray and (dtype is None or values.dtype == dtype):
        return values
    return np.array(values, dtype, order="C")
