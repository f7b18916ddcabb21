"""A union of half-spaces."""

import functools
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from rarecore.core.evaluator import Function
from rarecore.core.targets import Target
from rarecore.inputs.elliptical import Conditionable, EllipticalInputs
from rarecore.inputs.matrices import times
from rarecore.util import validate
from rarecore.util.arrays import Flags, Floats
from rarecore.util.errors import InputError
from rarecore.vectors.problems.base import Gauge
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
            self._set(_payoff=Function("payoff", self.payoff, refused=(np.inf, -np.inf)))
        super().__post_init__()
        given = self.normals.toarray() if hasattr(self.normals, "toarray") else self.normals
        normals = np.atleast_2d(validate.array("normals", given, max_ndim=2))
        if normals.shape[1] != self._inputs._dimension:
            raise InputError(
                f"normals has shape {normals.shape}, but there are {self._inputs._dimension} "
                "inputs. Give it a row for each half-space, and a column for each input."
            )
        offsets = validate.one_each("offsets", self.offsets, len(normals), "rows of normals")
        self._set(normals=normals, offsets=offsets)

    def _check_target(self, target: Target | None) -> None:
        if target and self.payoff is not None:
            raise InputError(f"A payoff has no {target.name}. Remove the payoff or the target.")
        super()._check_target(target)

    @property
    def _is_probability(self) -> bool:
        return self.payoff is None

    @property
    def _count(self) -> int:
        return len(self.normals)

    @functools.cached_property
    def _possible(self) -> Flags:
        return self.normals.any(axis=1) | (self.offsets <= 0)

    @functools.cached_property
    def _log_chances(self) -> Floats | None:
        if not isinstance(self._inputs, Conditionable):
            return None
        return self._inputs._log_beyond(self._planes.distances)

    @functools.cached_property
    def _spreads(self) -> Floats:
        """How widely each row's left side varies; for a row of zeros, 0."""
        inputs = self._inputs
        if isinstance(inputs, EllipticalInputs):
            return np.hypot.reduce(abs(times(self.normals, inputs._root)), axis=1)
        sides = inputs._values(inputs._draw(256, np.random.default_rng(0))) @ self.normals.T
        return abs(sides - np.median(sides, axis=0)).mean(axis=0)

    @functools.cached_property
    def _scales(self) -> Floats:
        return np.where(self._spreads > 0, self._spreads, 1.0)

    @functools.cached_property
    def _planes(self) -> Planes:
        assert isinstance(self._inputs, EllipticalInputs)
        units = times(self.normals, self._inputs._root) / self._scales[:, np.newaxis]
        with np.errstate(over="ignore"):
            distances = (self.offsets - self.normals @ self._inputs._centre) / self._scales
        flat = self._spreads == 0
        units[flat, 0], distances[flat] = 1.0, np.where(distances[flat] > 0, np.inf, -np.inf)
        return Planes(units, distances)

    def _gauge(self, target: Target | None) -> Gauge:
        """Rows in different units would lead the particles to the one with the smallest numbers."""
        return "score" if target or np.ptp(self._spreads) <= 1e-9 * self._spreads[0] else "guide"

    def _heights(self, latent: Floats, gauge: Gauge) -> Floats:
        if isinstance(gauge, int) and isinstance(self._inputs, EllipticalInputs):
            along = self._inputs._spherical(latent) @ self._planes.units[gauge]
            return along - self._planes.distances[gauge]
        x = self._inputs._values(latent)
        if isinstance(gauge, int):
            return x @ self.normals[gauge] - self.offsets[gauge]
        heights = np.empty(len(x))
        for block in self._blocks(len(x)):
            margins = x[block] @ self.normals.T
            margins -= self.offsets
            if gauge == "guide":
                margins /= self._scales
            # A row that never holds would be a plateau.
            heights[block] = margins.max(axis=1, where=self._counted, initial=-np.inf)
        return heights

    @functools.cached_property
    def _counted(self) -> Flags | bool:
        return True if self._possible.all() else self._possible

    def _holds(self, latent: Floats) -> Flags:
        x = self._inputs._values(latent)
        holds = np.empty((len(x), self._count), np.bool_)
        for block in self._blocks(len(x)):
            holds[block] = x[block] @ self.normals.T >= self.offsets
        return holds

    def _blocks(self, size: int) -> list[slice]:
        rows = math.ceil(_BLOCK / max(self.normals.shape))
        return [slice(start, min(start + rows, size)) for start in range(0, size, rows)]
