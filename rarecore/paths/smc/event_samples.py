"""What the event looks like: where and when paths enter it, and how they got there.

No path is stored while a run goes on. Its genealogy tells which particle of each stage led to a
sample, and the stages are run once more, with the same streams, to record those alone.
"""

import itertools
from dataclasses import replace

import numpy as np

from rarecore.core.run import Run
from rarecore.paths.events import PathEvent
from rarecore.paths.simulation.particles import Particles, Propagated, StageSpec
from rarecore.paths.smc import system
from rarecore.paths.smc.system import Potential, SMCState
from rarecore.util.arrays import Floats, Integers, Table
from rarecore.util.errors import ModelError
from rarecore.util.streams import Stream

# For each watched row, its states by step.
Traces = dict[int, dict[int, Floats]]


def entrances(event: PathEvent, state: SMCState, rows: Integers, weights: Floats) -> Table:
    samples = state.population.particles[rows]
    states, times = event.to_display(samples.states, samples.steps)
    return {
        "sample_weight": weights,
        "sample_ancestor": state.population.ancestors[rows],
        "entrance_time": times,
        "entrance_state": states,
    }


def paths(
    run: Run[PathEvent], state: SMCState, potential: Potential, rows: Integers, points: int
) -> tuple[Table, int]:
    """The paths of the given particles at up to `points` steps each, and the replay's cost."""
    assert state.genealogy is not None
    ends = state.population.particles[rows]
    stride = max(1, -(-int(ends.steps.max()) // (points - 1)))
    lines = state.genealogy.lines(rows)
    replay = system.launch(run, len(state.population))
    found = [{0: start} for start in replay.population.particles.states[lines[0]]]
    for leg, line in zip(state.legs, lines, strict=True):
        watcher = _Watcher(np.unique(line), stride)
        replay = system.climb(run, replay, leg, potential, mover=watcher)
        for path, row in zip(found, line, strict=True):
            path |= watcher.traces[row]
    again = replay.population.particles[rows]
    if not (np.array_equal(again.states, ends.states) and np.array_equal(again.steps, ends.steps)):
        raise ModelError(
            "The same random numbers gave other paths the second time, so they cannot be rebuilt. "
            "Draw only from the rng that the model's functions are given, or set path_points = 0."
        )
    shown = []
    for path, step, last in zip(found, ends.steps, ends.states, strict=True):
        path[int(step)] = last
        shown.append(run.problem.to_display(np.array(list(path.values())), np.array(list(path))))
    states, times = zip(*shown, strict=True)
    return {"path_time": _padded(times), "path_state": _padded(states)}, replay.evaluations


def _padded(parts: tuple[Floats, ...]) -> Floats:
    table = np.full((len(parts), max(map(len, parts)), *parts[0].shape[1:]), np.nan)
    for row, part in zip(table, parts, strict=True):
        row[: len(part)] = part
    return table


class _Watcher:
    """Does what `system.move` does, bit for bit, and records some rows every `stride` steps."""

    def __init__(self, rows: Integers, stride: int) -> None:
        self._rows, self._stride = rows, stride
        self.traces: Traces = {}

    def __call__(
        self, run: Run[PathEvent], particles: Particles, leg: StageSpec, stream: Stream
    ) -> Propagated:
        rows, parts = self._rows, system.batch_rows(run.problem, len(particles), leg)
        batches = system.batches(run.problem, particles, leg, stream)
        work = [
            (*batch, rows[(rows >= part.start) & (rows < part.stop)] - part.start, self._stride)
            for batch, part in zip(batches, parts, strict=True)
        ]
        outputs = run.map(_watch_batch, work)
        for part, (_, traces) in zip(parts, outputs, strict=True):
            self.traces |= {part.start + row: trace for row, trace in traces.items()}
        return Propagated.join([moved for moved, _ in outputs])


def _watch_batch(
    event: PathEvent, batch: tuple[Particles, StageSpec, Stream, Integers, int]
) -> tuple[Propagated, Traces]:
    """Interrupt the mover only in ways that leave the order of its draws as it was."""
    particles, leg, stream, rows, stride = batch
    mover, rng = event.propagator(leg.guide), stream.generator()
    traces: Traces = {int(row): {} for row in rows}

    def follow(start: int, stop: int) -> Propagated:
        part, watched = particles[start:stop], rows[(rows >= start) & (rows < stop)]
        if not len(watched):
            return mover(part, leg, rng)
        left, evaluations = leg.steps, 0
        while True:
            steps = min(left, stride - int(part.steps[0]) % stride) if mover.in_turn else 1
            moved = mover(part, replace(leg, steps=steps), rng)
            part, left, evaluations = moved.particles, left - steps, evaluations + moved.evaluations
            for row in watched[part.steps[watched - start] % stride == 0]:
                traces[row][int(part.steps[row - start])] = part.states[row - start].copy()
            if not left or not (part.alive & (part.heights < leg.level)).any():
                return replace(moved, evaluations=evaluations)

    cuts = {0, len(particles), *((*rows, *(rows + 1)) if mover.in_turn else ())}
    return Propagated.join([follow(*ends) for ends in itertools.pairwise(sorted(cuts))]), traces
