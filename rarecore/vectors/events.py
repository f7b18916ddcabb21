"""Events on a random vector."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np

from rarecore import validate
from rarecore.arrays import Flags, Floats
from rarecore.cautions import Caution
from rarecore.errors import InputError
from rarecore.inputs.base import Inputs
from rarecore.inputs.calls import Function
from rarecore.inputs.convert import as_inputs
from rarecore.problem import Event
from rarecore.targets import Target

# What a particle's height measures: the score, a better guide to the same event, or the margin of
# one event of a union, by its index.
Gauge = Literal["score", "guide"] | int


class VectorEvent(Event):
    """What the events on random vectors share."""

    inputs: Any
    _inputs: Inputs
    _payoff: Function | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(_inputs=as_inputs(self.inputs))

    def _heights(self, latent: Floats, gauge: Gauge) -> Floats:
        """By any gauge, the event is that these reach `_height`."""
        raise NotImplementedError

    def _calls(self, gauge: Gauge) -> int:
        """What the height of one point costs."""
        return 1

    def _gauge(self, target: Target | None) -> Gauge:
        return "score"

    @property
    def _warnings(self) -> tuple[Caution, ...]:
        return self._inputs._warnings

    def _try_out(self) -> None:
        self._heights(self._inputs._draw(11, np.random.default_rng(0)), "score")


@dataclass(frozen=True, eq=False)
class StaticEvent(VectorEvent):
    """`score(x)` reaches the threshold.

    Attributes:
        inputs: The law of x: a list of independent SciPy distributions, a frozen
            `multivariate_normal` or `multivariate_t`, a `StandardNormal`, a `GaussianCopula`, an
            `Elliptical` or a `Density`.
        score: One number for each row of a batch `(n, d)`. Infinite scores are legal; NaN is an
            error.
        threshold: The event is `score >= threshold`.
        below: The event is `score <= threshold`.
        vectorized: If false, the score takes one point `(d,)` and returns one number.
    """

    inputs: Any
    score: Callable[..., Any]
    threshold: float
    _: KW_ONLY
    below: bool = False
    vectorized: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            threshold=validate.number("threshold", self.threshold),
            below=validate.flag("below", self.below),
            vectorized=validate.flag("vectorized", self.vectorized),
        )
        _ = self._score

    @functools.cached_property
    def _score(self) -> Function:
        return Function("score", self.score, self.vectorized)

    def _heights(self, latent: Floats, gauge: Gauge) -> Floats:
        return self._sign * self._score(self._inputs._values(latent))


class Union(VectorEvent):
    """At least one of several events. Its score is the greatest of their margins."""

    @property
    def _sign(self) -> float:
        return 1.0

    @property
    def _height(self) -> float:
        return 0.0

    @property
    def _count(self) -> int:
        raise NotImplementedError

    def _holds(self, latent: Floats) -> Flags:
        """A row for each point, and a column for each event."""
        raise NotImplementedError

    @property
    def _possible(self) -> Flags:
        """False for the events that are known never to hold."""
        return np.ones(self._count, np.bool_)

    @property
    def _log_chances(self) -> Floats | None:
        """Of each event, where a formula gives them."""
        return None


@dataclass(frozen=True, eq=False)
class UnionEvent(Union):
    """At least one of the scores reaches its threshold.

    Attributes:
        inputs: As for a `StaticEvent`.
        scores: A list of functions, each like the score of a `StaticEvent`.
        thresholds: One for each score, or one for all.
        below: Whether an event is `score <= threshold`: one flag for each, or one for all.
        vectorized: If false, the scores take one point.
    """

    inputs: Any
    scores: Sequence[Callable[..., Any]]
    thresholds: Any
    _: KW_ONLY
    below: Any = False
    vectorized: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.scores, Sequence) or not self.scores:
            raise InputError(f"scores must be a list of functions, not {self.scores!r:.80}.")
        self._set(
            scores=tuple(self.scores),
            thresholds=validate.one_each("thresholds", self.thresholds, len(self.scores), "scores"),
            vectorized=validate.flag("vectorized", self.vectorized),
        )
        _ = self._signs, self._scores

    @functools.cached_property
    def _signs(self) -> Floats:
        flags = np.array(self.below, dtype=object)
        signs = [-1 if validate.flag("below", flag) else 1 for flag in flags.flat]
        return validate.one_each("below", np.reshape(signs, flags.shape), self._count, "scores")

    @functools.cached_property
    def _scores(self) -> list[Function]:
        named = enumerate(self.scores)
        return [Function(f"scores[{index}]", score, self.vectorized) for index, score in named]

    @property
    def _count(self) -> int:
        return len(self.scores)

    def _calls(self, gauge: Gauge) -> int:
        return 1 if isinstance(gauge, int) else self._count

    def _heights(self, latent: Floats, gauge: Gauge) -> Floats:
        x = self._inputs._values(latent)
        indices = [gauge] if isinstance(gauge, int) else range(self._count)
        return functools.reduce(np.maximum, (self._margins(x, index) for index in indices))

    def _holds(self, latent: Floats) -> Flags:
        x = self._inputs._values(latent)
        return np.column_stack([self._margins(x, index) >= 0 for index in range(self._count)])

    def _margins(self, x: Floats, index: int) -> Floats:
        return self._signs[index] * (self._scores[index](x) - self.thresholds[index])
