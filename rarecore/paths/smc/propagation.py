"""The first part of a stage: simulate the particles in batches, wherever the run's map works."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from rarecore.core.run import BATCH_SIZE, Run, batch_slices, equal_slices
from rarecore.paths.events import PathEvent
from rarecore.paths.simulation.particles import JumpParticles, Particles, Propagated, StageSpec
from rarecore.paths.smc import plateau
from rarecore.paths.smc.kept import Extract, KeptBatches, KeptJumpParticles, KeptParticles, Parcel
from rarecore.paths.smc.tail import Reach
from rarecore.util.arrays import Floats
from rarecore.util.streams import Stream

# In a short stage of a compiled model, a batch grows until it holds about this many particle steps.
# They take a millisecond or more, which outweighs the batch's overhead in Python. Changing it
# changes seeded results; benchmarks/path_speed.py measures the cost of a step.
_COMPILED_STEPS_PER_BATCH = 2**17
# Tuned: fewer particles travel to and fro, which costs less than the further tasks that keep them
# on their workers. It changes no number. benchmarks/scaling.py measures the traffic of many more.
MIN_KEPT_PARTICLES = 4 * BATCH_SIZE

_Batch = tuple[Particles | Parcel, StageSpec, Stream]


@dataclass(frozen=True)
class Report:
    """What a stage has to know of a propagation, beside the particles' fates and potentials.

    Attributes:
        evaluations: The steps that the particles took, in all.
        sample: What the check for a plateau looks at.
        reach: What the tail curve needs, if there is one.
    """

    evaluations: int
    sample: plateau.Sample
    reach: Reach | None

    @staticmethod
    def of(
        propagated: Propagated, spec: StageSpec, pending: Floats | None, sampled: slice
    ) -> "Report":
        """Return the report for a tail curve's pending levels, with these rows as its sample."""
        reach = None if pending is None else Reach.of(propagated.particles, pending, spec.level)
        return Report(propagated.evaluations, plateau.Sample.of(propagated, spec, sampled), reach)

    @staticmethod
    def join(parts: Sequence["Report"]) -> "Report":
        """Combine the reports of several batches, in order."""
        reaches = [part.reach for part in parts if part.reach]
        return Report(
            sum(part.evaluations for part in parts),
            plateau.Sample.join([part.sample for part in parts]),
            Reach.join(reaches) if reaches else None,
        )


def propagate(
    run: Run[PathEvent], particles: Particles, spec: StageSpec, stream: Stream
) -> Propagated:
    """Simulate the particles as far as `spec` says, and return them in this process."""
    batches = make_batches(run.problem, particles, spec, stream)
    return Propagated.join(run.map(_propagate_batch, batches))


def propagate_in_place(
    run: Run[PathEvent],
    particles: Particles,
    spec: StageSpec,
    stream: Stream,
    pending: Floats | None,
) -> tuple[Particles, Report]:
    """Do what `propagate` does, but leave many particles on their workers, if the map can.

    Args:
        run: Its map computes the batches.
        particles: Those to simulate, here or on workers.
        spec: Where they stop.
        stream: Each batch draws from a child of it.
        pending: The pending levels of the tail curve, if there is one.
    """
    size = len(particles)
    keeping = getattr(run.map, "keeping", None)
    if keeping is None or size < MIN_KEPT_PARTICLES:
        propagated = propagate(run, particles, spec, stream)
        return propagated.particles, Report.of(propagated, spec, pending, plateau.sampled(size))

    parts = batch_rows(run.problem, size, spec)
    batches = make_batches(run.problem, particles, spec, stream)
    if isinstance(particles, KeptParticles):
        names = particles.fetched_columns
    else:  # They leave this process, at the start of the run or after a checkpoint.
        names = []
        batches = [(Parcel.of(source), spec, child) for source, _, child in batches]
    work = [
        (batch, pending, plateau.sampled(size, part), names)
        for batch, part in zip(batches, parts, strict=True)
    ]
    outputs = keeping(_propagate_and_report, work)
    on_workers = KeptBatches(run.map, [(batch, extract) for batch, (extract, _) in outputs])
    kind = KeptJumpParticles if isinstance(particles, JumpParticles) else KeptParticles
    return kind(on_workers), Report.join([report for _, (_, report) in outputs])


def batch_rows(event: PathEvent, size: int, spec: StageSpec) -> list[slice]:
    """Return the rows of each batch. A short stage of a compiled model gets larger batches."""
    max_rows = _COMPILED_STEPS_PER_BATCH // max(spec.steps, 1)
    if max_rows > BATCH_SIZE and event.propagator(spec.importance).is_sequential:
        return equal_slices(size, math.ceil(size / max_rows))
    return batch_slices(size)


def make_batches(
    event: PathEvent, particles: Particles, spec: StageSpec, stream: Stream
) -> list[tuple[Any, StageSpec, Stream]]:
    """Cut the particles into batches, each with a random stream of its own.

    A batch of particles that are on workers is a `Parcel`.
    """
    cut = particles.parcel if isinstance(particles, KeptParticles) else particles.__getitem__
    parts = batch_rows(event, len(particles), spec)
    return [(cut(part), spec, stream.child(index)) for index, part in enumerate(parts)]


def _propagate_batch(event: PathEvent, batch: _Batch) -> Propagated:
    """Propagate one batch from `make_batches`. This may run on a worker."""
    source, spec, stream = batch
    particles = source.open() if isinstance(source, Parcel) else source
    return event.propagate(particles, spec, stream.generator())


def _propagate_and_report(
    event: PathEvent, work: tuple[_Batch, Floats | None, slice, Sequence[str]]
) -> tuple[Particles, tuple[Extract, Report]]:
    """Propagate one batch on a worker. Return what is to stay there, and what is to come back."""
    batch, pending, sampled, names = work
    propagated = _propagate_batch(event, batch)
    report = Report.of(propagated, batch[1], pending, sampled)
    return propagated.particles, (Extract.of(propagated.particles, names), report)
