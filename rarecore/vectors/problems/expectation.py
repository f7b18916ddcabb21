"""The expectation of a function of a random vector."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from rarecore.core.evaluator import RETRIES, Evaluator
from rarecore.core.targets import Target
from rarecore.core.user_functions import format_point
from rarecore.inputs.univariate.distribution import quietly
from rarecore.util.arrays import Floats
from rarecore.util.errors import InputError, ModelError
from rarecore.vectors.problems.base import ScoreKind, VectorProblem

# Derived: 2 log(1e200), rounded. Where a latent point's squared length exceeds the dimension by
# this, the normal density is about 1e-200 of its usual value. An integrand that overflows there
# counts as 0. Otherwise a proposal's widest component could fail a run on a sound integrand.
_FAR_SQUARED_LENGTH = 920.0


@dataclass(frozen=True, eq=False)
class Expectation(VectorProblem):
    """The mean of `integrand(x)`, most of which may come from rare values of x.

    Attributes:
        inputs: As for a `StaticEvent`.
        integrand: One finite number that is not negative, for each row of a batch `(n, d)`.
        vectorized: If false, the integrand takes one point `(d,)` and returns one number.
        retries: How often a failed call of such an integrand is made again.
    """

    inputs: Any
    integrand: Callable[..., Any]
    _: KW_ONLY
    vectorized: bool = True
    retries: int = RETRIES

    def __post_init__(self) -> None:
        super().__post_init__()
        refused = (np.inf, -np.inf)
        function = Evaluator("integrand", self.integrand, self.vectorized, self.retries, refused)
        self._set(evaluators=[function])

    @property
    def is_probability(self) -> bool:
        """False: the answer has no upper bound."""
        return False

    def check_target(self, target: Target | None) -> None:
        """Refuse every target, since all of them concern an event."""
        if target:
            raise InputError(f"An Expectation has no {target.name}. Use a StaticEvent for that.")

    def heights(self, latent: Floats, score_kind: ScoreKind = "score") -> Floats:
        """Return the logarithm of the integrand.

        Raises:
            ModelError: If the integrand is negative at some point.
        """
        x = self.distribution.from_latent(latent)
        integrand = self.evaluators[0]
        far = np.einsum("ij,ij->i", latent, latent) > latent.shape[1] + _FAR_SQUARED_LENGTH
        if self.distribution.is_normal and far.any() and not self.is_simulator:
            values = np.empty(len(x))
            values[~far] = integrand(x[~far])
            values[far] = np.nan_to_num(quietly(replace(integrand, lenient=True), x[far]))
        else:
            values = integrand(x)
        if (values < 0).any():
            raise ModelError(
                f"{integrand.name} is negative, {values.min():g}, at "
                f"x={format_point(x[values.argmin()])}. Estimate its positive and its negative "
                "part as two Expectations, and subtract."
            )
        with np.errstate(divide="ignore"):
            return np.log(values)

    def log_potential(self, heights: Floats) -> Floats:
        """Return the heights, which are the logarithm of the integrand already."""
        return heights
