"""Which methods `auto` tries, and which of them it takes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from rarecore.auto.subruns import OF_SIZE, Finished
from rarecore.core.method import Method
from rarecore.core.run import Run
from rarecore.core.targets import Quantile, Target
from rarecore.monte_carlo import MonteCarlo
from rarecore.paths.events import PathEvent, TerminalEvent
from rarecore.paths.redistribution.learned import LearnedRedistribution
from rarecore.paths.redistribution.weighted import WeightedRedistribution
from rarecore.paths.splitting.adaptive import AdaptiveSplitting
from rarecore.vectors.half_spaces.aloe import Aloe
from rarecore.vectors.importance.mixture.initialise import MOST_PARTS
from rarecore.vectors.importance.mixture.method import MixtureImportance
from rarecore.vectors.problems.events import Union, VectorEvent
from rarecore.vectors.splitting.aloe_splitting import AloeSplitting
from rarecore.vectors.splitting.subset_simulation import SubsetSimulation

_TRIAL, _SURVEY, _FEWEST = 1000, 2000, 20
_GROWTH, _MOST_PARTICLES = 4, 256_000
# Plain samples are taken if so few reach the precision, or the event is so likely.
_FEW_PLAIN, _COMMON = 20_000, 0.25
# On paths, the most that a large trial may cost when none before has found the event
_FORLORN_STEPS = 10**7
# The trials may take this share of the budget.
TRIAL_SHARE = 0.6
# Splitting's relative variance times calls is at least this times the log probability squared.
_SPLITTING_AT_BEST = 2.0


@dataclass(frozen=True)
class Brief:
    """What is asked for, and what the trials so far have shown."""

    run: Run[Any]
    precision: float
    budget: int
    event_samples: int
    trials: Sequence[Finished]
    left: int


def next_trials(brief: Brief) -> list[Method]:
    """The trials to run next, or none if it is time to choose."""
    problem, target, trials = brief.run.problem, brief.run.target, brief.trials
    if not trials and (first := _first(brief)):
        return [first]
    if trials and (isinstance(trials[0].method, Aloe) or _plain_will_do(brief)):
        return _larger(brief, trials[-1:]) if not trials[-1].is_telling else []
    others = [trial for trial in trials if not isinstance(trial.method, MonteCarlo)]
    if isinstance(problem, PathEvent):
        return _on_paths(brief, others) or _unguided(brief)
    mixture = MixtureImportance(
        samples=_size(brief, _SURVEY, problem.evaluation_cost(40)),
        budget=brief.left - int((1 - TRIAL_SHARE) * brief.budget),
        precision=brief.precision,
    )
    if not others and not mixture.reason_to_refuse(problem, target):
        return [mixture]
    if not isinstance(problem, VectorEvent):
        return [] if others or trials[-1].is_telling else _larger(brief, trials[-1:])
    split = [trial for trial in others if not isinstance(trial.method, MixtureImportance)]
    if split:
        return [] if any(trial.is_telling for trial in others) else _larger(brief, split[-1:])
    return [] if others and _beats_splitting(others[0], target) else [_splitting(brief)]


def best(trials: Sequence[Finished]) -> Finished:
    """The quickest of those that have not missed what another found."""
    telling = [trial for trial in trials if trial.is_telling]
    if not telling:
        return min(reversed(trials), key=_doubt)
    whole = [t for t in telling if not any(o.result.exceeds(t.result, 3.5) for o in telling)]
    return min(whole, key=lambda trial: (len(trial.result.warnings), trial.work_variance))


def _doubt(trial: Finished) -> tuple[bool, float, float]:
    """Among runs that found nothing, the one with the lowest bound is best."""
    result = trial.result
    error = result.relative_error if math.isfinite(result.relative_error) else math.inf
    low, high = result.interval()
    return result.log_estimate == -math.inf, error, high - low


def _first(brief: Brief) -> Method | None:
    problem, target = brief.run.problem, brief.run.target
    if not Aloe().reason_to_refuse(problem, target):
        return Aloe(samples=_size(brief, 2 * _TRIAL, 3))
    on_paths = isinstance(problem, PathEvent)
    if isinstance(target, Quantile) and not on_paths and target.probability < 0.02:
        return None
    if not problem.is_probability and problem.distribution.is_normal:
        return None  # A plain sample cannot show that its rare values do not matter.
    cost = (problem.last_step or 100) if on_paths else problem.evaluation_cost(1)
    return MonteCarlo(samples=_size(brief, _TRIAL // 4 if on_paths else _TRIAL, 20 * cost))


def _plain_will_do(brief: Brief) -> bool:
    [first, *others] = brief.trials
    problem, result = brief.run.problem, first.result
    if others or not isinstance(first.method, MonteCarlo) or not first.is_telling:
        return False
    if isinstance(problem, PathEvent) and brief.event_samples:
        return False
    if isinstance(brief.run.target, Quantile):
        return True
    variance = result.relative_error**2 * first.method.sample_size
    is_enough = variance < _FEW_PLAIN * brief.precision**2 or variance < 1 / _COMMON - 1
    return problem.is_probability and is_enough


def _on_paths(brief: Brief, tried: Sequence[Finished]) -> list[Method]:
    event, plain = brief.run.problem, brief.trials[0]
    size = _size(brief, _TRIAL, 100 * max(plain.cost // plain.method.sample_size, 1))

    def rivals(importance: str) -> list[Method]:
        levels = AdaptiveSplitting(particles=size, importance=importance)
        if event.horizon is None or isinstance(brief.run.target, Quantile):
            return [levels]
        # Selection at fixed times takes fewer steps a particle, and more particles.
        learned = LearnedRedistribution(particles=_GROWTH * size, importance=importance)
        tilted = WeightedRedistribution(particles=2 * size, importance=importance)
        return [learned, tilted if isinstance(event, TerminalEvent) else levels]

    if not tried:
        return rivals("model")
    latest = {_kind(trial.method): trial for trial in tried}
    ranked = sorted(latest.values(), key=lambda trial: trial.work_variance)
    if any(trial.is_telling for trial in tried):
        # One that is still rough may be much the quicker.
        choice = best(tried)
        rough = [
            t for t in ranked if not t.is_telling and 2 * t.work_variance < choice.work_variance
        ]
        is_worth = (
            rough and 30 * rough[0].result.evaluations < choice.work_variance / brief.precision**2
        )
        return list(map(_unlearned, _larger(brief, rough[:1]))) if is_worth else []
    is_lost = all(OF_SIZE & set(trial.result.warnings) for trial in tried)
    if is_lost and event.importance is not None and len(latest) == len(rivals("model")):
        return rivals("score")  # The importance may be what misleads.
    return list(map(_unlearned, _larger(brief, ranked[:2])))


def _unguided(brief: Brief) -> list[Method]:
    """A guide can be worse than none, so plain paths get as many steps as the last trial had."""
    plain, last = brief.trials[0], brief.trials[-1]
    if any(trial.is_telling for trial in brief.trials) or isinstance(last.method, MonteCarlo):
        return []
    steps = min(_GROWTH * last.cost, brief.left // 4)
    return [
        plain.method.with_sample_size(
            max(steps * plain.method.sample_size // max(plain.cost, 1), _FEWEST)
        )
    ]


def _kind(method: Any) -> tuple[Any, str]:
    return type(method), method.importance


def _unlearned(method: Any) -> Method:
    """A larger trial gets a larger pilot too."""
    return type(method)(particles=method.particles, importance=method.importance)


def _larger(brief: Brief, trials: Sequence[Finished]) -> list[Method]:
    """The same trials again, unless that is too dear, or nothing suggests that the event exists."""
    size = _GROWTH * min(trial.method.sample_size for trial in trials)
    cost = _GROWTH * sum(trial.result.evaluations for trial in trials)
    found = any(trial.result.log_estimate != -math.inf for trial in brief.trials)
    is_cheap = isinstance(brief.run.problem, PathEvent) and cost <= _FORLORN_STEPS
    affordable = cost < brief.left - (1 - TRIAL_SHARE) * brief.budget
    is_hopeless = not found and size > _GROWTH * _TRIAL and not is_cheap
    if size > _MOST_PARTICLES or is_hopeless or not affordable:
        return []
    return [trial.method.with_sample_size(_GROWTH * trial.method.sample_size) for trial in trials]


def _beats_splitting(trial: Finished, target: Target | None) -> bool:
    result = trial.result
    if not trial.is_telling or result.warnings:
        return False
    if isinstance(target, Quantile):
        return True
    depth = -result.log_estimate if result.log_estimate < 0 else 0.0
    return (
        trial.work_variance
        < max(_SPLITTING_AT_BEST * depth**2, 30) * trial.cost / trial.method.sample_size
    )


def _splitting(brief: Brief) -> Method:
    event = brief.run.problem
    size = _size(brief, 2 * _SURVEY, event.evaluation_cost(40))
    if isinstance(event, Union) and event.n_events <= MOST_PARTS and not brief.run.target:
        return AloeSplitting(particles=max(size // 2, _FEWEST))
    return SubsetSimulation(particles=size)


def _size(brief: Brief, usual: int, cost_of_one: int) -> int:
    return max(min(usual, brief.left // cost_of_one), _FEWEST)
