"""`PathImportance` on jumps: `paths/jumps/` changes its rates, and `starts.py` its start."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rarecore.paths.events import PathEvent
from rarecore.paths.importance.starts import StartLaw, draw_starts
from rarecore.paths.jumps.goals import Goal
from rarecore.paths.jumps.learning import complete, search_from, tabulate
from rarecore.paths.jumps.sampler import error_bar, sample
from rarecore.paths.jumps.values import Values
from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import BarAndWarnings
from rarecore.stats.weight_summary import WeightSummary
from rarecore.util.arrays import Floats


class JumpSample(NamedTuple):
    """The log total weights of some first paths, whether all have ended, and the jumps taken."""

    log_totals: Floats
    is_complete: bool
    evaluations: int


@dataclass(frozen=True)
class JumpMeasure:
    """What the pilots have learned of a jump process.

    Attributes:
        values: The approximate committor.
        start_law: None if the start is fixed.
        is_approximate: Whether the committor is a formula, or ignores a change with time.
    """

    values: Values
    start_law: StartLaw | None
    is_approximate: bool

    @staticmethod
    def learn(
        event: PathEvent, size: int, budget: float, rng: np.random.Generator
    ) -> tuple["JumpMeasure", int]:
        """Return the measure that `size` starts and about `budget` jumps give, and its cost."""
        # Plain paths show at once if the process explodes before the horizon.
        cost = event.smoke_test() if event.horizon is not None else 0
        goal = Goal(event)
        start_law = None
        starts = event.process.draw_starts(1, rng)
        if callable(event.process.start):
            start_law = StartLaw.of(event, rng)
            starts = start_law.draw(event, size, rng)[0]
        elif goal.first_log_payoffs(starts)[0] == -np.inf:
            raise event.event_spec("model").stopped_at_start_error(starts[0])
        if len(living := starts[np.isnan(goal.first_log_payoffs(starts))]):
            starts = living
        tabulated = tabulate(goal, starts, search_from(goal, starts), budget)
        values = complete(goal, starts, tabulated, budget, rng)
        is_approximate = not tabulated.suffices or tabulated.varies
        return JumpMeasure(values, start_law, is_approximate), cost + goal.evaluations

    def sample(self, event: PathEvent, size: int, rng: np.random.Generator) -> JumpSample:
        """Simulate `size` first paths, and their copies."""
        goal = Goal(event)
        event_spec = event.event_spec("model")
        starts, log_weights = draw_starts(self.start_law, goal, self.values, size, rng)
        max_moves = event_spec.max_jumps
        if event.horizon is None and self.is_approximate:
            max_moves = min(max_moves, self.values.max_moves)
        found = sample(goal, self.values, starts, log_weights, rng, max_moves)
        left = found.unfinished
        if len(left.x) and max_moves == event_spec.max_jumps:
            raise event_spec.max_jumps_error(left.x[0], left.t[0], max_moves)
        return JumpSample(found.log_totals, not len(left.x), goal.evaluations)

    def error_bar(self, weights: WeightSummary, is_complete: bool = True) -> BarAndWarnings:
        """Return the estimate from these total weights. It warns if paths were given up."""
        bar, warnings = error_bar(self.values, weights, is_probability=True)
        return bar, warnings if is_complete else (*warnings, Caution.UNSETTLED)
