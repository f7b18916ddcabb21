"""The pilot of `Regeneration`: choose the state that is home, and learn how to steer each part."""

import enum
import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rarecore.core.user_functions import format_point
from rarecore.long_runs.elimination import Solved, is_trapped, solve_exactly
from rarecore.long_runs.jump_goals import CycleGoal, Earning
from rarecore.long_runs.problems import LongRun, LongRunShare
from rarecore.paths.importance.starts import StartLaw
from rarecore.paths.jumps.enumeration import Enumeration, StateKeys
from rarecore.paths.jumps.learning import Tabulated, complete, search_from, tabulate
from rarecore.paths.jumps.moves import choose
from rarecore.paths.jumps.table import find_transitions
from rarecore.paths.jumps.values import Values
from rarecore.util.arrays import Flags, Floats

# The constants are tuned, and benchmarks/drawn.py and jump_references.py check them.
_N_STARTS = 512  # If they are random. With fewer, a table would often lack a fresh one.
_N_STATES_FROM_STARTS = 1000  # For a share, these are searched for a trap.
_N_WALKS = 64
_WALK_STEPS = (256, 4096)  # The second is for a process whose commonest state is not yet clear.
_CLEAR_FREQUENCY = 0.02
# Without a table that suffices, home must be this fraction of all visits. A formula cannot steer
# paths to a rarer state, and cycles between the visits to a set of states are then cheaper.
_MIN_FREQUENCY = 0.002
_LONG_MEAN_MOVES = 1000  # With longer paths an exact solution is the quicker, if there is one.
_MAX_MEAN_MOVES = 10_000  # Longer paths take minutes.
_PATHS_IN_BUDGET = 4000  # The budget must hold this many paths of the longest part.
_LEARNING_FRACTION = 0.1  # Of the budget, for each part
# Plain paths from the furthest listed states must end within this many jumps. It is enough if they
# get back to the first `_INNER_FRACTION` of the list, which is quicker in heavy traffic.
_RETURN_STEPS = 20_000
_INNER_FRACTION = 0.8


class Outcome(enum.Enum):
    """What the pilot has found."""

    STEERED = "Each part can be sampled."
    SOLVED = "That would fail or be slow, but the states are so few that it has the exact answer."
    UNFIT = "The process comes back to no state often enough, or changes with time."
    NEVER_HITS = "The mean time is infinite."
    UNSETTLED = "The process can leave for states from which it does not come back."


@dataclass(frozen=True)
class Part:
    """One of the means from which the answer is made.

    Attributes:
        earning: What it is the mean of.
        is_from_home: Whether its paths start at home, and not where the process does.
        values: What steers them.
    """

    earning: Earning
    is_from_home: bool
    values: Values


@dataclass(frozen=True)
class Plan:
    """How to answer.

    Attributes:
        outcome: What the pilot has found. STEERED has `home` and `parts`, and SOLVED `solved`.
        home: The state at which cycles begin.
        parts: For a share: the time in the event, a cycle's length, and the entries. For a mean
            time: the probability of a hit and a cycle's length, and then, unless the start is
            home, the probability that a path from the start comes home, and its length.
        solved: The exact answers.
        start_law: None if the start is fixed.
    """

    outcome: Outcome
    home: Floats | None = None
    parts: tuple[Part, ...] = ()
    solved: Solved | None = None
    start_law: StartLaw | None = None


def goal_of(problem: LongRun, home: Floats, earning: Earning) -> CycleGoal:
    """Return the goal of paths that end in the state `home`."""
    key_of = StateKeys.for_changes(problem.event.event_spec("score").changes)
    return CycleGoal(problem.event, functools.partial(_is_state, key_of, home), earning)


def _is_state(key_of: StateKeys, state: Floats, x: Floats) -> Flags:
    """Return which rows are that state, but for rounding."""
    return key_of(x) == key_of(state)


def make_plan(problem: LongRun, budget: float, rng: np.random.Generator) -> tuple[Plan, int]:
    """Return the plan for a run that may take `budget` jumps, and the jumps taken to make it."""
    if problem.role_that_uses_time:
        return Plan(Outcome.UNFIT), 0
    planner = _Planner(problem, budget, rng)
    with np.errstate(all="ignore"):
        return replace(planner.plan(), start_law=planner.start_law), planner.evaluations


class _Draft(NamedTuple):
    """A part whose states are tabulated, and whose steering is not yet complete."""

    goal: CycleGoal
    starts: Floats
    tabulated: Tabulated
    is_from_home: bool


