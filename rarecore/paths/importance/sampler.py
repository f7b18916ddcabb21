"""Simulate a batch of paths under the change of measure, and weigh those that hit the event.

A path takes its draws from the defensive law r with probability a, and otherwise from the proposal
q. Either way its weight is p / ((1 - a) q + a r), with the densities of all its draws so far.

A *weight window* corrects for what the proposal gets wrong (Booth, 1985). Weight times committor is
what a path is expected to contribute. If that grows far beyond the mean, the path is split; if it
falls far below, the path plays Russian roulette. Each copy's weight is divided by the expected
number of copies. So the total of a first path's descendants is a martingale, whose increments are
independent of the other totals' given the past. The totals are therefore unbiased and uncorrelated,
and their spread gives the standard error.
"""

import math
from dataclasses import dataclass, fields, replace

import numpy as np

from rarecore.paths.importance.proposal import Proposal
from rarecore.paths.importance.simulator import START, Simulator
from rarecore.paths.importance.tails import Tails
from rarecore.paths.importance.visits import Schedule, Visits
from rarecore.stats.weight_window import expected_copies
from rarecore.util.arrays import Flags, Floats, Integers, log_sum, positive_log_group_sums

_MIN_RARE_RATIO = 100.0  # A draw counts as rare if the defensive law makes it this much likelier.
# With no horizon, a rare draw may send a path so far that it would take for ever to end. So once a
# defensive path that had one is this many times the usual length, it plays roulette whenever
# its length doubles.
_PATIENCE = 64
_STRAGGLER_SURVIVAL = 0.125  # Under 1/2, so that the expected cost is finite
# A path on which the model gives NaN is an error if plain sampling might meet it, or if it had this
# much of the mean expected contribution. Otherwise it is dropped: a draw from far in a tail takes
# many a sound model out of its domain.
MAX_UNDEFINED_WEIGHT = 1e-4
_MAX_UNDEFINED_SHARE = 1e-3


@dataclass(frozen=True)
class Measure:
    """The law under which paths are sampled.

    Attributes:
        proposal: q, with the committor for the weight window.
        tails: r.
        defensive_share: a.
        mean_length: The mean number of steps of a plain path.
        importance: What gives the heights that q expects, if the event itself does not.
    """

    proposal: Proposal
    tails: Tails
    defensive_share: float
    mean_length: float
    importance: Proposal | None = None


@dataclass
class Paths:
    """Some paths, one in each row. They are changed in place, for speed.

    Attributes:
        x: The states.
        heights: The heights; after a hit, the signed scores.
        roots: The first path from which each descends.
        is_defensive: Whether it draws from r.
        is_spared: Whether it is exempt from roulette, as a defensive path is unless it is a copy.
            The committor knows nothing of the ways to the event that those are to find.
        log_proposal: log(q / p), over its draws so far.
        log_defensive: log(r / p), likewise.
        log_factors: The log of what splitting and roulette have done to its weight.
        log_expected: The log of its expected contribution, when that was last known.
        rarest_draws: The index of its rarest draw, as `Tails.log_ratios` gives it.
        log_rarest: log(r / p) of the step that had that draw.
    """

    x: Floats
    heights: Floats
    roots: Integers
    is_defensive: Flags
    is_spared: Flags
    log_proposal: Floats
    log_defensive: Floats
    log_factors: Floats
    log_expected: Floats
    rarest_draws: Integers
    log_rarest: Floats

    def __len__(self) -> int:
        return len(self.roots)

    def __getitem__(self, rows: Integers) -> "Paths":
        return Paths(*(column.take(rows, axis=0) for column in vars(self).values()))

    @property
    def had_rare_draw(self) -> Flags:
        """Which paths have had a draw that the defensive law makes far likelier."""
        return self.log_rarest > math.log(_MIN_RARE_RATIO)

    def log_weights(self, defensive_share: float) -> Floats:
        """Return the logarithm of each path's weight."""
        log_mixture = self.log_defensive + math.log(defensive_share)
        if defensive_share < 1:
            log_mixture = np.logaddexp(
                log_mixture, self.log_proposal + math.log1p(-defensive_share)
            )
        return self.log_factors - log_mixture


@dataclass(frozen=True)
class Sample:
    """What a batch has found.

    Attributes:
        hits: The paths that have hit the event. They keep their states only if the starts were
            given.
        log_weights: Their log weights.
        log_undefined: The log of the total weight of the paths that were dropped for a NaN.
        visits: Some states on the way, if they were asked for.
        hit_steps: The steps that each hit has taken.
        log_unfinished: The log of the total weight of the paths that were cut short.
    """

    hits: Paths
    log_weights: Floats
    log_undefined: float
    visits: Visits
    hit_steps: Integers
    log_unfinished: float

    @property
    def log_totals(self) -> Floats:
        """The log of the total weight of each first path's descendants, where it is not 0."""
        return positive_log_group_sums(self.hits.roots, self.log_weights)


