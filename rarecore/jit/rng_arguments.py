"""A generator for compiled code that refuses the arguments that NumPy refuses.

numba checks none of them, so `rng.exponential(-1.0)` would draw negative numbers, and others would
never return. A check costs one comparison, and none if the argument is a constant.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic, lower_cast, overload_method, register_model
from numba.np.random.generator_core import NumPyRandomGeneratorTypeModel

from rarecore.util.errors import ModelError

GENERATOR = types.NumPyRandomGeneratorType("NumPyRandomGeneratorType")

# For each method: its parameters before `size`, and what NumPy requires of them.
# tests/rarecore/jit/test_rng_arguments.py compares each requirement with NumPy's.
REQUIREMENTS = {
    "beta": ("a, b", "a > 0 and b > 0"),
    "binomial": ("n, p", "n >= 0 and 0 <= p <= 1"),
    "chisquare": ("df", "df > 0"),
    "exponential": ("scale=1.0", "scale >= 0"),
    "f": ("dfnum, dfden", "dfnum > 0 and dfden > 0"),
    "gamma": ("shape, scale=1.0", "shape >= 0 and scale >= 0"),
    "geometric": ("p", "0 < p <= 1"),
    "laplace": ("loc=0.0, scale=1.0", "scale >= 0"),
    "logistic": ("loc=0.0, scale=1.0", "scale >= 0"),
    "lognormal": ("mean=0.0, sigma=1.0", "sigma >= 0"),
    "logseries": ("p", "0 <= p < 1"),
    "negative_binomial": ("n, p", "n > 0 and 0 < p <= 1"),
    "noncentral_chisquare": ("df, nonc", "df > 0 and nonc >= 0"),
    "noncentral_f": ("dfnum, dfden, nonc", "dfnum > 0 and dfden > 0 and nonc >= 0"),
    "normal": ("loc=0.0, scale=1.0", "scale >= 0"),
    "pareto": ("a", "a > 0"),
    "poisson": ("lam", "lam >= 0"),
    "power": ("a", "a > 0"),
    "rayleigh": ("scale=1.0", "scale >= 0"),
    "standard_gamma": ("shape", "shape >= 0"),
    "standard_t": ("df", "df > 0"),
    "triangular": ("left, mode, right", "left <= mode <= right and left < right"),
    "uniform": ("low=0.0, high=1.0", "low <= high"),
    "wald": ("mean, scale", "mean > 0 and scale > 0"),
    "weibull": ("a", "a >= 0"),
    "zipf": ("a", "a > 1"),
}

# numba matches a call's keywords to a function's own parameters, so each method is written out.
_TEMPLATE = """
def draw(rng, {parameters}):
    if not ({requirement}):
        raise ModelError({message!r})
    return plain(rng).{name}({arguments})

def overload(rng, {parameters}):
    return draw
"""


class CheckedGenerator(types.NumPyRandomGeneratorType):
    """numba's type for a generator, with methods that check their arguments."""

    def __init__(self, name: str = "CheckedGenerator") -> None:
        super().__init__(name)
        self.name = name

    def can_convert_to(self, context: Any, other: Any) -> Any:
        """Let it pass for a plain generator, so that numba's own code accepts it."""
        return numba.core.typeconv.Conversion.safe if other == GENERATOR else None


register_model(CheckedGenerator)(NumPyRandomGeneratorTypeModel)
lower_cast(CheckedGenerator, GENERATOR)(lambda context, builder, source, target, value: value)


@intrinsic
def checked(typing_context: Any, rng: Any) -> Any:
    """Return the same generator with the methods that check their arguments."""
    return CheckedGenerator()(rng), _same_generator


@intrinsic
def plain(typing_context: Any, rng: Any) -> Any:
    """Return the same generator with numba's own type, and so with numba's own methods."""
    return GENERATOR(rng), _same_generator


def _same_generator(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Generate the code that returns its argument, with the reference that a result must own."""
    context.nrt.incref(builder, signature.return_type, args[0])
    return args[0]


def describe_refusal(
    name: str, parameters: Sequence[str], requirement: str, caller: str = "A @compiled function"
) -> str:
    """Return the message for a call of a generator's method with arguments that NumPy refuses."""
    return (
        f"{caller} called rng.{name}({', '.join(parameters)}) with arguments that NumPy "
        f"refuses. Make sure that {requirement} in every state that a path can reach."
    )


def _overload(name: str, parameters: str, requirement: str) -> Callable[..., Any]:
    """Return the function by which numba compiles the checked method of this name."""
    names = [parameter.partition("=")[0] for parameter in parameters.split(", ")]
    message = describe_refusal(name, names, requirement)
    rest = {"size": "None"} | ({"dtype": "float64"} if name == "standard_gamma" else {})
    source = _TEMPLATE.format(
        name=name,
        parameters=", ".join([parameters, *map("=".join, rest.items())]),
        arguments=", ".join([*names, *rest]),
        requirement=requirement,
        message=message,
    )
    scope: dict[str, Any] = {"ModelError": ModelError, "plain": plain, "float64": np.float64}
    scope["__name__"] = __name__
    exec(source, scope)
    scope["draw"].__qualname__ = f"checked_{name}"
    return scope["overload"]


for _name, _rule in REQUIREMENTS.items():
    overload_method(CheckedGenerator, _name, jit_options={"forceinline": True}, strict=False)(
        _overload(_name, *_rule)
    )
