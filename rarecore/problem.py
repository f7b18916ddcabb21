"""What all problems have in common, and what all events have."""

from dataclasses import dataclass, field

from rarecore import validate
from rarecore.cautions import Caution
from rarecore.errors import InputError
from rarecore.targets import Band, Target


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
            least = 0 if self._is_probability else None
            self._set(reference=validate.number("reference", self.reference, at_least=least))

    @property
    def _is_probability(self) -> bool:
        """Otherwise it is an expectation, which has no bounds."""
        return True

    @property
    def _warnings(self) -> tuple[Caution, ...]:
        """Those that hold for any run."""
        return ()

    def _check_target(self, target: Target | None) -> None:
        """Raise `InputError` if no method could answer this about the problem."""

    def _try_out(self) -> None:
        """Call the model's functions on a few samples, so that their faults show at once."""
        raise NotImplementedError


class Event(Problem):
    """A score reaches a threshold."""

    threshold: float
    below: bool

    @property
    def _sign(self) -> float:
        return -1.0 if self.below else 1.0

    @property
    def _height(self) -> float:
        """The threshold, for the score turned so that it rises toward the event."""
        return self._sign * self.threshold

    def _check_target(self, target: Target | None) -> None:
        if isinstance(target, Band) and target._end(self._height) == self._height:
            raise InputError(f"width is lost in rounding beside {self.threshold:g}. Widen it.")

    def _is_certain(self, hits: int, evaluations: int) -> bool:
        """Whether a run's counts prove that it always holds."""
        return False
