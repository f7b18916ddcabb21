"""A union of half-spaces: the event that at least one of several linear inequalities holds."""

import functools
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from rarecore.core.evaluator import Evaluator
from rarecore.core.targets import Target
from rarecore.inputs.elliptical import Conditionable, EllipticalInputs
from rarecore.inputs.matrices import times
from rarecore.util import validate
from rarecore.util.arrays import Flags, Floats
from rarecore.util.errors import InputError
from rarecore.vectors.problems.base import ScoreKind
from rarecore.vectors.problems.events import Union

# Tuned: the number of margins that are computed at once. More take too much memory, and fewer make
# the matrix product slow. benchmarks/static_cost.py times ALOE against that product.
_MARGINS_PER_BLOCK = 2**21
# Tuned: the size of the sample from which the rows' spreads are measured, if no formula gives them.
# The spreads only rescale the rows, so a rough value causes no bias.
_SPREAD_SAMPLES = 256
# Tuned: spreads that differ by less than this fraction are equal but for rounding.
_SPREAD_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Planes:
    """The half-spaces in terms of the inputs' spherical vector s: `unit_normals @ s >= distances`.

    Attributes:
        unit_normals: A row for each half-space. A normal of zeros gets an arbitrary unit vector.
        distances: From the origin to each boundary, negative if the half-space contains the origin.
            For a normal of zeros it is infinite, of either sign.
    """

    unit_normals: Floats
    distances: Floats


@dataclass(frozen=True, eq=False)
class HalfSpaceUnion(Union):
    """The event that `normals @ x >= offsets` in at least one row, for a random vector x.

    Attributes:
        inputs: As for a `StaticEvent`.
        normals: A row for each half-space, and a column for each input.
        offsets: One for each row, or one for all.
        payoff: A function of a batch `(n, d)`, of either sign. The problem is then the expectation
            of the payoff on the event, with 0 elsewhere.
    """

    inputs: Any
    normals: Any
    offsets: Any
    _: KW_ONLY
    payoff: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if self.payoff is not None:
            self._set(payoff_function=Evaluator("payoff", self.payoff, refused=(np.inf, -np.inf)))
        super().__post_init__()
        given = self.normals.toarray() if hasattr(self.normals, "toarray") else self.normals
        normals = np.atleast_2d(validate.array("normals", given, max_ndim=2))
        if normals.shape[1] != self.distribution.ndim:
            raise InputError(
                f"normals has shape {normals.shape}, but there are {self.distribution.ndim} "
                "inputs. Give it a row for each half-space, and a column for each input."
            )
        offsets = validate.one_each("offsets", self.offsets, len(normals), "rows of normals")
        self._set(normals=normals, offsets=offsets)

    def check_target(self, target: Target | None) -> None:
        """Refuse any target if there is a payoff."""
        if target and self.payoff is not None:
            raise InputError(f"A payoff has no {target.name}. Remove the payoff or the target.")
        super().check_target(target)

    @property
    def is_probability(self) -> bool:
        """Whether there is no payoff."""
        return self.payoff is None

    @property
    def n_events(self) -> int:
        return len(self.normals)

    @functools.cached_property
    def possible(self) -> Flags:
        """A flag for each row, which is false if it has no random input and does not hold."""
        inputs = self.distribution
        fixed = self.normals[:, list(inputs.constants)] @ list(inputs.constants.values())
        return self.normals[:, inputs.random_columns].any(axis=1) | (self.offsets <= fixed)

    @functools.cached_property
    def log_probabilities(self) -> Floats | None:
        """The logarithm of each half-space's probability, for Gaussian or Student-t inputs."""
        if not isinstance(self.distribution, Conditionable):
            return None
        return self.distribution.log_tail_probabilities(self.planes.distances)

    @functools.cached_property
    def _spreads(self) -> Floats:
        """The scale on which each row of `normals @ x` varies. It is 0 for a normal of zeros."""
        inputs = self.distribution
        if isinstance(inputs, EllipticalInputs):
            return np.hypot.reduce(abs(times(self.normals, inputs.root)), axis=1)
        latent = inputs.draw_latent(_SPREAD_SAMPLES, np.random.default_rng(0))
        sides = inputs.random_part.from_latent(latent) @ self.normals[:, inputs.random_columns].T
        return abs(sides - np.median(sides, axis=0)).mean(axis=0)

    @functools.cached_property
    def _scales(self) -> Floats:
        """The spreads, with 1 in place of 0 so that they can divide."""
        return np.where(self._spreads > 0, self._spreads, 1.0)

    @functools.cached_property
    def planes(self) -> Planes:
        """The half-spaces' geometry, for elliptical inputs only."""
        assert isinstance(self.distribution, EllipticalInputs)
        unit_normals = times(self.normals, self.distribution.root) / self._scales[:, np.newaxis]
        with np.errstate(over="ignore"):
            distances = (self.offsets - self.normals @ self.distribution.location) / self._scales
        is_zero = self._spreads == 0
        unit_normals[is_zero, 0] = 1.0
        distances[is_zero] = np.where(distances[is_zero] > 0, np.inf, -np.inf)
        return Planes(unit_normals, distances)

    def score_kind_for(self, target: Target | None) -> ScoreKind:
        """Return "guide" if the rows differ in scale, unless a target needs the score itself.

        The greatest raw margin would lead the particles to the row with the smallest numbers, which
        need not be the likeliest.
        """
        if target:
            return "score"
        has_one_scale = np.ptp(self._spreads) <= _SPREAD_TOLERANCE * self._spreads[0]
        return "score" if has_one_scale else "guide"

    def heights(self, latent: Floats, score_kind: ScoreKind = "score") -> Floats:
        """Return the greatest margin, or that of one row if `score_kind` is its index.

        For "guide", each margin is divided by its row's spread. So is a single row's margin, if the
        inputs are elliptical.
        """
        if isinstance(score_kind, int) and isinstance(self.distribution, EllipticalInputs):
            normal = self.planes.unit_normals[score_kind]
            projections = self.distribution.to_spherical(latent) @ normal
            return projections - self.planes.distances[score_kind]
        x = self.distribution.from_latent(latent)
        if isinstance(score_kind, int):
            return x @ self.normals[score_kind] - self.offsets[score_kind]
        heights = np.empty(len(x))
        for block in self.row_blocks(len(x)):
            margins = x[block] @ self.normals.T
            margins -= self.offsets
            if score_kind == "guide":
                margins /= self._scales
            # A row that never holds has a constant margin, at which the particles would tie.
            heights[block] = margins.max(axis=1, where=self._row_mask, initial=-np.inf)
        return heights

    @functools.cached_property
    def _row_mask(self) -> Flags | bool:
        """`possible`, or simply True if every row is, which makes NumPy's maximum faster."""
        return True if self.possible.all() else self.possible

    def which_hold(self, latent: Floats) -> Flags:
        x = self.distribution.from_latent(latent)
        holds = np.empty((len(x), self.n_events), np.bool_)
        for block in self.row_blocks(len(x)):
            holds[block] = x[block] @ self.normals.T >= self.offsets
        return holds

    def row_blocks(self, size: int) -> list[slice]:
        """Cut `size` points into blocks whose margins fit in memory together."""
        rows = math.ceil(_MARGINS_PER_BLOCK / max(self.normals.shape))
        return [slice(start, min(start + rows, size)) for start in range(0, size, rows)]
