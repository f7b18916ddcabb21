"""SciPy's special functions, as functions that take arrays in Python and numbers in numba.

Compiled code calls `scipy.special.cython_special` by a symbol's name. An address would do too, but
would keep the kernel out of the disk cache.
"""

import ctypes
import math
from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numpy as np
from numba import types
from numba.extending import get_cython_function_address, overload
from scipy import special
from scipy.special import cython_special

INLINE = {"forceinline": True, "error_model": "numpy"}

# Returns the name of a PyCapsule, which Cython sets to the signature of the function in it
_signature_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)


def add_compiled_forms(
    function: Callable[..., Any], of_two: Callable[..., Any], of_three: Callable[..., Any]
) -> None:
    """Give a function the bodies that compiled code runs for two arguments, and for three."""
    # numba links code by its qualified name, which closures from one factory would share.
    function.__qualname__ = of_two.__qualname__ = of_three.__qualname__ = function.__name__
    register = overload(function, jit_options=INLINE, strict=False)
    register(lambda a, b: of_two)
    register(lambda a, b, c: of_three)


def _linked(name: str, n_arguments: int) -> Callable[..., Any]:
    """Return SciPy's function of this name, in a form that compiled code can call too."""
    wanted = f"double ({'double, ' * n_arguments}int".encode()
    (exported,) = (
        key
        for key, capsule in cython_special.__pyx_capi__.items()
        if key.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name
        and _signature_of(capsule).startswith(wanted)
    )
    symbol = f"rarecore_{name}"
    address = get_cython_function_address(cython_special.__name__, exported)
    llvmlite.binding.add_symbol(symbol, address)
    # The last argument is a flag of Cython's, which has no effect on these functions.
    signature = types.float64(*[types.float64] * n_arguments, types.intc)
    external = types.ExternalFunction(symbol, signature)
    ufunc = getattr(special, name)

    def function(*arguments: Any) -> Any:
        return ufunc(*arguments)

    function.__name__ = name
    add_compiled_forms(
        function, lambda a, b: external(a, b, 0), lambda a, b, c: external(a, b, c, 0)
    )
    return function


gammainc = _linked("gammainc", 2)
gammaincc = _linked("gammaincc", 2)
gammaincinv = _linked("gammaincinv", 2)
gammainccinv = _linked("gammainccinv", 2)
betainc = _linked("betainc", 3)
betaincinv = _linked("betaincinv", 3)
betainccinv = _linked("betainccinv", 3)
stdtrit = _linked("stdtrit", 2)


def normal_cdf(z: Any) -> Any:
    """Return Phi(z), which is accurate in ratio far into the lower tail."""
    return special.ndtr(z)


@overload(normal_cdf, jit_options=INLINE, strict=False)
def _normal_cdf(z: Any) -> Callable[..., Any]:
    """Return the compiled form of `normal_cdf`."""
    return lambda z: 0.5 * math.erfc(-z * math.sqrt(0.5))


def log_normal_cdf(z: Any) -> Any:
    """Return log Phi(z), which is accurate in ratio in both tails."""
    return special.log_ndtr(z)


@overload(log_normal_cdf, jit_options=INLINE, strict=False)
def _log_normal_cdf(z: Any) -> Callable[..., Any]:
    """Return the compiled form of `log_normal_cdf`."""
    return lambda z: math.log1p(-normal_cdf(-z)) if z > 0 else np.log(normal_cdf(z))


def select(condition: Any, if_true: Any, if_false: Any) -> Any:
    """Return `np.where` of the arguments, which in compiled code is a number and no array."""
    return np.where(condition, if_true, if_false)


@overload(select, jit_options=INLINE, strict=False)
def _select(condition: Any, if_true: Any, if_false: Any) -> Callable[..., Any]:
    """Return the compiled form of `select`."""
    return lambda condition, if_true, if_false: if_true if condition else if_false


def from_nearer_tail(lower: Callable[..., Any], upper: Callable[..., Any]) -> Callable[..., Any]:
    """Return a quantile function of `(z, *parameters)`, which is accurate in both tails.

    Args:
        lower: The inverse of the distribution function, of `(*parameters, probability)`.
        upper: The inverse of the survival function, likewise.
    """

    def quantile(z: Any, *parameters: Any) -> Any:
        z, *arrays = np.broadcast_arrays(z, *parameters)
        values = np.empty(z.shape)
        for inverse, side in ((lower, ~(z > 0)), (upper, z > 0)):
            values[side] = inverse(*(a[side] for a in arrays), normal_cdf(-np.abs(z[side])))
        return values

    quantile.__name__ = f"two_sided_{lower.__name__}"
    add_compiled_forms(
        quantile,
        lambda a, b: upper(b, normal_cdf(-a)) if a > 0 else lower(b, normal_cdf(a)),
        lambda a, b, c: upper(b, c, normal_cdf(-a)) if a > 0 else lower(b, c, normal_cdf(a)),
    )
    return quantile
