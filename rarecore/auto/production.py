"""How large `auto`'s production runs are, and how their results are pooled.

The error falls as one over the square root of the size. So n samples that gave a relative error e
predict that n (e / precision)^2 are needed. The first plan makes that prediction from the winning
trial. If its runs fall short, later plans *extend* them with further runs.

After a change to a constant, rerun benchmarks/auto.py and benchmarks/calibration.py.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

from rarecore.auto.subruns import SubRunResult
from rarecore.core.method import Method
from rarecore.core.run import Run
from rarecore.paths.events import PathEvent
from rarecore.stats.intervals import ErrorBar
from rarecore.stats.pooling import pool_estimates
from rarecore.vectors.importance.mixture.method import MixtureImportance

# Extending a run because its error came out too large biases the estimate downward: the runs that
# get extended are those that drew a large weight, and more samples dilute it. To make that rare,
# the first plan is larger than the trial predicts, by the factor
#     _BASE_MARGIN + _MARGIN_SLOPE * min(precision, _MAX_MARGIN_PRECISION)
# which is 1.42 for a 1% error and 2.1 for 5%. Smaller runs need more, as their error is noisier.
_BASE_MARGIN = 1.25
_MARGIN_SLOPE = 17.0
_MAX_MARGIN_PRECISION = 0.1
_EXTENSION_MARGIN = 1.15  # Replaces that factor when a run must be extended anyway.
_MAX_ERROR_RATIO = 1e9  # Keeps the predicted size finite when the error is infinite.

# Quasi-random draws need fewer samples, by the gain that their trial has measured. That is noisy,
# so only this fraction of it counts, or more runs would be extended. benchmarks/scramblings.py
# checks this constant and the next two.
_GAIN_FRACTION = 0.8
# Only the number of samples decides how rare a large weight can be and still show, and how precise
# shares and sensitivities are. So the plan shrinks by this factor at most.
_MAX_SAVING = 4.0
# For the same reason, up to this size it has as many samples as independent draws would need.
_MIN_SCRAMBLED_SIZE = 16_000

# A run that warns of being too small has an error that predicts little. The size then grows by a
# factor between these: enough for the warning to go, without spending the budget on a wild guess.
_MIN_GROWTH_IN_DOUBT = 4
_MAX_GROWTH_IN_DOUBT = 16
# Without a limit, a method whose variance is infinite would be extended until the budget ends.
_MAX_EXTENSIONS = 8
# After a trial of n samples, an extension has at least max(n // 4, min(n, 100)). A particle method
# that is much smaller than its trial may die out.
_MIN_EXTENSION_PARTS = 4
_MIN_EXTENSION_SIZE = 100

# A run's cost varies, so a plan counts on only this fraction of the remaining budget.
_USABLE_BUDGET_FRACTION = 0.95
_MIN_SAMPLE_COST = 1e-9  # Avoids a division by 0 where paths start in the event.
# The most numbers that one run holds in memory (160 MB). A larger plan is cut into equal runs.
MAX_NUMBERS_HELD = 2 * 10**7


@dataclass(frozen=True)
class Production:
    """The production runs of one method.

    Attributes:
        trial: The method's winning trial.
        runs: The production runs that have ended.
        plans: How many times runs have been planned: once at first, and once for each extension.
    """

    trial: SubRunResult
    runs: tuple[SubRunResult, ...] = ()
    plans: int = 0

    def counted_runs(self, run: Run[Any]) -> tuple[SubRunResult, ...]:
        """Return the runs that make the estimate. The trial stands in while there is none.

        Quantiles cannot be pooled by averaging, so there each run replaces the one before. Nor
        can a run whose paths did not settle, which shows that the others have missed something.
        """
        if final := [each for each in self.runs if each.is_final]:
            return (final[0],)
        return (self.runs[-1:] if run.quantile else self.runs) or (self.trial,)

    def largest_run(self, run: Run[Any]) -> SubRunResult:
        """Return the counted run with the most samples, whose diagnostics stand for all."""
        return max(self.counted_runs(run), key=lambda counted: counted.method.sample_size)

    def error_bar(self, run: Run[Any]) -> ErrorBar:
        """Return the mean of the counted runs, weighted by their sizes, with its error."""
        ceiling = run.problem.ceiling(run.target)
        runs = self.counted_runs(run)
        sizes = [counted.method.sample_size for counted in runs]
        return pool_estimates([counted.result.error_bar for counted in runs], sizes, ceiling)

    def has_degenerated(self, run: Run[Any]) -> bool:
        """Return whether the latest run lost the event that the trial had found."""
        return bool(self.runs) and not run.quantile and self.runs[-1].has_degenerated(self.trial)

    def plan(
        self, run: Run[Any], precision: float, remaining: int, event_samples: int
    ) -> list[Method]:
        """Return the runs that the precision still needs, or none if it is time to end.

        Args:
            run: The run of `auto` itself.
            precision: The relative error to reach.
            remaining: The evaluations that are left of the budget.
            event_samples: How many samples of the event the very first run is to keep.
        """
        if self._is_finished(run, precision):
            return []
        method, is_first = self.trial.method, not self.runs
        counted = self.counted_runs(run)
        size = sum(each.method.sample_size for each in counted)

        growth = self._growth(run, precision)
        min_size = method.sample_size  # A smaller run than the trial might not be reliable.
        if not is_first and not run.quantile:  # The samples so far count toward the new total.
            growth -= 1
            min_size = max(min_size // _MIN_EXTENSION_PARTS, min(min_size, _MIN_EXTENSION_SIZE))
        new_size = max(math.ceil(size * growth), min_size)

        sample_cost = sum(each.cost for each in counted) / size
        if is_first and event_samples and isinstance(run.problem, PathEvent):
            sample_cost *= 2  # The kept paths are rebuilt by running the stages again.
        affordable = int(_USABLE_BUDGET_FRACTION * remaining / max(sample_cost, _MIN_SAMPLE_COST))
        new_size = min(new_size, affordable)

        max_run_size = _max_size_in_memory(method, run)
        if run.quantile:  # One run must give it, and be larger than the run that it replaces.
            new_size = min(new_size, max_run_size)
            min_size = min_size if is_first else size + 1
        if new_size < min_size:
            return []

        n_runs = _divide_rounding_up(new_size, max_run_size)
        runs: list[Any] = [method.with_sample_size(_divide_rounding_up(new_size, n_runs))] * n_runs
        if is_first and event_samples:
            runs[0] = replace(runs[0], event_samples=event_samples)
        return runs

    def _is_finished(self, run: Run[Any], precision: float) -> bool:
        """Return whether the precision is reached, or further runs are unlikely to reach it."""
        if any(counted.is_final for counted in self.counted_runs(run)):
            return True
        error_bar = self.error_bar(run)
        is_precise = self._is_exact_quantile(run) or error_bar.relative_error <= precision
        # A small-sample warning calls for one extension, even if the error is small.
        needs_second_look = self.largest_run(run).was_too_small and self.plans == 1
        if self.runs and is_precise and not needs_second_look:
            return True
        found_nothing = math.isinf(error_bar.log_estimate)
        return found_nothing or self.plans > _MAX_EXTENSIONS

    def _is_exact_quantile(self, run: Run[Any]) -> bool:
        """Return whether a quantile's interval is a single value, as for a score that counts."""
        return bool(run.quantile) and self.error_bar(run).std_error == 0

    def _growth(self, run: Run[Any], precision: float) -> float:
        """Return the samples that the precision needs, as a multiple of the counted runs' size."""
        if self._is_exact_quantile(run):
            growth = 1.0
        else:
            first_margin = _BASE_MARGIN + _MARGIN_SLOPE * min(precision, _MAX_MARGIN_PRECISION)
            margin = _EXTENSION_MARGIN if self.runs else first_margin
            error_ratio = min(self.error_bar(run).relative_error / precision, _MAX_ERROR_RATIO)
            growth = margin * error_ratio**2
            if not self.runs and isinstance(self.trial.method, MixtureImportance):
                growth = _growth_with_gain(self.trial.method, growth, error_ratio**2)
        if self.largest_run(run).was_too_small:
            return min(max(growth, _MIN_GROWTH_IN_DOUBT), _MAX_GROWTH_IN_DOUBT)
        return growth


def _growth_with_gain(method: MixtureImportance, growth: float, without_margin: float) -> float:
    """Return the first plan's growth for quasi-random draws, given that for independent ones."""
    saving = min(max(_GAIN_FRACTION * method.gain, 1.0), _MAX_SAVING)
    return max(growth / saving, min(without_margin, _MIN_SCRAMBLED_SIZE / method.samples))


def _max_size_in_memory(method: Method, run: Run[Any]) -> int:
    """Return the size that holds `MAX_NUMBERS_HELD`, or the method's own if that is larger."""
    held = max(method.memory_estimate(run.problem), 1)
    return max(MAX_NUMBERS_HELD * method.sample_size // held, method.sample_size)


def _divide_rounding_up(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)
