"""Try methods, take the best, and run it afresh until the error is small enough."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from rarecore.auto import choice
from rarecore.auto.subruns import OF_SIZE, Attempt, Finished
from rarecore.core.method import Method
from rarecore.core.problem import Problem
from rarecore.core.result import Result
from rarecore.core.run import Run
from rarecore.core.targets import Band, Quantile, Target
from rarecore.paths.events import PathEvent
from rarecore.paths.smc.base import ParticleMethod
from rarecore.stats.cautions import Caution
from rarecore.stats.intervals import ErrorBar
from rarecore.stats.pooling import pooled
from rarecore.util import validate
from rarecore.util.arrays import Table
from rarecore.vectors.problems.expectation import Expectation

_MOST_STEPS, _MOST_CALLS, _MOST_SIMULATIONS = 10**10, 10**8, 10**6
# Adding to a run that falls short dilutes its large weights, which is a bias. So the final run is
# larger than its trial says, the more the noisier its own error is, and an addition is small.
_MARGIN, _MARGIN_BY_ERROR, _ADDED_MARGIN = 1.25, 17.0, 1.15
# A larger final run goes in pieces, each of which holds at most so many numbers.
_MOST_HELD = 2 * 10**7
_MOST_ADDITIONS = 8
# Evaluations for what a run does whatever its size, such as scouting
_RESERVE = 150


@dataclass(frozen=True)
class _State:
    """The trials come first, and once one is `chosen`, the pieces of the final run.

    Attributes:
        waiting: The trials or the pieces that are planned.
        dropped: The pieces of methods that collapsed, and gave way to another.
        spent: By the runs that have ended.
        plans: How often the final run has been sized.
    """

    running: Attempt | None = None
    waiting: tuple[Method, ...] = ()
    trials: tuple[Finished, ...] = ()
    chosen: Finished | None = None
    pieces: tuple[Finished, ...] = ()
    dropped: tuple[Finished, ...] = ()
    spent: int = 0
    plans: int = 0
    done: bool = False


@dataclass(frozen=True, kw_only=True)
class Auto(Method[Any, _State]):
    """Choose a method, tune it, and run it to a given precision. It takes every problem and target.

    Trials choose the method and its size, and a fresh run gives the estimate. Only if that falls
    short is more added, which causes a bias of up to about a tenth of the standard error.

    Attributes:
        relative_error: The standard error to reach, over the estimate.
        max_evaluations: The limit on model calls or particle steps, trials included: 1,000 or more.
            At it, the result warns. By default 1e8 calls, 1e6 of a simulator, or 1e10 steps. A
            trial of 20 paths may pass a small one.
        event_samples: How many weighted samples of the event to keep, at most, with their paths.
    """

    name: ClassVar[str] = "auto"
    supported_problems = (Problem,)
    supported_targets = (Quantile, Band)
    supports_payoff = True
    size_option = "relative_error"
    relative_error: float = 0.05
    max_evaluations: int | None = None
    event_samples: int = 0

    def __post_init__(self) -> None:
        most = self.max_evaluations
        self._set(
            relative_error=validate.number(
                "relative_error", self.relative_error, at_least=1e-6, below=1
            ),
            max_evaluations=None
            if most is None
            else validate.count("max_evaluations", most, at_least=1000),
            event_samples=validate.count("event_samples", self.event_samples, at_least=0),
        )

    def unsupported_reason(self, problem: Problem, target: Target | None) -> str | None:
        if self.event_samples and (
            isinstance(problem, Expectation) or isinstance(target, Quantile)
        ):
            return "only an event has samples to keep, so remove event_samples"
        return None

    @property
    def sample_size(self) -> int:
        """A guess at the samples, for the few who ask before a run."""
        return min(math.ceil(10 / self.relative_error**2), self.max_evaluations or _MOST_STEPS)

    def with_sample_size(self, size: int) -> "Auto":
        """Its trials do not shrink, so a cruder run would mislead."""
        return replace(
            self, relative_error=min(math.sqrt(10 / size), max(self.relative_error, 0.05))
        )

    def memory_estimate(self, problem: Problem) -> int:
        return _MOST_HELD // 4 + self.event_samples * problem.ndim

    def _budget(self, problem: Problem) -> int:
        calls = _MOST_SIMULATIONS if problem.is_simulator else _MOST_CALLS
        most = self.max_evaluations or (_MOST_STEPS if isinstance(problem, PathEvent) else calls)
        return most - _RESERVE

    def init(self, run: Run[Any]) -> _State:
        return _State()

    def step(self, run: Run[Any], state: _State) -> _State:
        if state.running:
            return self._go_on(run, state, state.running)
        if state.waiting:
            attempt = Attempt(state.waiting[0], len(state.trials + state.pieces + state.dropped))
            return self._go_on(run, replace(state, waiting=state.waiting[1:]), attempt)
        if state.chosen:
            return self._planned(run, state, state.chosen)
        budget = self._budget(run.problem)
        asked = (run, self.relative_error, budget, self.event_samples)
        if trials := choice.next_trials(choice.Brief(*asked, state.trials, budget - state.spent)):
            return replace(state, waiting=tuple(trials))
        return replace(state, chosen=self._best(run, state))

    def _able(self, run: Run[Any], state: _State) -> list[Finished]:
        keeps = self.event_samples and isinstance(run.problem, PathEvent)
        return [t for t in state.trials if not keeps or isinstance(t.method, ParticleMethod)]

    def _best(self, run: Run[Any], state: _State) -> Finished:
        return choice.best(self._able(run, state) or state.trials)

    def _fallen_back(self, run: Run[Any], state: _State) -> _State:
        """Begin again with the next best method, or end if there is none: size mends nothing."""
        dropped = state.dropped + state.pieces
        failed = {piece.method.name for piece in dropped}
        rivals = [t for t in self._able(run, state) if t.is_telling and t.method.name not in failed]
        if not rivals:
            return replace(state, done=True)
        chosen = choice.best(rivals)
        return replace(state, chosen=chosen, waiting=(), pieces=(), dropped=dropped, plans=0)

    def _go_on(self, run: Run[Any], state: _State, attempt: Attempt) -> _State:
        moved = attempt.advanced(run)
        if isinstance(moved, Finished):
            state = replace(state, running=None, spent=state.spent + moved.result.evaluations)
            if state.chosen:
                state = replace(state, pieces=(*state.pieces, moved))
                return self._fallen_back(run, state) if _has_collapsed(run, state) else state
            return replace(state, trials=(*state.trials, moved))
        spent = state.spent + moved.evaluations
        if state.trials and not state.chosen and spent > self._budget(run.problem):
            chosen = self._best(run, state)
            return replace(state, running=None, chosen=chosen, spent=spent, done=True)
        return replace(state, running=moved)

    def _planned(self, run: Run[Any], state: _State, chosen: Finished) -> _State:
        """With the pieces that the precision still needs and the budget allows, or done."""
        pieces = _counted(run, state.pieces) or (chosen,)
        error, size = (
            _bar(run, pieces).relative_error,
            sum(piece.method.sample_size for piece in pieces),
        )
        is_exact = _bar(run, pieces).std_error == 0 and isinstance(run.target, Quantile)
        doubted = bool(OF_SIZE & set(_largest(pieces).result.warnings))
        is_reached = is_exact or error <= self.relative_error
        if state.pieces and is_reached and not (doubted and state.plans == 1):
            return replace(state, done=True)
        if _bar(run, pieces).log_estimate == -math.inf or state.plans > _MOST_ADDITIONS:
            return replace(state, done=True)
        margin = _MARGIN + _MARGIN_BY_ERROR * min(self.relative_error, 0.1)
        margin = _ADDED_MARGIN if state.pieces else margin
        growth = 1.0 if is_exact else margin * min(error / self.relative_error, 1e9) ** 2
        if doubted:  # Then so is the error, and a larger run will tell it better.
            growth = min(max(growth, 4), 16)
        adds = bool(state.pieces) and not isinstance(run.target, Quantile)
        usual = chosen.method.sample_size
        least = max(usual // 4, min(usual, 100)) if adds else usual
        wanted = max(math.ceil(size * (growth - adds)), least)
        price = sum(piece.cost for piece in pieces) / size
        if self.event_samples and isinstance(run.problem, PathEvent) and not state.pieces:
            price *= 2  # Paths are rebuilt by running the stages again.
        left = self._budget(run.problem) - state.spent
        wanted = min(wanted, int(0.95 * left / max(price, 1e-9)))
        most = max(_MOST_HELD * usual // max(chosen.method.memory_estimate(run.problem), 1), usual)
        if isinstance(run.target, Quantile):
            wanted, least = min(wanted, most), size + 1 if state.pieces else least
        if wanted < least:
            return replace(state, done=True)
        count = -(-wanted // most)
        methods: list[Any] = [chosen.method.with_sample_size(-(-wanted // count))] * count
        if self.event_samples and not state.pieces:
            methods[0] = replace(methods[0], event_samples=self.event_samples)
        return replace(state, waiting=tuple(methods), plans=state.plans + 1)

    def finalize(self, run: Run[Any], state: _State) -> Result:
        assert state.chosen is not None
        pieces = _counted(run, state.pieces) or (state.chosen,)
        bar, largest = _bar(run, pieces), _largest(pieces).result
        lasting = {w for piece in pieces for w in piece.result.warnings} - OF_SIZE
        warnings = {*largest.warnings, *lasting, *run.problem.standing_warnings}
        if _has_collapsed(run, state):
            warnings.update(pieces[-1].result.warnings)
        result, others = Result(bar, state.spent), state.trials + state.dropped
        if any(t.is_telling and t.result.exceeds(result, 4.5) for t in others):
            warnings.add(Caution.MISSED_REGION)
        is_spent = state.spent > self._budget(run.problem) / 2
        if (
            bar.relative_error > self.relative_error
            and bar.std_error
            and (bar.estimate or is_spent)
        ):
            warnings.add(Caution.IMPRECISE)
        kept = {k: v for k, v in pieces[0].result.tables.items() if k == "event_samples"}
        tables = {**largest.tables, **kept}
        tables["auto"] = {**tables.get("auto", {}), **_record(run, pieces, state.spent)}
        return replace(result, warnings=tuple(w for w in Caution if w in warnings), tables=tables)


def _has_collapsed(run: Run[Any], state: _State) -> bool:
    if not state.chosen or not state.pieces or isinstance(run.target, Quantile):
        return False
    return state.pieces[-1].has_collapsed(state.chosen)


def _counted(run: Run[Any], pieces: tuple[Finished, ...]) -> tuple[Finished, ...]:
    """Quantiles do not pool, so each run replaces the one before."""
    return pieces[-1:] if isinstance(run.target, Quantile) else pieces


def _largest(pieces: tuple[Finished, ...]) -> Finished:
    return max(pieces, key=lambda piece: piece.method.sample_size)


def _bar(run: Run[Any], pieces: tuple[Finished, ...]) -> ErrorBar:
    ceiling = 1.0 if run.problem.is_probability else math.inf
    ceiling *= math.exp(run.target.log_factor) if isinstance(run.target, Band) else 1
    return pooled(
        [p.result.error_bar for p in pieces], [p.method.sample_size for p in pieces], ceiling
    )


def _record(run: Run[Any], pieces: tuple[Finished, ...], spent: int) -> Table:
    method, guide = pieces[0].method, ""
    if isinstance(method, ParticleMethod):
        guide = "score" if run.problem.is_guided_by_score(method.importance) else "model"
    return {
        "chosen_method": np.array(method.name),
        "chosen_guide": np.array(guide),
        "final_samples": np.array(sum(piece.method.sample_size for piece in pieces)),
        "pilot_evaluations": np.array(spent - sum(piece.cost for piece in pieces)),
    }
