"""Refit a mixture to its own samples until it is good enough, and explorers find nothing new."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rarecore.core.run import Run
from rarecore.core.targets import Quantile
from rarecore.stats import tail_curve as tail
from rarecore.stats.cautions import Caution
from rarecore.vectors.importance.mixture import clusters as regions
from rarecore.vectors.importance.mixture import cross_entropy as rounds
from rarecore.vectors.importance.mixture import gaussians
from rarecore.vectors.importance.mixture import initialise as survey
from rarecore.vectors.importance.mixture.clusters import Region
from rarecore.vectors.importance.mixture.cross_entropy import Round
from rarecore.vectors.importance.mixture.fit import Fit, Tried
from rarecore.vectors.importance.mixture.initialise import Approach, Found
from rarecore.vectors.problems.score_band import run_above, run_on_target

_MOST_ROUNDS, _MOST_IDLE, _MOST_EXPEDITIONS = 20, 3, 5
_MOST_NUMBERS, _WITNESSES = 10**7, 1000
# The share of a round that goes to all regions alike, before and after their masses are known
_ROUGH, _SETTLED = 0.4, 0.1
# A round that lowers the variance by less than this factor has gained nothing.
_GAIN = 1.25
# Beyond this variance, one round's even weights may be luck.
_UNSTEADY = 50.0
# The climb's estimate of 1e-6 is rough, but not by this factor.
_LOG_DISAGREEMENT = math.log(4)


@dataclass(frozen=True)
class Tuning:
    """Each round samples `fit`.

    Attributes:
        settled: Whether its regions were fitted to weights that needed no evening.
        fresh: How many of them, at the end, the last expedition has just added.
        explored: Whether the last expedition's regions turned out not to matter.
        idle: The rounds since the last gain.
        dilution: How many of the last round's samples were worth one.
    """

    found: Found
    evaluations: int
    fit: Fit | None = None
    best: Tried | None = None
    last: Tried | None = None
    settled: bool = False
    fresh: int = 0
    explored: bool = False
    rounds: int = 0
    expeditions: int = 0
    idle: int = 0
    dilution: float = 0.0
    done: bool = False


@dataclass(frozen=True)
class Tuner:
    """`size` is the survey's, `budget` all its calls, and `precision` what the fit is for."""

    size: int
    budget: int
    precision: float

    def start(self, run: Run[Any], approach: Approach) -> Tuning:
        found, spent = survey.found(run, approach), approach.evaluations
        if run.target and not math.isfinite(found.height):
            return Tuning(found, spent, done=True)
        whole = run_above(run, found.height, beyond=True)
        first, calls = survey.regions_of(whole, found, self.size, (self.budget - spent) // 2)
        count = len(found.cloud.heights)
        rows = np.linspace(0, count - 1, min(count, _WITNESSES)).astype(np.int64)
        found = replace(found, cloud=found.cloud.copies(rows))
        fit = Fit.of(run, first, found.cloud, found.height, _ROUGH) if first else None
        return Tuning(found, spent + calls, fit, done=not first)

    def advance(self, run: Run[Any], state: Tuning) -> Tuning:
        assert state.fit is not None
        fit, size, stream = state.fit, self._round_size(run, state), run.stream.child(state.rounds)
        drawn = rounds.sample(run_on_target(run), fit.proposal, size, stream)
        state = self._weighed(run, state, fit, drawn)
        assert state.best is not None
        height = fit.height
        if isinstance(run.target, Quantile):
            probability = survey.short_of(run.target).probability
            height = tail.quantile(drawn.outcomes, probability, size)[0].estimate
            drawn = drawn.above(height)
        is_spent = state.evaluations + run.problem.evaluation_cost(size) > self.budget
        if is_spent or not len(drawn.latent) or state.rounds == _MOST_ROUNDS:
            return self._explored(run, state, [], height)
        found, has_new = rounds.regions_of(drawn, fit.centres)
        rough = gaussians.shares_of(found) @ [r.power < 1 or r.size < 8 for r in found]
        # The share of a region that is still rough may be several times too low.
        settled = not has_new and 10 * float(rough) < max(self.precision, 0.01)
        is_enough = state.best.variance < 2 * size * self.precision**2
        if has_new:  # Then no earlier round was as good as it seemed.
            state = replace(state, best=state.last, explored=False)
        elif state.idle >= _MOST_IDLE or (settled and (is_enough or state.idle or state.settled)):
            return self._explored(run, state, found, height)
        fit = Fit.of(run, found, state.found.cloud, height, _SETTLED if settled else _ROUGH)
        return replace(state, fit=fit, settled=settled)

    def _round_size(self, run: Run[Any], state: Tuning) -> int:
        assert state.fit is not None
        count, dimension = state.fit.centres.shape
        wanted = max(self.size, count * max(self.size // 10, 25 * dimension))
        if state.last:  # Enough that the samples in effect are several for each input
            needed = int(state.dilution * max(4 * dimension, 100))
            wanted = max(wanted, min(needed, 3 * state.last.size))
        left = (self.budget - state.evaluations) // run.problem.evaluation_cost(1)
        return max(min(wanted, max(_MOST_NUMBERS // dimension, 25 * dimension), left // 2), 20)

    def _weighed(self, run: Run[Any], state: Tuning, fit: Fit, drawn: Round) -> Tuning:
        """With the round as its last, and perhaps as its best."""
        tried, best, last = Tried.of(run, fit, drawn), state.best, state.last
        climbed = state.found.log_mass
        slack = _LOG_DISAGREEMENT * max(1, math.sqrt(abs(climbed) / 15))
        if not run.target and not run.problem.payoff_function and tried.log_mass < climbed - slack:
            tried = tried.doubted(Caution.MISSED_REGION)
        gains = best is None or _GAIN * tried.variance < best.variance
        if last and best and math.inf in (tried.variance, last.variance):
            gains |= best.variance == math.inf and drawn.tally.average.effective > _GAIN * (
                last.size / state.dilution
            )
            tried, best = (
                t.doubted(Caution.HEAVY_WEIGHTS) if t.variance > _UNSTEADY else t
                for t in (tried, best)
            )
        # An earlier round that found clearly less has missed something, however steady it was.
        if best is None or tried.variance <= best.variance or tried.result.exceeds(best.result, 3):
            best = tried
        if state.fresh and len(drawn.latent):
            is_fresh = regions.nearest(drawn.latent, fit.centres) >= len(fit.centres) - state.fresh
            weights = np.exp(drawn.log_weights - drawn.log_weights.max())
            state = replace(
                state, explored=bool(weights @ is_fresh < 0.2 * self.precision * weights.sum())
            )
        return replace(
            state,
            best=best,
            last=tried,
            fresh=0,
            rounds=state.rounds + 1,
            idle=0 if gains else state.idle + 1,
            dilution=drawn.size / max(drawn.tally.average.effective, 1),
            evaluations=state.evaluations + tried.result.evaluations,
        )

    def _explored(self, run: Run[Any], state: Tuning, known: list[Region], height: float) -> Tuning:
        """Done, unless explorers find what the best fit lacks. A round may have lost a region."""
        best = state.best
        assert best is not None
        if state.explored or best.variance == math.inf:
            return replace(state, done=True)
        away = replace(run_above(run, height), stream=run.stream.child("check", state.expeditions))
        log_mass = best.log_mass + math.log(max(best.variance / 5, 1))
        left = self.budget - state.evaluations
        new, calls = survey.expedition(away, best.fit.law, log_mass, self.size, left)
        state = replace(
            state, evaluations=state.evaluations + calls, expeditions=state.expeditions + 1
        )
        if not new:
            return replace(state, done=True)
        if not known or state.expeditions > _MOST_EXPEDITIONS:
            return replace(state, best=best.doubted(Caution.MISSED_REGION), done=True)
        log_total = max(region.log_mass for region in known)
        new = [replace(region, log_mass=region.log_mass + log_total - 1) for region in new]
        fit = Fit.of(run, known + new, state.found.cloud, height, _ROUGH)
        return replace(state, fit=fit, best=None, settled=False, fresh=len(new), idle=0)
