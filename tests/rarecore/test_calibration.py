"""An estimator that must fail the check of the calibration benchmark."""

from dataclasses import dataclass, replace

from _coverage import Coverage
from _references import NAMED
from harness import replicates

import rarecore as rc


@dataclass(frozen=True, kw_only=True)
class Biased(rc.MonteCarlo):
    """It loses one hit in five."""

    def finalize(self, run, state):
        result = super().finalize(run, state)
        return replace(
            result, error_bar=replace(result.error_bar, hits=result.error_bar.hits * 4 // 5)
        )


def coverage(name, method):
    reference = NAMED[name]
    return Coverage.of(replicates(reference.problem, method, 200), reference.truth, reference.error)


def test_a_biased_estimator_fails():
    found = coverage("four_branch margin=0", Biased(samples=50_000))
    assert not found.is_calibrated
    assert not found.is_honest
