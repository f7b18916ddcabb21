"""Inputs whose density is known up to a constant."""

import functools
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from rarecore.core.evaluator import Evaluator
from rarecore.inputs.base import Inputs
from rarecore.inputs.density_sampler import Box, DensitySampler, leap
from rarecore.stats.cautions import Caution
from rarecore.util import clock, validate
from rarecore.util.arrays import Floats
from rarecore.util.errors import InputError


@dataclass(frozen=True, eq=False)
class Density(validate.Checked, Inputs):
    """Inputs with a density that is known up to a constant, sampled by Metropolis chains.

    Tempering first finds the density's modes. Each sample is then the end of a chain of its own,
    long enough to forget where it started. If no chain is, every run warns.

    Attributes:
        log_density: A function of a batch `(n, d)`. It may return -inf.
        dimension: d, unless `bounds` or `centre` tells it.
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
        _ = self.box, self._function

    def _stated_dimension(self) -> int:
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
        return Evaluator("log_density", self.log_density, refused=(np.inf,))

    @functools.cached_property
    def _survey(self) -> DensitySampler:
        with clock.uncharged(), clock.one_blas_thread():
            return DensitySampler(self.box, self.log_density_ratios)

    @property
    def thinning(self) -> int:
        return 4 + self.ndim  # A random walk slows in proportion to the dimension.

    @property
    def standing_warnings(self) -> tuple[Caution, ...]:
        return () if self._survey.mixes else (Caution.UNMIXED,)

    def from_latent(self, latent: Floats) -> Floats:
        return latent

    def draw_latent(self, size: int, rng: np.random.Generator) -> Floats:
        return self._survey.draw(size, rng)

    def propose(self, latent: Floats, step: float, rng: np.random.Generator) -> Floats:
        return leap(latent, self._survey.pool, step, rng)

    def log_density_ratios(self, latent: Floats) -> Floats:
        logs, inside = np.full(len(latent), -np.inf), self.box.holds(latent)
        logs[inside] = self._function(latent[inside])
        return logs


def _pairs(bounds: Any) -> Floats:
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
