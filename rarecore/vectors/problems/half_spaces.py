"""A union of half-spaces."""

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

# Margins in one block of rows: few enough for memory, and enough for a quick matrix product.
_BLOCK = 2**21


@dataclass(frozen=True)
class Planes:
    """The half-spaces as the spherical vector s sees them: `units @ s >= distances`.

    A row of zeros has any unit, and lies infinitely far in front or behind.
    """

    units: Floats
    distances: Floats


@dataclass(frozen=True, eq=False)
class HalfSpaceUnion(Union):
    """`normals @ x >= offsets` in at least one row.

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
        if target and self.payoff is not None:
            raise InputError(f"A payoff has no {target.name}. Remove the payoff or the target.")
        super().check_target(target)

    @property
    def is_probability(self) -> bool:
        return self.payoff is None

    @property
    def n_events(self) -> int:
        return len(self.normals)

    @functools.cached_property
    def possible(self) -> Flags:
        return self.normals.any(axis=1) | (self.offsets <= 0)

    @functools.cached_property
    def log_probabilities(self) -> Floats | None:
        if not isinstance(self.distribution, Conditionable):
            return None
        return self.distribution.log_tail_probabilities(self.planes.distances)

    @functools.cached_property
    def _spreads(self) -> Floats:
        """How widely each row's left side varies; for a row of zeros, 0."""
        inputs = self.distribution
        if isinstance(inputs, EllipticalInputs):
            return np.hypot.reduce(abs(times(self.normals, inputs.root)), axis=1)
        sides = (
            inputs.from_latent(inputs.draw_latent(256, np.random.default_rng(0))) @ self.normals.T
        )
        return abs(sides - np.median(sides, axis=0)).mean(axis=0)

    @functools.cached_property
    def _scales(self) -> Floats:
        return np.where(self._spreads > 0, self._spreads, 1.0)

    @functools.cached_property
    def planes(self) -> Planes:
        assert isinstance(self.distribution, EllipticalInputs)
        units = times(self.normals, self.distribution.root) / self._scales[:, np.newaxis]
        with np.errstate(over="ignore"):
            distances = (self.offsets - self.normals @ self.distribution.location) / self._scales
        flat = self._spreads == 0
        units[flat, 0], distances[flat] = 1.0, np.where(distances[flat] > 0, np.inf, -np.inf)
        return Planes(units, distances)

    def score_kind_for(self, target: Target | None) -> ScoreKind:
        """Rows in different units would lead the particles to the one with the smallest numbers."""
        return "score" if target or np.ptp(self._spreads) <= 1e-9 * self._spreads[0] else "guide"

    def heights(self, latent: Floats, score_kind: ScoreKind = "score") -> Floats:
        if isinstance(score_kind, int) and isinstance(self.distribution, EllipticalInputs):
            along = self.distribution.to_spherical(latent) @ self.planes.units[score_kind]
            return along - self.planes.distances[score_kind]
        x = self.distribution.from_latent(latent)
        if isinstance(score_kind, int):
            return x @ self.normals[score_kind] - self.offsets[score_kind]
        heights = np.empty(len(x))
        for block in self.row_blocks(len(x)):
            margins = x[block] @ self.normals.T
            margins -= self.offsets
            if score_kind == "guide":
                margins /= self._scales
            # A row that never holds would be a plateau.
            heights[block] = margins.max(axis=1, where=self._counted, initial=-np.inf)
        return heights

    @functools.cached_property
    def _counted(self) -> Flags | bool:
        return True if self.possible.all() else self.possible

    def which_hold(self, latent: Floats) -> Flags:
        x = self.distribution.from_latent(latent)
        holds = np.empty((len(x), self.n_events), np.bool_)
        for block in self.row_blocks(len(x)):
            holds[block] = x[block] @ self.normals.T >= self.offsets
        return holds

    def row_blocks(self, size: int) -> list[slice]:
        rows = math.ceil(_BLOCK / max(self.normals.shape))
        return [slice(start, min(start + rows, size)) for start in range(0, size, rows)]
