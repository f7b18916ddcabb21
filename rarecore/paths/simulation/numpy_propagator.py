"""Simulate particles with a user's NumPy functions, one step of the whole batch at a time."""

import abc
from typing import Any

import numpy as np

from rarecore.paths.simulation.batch_calls import BatchFunctions
from rarecore.paths.simulation.event_spec import EventSpec
from rarecore.paths.simulation.heights import evaluate
from rarecore.paths.simulation.particles import Particles, Propagated, StageSpec
from rarecore.util.arrays import Floats


class BatchPropagator(abc.ABC):
    """What the propagators share that serve a model in which any function is not `@compiled`."""

    is_sequential = False

    def __init__(self, event_spec: EventSpec) -> None:
        self._event_spec = event_spec
        self._calls = BatchFunctions(event_spec)

    def __call__(
        self, particles: Particles, spec: StageSpec, rng: np.random.Generator
    ) -> Propagated:
        """Simulate each particle until `spec` stops it, or it hits the event or dies."""
        # NumPy's warnings are silenced, since a bad value raises an error that names its function.
        with np.errstate(all="ignore"):
            particles = particles.copy()
            threshold = self._event_spec.threshold if spec.threshold is None else spec.threshold
            self._evaluate_new(particles, threshold)
            peaks = particles.heights.copy()
            steps_before = int(particles.steps.sum())
            self._simulate(particles, peaks, spec, threshold, rng)
        return Propagated(particles, peaks, int(particles.steps.sum()) - steps_before)

    def _evaluate_new(self, particles: Particles, threshold: float) -> None:
        """Fill in the heights and scores of the particles that have just been started."""
        new = np.flatnonzero(np.isnan(particles.heights))
        if not len(new):
            return
        heights, scores, _ = self._evaluate_starts(particles[new], threshold)
        particles.heights[new] = heights
        particles.scores[new] = scores
        has_fixed_start = not callable(self._event_spec.process.start)
        if has_fixed_start and heights[0] == -np.inf:
            raise self._event_spec.stopped_at_start_error(particles.states[new[0]])

    @abc.abstractmethod
    def _evaluate_starts(self, new: Particles, threshold: float) -> tuple[Floats, Floats, Floats]:
        """Return what `heights.evaluate_at` does, for particles that have just been started."""

    @abc.abstractmethod
    def _simulate(
        self,
        particles: Any,
        peaks: Floats,
        spec: StageSpec,
        threshold: float,
        rng: np.random.Generator,
    ) -> None:
        """Move the particles until all have stopped, and update them and `peaks` in place."""


class NumpyPropagator(BatchPropagator):
    """The `Propagator` for a chain or a diffusion in which any function is not `@compiled`."""

    _has_checked_coefficients = False

    def _evaluate_starts(self, new: Particles, threshold: float) -> tuple[Floats, Floats, Floats]:
        """Check the coefficients once, and evaluate the particles."""
        if not self._has_checked_coefficients:
            self._calls.check_coefficients(new.states, new.steps * self._event_spec.dt)
            self._has_checked_coefficients = True
        # No step has been taken, so there is no crossing between steps to correct for.
        return evaluate(self._event_spec, self._calls, new.states, new.steps, threshold, False)

    def _simulate(
        self,
        particles: Particles,
        peaks: Floats,
        spec: StageSpec,
        threshold: float,
        rng: np.random.Generator,
    ) -> None:
        """Step the particles until all have stopped, and update them and `peaks` in place."""
        event_spec = self._event_spec
        process, dt = event_spec.stepped_process, event_spec.dt
        # These arrays hold only the particles that still move. Each is written back as it stops.
        moving = np.flatnonzero(spec.moves(particles))
        x = particles.states[moving]
        steps = particles.steps[moving]
        peak = peaks[moving]
        best_score = particles.scores[moving]
        n_steps = 0
        while len(moving):
            if event_spec.last_step is None and steps.max() >= event_spec.max_steps:
                raise event_spec.max_steps_error(x[steps.argmax()])
            x = process.batch_step(self._calls, x, steps * dt, dt, rng)
            steps += 1
            n_steps += 1
            heights, scores, _ = evaluate(
                event_spec, self._calls, x, steps, threshold, event_spec.continuous
            )
            np.maximum(best_score, scores, out=best_score)
            np.maximum(peak, heights, out=peak)
            goes_on = (heights < spec.level) & (heights > -np.inf) & (n_steps < spec.steps)
            if goes_on.all():
                continue

            stopped = np.flatnonzero(~goes_on)
            rows = moving[stopped]
            particles.states[rows] = x[stopped]
            particles.steps[rows] = steps[stopped]
            particles.heights[rows] = heights[stopped]
            particles.scores[rows] = best_score[stopped]
            peaks[rows] = peak[stopped]

            moving = moving[goes_on]
            x = x.compress(goes_on, 0)
            steps = steps[goes_on]
            peak = peak[goes_on]
            best_score = best_score[goes_on]
