"""The generator that a `@compiled` step gets, whose draws are quantiles of latent variables.

A row's draws take its slots in the order of the calls, and are plain once those run out. The
generator counts them in a *tally*, a vector of integers that the kernel and its caller share.

As in `jit/intrinsics.py`, the docstring of an `@intrinsic` says what its call does in a kernel.
"""

import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    make_attribute_wrapper,
    models,
    overload_method,
    register_jitable,
    register_model,
)

from rarecore.jit.compiling import inlined
from rarecore.jit.intrinsics import rarely
from rarecore.jit.rng import InlinedGenerator, is_default
from rarecore.jit.rng_arguments import describe_refusal, plain
from rarecore.paths.draws import laws
from rarecore.paths.draws.special import INLINE
from rarecore.util.errors import ModelError

# The places in the tally
USED = 0  # The draws that this row has made
WIDTH = 1  # The slots that it has
LIMIT = 2  # The draws beyond which its step is given up
PLAIN = 3  # A bit for each of `NAMES`, which is set once that method has drawn plainly
TALLY_LENGTH = 4

# The methods of numba's generator that are always plain, with their parameters
_UNCOVERED = {
    "logseries": "p, size=None",
    "permutation": "x, axis=0",
    "shuffle": "x, axis=0",
    "zipf": "a, size=None",
}
NAMES = (*laws.QUANTILES, "integers", *_UNCOVERED)


class _LatentGenerator(types.Type):
    """numba's type for the generator."""

    def __init__(self) -> None:
        super().__init__("LatentGenerator")


@register_model(_LatentGenerator)
class _LatentGeneratorModel(models.StructModel):
    """Its members: an ordinary generator, the row's latent variables, and the tally."""

    def __init__(self, manager: Any, kind: Any) -> None:
        members = [
            ("ordinary", InlinedGenerator()),
            ("z", types.CPointer(types.float64)),
            ("tally", types.CPointer(types.int64)),
        ]
        super().__init__(manager, kind, members)


for _member in ("ordinary", "z", "tally"):
    make_attribute_wrapper(_LatentGenerator, _member, _member)


@intrinsic
def latent_generator(typing_context: Any, ordinary: Any, z: Any, tally: Any) -> Any:
    """Return the generator for one row. The contiguous vectors `z` and `tally` must outlive it."""
    kind = _LatentGenerator()

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rng = cgutils.create_struct_proxy(kind)(context, builder)
        context.nrt.incref(builder, ordinary, args[0])
        rng.ordinary = args[0]
        rng.z = context.make_array(z)(context, builder, args[1]).data
        rng.tally = context.make_array(tally)(context, builder, args[2]).data
        return rng._getvalue()

    return kind(ordinary, z, tally), generate


@inlined
def _next(rng: Any, bit: int) -> float:
    """Return the row's next latent variable, or a fresh one if it has none left."""
    used = rng.tally[USED]
    rng.tally[USED] = used + 1
    if rarely(used >= rng.tally[WIDTH]):
        return _fresh(rng, bit)
    return rng.z[used]


@register_jitable
def _fresh(rng: Any, bit: int) -> float:
    """Return a fresh standard normal, and set the bit of the method that asks for it."""
    if rng.tally[USED] > rng.tally[LIMIT]:
        raise OverflowError("A @compiled step draws without end.")
    return _plainly(rng, np.int64(bit)).standard_normal()


@inlined
def _plainly(rng: Any, bit: Any) -> Any:
    """Return numba's own generator, and set the bit of the method that draws from it."""
    rng.tally[PLAIN] |= bit
    return plain(rng.ordinary)


# numba matches a call's keywords to a function's own parameters, so each method is written out, in
# three forms: for one number, for an array, and for a call that is made plainly.
_TEMPLATE = """
def one({header}):
{checks}
    return {value}

def many({header}):
{checks}
    values = np.empty(size, {dtype})
    flat = values.reshape(-1)
    for index in range(len(flat)):
        flat[index] = {value}
    return values

def ordinary({header}):
{refusal}
    return _plainly(rng, {bit}).{name}({arguments})

def choose({header}):
    if not ({is_covered}):
        return ordinary
    return one if is_default(size) or size == types.none else many
"""
_REFUSAL = """
if not ({requirement}):
    raise ModelError({message!r})
"""
# Bounds that are too wide, or that the type cannot hold, are left to numba.
_WIDE_INTEGERS = """
span = np.float64(high) - np.float64(low) + endpoint
is_held = np.iinfo(dtype).min <= low and high - 1 + endpoint <= np.iinfo(dtype).max
if span > laws.MAX_SPAN or not is_held:
    return _plainly(rng, {bit}).integers(low, high, size, dtype, endpoint)
"""


def _define(name: str) -> Callable[..., Any]:
    """Return the function by which numba compiles the method of this name."""
    bit = 1 << NAMES.index(name)
    parameters, names, requirement = laws.signature_of(name)
    declared = [parameters, "size=None"]
    latent = ["_next(rng, BIT)"] * (2 if name in laws.PAIRED else 1)
    value = f"quantile({', '.join(latent + [f'np.float64({item})' for item in names])})"
    dtype = "np.int64" if name in laws.COUNTS else "np.float64"
    is_covered = "True"
    further_checks = ""
    if name in _UNCOVERED:
        declared, is_covered = [_UNCOVERED[name]], "False"
    elif name in laws.TYPED:
        declared += ["dtype=np.float64", "method='zig'" if name == "standard_exponential" else ""]
        is_covered = "is_default(dtype) or getattr(dtype, 'dtype', None) == types.float64"
    elif name == "integers":
        declared = ["low, high, size=None, dtype=np.int64, endpoint=False"]
        names, requirement = ["low", "high"], "low < high + endpoint"
        value, dtype = "dtype(low + laws.index_below(_next(rng, BIT), span))", "dtype"
        is_covered = (
            "is_default(dtype) or isinstance(dtype, types.NumberClass)"
            " and isinstance(dtype.dtype, types.Integer)"
        )
        further_checks = _WIDE_INTEGERS.format(bit=bit)
    refusal = ""
    if requirement:
        message = describe_refusal(name, names, requirement)
        refusal = _REFUSAL.format(requirement=requirement, message=message)
    header = ", ".join(filter(None, ["rng", *declared]))
    source = _TEMPLATE.format(
        name=name,
        bit=bit,
        header=header,
        arguments=", ".join(item.partition("=")[0] for item in header.split(", ")[1:]),
        refusal=textwrap.indent(refusal, "    "),
        checks=textwrap.indent(refusal + further_checks, "    "),
        value=value,
        dtype=dtype,
        is_covered=is_covered,
    )
    scope: dict[str, Any] = {
        "__name__": __name__,
        "BIT": bit,
        "ModelError": ModelError,
        "_next": _next,
        "_plainly": _plainly,
        "is_default": is_default,
        "laws": laws,
        "np": np,
        "quantile": laws.QUANTILES.get(name),
        "types": types,
    }
    exec(source, scope)
    for form in ("one", "many", "ordinary"):
        scope[form].__qualname__ = f"latent_{name}_{form}"
    return scope["choose"]


for _name in NAMES:
    overload_method(_LatentGenerator, _name, jit_options=INLINE, strict=False)(_define(_name))