@np.errstate(all="ignore")  # A state may be infinite, and a weight 0.
def sample(
    simulator: Simulator,
    measure: Measure,
    size: int,
    keep_visits: bool = False,
    starts: tuple[Floats, Floats] | None = None,
) -> Sample:
    """Simulate `size` first paths, and their copies, to their ends.

    If all are defensive, the proposal's density is still noted, and the weight window applies only
    to the paths that have had a rare draw. `starts` gives the first states, none of which may end a
    path, and their log weights. By default the process draws them.
    """
    batch = _Batch(simulator, measure, size, starts)
    schedule = Schedule(simulator.event.last_step)
    model = simulator.model
    max_steps, max_evaluations = simulator.limits or (math.inf, math.inf)
    max_evaluations += model.evaluations
    while len(batch.paths) and batch.step < max_steps and model.evaluations <= max_evaluations:
        batch.move()
        batch.thin_stragglers()
        if len(batch.paths) and batch.step in schedule:
            batch.apply_window()
            if keep_visits:
                batch.note_visits()
    return batch.as_sample()


class _Batch:
    """The paths of one call of `sample`, which take their steps together.

    Attributes:
        paths: The living ones.
        step: The steps that they have taken.
    """

    def __init__(
        self,
        simulator: Simulator,
        measure: Measure,
        size: int,
        starts: tuple[Floats, Floats] | None,
    ) -> None:
        self._simulator = simulator.with_importance(measure.importance)
        self._measure = replace(measure, proposal=measure.proposal.prepared())
        self._size = size
        self._keeps_states = starts is not None
        self.paths = _first_paths(simulator.rng.random(size) < measure.defensive_share)
        self.step = START
        if starts is not None:
            x, log_weights = starts
            heights, _ = self._simulator.evaluate(x, np.zeros(size, np.int64))
            self.paths = replace(self.paths, x=x, heights=heights, log_factors=log_weights.copy())
            self.step = 0
        self._hits = [self.paths[np.empty(0, np.int64)]]  # So that there is something to join
        self._hit_steps = [0]
        self._visits: list[Visits] = []
        self._log_undefined = -math.inf
        self._log_expected_of_hits = -math.inf  # What the hits were expected to contribute
        self._log_mean = math.inf  # The mean expected contribution of a first path, once known

    def move(self) -> None:
        """Take one step, and remove the paths that end in it."""
        simulator, paths = self._simulator, self.paths
        event = simulator.event
        if event.last_step is None and self.step >= event.max_steps:
            raise event.event_spec("model").max_steps_error(paths.x[0])
        z = simulator.normals(len(paths), self.step)
        _steer(paths, self.step, z, self._measure.proposal, self._measure.tails, simulator.rng)
        before = paths.x
        paths.x, paths.heights, scores = simulator.move(before, self.step, z)
        alive = np.isfinite(paths.heights)
        if not alive.all():
            self._note_undefined(before, z)
            self._note_hits(scores)
            self.paths = paths[np.flatnonzero(alive)]
        self.step += 1

    def thin_stragglers(self) -> None:
        """Play roulette with the paths that a rare draw has sent far away: see `_PATIENCE`."""
        is_long = self.step > _PATIENCE * self._measure.mean_length
        has_doubled = self.step.bit_count() == 1
        if self._simulator.event.last_step is None and is_long and has_doubled:
            is_straggler = self.paths.is_defensive & self.paths.had_rare_draw
            expected = np.where(is_straggler, _STRAGGLER_SURVIVAL, 1.0)
            self.paths = _branch(self.paths, expected, self._simulator.rng)

    def apply_window(self) -> None:
        """Split the paths above the weight window, and play roulette with those below it."""
        paths = self.paths
        log_committors = self._measure.proposal.log_committors(self.step, paths.x, paths.heights)
        is_known = ~np.isnan(log_committors)
        paths.log_expected[is_known] = (self._log_weights(paths) + log_committors)[is_known]
        log_total = np.logaddexp(self._log_expected_of_hits, log_sum(paths.log_expected))
        self._log_mean = log_total - math.log(self._size)
        if self._log_mean > -math.inf:
            only_defensive = self._measure.defensive_share == 1
            may_split = is_known & paths.had_rare_draw if only_defensive else is_known
            levels = np.exp(paths.log_expected - self._log_mean)
            expected = expected_copies(levels, may_split, may_split & ~paths.is_spared)
            self.paths = _branch(paths, expected, self._simulator.rng)

    def note_visits(self) -> None:
        """Keep some present states, of the paths on which the window acts in full."""
        paths = self.paths
        rows = ~paths.is_spared
        if rows.any():
            self._visits.append(Visits.of(paths.x[rows], paths.heights[rows], self.step))

    def as_sample(self) -> Sample:
        """Return what has been found. Paths that are still alive count as cut short."""
        columns = ([getattr(part, field.name) for part in self._hits] for field in fields(Paths))
        hits = Paths(*map(np.concatenate, columns))
        return Sample(
            hits=hits,
            log_weights=self._log_weights(hits),
            log_undefined=float(self._log_undefined),
            visits=Visits.join(self._visits),
            hit_steps=np.repeat(self._hit_steps, list(map(len, self._hits))),
            log_unfinished=log_sum(self._log_weights(self.paths)),
        )

    def _log_weights(self, paths: Paths) -> Floats:
        """Return the log weights of some paths, under the batch's measure."""
        return paths.log_weights(self._measure.defensive_share)

    def _note_undefined(self, before: Floats, z: Floats) -> None:
        """Add up the paths on which this step gave NaN, or raise `ModelError` if one matters."""
        rows = np.flatnonzero(np.isnan(self.paths.heights))
        if not len(rows):
            return
        undefined = self.paths[rows]
        log_weights = self._log_weights(undefined)
        self._log_undefined = np.logaddexp(self._log_undefined, log_sum(log_weights))
        is_common = log_weights > math.log(MAX_UNDEFINED_WEIGHT)
        was_promising = undefined.log_expected > self._log_mean + math.log(_MAX_UNDEFINED_SHARE)
        at_fault = rows[is_common | (was_promising & ~undefined.is_defensive)]
        if len(at_fault):
            self._simulator.raise_model_error(before[at_fault], self.step, z[at_fault])

    def _note_hits(self, scores: Floats) -> None:
        """Keep the paths that have hit the event in this step."""
        rows = np.flatnonzero(self.paths.heights == np.inf)
        if not len(rows):
            return
        hits = self.paths[rows]
        hits.heights = scores[rows]
        if not self._keeps_states:
            hits.x = np.empty((len(rows), 1))
        self._hits.append(hits)
        self._hit_steps.append(self.step + 1)
        log_expected = log_sum(hits.log_expected)
        self._log_expected_of_hits = np.logaddexp(self._log_expected_of_hits, log_expected)


