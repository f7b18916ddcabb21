"""The method `active_learning`: call the model in rounds, and give the corrected estimate."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from rarecore.core.method import Method
from rarecore.core.result import Result
from rarecore.core.run import Run
from rarecore.core.targets import Target
from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import Binomial
from rarecore.util import validate
from rarecore.vectors.diagnostics.event_samples import HITS, SURROGATE_ERROR, EventSummary
from rarecore.vectors.problems.base import reason_to_refuse_density
from rarecore.vectors.problems.events import VectorEvent
from rarecore.vectors.surrogates import design
from rarecore.vectors.surrogates.planning import MAX_USEFUL_ERROR, LearningState, Planner
from rarecore.vectors.surrogates.scores import Scores
from rarecore.vectors.surrogates.surrogate import Calls

# Derived: for a smaller error, the surrogate's integral would need more draws than memory allows.
MIN_RELATIVE_ERROR = 0.005
# Tuned: with more coordinates, the first design would take most of what a process can hold.
_MAX_DIMENSION = 150
# Derived: a linear surrogate needs one point more than it has coordinates. This many more leave a
# few for the probes and the correction.
_MIN_SPARE_POINTS = 15
# Tuned: the first design drops the lower ends of some axes rather than take more of the budget.
_DESIGN_SHARE = 0.6


@dataclass(frozen=True, kw_only=True)
class ActiveLearning(Method[VectorEvent, LearningState]):
    """Learn a Gaussian process of a costly score, and correct its probability by true calls.

    As in AK-MCS (Echard, Gayton and Lemaire, 2011), the model is called where the surrogate may
    misclassify the most probability, until little doubt is left. Far probes then look for regions
    that it has missed. Last, fresh true calls correct its probability (after Dubourg, Sudret and
    Deheeger, 2013). With the surrogate's probability pi(u) that u lies in the event F,

        P(F) = E[pi] + E[1_F - pi]

    The first term takes no call, and the second is sampled near the boundary. So the error bar
    holds the surrogate's error. A correction that falls short is extended, or given up for more
    learning. That is the only bias, but a region that the score shows nowhere near any call is
    sampled so seldom that it is in effect missed.

    Use it for a smooth score of up to a few dozen inputs, where each call is costly. Its own work
    takes seconds, or minutes if learning does not converge. Each part of a union or a system gets
    its own process. Jumps and kinks take many more calls, and where they defeat the surrogate the
    result warns.

    Attributes:
        relative_error: The standard error to reach, over the estimate.
        max_evaluations: The most calls to make. The result warns if they end before the precision
            is reached.
        batch: The points of one round, which a study spreads over its workers. Set it to the
            number of calls that can run at once.

    Example:
        >>> event = rc.StaticEvent(rc.StandardNormal(2), lambda x: x[:, 0], threshold=4.0)
        >>> result = rc.estimate(event, rc.ActiveLearning(), rng=1)
        >>> print(f"{result.estimate:.0e}", result.evaluations < 30)  # the exact value is 3.2e-05
        3e-05 True
    """

    name: ClassVar[str] = "active_learning"
    supported_problems = (VectorEvent,)
    size_option = "max_evaluations"
    reuses_calls = True
    _gives_hits = True
    relative_error: float = 0.05
    max_evaluations: int = 1000
    batch: int = 1

    def __post_init__(self) -> None:
        self._set(
            relative_error=validate.number(
                "relative_error", self.relative_error, at_least=MIN_RELATIVE_ERROR, below=1
            ),
            max_evaluations=validate.count("max_evaluations", self.max_evaluations, at_least=1),
            batch=validate.count("batch", self.batch, at_least=1),
        )

    def unsupported_reason(self, problem: VectorEvent, target: Target | None) -> str | None:
        """Refuse a `Density`, too many inputs, and a budget that could not pay for a surrogate."""
        if reason := reason_to_refuse_density(problem):
            return reason
        if problem.normal_dimension > _MAX_DIMENSION:
            return f"its surrogate takes at most {_MAX_DIMENSION} inputs"
        min_calls = (problem.normal_dimension + _MIN_SPARE_POINTS) * Scores(problem).calls_per_point
        if self.max_evaluations < min_calls:
            return f"it needs max_evaluations of at least {min_calls} for these inputs"
        return None

    def memory_estimate(self, problem: VectorEvent) -> int:
        """Count the population on which the surrogate is integrated, which is the most."""
        return 10**7

    def init(self, run: Run[VectorEvent]) -> LearningState:
        """Queue the first design."""
        dimension = run.problem.normal_dimension
        none = Calls(np.empty((0, dimension)), np.empty((0, Scores(run.problem).count)))
        max_points = int(_DESIGN_SHARE * self._budget(run.problem))
        waiting = design.first_design(dimension, max_points, run.stream)
        return LearningState(calls=none, new=none, waiting=waiting)

    def step(self, run: Run[VectorEvent], state: LearningState) -> LearningState:
        """Call one batch of the waiting points. If there are none, plan some first."""
        scores = Scores(run.problem)
        if not len(state.waiting):
            stream = run.stream.child(state.rounds, state.n_probings)
            budget = self._budget(run.problem)
            planner = Planner(scores, self.relative_error, budget, self.batch, stream)
            state = planner.plan(state)
        latent, waiting = np.split(state.waiting, [self.batch])
        if not len(latent):
            return state
        return replace(
            state,
            new=state.new + Calls(latent, scores.margins(latent)),
            waiting=waiting,
            rounds=state.rounds + 1,
            evaluations=state.evaluations + len(latent) * scores.calls_per_point,
        )

    def finalize(self, run: Run[VectorEvent], state: LearningState) -> Result:
        """Return the corrected probability, and the reasons to distrust it."""
        correction = state.correction
        warnings = list(run.problem.standing_warnings)
        table = {"rounds": np.array(state.rounds), "learned_points": np.array(len(state.calls))}
        if correction is None:  # Chosen points bound no probability, so the interval is [0, 1].
            warnings += [Caution.NO_HITS, Caution.POOR_SURROGATE]
            return Result(Binomial(0, 1), state.evaluations, tuple(warnings), {"surrogate": table})

        bar = correction.error_bar()
        if bar.relative_error > self.relative_error:
            warnings.append(Caution.IMPRECISE)
        is_unsure = bar.relative_error > max(MAX_USEFUL_ERROR, self.relative_error)
        if is_unsure or state.is_unexplored or correction.factor <= 0:
            warnings.append(Caution.POOR_SURROGATE)
        table |= {
            "correction_points": np.array(len(correction.hits)),
            "correction_factor": np.array(correction.factor),
            "residual_size": np.array(correction.residual_size),
        }
        tables = {"surrogate": table} | EventSummary(hits=state.hits).hits_table()
        if state.hits:
            tables[HITS] = {**tables[HITS], SURROGATE_ERROR: np.array(bar.relative_error)}
        return Result(bar, state.evaluations, tuple(warnings), tables)

    def _budget(self, event: VectorEvent) -> int:
        """Return the most points that may be called."""
        return self.max_evaluations // Scores(event).calls_per_point
