"""Multilevel splitting at levels that pilots choose, one stage at a time.

This file only chooses the levels. `smc/system.py` moves and resamples the particles, and
`smc/base.py` makes the result. `finalize` and `potential` come from `PathSplittingBase`, in
`fixed.py`. Height, peak and the other terms are defined in `rarecore/paths/__init__.py`.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from rarecore.core.method import Stepper
from rarecore.core.run import Run
from rarecore.core.targets import Quantile, Target
from rarecore.paths.events import PathEvent
from rarecore.paths.simulation.particles import Propagated, StageSpec
from rarecore.paths.smc import system
from rarecore.paths.smc.system import SMCState
from rarecore.paths.splitting.fixed import PathSplittingBase
from rarecore.paths.splitting.quantile import QuantileSearch
from rarecore.stats.cautions import Caution
from rarecore.stats.resampling import next_level
from rarecore.stats.tail_curve import TailCurve
from rarecore.util import validate
from rarecore.util.arrays import Floats

# The default size of a pilot, which is tuned. A smaller pilot places the levels unevenly, which
# adds variance but no bias. A larger one is expensive, since its paths all run to their end.
# benchmarks/path_references.py runs these defaults against known values.
_PARTICLES_PER_PILOT_PATH = 10
_MIN_PILOT_SIZE = 50
_MAX_PILOT_SIZE = 1000

# Each stage adds points to the tail curve, at the scores that the fractions `success**power` of its
# pilot reach. So the points are evenly spaced in log probability.
_TAIL_POWERS = np.array([0.25, 0.5, 0.75, 1.0])


@dataclass(frozen=True, kw_only=True)
class AdaptiveSplitting(PathSplittingBase):
    """Adaptive multilevel splitting, which finds its own levels, for an event on paths.

    This is algorithm 4.1 of Jacquemart (2014). It writes a small probability as a product of larger
    ones: that a path's importance function reaches a level, given that it has reached the level
    before. N paths start together, and stage k has three parts:

    1. A pilot continues copies of a few of the paths to their ends. The next level is the value
       that the fraction `success` of them reach. The pilot's paths are then discarded.
    2. All N paths continue, with fresh random numbers, until they reach that level or end.
    3. The S_k paths that have reached it are copied, as evenly as possible, to make N again.

    Once that fraction of a pilot enters the event, a last stage runs to the event itself, and

        estimate = prod_k (S_k / N)

    It is unbiased, since each level is fixed before the steps that try it are drawn. Unlike the
    method of Cérou and Guyader that has the same name, it never branches a stored path. Its
    variance depends on the importance function: with a poor one, the final paths descend from few
    of the first, and the run warns. Use it for a rare event that paths approach gradually. When the
    importance function is the score, `result.tables["tail"]` also gives the probabilities of up to
    four lower thresholds for each stage.

    Attributes:
        particles: N, the number of paths in each stage.
        importance: The importance function, which ranks the particles: "model" (the problem's own,
            or its score if it has none), "score", or the logarithm of the event's probability from
            each state and time, tabulated by "pde" or "grid".
        event_samples: How many weighted samples of the event to keep, at most.
        path_points: With `event_samples`, keep each sample's path at up to this many times, which
            runs the stages twice. 0 keeps only where and when it enters the event.
        pilot: The number of paths that pick each level. By default a tenth of `particles`, from
            50 to 1,000.
        success: The fraction of the particles that should reach each level.
        max_stages: The most stages. If they do not suffice, the last runs to the event and the run
            warns.

    Example:
        >>> event = rc.models.drifted_brownian(threshold=9.0)
        >>> result = rc.estimate(event, rc.AdaptiveSplitting(particles=1000), rng=1)
        >>> print(f"{result.estimate:.1e}")  # the exact value is 7.5e-10
        1.1e-09
    """

    name: ClassVar[str] = "adaptive_splitting"
    pilot: int | None = None
    success: float = 0.5
    max_stages: int = 2000

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            pilot=None if self.pilot is None else validate.count("pilot", self.pilot, at_least=2),
            success=validate.number("success", self.success, above=0, below=1),
            max_stages=validate.count("max_stages", self.max_stages),
        )

    @property
    def finds_quantiles(self) -> bool:
        """True, since the pilots can go on choosing levels without a threshold."""
        return True

    def stepper_for(self, target: Target | None) -> Stepper[PathEvent, Any]:
        """Return the method itself or, for a quantile, a search that uses its stages."""
        if not isinstance(target, Quantile):
            return self
        return QuantileSearch(self._run_stage, self.particles, self.importance, target.probability)

    def init(self, run: Run[PathEvent]) -> SMCState:
        """Start N particles, and a tail curve if the importance function is the score."""
        # Any other importance function neglects the paths that reach a lower score the easy way.
        # The curve would be far too low there, with nothing in the run to show it.
        has_tail = run.problem.importance_is_score(self.importance)
        return replace(self.initial_state(run), tail=TailCurve() if has_tail else None)

    def step(self, run: Run[PathEvent], state: SMCState) -> SMCState:
        """Choose the next level, and run the stage to it."""
        to_the_end = StageSpec(level=math.inf, importance=self.importance_for(run))
        return self._run_stage(run, state, to_the_end)

    def _run_stage(self, run: Run[PathEvent], state: SMCState, to_the_end: StageSpec) -> SMCState:
        """Run a pilot, take the next level from its peaks, and run one stage to that level.

        Args:
            run: The run to which the state belongs.
            state: The particles before the stage.
            to_the_end: Says how heights are measured. Its level is infinite, so that the pilot's
                paths stop only when they hit the event or die.
        """
        event = run.problem
        pilot = self._run_pilot(run, state, to_the_end)
        last_level = _last_level(state, to_the_end)
        # A path that hits has an infinite peak. So the level is infinite, which makes this the last
        # stage, once the fraction `success` of the pilot hits.
        level = next_level(pilot.peaks, last_level, self.success)
        if level < math.inf and state.stage + 1 >= self.max_stages:
            level = math.inf
            state = replace(state, warnings=(*state.warnings, Caution.STAGE_LIMIT))

        if state.tail is not None and event.importance_is_score(to_the_end.importance):
            points = self._tail_points(event, pilot.peaks, to_the_end)
            state = replace(state, tail=state.tail.with_levels(points[points > last_level]))

        to_the_level = replace(to_the_end, level=level)
        return system.step(run, state, to_the_level, self.potential(event), pilot.evaluations)

    def _run_pilot(self, run: Run[PathEvent], state: SMCState, to_the_end: StageSpec) -> Propagated:
        """Continue copies of randomly chosen particles to their ends, on a stream of their own."""
        population = state.population
        default_size = len(population) // _PARTICLES_PER_PILOT_PATH
        size = self.pilot or min(max(default_size, _MIN_PILOT_SIZE), _MAX_PILOT_SIZE)
        stream = run.stream.child(state.stage, "pilot")
        rows = stream.generator().integers(len(population), size=size)
        return system.propagate(run, population.particles.take(rows), to_the_end, stream)

    def _tail_points(self, event: PathEvent, peaks: Floats, spec: StageSpec) -> Floats:
        """Return the scores, up to and with the threshold, at which to estimate the tail curve."""
        threshold = event.signed_threshold if spec.threshold is None else spec.threshold
        # The quantiles, by NumPy's method "higher", at a fifth of the cost of `np.quantile`
        ranks = np.ceil((len(peaks) - 1) * (1 - self.success**_TAIL_POWERS))
        points = np.sort(peaks)[ranks.astype(np.int64)]
        return np.append(np.minimum(points, threshold), threshold)


def _last_level(state: SMCState, spec: StageSpec) -> float:
    """Return the level that the next one must exceed, or -inf if there is none.

    The search for a quantile switches from the model's importance function to the score, and
    changes the threshold as it does. A level from before the switch is on another scale.
    """
    is_same_scale = state.stage > 0 and state.specs[-1].threshold == spec.threshold
    return state.specs[-1].level if is_same_scale else -math.inf
