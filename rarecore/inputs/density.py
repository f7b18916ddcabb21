"""Inputs whose density is known up to a constant."""

import functools
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from rarecore.core.evaluator import Evaluator
from rarecore.inputs.base import Inputs
from rarecore.inputs.density_sampler import Box, DensitySampler, propose_by_differences
from rarecore.stats.cautions import Caution
from rarecore.util import clock, validate
from rarecore.util.arrays import Floats
from rarecore.util.blas import one_blas_thread
from rarecore.util.errors import InputError


@dataclass(frozen=True, eq=False)
class Density(validate.Checked, Inputs):
    """Inputs with a density that is known up to a constant, sampled by Metropolis chains.

    Tempered sequential Monte Carlo first finds the density's modes. Each sample is then the end of
    a chain of its own, long enough to mix. If the chains do not mix, every run warns.

    Attributes:
        log_density: The log density, as a function of a batch `(n, d)`. It may return -inf.
        dimension: The number d of inputs, unless `bounds` or `centre` tells it.
        bounds: A `(low, high)` for each input. They may be infinite.
        centre: Where the search for the modes starts, for inputs without two finite bounds.
        scale: How widely it starts, for those: a vector, or one number for all.
    """

    log_density: Callable[..., Any]
    dimension: int | None = None
    _: KW_ONLY
    bounds: Any = None
    centre: Any = 0.0
    scale: Any = 1.0

    is_normal: ClassVar[bool] = False
    max_step: ClassVar[float] = math.inf

    def __post_init__(self) -> None:
        self._set(ndim=self._stated_dimension())
        self._set(dimension=self.ndim)
        _ = self.box, self._function  # Building them checks the arguments.

    def _stated_dimension(self) -> int:
        """Return the dimension from `dimension`, `bounds` or `centre`, whichever is first given."""
        if self.dimension is not None:
            return validate.count("dimension", self.dimension)
        if self.bounds is not None:
            return len(_pairs(self.bounds))
        centre = validate.array("centre", self.centre, max_ndim=1)
        if not centre.ndim:
            raise InputError("Density needs its dimension, or bounds, or a vector as its centre.")
        return len(centre)

    @functools.cached_property
    def box(self) -> Box:
        """The support, with the distribution from which tempering starts."""
        size = self.ndim
        pairs = _pairs([(-np.inf, np.inf)] * size if self.bounds is None else self.bounds)
        if len(pairs) != size:
            raise InputError(f"bounds has {len(pairs)} pairs, but dimension is {size}. Match them.")
        centre, scale = (
            validate.one_each(name, getattr(self, name), size, "inputs")
            for name in ("centre", "scale")
        )
        validate.number("scale", scale.min(), above=0)
        low, high = pairs.T
        return Box(low, high, np.clip(centre, low, high), scale)

    @functools.cached_property
    def _function(self) -> Evaluator:
        """The user's `log_density`, with checks on every call."""
        return Evaluator("log_density", self.log_density, refused=(np.inf,))

    @functools.cached_property
    def _sampler(self) -> DensitySampler:
        """The sampler, which is built at its first use and charged to no run."""
        with clock.uncharged(), one_blas_thread():
            return DensitySampler(self.box, self.log_density_ratios)

    @property
    def thinning(self) -> int:
        """A tuned number, which grows with the dimension as a random walk's mixing time does."""
        return 4 + self.ndim

    @property
    def standing_warnings(self) -> tuple[Caution, ...]:
        """`Caution.UNMIXED`, if the sampler's chains do not mix."""
        return () if self._sampler.mixes else (Caution.UNMIXED,)

    def from_latent(self, latent: Floats) -> Floats:
        """Return the same points, since the chains move in the user's own space."""
        return latent

    def draw_latent(self, size: int, rng: np.random.Generator) -> Floats:
        """Draw `size` points, each the end of its own chain."""
        return self._sampler.draw(size, rng)

    def propose(self, latent: Floats, step: float, rng: np.random.Generator) -> Floats:
        """Return a symmetric differential-evolution proposal from each point."""
        return propose_by_differences(latent, self._sampler.pool, step, rng)

    def log_density_ratios(self, latent: Floats) -> Floats:
        """Return the log density up to a constant, and -inf outside the bounds, without a call."""
        inside = self.box.contains(latent)
        logs = np.full(len(latent), -np.inf)
        logs[inside] = self._function(latent[inside])
        return logs


def _pairs(bounds: Any) -> Floats:
    """Return the bounds as an array of shape `(d, 2)`, or raise `InputError`."""
    try:
        pairs = np.atleast_2d(np.array(bounds, dtype=np.float64))
    except (TypeError, ValueError):
        pairs = np.empty(0)
    if pairs.shape[1:] != (2,) or not (pairs[:, 0] < pairs[:, 1]).all():
        raise InputError(
            "bounds must be a (low, high) for each input, with low below high, and inf for an "
            f"open end, not {bounds!r:.80}."
        )
    return pairs
