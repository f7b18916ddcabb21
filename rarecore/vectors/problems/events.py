"""Events on a random vector: a score that reaches a threshold, and a union of such events."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from rarecore.core.evaluator import RETRIES, Evaluator
from rarecore.core.problem import Event
from rarecore.core.user_functions import check_function, describe_function, format_point, real_array
from rarecore.util import validate
from rarecore.util.arrays import Flags, Floats
from rarecore.util.errors import InputError, ModelError
from rarecore.vectors.problems.base import ScoreKind, VectorProblem


class VectorEvent(VectorProblem, Event):
    """An event on a random vector: the height reaches `signed_threshold`."""

    @property
    def score_signs(self) -> Floats:
        """For each of the user's scores, the factor 1 or -1 that makes it rise toward its event."""
        return np.array([self.score_sign])

    def log_potential(self, heights: Floats) -> Floats:
        """Return the logarithm of the event's indicator."""
        return np.where(heights >= self.signed_threshold, 0.0, -np.inf)


@dataclass(frozen=True, eq=False)
class StaticEvent(VectorEvent):
    """The event that `score(x)` reaches a threshold, for a random vector x.

    Attributes:
        inputs: The distribution of x: a list of independent SciPy distributions, a frozen
            `multivariate_normal` or `multivariate_t`, a `StandardNormal`, a `GaussianCopula`, a
            `Copula`, a `Conditional`, a `Transformed`, an `Elliptical` or a `Density`.
        score: One number for each row of a batch `(n, d)`. Infinite scores are legal; NaN is an
            error.
        threshold: The event is `score >= threshold`.
        below: The event is `score <= threshold`.
        vectorized: If false, the score takes one point `(d,)` and returns one number. It is then a
            simulator, whose calls a study spreads over its workers.
        retries: How often a simulator's failed call is made again, before the run fails.
        allow_failures: Go on after a failed call, or a NaN. The estimate then counts failed calls
            in the event, and the interval reaches down to where they count as safe.
        lipschitz: For `LipschitzBounds`: the most that the score can change when no input changes
            by more than 1, and in proportion for smaller changes.
        gradient: For `Form`, `Sorm` and `LineSampling`: the score's derivative by each input, in
            their own units. It takes what the score takes, and returns an array of the same shape.
            Each point counts as one evaluation.
    """

    inputs: Any
    score: Callable[..., Any]
    threshold: float
    _: KW_ONLY
    below: bool = False
    vectorized: bool = True
    retries: int = RETRIES
    allow_failures: bool = False
    lipschitz: float | None = None
    gradient: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            threshold=validate.number("threshold", self.threshold),
            below=validate.flag("below", self.below),
            evaluators=[Evaluator("score", self.score, self.vectorized, self.retries)],
        )
        if self.lipschitz is not None:
            self._set(lipschitz=validate.number("lipschitz", self.lipschitz, above=0))
        if self.gradient is not None:
            check_function("gradient", self.gradient, "x")

    def heights(self, latent: Floats, score_kind: ScoreKind = "score") -> Floats:
        """Return the scores, negated if the event is `below` the threshold."""
        return self.score_sign * self.evaluators[0](self.distribution.from_latent(latent))

    def score_gradients(self, x: Floats) -> Floats:
        """Return the user's `gradient` at each row of inputs, or raise `ModelError`."""
        if not self.vectorized:
            return np.array([self._call_gradient(point) for point in x])
        return self._call_gradient(x)

    def _call_gradient(self, x: Floats) -> Floats:
        """Call `gradient` once, on a batch or a point, and check the shape and the values."""
        assert self.gradient is not None
        name = describe_function("gradient", self.gradient)
        values = real_array(self.gradient(x.copy()), "gradient", self.gradient)
        if values.shape != x.shape:
            raise ModelError(
                f"{name} returned shape {values.shape} for x of shape {x.shape}, but must return "
                "the shape of x, with the score's derivative by each input."
            )
        is_bad = ~np.isfinite(values).all(axis=-1)
        if is_bad.any():
            raise ModelError(
                f"{name} is not finite at x={format_point(x[is_bad][0])}. Correct it there, or "
                "leave it out, and finite differences are used."
            )
        return values.astype(np.float64)


class Union(VectorEvent):
    """The event that at least one of several events holds.

    An event's *margin* is how far its score is past its threshold, and is negative outside it. The
    union's score is the greatest of the margins, and its threshold is 0.
    """

    @property
    def score_sign(self) -> float:
        """1, since a margin always rises toward its event."""
        return 1.0

    @property
    def signed_threshold(self) -> float:
        """0, the margin at an event's boundary."""
        return 0.0

    @property
    def n_events(self) -> int:
        """The number of events in the union."""
        raise NotImplementedError

    def which_hold(self, latent: Floats) -> Flags:
        """Return which events hold, with a row for each point and a column for each event."""
        raise NotImplementedError

    @property
    def possible(self) -> Flags:
        """A flag for each event, which is false if the event is known never to hold."""
        return np.ones(self.n_events, np.bool_)

    @property
    def log_probabilities(self) -> Floats | None:
        """The logarithm of each event's probability, or None if no formula gives them."""
        return None


@dataclass(frozen=True, eq=False)
class UnionEvent(Union):
    """The event that at least one of several scores reaches its threshold.

    Attributes:
        inputs: As for a `StaticEvent`.
        scores: A list of functions, each like the score of a `StaticEvent`.
        thresholds: One for each score, or one for all.
        below: Whether an event is `score <= threshold`: one flag for each, or one for all.
        vectorized: If false, the scores take one point.
        retries: How often a failed call of such a score is made again.
        allow_failures: As for a `StaticEvent`.
    """

    inputs: Any
    scores: Sequence[Callable[..., Any]]
    thresholds: Any
    _: KW_ONLY
    below: Any = False
    vectorized: bool = True
    retries: int = RETRIES
    allow_failures: bool = False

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
        _ = self.score_signs  # Checks `below` at once.

    @functools.cached_property
    def score_signs(self) -> Floats:
        """For each score, the factor 1 or -1 that makes it rise toward its event."""
        return as_signs(self.below, self.n_events, "scores")

    @property
    def n_events(self) -> int:
        return len(self.scores)

    def calls_per_point(self, score_kind: ScoreKind) -> int:
        """Return 1 for one event's margin. The union's score calls every event's."""
        return 1 if isinstance(score_kind, int) else self.n_events

    def heights(self, latent: Floats, score_kind: ScoreKind = "score") -> Floats:
        """Return the greatest margin, or that of one event if `score_kind` is its index."""
        x = self.distribution.from_latent(latent)
        indices = [score_kind] if isinstance(score_kind, int) else range(self.n_events)
        return functools.reduce(np.maximum, (self._margins(x, index) for index in indices))

    def which_hold(self, latent: Floats) -> Flags:
        x = self.distribution.from_latent(latent)
        return np.column_stack([self._margins(x, index) >= 0 for index in range(self.n_events)])

    def _margins(self, x: Floats, index: int) -> Floats:
        """Return one event's margin at each row of inputs."""
        return self.score_signs[index] * (self.evaluators[index](x) - self.thresholds[index])


def as_signs(below: Any, size: int, things: str) -> Floats:
    """Return -1 where `below` is set and otherwise 1, from a flag for each thing or one for all."""
    flags = np.array(below, dtype=object)
    signs = [-1 if validate.flag("below", flag) else 1 for flag in flags.flat]
    return validate.one_each("below", np.reshape(signs, flags.shape), size, things)
