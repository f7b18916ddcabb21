"""What one run returns."""

import html
import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import Bracketed, ErrorBar
from rarecore.util import validate
from rarecore.util.arrays import Table


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """An estimate, its uncertainty, and what it cost.

    Read `estimate`, `std_error`, `relative_error` and `interval()`, and look at `warnings` before
    you use them. `pipelines.plot` draws a result, and `pipelines.to_xarray` converts it.

    Attributes:
        error_bar: What `estimate`, `std_error` and `interval` are read from.
        evaluations: The number of particle steps or model calls, pilots included.
        warnings: The reasons to distrust the estimate or its interval. Empty if the run found none.
        tables: The method's diagnostics by name, such as "stages". Each maps names to arrays.
        cpu_seconds: The processor time on all workers, without compilation.
    """

    error_bar: ErrorBar
    evaluations: int
    warnings: tuple[Caution, ...] = ()
    tables: Mapping[str, Table] = field(default_factory=dict)
    cpu_seconds: float = 0.0

    @property
    def estimate(self) -> float:
        """The estimate of the probability, the expectation or the target."""
        return self.error_bar.estimate

    @property
    def log_estimate(self) -> float:
        """The natural logarithm of the estimate, which holds where `estimate` underflows."""
        return self.error_bar.log_estimate

    @property
    def std_error(self) -> float:
        """The standard error, as estimated from this one run. It is NaN for a pair of bounds."""
        return self.error_bar.std_error

    @property
    def relative_error(self) -> float:
        """`std_error / abs(estimate)`, which holds where those underflow."""
        return self.error_bar.relative_error

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """Return the lower and upper ends of a two-sided confidence interval."""
        return self.error_bar.interval(validate.number("confidence", confidence, above=0, below=1))

    def exceeds(self, other: "Result", errors: float) -> bool:
        """Return whether this estimate is above an independent one by more than `errors` errors.

        The test is on the log scale, with the standard error of the difference. It is false for a
        quantile, and for an estimate that is not positive. Any other exceeds an estimate of 0.
        """
        if isinstance(self.error_bar, Bracketed) or not self.log_estimate > -math.inf:
            return False
        if other.log_estimate == -math.inf:
            return True
        difference_error = math.hypot(self.relative_error, other.relative_error)
        return self.log_estimate - other.log_estimate > errors * difference_error

    def __repr__(self) -> str:
        low, high = self.interval()
        return (
            f"Result(estimate={self.estimate:.4g}, std_error={self.std_error:.2g}, "
            f"interval=({low:.4g}, {high:.4g}), evaluations={self.evaluations}, "
            f"warnings={[caution.name for caution in self.warnings]})"
        )

    def _repr_html_(self) -> str:
        """Return what a notebook shows: the main figures, and each warning in full."""
        low, high = self.interval()
        rows = {
            "estimate": f"{self.estimate:.4g}",
            "95% interval": f"{low:.4g} to {high:.4g}",
            "relative error": f"{self.relative_error:.1%}",
            "evaluations": f"{self.evaluations:,}",
        }
        if self.estimate == 0 and math.isfinite(self.log_estimate):  # Too small for a float
            rows["log of the estimate"] = f"{self.log_estimate:.6g}"
        if "chosen_method" in self.tables.get("auto", {}):
            rows["chosen method"] = str(self.tables["auto"]["chosen_method"])
        rows |= {f"⚠ {caution.name}": str(caution) for caution in self.warnings}
        if not self.warnings:
            rows["warnings"] = "none"
        rows["tables"] = ", ".join(self.tables) or "none"
        cell = 'style="text-align: left"'
        lines = (
            f"<tr><th {cell}>{name}</th><td {cell}>{html.escape(text)}</td></tr>"
            for name, text in rows.items()
        )
        return f"<table>{''.join(lines)}</table>"
