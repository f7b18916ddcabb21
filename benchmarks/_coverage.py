"""Judge a method's error bars by many runs against a true value."""

from dataclasses import dataclass

import numpy as np

import rarecore as rc

LEAST_COVERED, MOST_WARNED = 0.9, 0.1


def doubts(result):
    """A result's warnings but for that of a coarse step, since the true values are of the steps."""
    return [warning for warning in result.warnings if warning is not rc.Caution.COARSE_STEP]


@dataclass(frozen=True)
class Coverage:
    """For each run: its estimate over the truth, whether it covered, and whether it warned."""

    ratios: np.ndarray
    covered: np.ndarray
    warned: np.ndarray

    @staticmethod
    def of(results, truth, truth_error=0.0):
        """A simulated true value's own error is added to each interval, in quadrature."""
        ratios = np.array([result.estimate / truth for result in results])
        reaches = abs(np.array([result.interval() for result in results]).T / truth - ratios)
        below, above = np.hypot(reaches, 1.96 * truth_error)
        covered = (ratios - below <= 1) & (ratios + above >= 1)
        return Coverage(ratios, covered, np.array([bool(doubts(result)) for result in results]))

    @property
    def quiet_coverage(self):
        return self.covered[~self.warned].mean() if not self.warned.all() else np.nan

    @property
    def is_calibrated(self):
        return self.warned.mean() <= MOST_WARNED and self.quiet_coverage >= LEAST_COVERED

    @property
    def is_honest(self):
        """All that can be asked of a method that is set to fail."""
        return (self.covered | self.warned).mean() >= LEAST_COVERED

    def __str__(self):
        mean, spread = self.ratios.mean(), self.ratios.std(ddof=1)
        return (
            f"{mean:.4f} ± {spread / len(self.ratios) ** 0.5:.4f} of the truth; one run "
            f"{spread / mean:.1%}; {self.warned.mean():.1%} warned; {self.quiet_coverage:.1%} of "
            f"the others covered; {(self.covered | self.warned).mean():.1%} did either"
        )
