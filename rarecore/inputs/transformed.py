"""Inputs that the user gives as a function of standard normals."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from rarecore.core.independence import check
from rarecore.core.user_functions import (
    check_numpy_function,
    describe_function,
    format_point,
    real_array,
)
from rarecore.inputs.base import Inputs
from rarecore.inputs.dependence.functions import check_rows, trial_normals
from rarecore.stats.cautions import Caution, in_order
from rarecore.util import validate
from rarecore.util.arrays import Floats
from rarecore.util.errors import ModelError

_AXES_AT_ONCE = 64  # In the check of the tails. A large random field would not fit in memory.


@dataclass(frozen=True, eq=False)
class Transformed(validate.Checked, Inputs):
    """Any inputs, as a function of independent standard normals.

    It serves for a random field, or for a distribution from another library.

    Attributes:
        dimension: The number of standard normals.
        from_normal: A function from a batch `(n, dimension)` of them to the inputs `(n, d)`, for
            any d. It must treat each row on its own, and draw no random numbers.

    Example:
        >>> walk = rc.Transformed(50, lambda z: z.cumsum(axis=1))
    """

    dimension: int
    from_normal: Callable[..., Any]

    def __post_init__(self) -> None:
        self._set(dimension=validate.count("dimension", self.dimension))
        check_numpy_function("from_normal", self.from_normal, "z")
        normals = trial_normals(self.dimension)
        with check.unobtrusively():
            self._set(ndim=self._call(normals).shape[1])
            self.from_latent(normals[:-1])  # A transposed result changes its width with the batch.
        found = check_rows(self._name, self.from_normal, self.from_latent, normals)
        self._set(warnings=in_order(found))

    @property
    def _name(self) -> str:
        """What messages call the function."""
        return describe_function("from_normal", self.from_normal)

    @property
    def latent_ndim(self) -> int:
        """The number of standard normals, which need not be that of the inputs."""
        return self.dimension

    @property
    def standing_warnings(self) -> tuple[Caution, ...]:
        """Those from the check of the function."""
        return vars(self)["warnings"]

    def check_resolved(self, probability: float) -> None:
        """Refuse inputs that are infinite where one normal has a tenth of this probability.

        A quantile function of Phi(z) is so beyond z = 8.3, where Phi(z) rounds to 1.
        """
        if not probability > 0:
            return
        reach = -special.ndtri_exp(math.log(min(probability, 1)) - math.log(10))
        for first in range(0, self.dimension, _AXES_AT_ONCE):
            axes = np.eye(min(_AXES_AT_ONCE, self.dimension - first), self.dimension, first)
            normals = reach * np.vstack([axes, -axes])
            with np.errstate(all="ignore"):
                is_infinite = np.isinf(self._call(normals)).any(axis=1)
            if is_infinite.any():
                raise ModelError(
                    f"{self._name} is infinite at z={format_point(normals[is_infinite][0])}, "
                    "which could change this estimate. If it forms norm.cdf(z), which rounds to 1, "
                    "take each upper tail from its own side, as in law.isf(norm.sf(z))."
                )

    def from_latent(self, latent: Floats) -> Floats:
        """Call the function, and check the shape and the values."""
        if not len(latent):
            return np.empty((0, self.ndim))
        x = self._call(latent)
        if x.shape[1] != self.ndim:
            raise self._shape_error(x, latent)
        is_nan = np.isnan(x).any(axis=1)
        if is_nan.any():
            raise ModelError(
                f"{self._name} returned NaN at z={format_point(latent[is_nan][0])}. It must "
                "return numbers for every value of the normals."
            )
        return x

    def _call(self, normals: Floats) -> Floats:
        """Return what the function gives, with a row for each row of normals."""
        x = real_array(self.from_normal(normals.copy()), "from_normal", self.from_normal)
        if x.ndim not in (1, 2) or len(x) != len(normals) or not x.size:
            raise self._shape_error(x, normals)
        return x.reshape(len(normals), -1).astype(np.float64, copy=False)

    def _shape_error(self, x: Floats, normals: Floats) -> ModelError:
        """Return the error for a result of the wrong shape."""
        return ModelError(
            f"{self._name} returned shape {x.shape} for z of shape {normals.shape}, but must "
            f"return ({len(normals)}, d), with the same d inputs for every batch. "
            "np.column_stack joins columns in that way."
        )
