"""What all problems have in common."""

from dataclasses import dataclass, field

from rarecore import validate
from rarecore.targets import Target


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
            self._set(reference=validate.number("reference", self.reference, at_least=0))

    def _check_target(self, target: Target | None) -> None:
        """Raise `InputError` if no method could answer this about the problem."""

    def _try_out(self) -> None:
        """Call the model's functions on a few samples, so that their faults show at once."""
        raise NotImplementedError
