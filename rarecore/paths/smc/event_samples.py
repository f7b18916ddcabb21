"""Samples of the event: where and when paths enter it, and how they got there.

No path is stored during a run, since that would take memory for every step of every particle. The
run's genealogy tells which particle of each stage led to a sample. The stages are then replayed
with the same random streams, and only those particles are recorded.
"""

import itertools
import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from rarecore.core.run import Run
from rarecore.paths.events import PathEvent
from rarecore.paths.simulation.particles import Particles, Propagated, StageSpec
from rarecore.paths.smc import plateau, propagation, system
from rarecore.paths.smc.propagation import Report
from rarecore.paths.smc.system import Potential, SMCState
from rarecore.stats.resampling import select_representatives
from rarecore.util.arrays import Floats, Integers, Table
from rarecore.util.errors import ModelError
from rarecore.util.streams import Stream

# The recorded states and times of some particles, as `traces[row][step]`.
Traces = dict[int, dict[int, tuple[Floats, float]]]


def draw_samples(
    run: Run[PathEvent],
    state: SMCState,
    potential: Potential,
    in_event: NDArray[np.bool_],
    max_samples: int,
    path_points: int,
) -> tuple[Table, int]:
    """Return the table "event_samples" of a finished run, and the evaluations that it took.

    Args:
        run: The run to which the state belongs.
        state: The system after its last stage.
        potential: The one that the stages used.
        in_event: Which of the final particles may be sampled. At least one must be.
        max_samples: If more particles are in the event, they are resampled down to this many.
        path_points: The most points to keep of each path, or 0 to keep no paths.
    """
    population = state.population
    stream = run.stream.child("samples")
    chosen, weights = select_representatives(population.log_weights[in_event], max_samples, stream)
    rows = np.flatnonzero(in_event)[chosen]
    samples = population.particles[rows]
    states, times = run.problem.to_display(
        samples.states, samples.steps, run.problem.times(samples)
    )
    entrances: Table = {
        "sample_weight": weights,
        "sample_ancestor": population.ancestors[rows],
        "entrance_time": times,
        "entrance_state": states,
    }
    if not path_points:
        return entrances, 0
    paths, cost = _rebuild_paths(run, state, potential, rows, path_points)
    return {**entrances, **paths}, cost


def _rebuild_paths(
    run: Run[PathEvent], state: SMCState, potential: Potential, rows: Integers, max_points: int
) -> tuple[Table, int]:
    """Replay the run. Return the paths of the final particles in `rows`, and the replay's cost.

    The columns are "path_time", of shape (samples, points), and "path_state", of shape
    (samples, points, d). Paths shorter than the longest are padded with NaN.
    """
    assert state.genealogy is not None
    ends = state.population.particles[rows]
    stride = max(1, math.ceil(int(ends.steps.max()) / (max_points - 1)))
    rows_by_stage = state.genealogy.lines(rows)

    replay = system.init(run, len(state.population))
    starts = replay.population.particles.states[rows_by_stage[0]]
    paths = [{0: (start, 0.0)} for start in starts]
    for spec, stage_rows in zip(state.specs, rows_by_stage, strict=True):
        recorder = _PathRecorder(np.unique(stage_rows), stride)
        replay = system.step(run, replay, spec, potential, propagate_with=recorder)
        for path, row in zip(paths, stage_rows, strict=True):
            path |= recorder.traces[row]
    _check_replay(replay.population.particles[rows], ends)

    displayed = []
    last_points = zip(ends.states, run.problem.times(ends), strict=True)
    for path, last_step, last_point in zip(paths, ends.steps, last_points, strict=True):
        path[int(last_step)] = last_point
        path_states, path_times = map(np.array, zip(*path.values(), strict=True))
        displayed.append(run.problem.to_display(path_states, np.array(list(path)), path_times))
    states, times = zip(*displayed, strict=True)
    table = {"path_time": _stack_with_padding(times), "path_state": _stack_with_padding(states)}
    return table, replay.evaluations


