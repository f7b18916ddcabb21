"""What all problems have in common, and what all events have.

Methods speak of a sample's *height*: its score, or the importance function that stands in for the
score, signed so that it rises toward the event. So they need only handle `height >= threshold`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from rarecore.core.result import Result
from rarecore.core.targets import Band, Target
from rarecore.stats.cautions import Caution
from rarecore.util import validate
from rarecore.util.arrays import Table
from rarecore.util.blas import one_blas_thread
from rarecore.util.errors import InputError

# A greater probability gets the advice below. Its opposite is an event of 5%, about the likeliest
# for which anyone would use a method for rare events. The estimate is sound, so it is no `Caution`.
NEARLY_CERTAIN = 0.95
NEARLY_CERTAIN_ADVICE = (
    "nearly certain, so its opposite may have been meant. By default the event is "
    "score >= threshold; with below=True it is score <= threshold."
)


@dataclass(frozen=True, eq=False)
class Problem(validate.Checked):
    """Something to estimate.

    Attributes:
        reference: The true value, where a formula gives it. A study measures bias and coverage
            against it; no method looks at it.
    """

    reference: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.reference is not None:
            least = 0 if self.is_probability else None
            self._set(reference=validate.number("reference", self.reference, at_least=least))

    @property
    def is_probability(self) -> bool:
        """Whether the answer is a probability. Otherwise it is an expectation, with no bounds."""
        return True

    @property
    def ndim(self) -> int:
        """The number of coordinates of a state, or of the inputs."""
        raise NotImplementedError

    @property
    def standing_warnings(self) -> tuple[Caution, ...]:
        """The warnings that hold for any run on this problem, whatever its method."""
        return ()

    @property
    def notes(self) -> tuple[str, ...]:
        """What the model read from its files, and what it corrected there, as sentences."""
        return vars(self).get("_notes", ())

    def with_notes(self, notes: Sequence[str]) -> Self:
        """Give a built-in model its `notes`, which a study shows and stores."""
        self._set(_notes=tuple(notes))
        return self

    @property
    def labels(self) -> Mapping[str, Sequence[str]]:
        """The user's names along a result's dimensions: "coordinate", "event" and so on."""
        names = getattr(vars(self).get("distribution"), "names", None)  # Those of named inputs
        return ({"coordinate": names} if names else {}) | vars(self).get("_labels", {})

    def with_labels(self, **labels: Sequence[str]) -> Self:
        """Add to the problem's `labels`, which its results, a store and a report show."""
        self._set(_labels={**self.labels, **{key: tuple(each) for key, each in labels.items()}})
        return self

    @property
    def label_tables(self) -> Mapping[str, Table]:
        """The `labels` as a result's table "labels", or no table if there are none."""
        table = {f"{dim}_name": np.array(names, str) for dim, names in self.labels.items() if names}
        return {"labels": table} if table else {}

    def check_target(self, target: Target | None) -> None:
        """Raise `InputError` if no method could answer this about the problem."""

    def annotate(self, result: Result) -> Result:
        """Return a finished run's result with what a built-in model adds to it, such as a table."""
        return result

    def check_resolved(self, probability: float) -> None:
        """Raise `ModelError` if the model's distributions are too rough for so small an answer."""

    def ceiling(self, target: Target | None) -> float:
        """Return the most that the true answer can be, which is where an interval may end."""
        if not self.is_probability:
            return math.inf
        return target.ceiling if target else 1.0

    @property
    def is_simulator(self) -> bool:
        """Whether its model takes one point at a time, and so may be costly."""
        return False

    def function_warnings(
        self, map: Callable[[Any, Sequence[Any]], list[Any]], uses_importance: bool
    ) -> set[Caution]:
        """Check the user's functions wherever `map` sends the work, once for all runs.

        Raises:
            ModelError: If their rows are not independent, so that an estimate would be wrong.
        """
        known = vars(self).setdefault("_function_warnings", {})
        checks_importance = uses_importance and getattr(self, "importance", None) is not None
        if checks_importance not in known:
            with one_blas_thread():
                known[checks_importance] = self._check_functions(map, checks_importance)
        return known[checks_importance]

    def _check_functions(self, map: Any, uses_importance: bool) -> set[Caution]:
        """Give each of the user's functions to `core/independence`, and return its warnings."""
        return set()

    def smoke_test(self) -> int:
        """Call the model on a few samples, so that its faults show at once. Return the cost."""
        raise NotImplementedError


class Event(Problem):
    """A score reaches a threshold: from below, or from above if `below` is set."""

    threshold: float
    below: bool

    @property
    def score_sign(self) -> float:
        """The factor, 1 or -1, that makes the score rise toward the event."""
        return -1.0 if self.below else 1.0

    @property
    def signed_threshold(self) -> float:
        """The height at which the event begins: the threshold times `score_sign`."""
        return self.score_sign * self.threshold

    def check_target(self, target: Target | None) -> None:
        """Refuse a band that is too narrow to hold any floating-point number."""
        if isinstance(target, Band) and target.end(self.signed_threshold) == self.signed_threshold:
            raise InputError(f"width is lost in rounding beside {self.threshold:g}. Widen it.")

    def is_certain(self, hits: int, evaluations: int) -> bool:
        """Return whether a run's counts prove that the event always holds."""
        return False