def _first_paths(is_defensive: Flags) -> Paths:
    """Return paths whose starts are still to be drawn."""
    size = len(is_defensive)
    return Paths(
        x=np.zeros((size, 1)),
        heights=np.zeros(size),
        roots=np.arange(size),
        is_defensive=is_defensive,
        is_spared=is_defensive.copy(),
        log_proposal=np.zeros(size),
        log_defensive=np.zeros(size),
        log_factors=np.zeros(size),
        log_expected=np.full(size, -np.inf),
        rarest_draws=np.zeros(size, np.int64),
        log_rarest=np.zeros(size),
    )


def _steer(
    paths: Paths, step: int, z: Floats, proposal: Proposal, tails: Tails, rng: np.random.Generator
) -> None:
    """Give each path the draws of its own law, and note their density under both laws."""
    if not z.shape[1]:
        return
    tails.redraw(step, z, paths.is_defensive, rng)
    paths.log_proposal += proposal.steer(step, paths.x, paths.heights, z, ~paths.is_defensive, rng)
    log_ratios, rarest = tails.log_ratios(step, z)
    paths.log_defensive += log_ratios
    np.putmask(paths.rarest_draws, log_ratios > paths.log_rarest, rarest)
    np.maximum(paths.log_rarest, log_ratios, out=paths.log_rarest)


def _branch(paths: Paths, expected: Floats, rng: np.random.Generator) -> Paths:
    """Give each path this many copies on average, and divide its weight by that number."""
    if (expected == 1).all():
        return paths
    counts = (expected + rng.random(len(paths))).astype(np.int64)
    log_expected_counts = np.log(expected)
    paths.log_factors -= log_expected_counts
    paths.log_expected -= log_expected_counts
    rows = np.repeat(np.arange(len(paths)), counts)
    paths = paths[rows]
    paths.is_spared[1:] &= rows[1:] != rows[:-1]  # Only the first copy is still spared.
    return paths
