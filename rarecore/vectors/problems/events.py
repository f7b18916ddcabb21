"""Events on a random vector."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from rarecore.core.evaluator import RETRIES, Evaluator
from rarecore.core.problem import Event
from rarecore.util import validate
from rarecore.util.arrays import Flags, Floats
from rarecore.util.errors import InputError
from rarecore.vectors.problems.base import ScoreKind, VectorProblem


class VectorEvent(VectorProblem, Event):
    """What the events on random vectors share."""

    def log_potential(self, heights: Floats) -> Floats:
        return np.where(heights >= self.signed_threshold, 0.0, -np.inf)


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
        vectorized: If false, the score takes one point `(d,)` and returns one number. It is then a
            simulator, whose calls a study spreads over its workers.
        retries: How often a simulator's failed call is made again, before the run fails.
        lipschitz: For `LipschitzBounds`: the most that the score can change when no input changes
            by more than 1, and in proportion for smaller changes.
    """

    inputs: Any
    score: Callable[..., Any]
    threshold: float
    _: KW_ONLY
    below: bool = False
    vectorized: bool = True
    retries: int = RETRIES
    lipschitz: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            threshold=validate.number("threshold", self.threshold),
            below=validate.flag("below", self.below),
            evaluators=[Evaluator("score", self.score, self.vectorized, self.retries)],
        )
        if self.lipschitz is not None:
            self._set(lipschitz=validate.number("lipschitz", self.lipschitz, above=0))

    def heights(self, latent: Floats, score_kind: ScoreKind = "score") -> Floats:
        return self.score_sign * self.evaluators[0](self.distribution.from_latent(latent))


class Union(VectorEvent):
    """At least one of several events. Its score is the greatest of their margins."""

    @property
    def score_sign(self) -> float:
        return 1.0

    @property
    def signed_threshold(self) -> float:
        return 0.0

    @property
    def n_events(self) -> int:
        raise NotImplementedError

    def which_hold(self, latent: Floats) -> Flags:
        """A row for each point, and a column for each event."""
        raise NotImplementedError

    @property
    def possible(self) -> Flags:
        """False for the events that are known never to hold."""
        return np.ones(self.n_events, np.bool_)

    @property
    def log_probabilities(self) -> Floats | None:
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
        retries: How often a failed call of such a score is made again.
    """

    inputs: Any
    scores: Sequence[Callable[..., Any]]
    thresholds: Any
    _: KW_ONLY
    below: Any = False
    vectorized: bool = True
    retries: int = RETRIES

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.scores, Sequence) or not self.scores:
            raise InputError(f"scores must be a list of functions, not {self.scores!r:.80}.")
        self._set(
            scores=tuple(self.scores),
            thresholds=validate.one_each("thresholds", self.thresholds, len(self.scores), "scores"),
            evaluators=[
                Evaluator(f"scores[{index}]", score, self.vectorized, self.retries)
                for index, score in enumerate(self.scores)
            ],
        )
        _ = self._signs

    @functools.cached_property
    def _signs(self) -> Floats:
        flags = np.array(self.below, dtype=object)
        signs = [-1 if validate.flag("below", flag) else 1 for flag in flags.flat]
        return validate.one_each("below", np.reshape(signs, flags.shape), self.n_events, "scores")

    @property
    def n_events(self) -> int:
        return len(self.scores)

    def calls_per_point(self, score_kind: ScoreKind) -> int:
        return 1 if isinstance(score_kind, int) else self.n_events

    def heights(self, latent: Floats, score_kind: ScoreKind = "score") -> Floats:
        x = self.distribution.from_latent(latent)
        indices = [score_kind] if isinstance(score_kind, int) else range(self.n_events)
        return functools.reduce(np.maximum, (self._margins(x, index) for index in indices))

    def which_hold(self, latent: Floats) -> Flags:
        x = self.distribution.from_latent(latent)
        return np.column_stack([self._margins(x, index) >= 0 for index in range(self.n_events)])

    def _margins(self, x: Floats, index: int) -> Floats:
        return self._signs[index] * (self.evaluators[index](x) - self.thresholds[index])
