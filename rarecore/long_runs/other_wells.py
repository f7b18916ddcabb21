"""Look for another well of a diffusion, in which it would spend a part of its time.

Plain paths never leave a deep well, and excursions toward the event need not pass another. So some
paths get much more noise, which is then lowered slowly, as in simulated annealing. They end in each
well about as often as the well is occupied at the noise at which they last could leave it.
"""

import numpy as np

from rarecore.long_runs.problems import LongRun, MeanHittingTime
from rarecore.long_runs.walker import Walker
from rarecore.paths.processes.markov import Diffusion
from rarecore.util.arrays import Flags, Floats

# The constants are tuned, and tests/rarecore/long_runs/test_faults.py checks them both ways.
# The greatest noise of each group, as a multiple of the model's. Too little leaves no well, and too
# much drives every path into the event or out of the model's domain.
_PEAKS = (2.0, 4.0, 8.0, 16.0)
_GROUP_SIZE = 64
# A well that catches less of a group holds next to nothing at the model's own, lower noise.
_MIN_FRACTION = 0.12
# Paths get this many burn-ins to come back. With fewer, a weak drift would pass for another well.
_PATIENCE = 16
# The search is skipped if it could take this many times its budget. It mostly ends far sooner.
_MAX_BUDGETS = 4


def find_other_well(
    problem: LongRun, states: Floats, burn_in: int, budget: float, rng: np.random.Generator
) -> tuple[bool, int]:
    """Return whether annealed paths stay away from these ordinary states, and the steps taken."""
    peaks = np.repeat(_PEAKS, _GROUP_SIZE)
    max_cost = len(peaks) * burn_in * _PATIENCE
    if not isinstance(problem.process, Diffusion) or max_cost > _MAX_BUDGETS * budget:
        return False, 0
    probe = _Probe(problem, states, rng)
    x = states[rng.integers(len(states), size=len(peaks))]
    groups = np.repeat(np.arange(len(_PEAKS)), _GROUP_SIZE)
    try:
        for step in range(_PATIENCE * burn_in):
            cooled = min(step / burn_in, 1.0)
            x, goes_on = probe.step(x, peaks ** (1 - cooled), may_return=cooled == 1)
            x, peaks, groups = x[goes_on], peaks[goes_on], groups[goes_on]
            if np.bincount(groups, minlength=1).max() < _MIN_FRACTION * _GROUP_SIZE:
                return False, probe.evaluations
    except Exception:  # The model need not be defined where only such noise leads.
        return False, probe.evaluations
    return True, probe.evaluations


class _Probe:
    """Moves paths with more noise, and knows the range of the ordinary states.

    The range is that of the score, since a well with the same scores changes little. If the score
    is constant there, it is that of the coordinates.
    """

    def __init__(self, problem: LongRun, states: Floats, rng: np.random.Generator) -> None:
        self._walker = Walker(problem.event, lenient=True)
        self._ends_at_hit = isinstance(problem, MeanHittingTime)
        self._rng = rng
        scores = self._walker.scores(states, at_start=True)
        self._by_score = scores.min() < scores.max()
        usual = scores[:, np.newaxis] if self._by_score else states
        self._low, self._high = usual.min(axis=0), usual.max(axis=0)
        self.evaluations = 0

    @np.errstate(all="ignore")
    def step(self, x: Floats, factors: Floats, may_return: bool) -> tuple[Floats, Flags]:
        """Return the next states, and which paths have not failed, hit the event or come back."""
        walker = self._walker

        def draw(shape: tuple[int, int]) -> Floats:
            return factors[:, np.newaxis] * self._rng.standard_normal(shape)

        x = Diffusion.euler_step(walker.calls, x, walker.times(x), walker.event_spec.dt, draw)
        self.evaluations += len(x)
        scores = walker.scores(x, at_start=True)
        goes_on = np.isfinite(x).all(axis=1) & ~np.isnan(scores)
        if self._ends_at_hit:
            goes_on &= scores < walker.event_spec.threshold
        if may_return:
            place = scores[:, np.newaxis] if self._by_score else x
            goes_on &= ((place < self._low) | (place > self._high)).any(axis=1)
        return x, goes_on