def _check_replay(replayed: Particles, original: Particles) -> None:
    """Raise `ModelError` unless the replayed paths have ended exactly where the originals did."""
    same_states = np.array_equal(replayed.states, original.states)
    if not (same_states and np.array_equal(replayed.steps, original.steps)):
        raise ModelError(
            "The same random numbers gave other paths the second time, so they cannot be rebuilt. "
            "Draw only from the rng that the model's functions are given, or set path_points = 0."
        )


def _stack_with_padding(parts: tuple[Floats, ...]) -> Floats:
    """Stack arrays of different lengths, filling the ends of the shorter ones with NaN."""
    stacked = np.full((len(parts), max(map(len, parts)), *parts[0].shape[1:]), np.nan)
    for row, part in zip(stacked, parts, strict=True):
        row[: len(part)] = part
    return stacked


class _PathRecorder:
    """Propagates as the run did, bit for bit, and records some rows every `stride` steps.

    Attributes:
        traces: The states and times that it has recorded.
    """

    def __init__(self, rows: Integers, stride: int) -> None:
        self._rows = rows
        self._stride = stride
        self.traces: Traces = {}

    def __call__(
        self,
        run: Run[PathEvent],
        particles: Particles,
        spec: StageSpec,
        stream: Stream,
        pending: Floats | None,
    ) -> tuple[Particles, Report]:
        parts = propagation.batch_rows(run.problem, len(particles), spec)
        batches = propagation.make_batches(run.problem, particles, spec, stream)
        work = [
            (*batch, _rows_within(self._rows, part.start, part.stop) - part.start, self._stride)
            for batch, part in zip(batches, parts, strict=True)
        ]
        outputs = run.map(_record_batch, work)
        for part, (_, traces) in zip(parts, outputs, strict=True):
            self.traces |= {part.start + row: trace for row, trace in traces.items()}
        joined = Propagated.join([propagated for propagated, _ in outputs])
        return joined.particles, Report.of(joined, spec, pending, plateau.sampled(len(particles)))


def _rows_within(rows: Integers, start: int, stop: int) -> Integers:
    """Return those of the rows that lie in `range(start, stop)`."""
    return rows[(rows >= start) & (rows < stop)]


def _record_batch(
    event: PathEvent, batch: tuple[Particles, StageSpec, Stream, Integers, int]
) -> tuple[Propagated, Traces]:
    """Propagate one batch, pausing to record the states of the given rows every `stride` steps.

    The pauses must leave the order of the random draws as it was in the run. The compiled
    propagator finishes each particle before the next, so a recorded particle is cut out of the
    batch and advanced alone, a stride at a time. The NumPy propagator steps all particles together,
    so the whole batch is advanced one step at a time.
    """
    particles, spec, stream, rows, stride = batch
    propagator = event.propagator(spec.importance)
    rng = stream.generator()
    traces: Traces = {int(row): {} for row in rows}

    def propagate_range(start: int, stop: int) -> Propagated:
        """Take the particles in `range(start, stop)` to the end of the stage."""
        part = particles[start:stop]
        recorded = _rows_within(rows, start, stop)
        if not len(recorded):
            return propagator(part, spec, rng)
        steps_left = spec.steps
        evaluations = 0
        while True:
            steps_to_next_record = stride - int(part.steps[0]) % stride
            steps = min(steps_left, steps_to_next_record) if propagator.is_sequential else 1
            propagated = propagator(part, replace(spec, steps=steps), rng)
            part = propagated.particles
            steps_left -= steps
            evaluations += propagated.evaluations
            times = event.times(part)
            for row in recorded[part.steps[recorded - start] % stride == 0]:
                point = part.states[row - start].copy(), times[row - start]
                traces[row][int(part.steps[row - start])] = point
            if not steps_left or not spec.moves(part).any():
                return replace(propagated, evaluations=evaluations)

    cuts = {0, len(particles)}
    if propagator.is_sequential:
        cuts.update(rows, rows + 1)
    pieces = [propagate_range(start, stop) for start, stop in itertools.pairwise(sorted(cuts))]
    return Propagated.join(pieces), traces
