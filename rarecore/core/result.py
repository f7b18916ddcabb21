"""What one run returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import Bracketed, ErrorBar
from rarecore.util import validate
from rarecore.util.arrays import Table


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """An estimate, its error bar, and what it cost.

    Attributes:
        evaluations: Particle steps or model calls, pilots included.
        warnings: Empty when the run trusts its own error bar.
        tables: The method's diagnostics by name, such as "stages": columns of equal length.
        cpu_seconds: Processor time on all workers, without compilation.
    """

    error_bar: ErrorBar
    evaluations: int
    warnings: tuple[Caution, ...] = ()
    tables: Mapping[str, Table] = field(default_factory=dict)
    cpu_seconds: float = 0.0

    @property
    def estimate(self) -> float:
        return self.error_bar.estimate

    @property
    def log_estimate(self) -> float:
        """The natural logarithm, which holds where `estimate` underflows."""
        return self.error_bar.log_estimate

    @property
    def std_error(self) -> float:
        return self.error_bar.std_error

    @property
    def relative_error(self) -> float:
        """`std_error / estimate`, which holds where those underflow."""
        return self.error_bar.relative_error

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """A two-sided confidence interval."""
        return self.error_bar.interval(validate.number("confidence", confidence, above=0, below=1))

    def exceeds(self, other: "Result", errors: float) -> bool:
        """Whether it is a positive mean, and the greater by so many standard errors."""
        if isinstance(self.error_bar, Bracketed) or not self.log_estimate > -math.inf:
            return False
        if other.log_estimate == -math.inf:
            return True
        spread = math.hypot(self.relative_error, other.relative_error)
        return self.log_estimate - other.log_estimate > errors * spread

    def __repr__(self) -> str:
        low, high = self.interval()
        return (
            f"Result(estimate={self.estimate:.4g}, std_error={self.std_error:.2g}, "
            f"interval=({low:.4g}, {high:.4g}), evaluations={self.evaluations}, "
            f"warnings={[caution.name for caution in self.warnings]})"
        )
