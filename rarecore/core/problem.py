"""What all problems have in common, and what all events have."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Self

from rarecore.core.targets import Band, Target
from rarecore.stats.cautions import Caution
from rarecore.util import validate
from rarecore.util.errors import InputError

if TYPE_CHECKING:
    from rarecore.core.method import Map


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
        """Otherwise it is an expectation, which has no bounds."""
        return True

    @property
    def ndim(self) -> int:
        """Of a state, or of the inputs."""
        raise NotImplementedError

    @property
    def standing_warnings(self) -> tuple[Caution, ...]:
        """Those that hold for any run."""
        return ()

    def check_target(self, target: Target | None) -> None:
        """Raise `InputError` if no method could answer this about the problem."""

    @property
    def is_simulator(self) -> bool:
        """Whether its model takes one point at a time, and so may be dear."""
        return False

    def with_mapped_calls(self, map: "Map") -> Self:
        """The same simulator, with each of its calls as a batch for the map."""
        raise NotImplementedError

    def smoke_test(self) -> int:
        """Call the model on a few samples, so that its faults show at once. Returns the cost."""
        raise NotImplementedError


class Event(Problem):
    """A score reaches a threshold."""

    threshold: float
    below: bool

    @property
    def score_sign(self) -> float:
        return -1.0 if self.below else 1.0

    @property
    def signed_threshold(self) -> float:
        """The threshold, for the score turned so that it rises toward the event."""
        return self.score_sign * self.threshold

    def check_target(self, target: Target | None) -> None:
        if isinstance(target, Band) and target.end(self.signed_threshold) == self.signed_threshold:
            raise InputError(f"width is lost in rounding beside {self.threshold:g}. Widen it.")

    def is_certain(self, hits: int, evaluations: int) -> bool:
        """Whether a run's counts prove that it always holds."""
        return False