class _Planner:
    """The pilot, with its count of evaluations."""

    def __init__(self, problem: LongRun, budget: float, rng: np.random.Generator) -> None:
        self._problem, self._budget, self._rng = problem, budget, rng
        self._learning_budget = _LEARNING_FRACTION * budget
        self._drafts: list[_Draft] = []
        self._is_share = isinstance(problem, LongRunShare)
        self._goals: list[CycleGoal] = []
        self._other_evaluations = 0
        self.start_law: StartLaw | None = None
        usual = starts = problem.process.draw_starts(_N_WALKS, rng)
        if callable(problem.process.start):
            self.start_law = StartLaw.of(problem.event, rng)
            starts = self.start_law.draw(problem.event, _N_STARTS, rng)[0]
        self._starts = starts[self._goes_on(starts)]
        usual = usual[self._goes_on(usual)]
        self._usual_starts = usual if len(usual) else self._starts

    @property
    def evaluations(self) -> int:
        """The states whose rates it has asked for."""
        return self._other_evaluations + sum(goal.evaluations for goal in self._goals)

    def plan(self) -> Plan:
        """Find home, tabulate each part, and then decide."""
        if not len(self._starts):
            return Plan(Outcome.UNFIT)
        home, frequency = self._commonest_state()
        if self._is_share and self._may_miss_home(home):
            return self._solve(Outcome.UNSETTLED)
        for earnings, is_from_home in self._needed_means(home):
            if other := self._tabulate(home, frequency, earnings, is_from_home):
                return other
        if other := self._avoid_long_paths(frequency):
            return other
        parts = []
        for goal, starts, tabulated, is_from_home in self._drafts:
            values = complete(goal, starts, tabulated, self._learning_budget, self._rng)
            parts.append(Part(goal.earning, is_from_home, values))
        return Plan(Outcome.STEERED, home, tuple(parts))

    def _needed_means(self, home: Floats) -> list[tuple[list[Earning], bool]]:
        """Return the earnings of `Plan.parts`, grouped by whether their paths start at home."""
        if self._is_share:
            return [([Earning.TIME_IN_EVENT, Earning.TIME, Earning.ENTRIES], True)]
        groups = [([Earning.HIT, Earning.TIME_BEFORE_EVENT], True)]
        if self.start_law or (self._starts != home).any():
            groups.append(([Earning.RETURN, Earning.TIME_BEFORE_EVENT], False))
        return groups

    def _tabulate(
        self, home: Floats, frequency: float, earnings: list[Earning], is_from_home: bool
    ) -> Plan | None:
        """Add a draft for each earning. Return another plan if their paths cannot be steered."""
        starts = home[np.newaxis] if is_from_home else self._starts
        found = search_from(self._goal(home, earnings[0]), starts)
        drafts = []
        for earning in earnings:
            goal = self._goal(home, earning)
            tabulated = tabulate(goal, starts, found, self._learning_budget)
            if tabulated.varies:
                return Plan(Outcome.UNFIT)
            if not tabulated.suffices and frequency < _MIN_FREQUENCY:
                return self._solve(Outcome.UNFIT)
            drafts.append(_Draft(goal, starts, tabulated, is_from_home))
        self._drafts += drafts
        suffice = all(draft.tabulated.suffices for draft in drafts)
        return self._examine(drafts[0].goal, found, suffice)

    def _avoid_long_paths(self, frequency: float) -> Plan | None:
        """Return the exact solution if paths would be slow, or a failure if they are too slow."""
        longest = max(draft.tabulated.values.mean_moves for draft in self._drafts)
        affordable = min(_MAX_MEAN_MOVES, self._budget / _PATHS_IN_BUDGET)
        if longest > min(_LONG_MEAN_MOVES, affordable):
            # Where most cycles are short and a few very long, no plain run would see the latter.
            is_hidden = longest > _MAX_MEAN_MOVES and frequency >= _MIN_FREQUENCY
            other = self._solve(Outcome.UNSETTLED if is_hidden else Outcome.UNFIT)
            if other.solved or longest > affordable:
                return other
        return None

    def _goal(self, home: Floats, earning: Earning) -> CycleGoal:
        """Return a goal whose evaluations are counted."""
        self._goals.append(goal_of(self._problem, home, earning))
        return self._goals[-1]

    def _goes_on(self, x: Floats) -> Flags:
        """Return in which states a path has not ended by a hit."""
        if self._is_share or not len(x):
            return np.ones(len(x), np.bool_)
        return ~self._problem.walker.is_in_event(x)

    def _commonest_state(self) -> tuple[Floats, float]:
        """Return the state that plain paths visit most in their later half, and its frequency."""
        key_of = StateKeys.for_changes(self._problem.event.event_spec("score").changes)
        visits = [np.resize(self._usual_starts, (_N_WALKS, self._starts.shape[1]))]
        for most in _WALK_STEPS:
            steps = min(most, int(self._learning_budget / _N_WALKS))
            while len(visits) < steps and len(visits[-1]) > _N_WALKS / 2:
                self._other_evaluations += len(visits[-1])
                x = self._problem.walker.step(visits[-1], None, self._rng)[0]
                visits.append(x[self._goes_on(x)])
            later = np.concatenate(visits[(len(visits) - 1) // 2 :])
            _, firsts, counts = np.unique(key_of(later), return_index=True, return_counts=True)
            if counts.max() > _CLEAR_FREQUENCY * len(later):
                break
        return later[firsts[counts.argmax()]], counts.max() / len(later)

    def _may_miss_home(self, home: Floats) -> bool:
        """Return whether a start can lead to states from which there is no way home."""
        if (self._starts == home).all():
            return False  # The states that follow home are examined anyway.
        goal = self._goal(home, Earning.TIME)
        found = Enumeration(goal, self._starts)
        found.extend(_N_STATES_FROM_STARTS)
        return bool(is_trapped(find_transitions(goal, found.states, found.as_list())).any())

    def _examine(self, goal: CycleGoal, found: Enumeration, suffice: bool) -> Plan | None:
        """Return another plan if paths through the listed states may never end."""
        transitions = find_transitions(goal, found.states, found.as_list())
        is_closed = not transitions.leaving.any()
        if goal.earning is not Earning.RETURN:
            self._check_home(goal, found.states)
        never_hits = goal.earning is Earning.HIT and is_closed and not transitions.earning.any()
        if is_trapped(transitions).any() or never_hits:
            return self._solve(Outcome.UNSETTLED) if self._is_share else Plan(Outcome.NEVER_HITS)
        # However seldom the process gets to the last states, it matters if it does not come back.
        furthest = found.states[transitions.leaving > 0][-_N_WALKS:]
        if self._all_return(goal, furthest, found if suffice else None):
            return None
        return self._solve(Outcome.UNSETTLED)

    def _check_home(self, goal: CycleGoal, x: Floats) -> None:
        """Refuse a user's home that no jump from these states leads to. It has no other use."""
        problem = self._problem
        if problem.home is None or problem.home_flags(x[1:]).any():
            return
        rows, jumps = np.nonzero(goal.rates(x, np.zeros(len(x))) > 0)
        after = x[rows] + goal.changes[jumps]
        if not problem.home_flags(after[self._goes_on(after)]).any():
            raise problem.user_home.never_reached_error(
                f"the likeliest states that follow x={format_point(x[0])}, where the process goes"
            )

    def _all_return(self, goal: CycleGoal, x: Floats, sufficient: Enumeration | None) -> bool:
        """Return whether plain paths from all these states end, or get well within `sufficient`.

        That is the list of states, if their table suffices. A path that meets an invalid rate so
        far out is passed over.
        """
        states = sufficient.as_list() if sufficient else None
        for _ in range(_RETURN_STEPS):
            if not len(x):
                return True
            rates = goal.rates(x, np.zeros(len(x)))
            totals = rates.sum(axis=1)
            if (totals == 0).any():
                return False
            x = (x + goal.changes[choose(rates, self._rng)])[totals > 0]
            if states:
                places, is_listed = states.find(x)
                x = x[~is_listed | (places > _INNER_FRACTION * len(states.keys))]
            x = x[np.isnan(goal.log_payoffs(x, np.zeros(len(x))))] if len(x) else x
        return False

    def _solve(self, otherwise: Outcome) -> Plan:
        """Return the exact solution, or else a plan with this outcome."""
        solved, cost = solve_exactly(self._problem, self._starts)
        self._other_evaluations += cost
        if solved and np.isinf(solved.answers).any():
            return Plan(Outcome.NEVER_HITS)
        return Plan(Outcome.SOLVED, solved=solved) if solved else Plan(otherwise)
