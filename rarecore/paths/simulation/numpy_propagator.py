"""Simulate particles with a user's NumPy functions, one step of the whole batch at a time."""

import math

import numpy as np

from rarecore.paths.processes.base import Times
from rarecore.paths.processes.markov import count_noise_sources, displacement
from rarecore.paths.simulation.batch_calls import BatchFunctions
from rarecore.paths.simulation.event_spec import EventSpec
from rarecore.paths.simulation.particles import (
    MAX_HEIGHT,
    OVERSHOOT,
    Particles,
    Propagated,
    StageSpec,
)
from rarecore.util.arrays import Floats, Integers


class NumpyPropagator:
    """The `Propagator` for a model in which any function is not `@compiled`."""

    is_sequential = False

    def __init__(self, event_spec: EventSpec) -> None:
        self._event_spec = event_spec
        self._calls = BatchFunctions(event_spec)
        self._has_checked_coefficients = False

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

    def stop_is_boolean(self, states: Floats) -> bool:
        """Return whether `stop` gives booleans for these states at time 0."""
        return self._calls.raw("stop", states, np.zeros(len(states))).dtype == np.bool_

    def _evaluate_new(self, particles: Particles, threshold: float) -> None:
        """Fill in the heights and scores of the particles that have just been started."""
        new = np.flatnonzero(np.isnan(particles.heights))
        if not len(new):
            return
        x = particles.states[new]
        steps = particles.steps[new]
        if not self._has_checked_coefficients:
            self._calls.check_coefficients(x, steps * self._event_spec.dt)
            self._has_checked_coefficients = True
        # No step has been taken, so there is no crossing between steps to correct for.
        heights, scores = self._evaluate(x, steps, threshold, continuous=False)
        particles.heights[new] = heights
        particles.scores[new] = scores
        has_fixed_start = not callable(self._event_spec.process.start)
        if has_fixed_start and heights[0] == -np.inf:
            raise self._event_spec.stopped_at_start_error(x[0])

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
        dt = event_spec.dt
        # These arrays hold only the particles that still move. Each is written back as it stops.
        moving = np.flatnonzero((particles.heights < spec.level) & (particles.heights > -np.inf))
        x = particles.states[moving]
        steps = particles.steps[moving]
        peak = peaks[moving]
        best_score = particles.scores[moving]
        n_steps = 0
        while len(moving):
            if event_spec.last_step is None and steps.max() >= event_spec.max_steps:
                raise event_spec.max_steps_error(x[steps.argmax()])
            x = event_spec.process.batch_step(self._calls, x, steps * dt, dt, rng)
            steps += 1
            n_steps += 1
            heights, scores = self._evaluate(x, steps, threshold, event_spec.continuous)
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

    def _evaluate(
        self, x: Floats, steps: Integers, threshold: float, continuous: bool
    ) -> tuple[Floats, Floats]:
        """Return the particles' heights, and the signed scores that count toward their outcomes.

        A score does not count, and is given as -inf, where `stop` holds or before the horizon of a
        terminal event. A particle hits if a score that counts reaches the threshold. Otherwise it
        dies if `stop` holds or it is at the horizon.
        """
        event_spec = self._event_spec
        t = steps * event_spec.dt
        scores = event_spec.sign * self._calls.numbers("score", x, t)
        stops = None if event_spec.stop is None else self._calls.numbers("stop", x, t)
        if continuous:
            shift = self._calls.coefficient("noise", x, t) * (OVERSHOOT * math.sqrt(event_spec.dt))
            scores = np.fmax(scores, self._max_between_steps("score", event_spec.sign, x, t, shift))
            if stops is not None:
                stops = np.fmax(stops, self._max_between_steps("stop", 1.0, x, t, shift))

        if event_spec.last_step is None:
            at_horizon = np.zeros(len(x), np.bool_)
        else:
            at_horizon = steps >= event_spec.last_step
        counted = np.where(at_horizon, scores, -np.inf) if event_spec.terminal else scores
        dead = at_horizon
        if stops is not None:
            counted = np.where(stops < 0, counted, -np.inf)
            dead = at_horizon | (stops >= 0)
        hit = counted >= threshold

        ended = hit | dead
        if event_spec.importance is None:
            heights = scores
        elif not ended.any():
            heights = self._calls.numbers("importance", x, t)
        else:  # An importance function need not be defined where a path has ended.
            heights = np.zeros(len(x))
            if not ended.all():
                heights[~ended] = self._calls.numbers("importance", x[~ended], t[~ended])
        heights = heights.clip(-MAX_HEIGHT, MAX_HEIGHT)
        heights[dead] = -np.inf
        heights[hit] = np.inf  # This comes last, since a hit at the horizon counts.
        return heights, counted

    def _max_between_steps(
        self, role: str, sign: float, x: Floats, t: Times, shift: Floats
    ) -> Floats:
        """Return the greatest value of `sign` times a function that a path touches between steps.

        This is the continuity correction (see `OVERSHOOT`). In place of moving the boundary toward
        the particle, it moves the particle toward the boundary. The function is probed both ways
        along each source of noise, which gives its steepest direction, and then along that. So the
        correction is the same for any increasing function of the score, to first order. A probe may
        leave the function's domain, so NaN is ignored.

        Args:
            role: "score" or "stop".
            sign: The factor that makes the function rise toward its boundary.
            x: The particles' states.
            t: Their times.
            shift: The noise coefficient, times `OVERSHOOT * sqrt(dt)`.
        """

        def probe(offset: Floats) -> Floats:
            """Return the signed function at this offset from each particle."""
            return sign * self._calls.numbers(role, x + offset, t, allow_nan=True)

        n_sources = count_noise_sources(shift, x)
        greatest = np.full(len(x), -np.inf)
        slopes = np.empty((len(x), n_sources))
        for source, unit in enumerate(np.eye(n_sources)):
            offset = displacement(shift, unit[np.newaxis])
            ahead, behind = probe(offset), probe(-offset)
            greatest = np.fmax(greatest, np.fmax(ahead, behind))
            slopes[:, source] = ahead - behind
        if n_sources > 1:
            slopes[~np.isfinite(slopes)] = 0.0
            length = np.sqrt(np.einsum("ij,ij->i", slopes, slopes))
            slopes /= np.where(length > 0, length, 1.0)[:, np.newaxis]
            greatest = np.fmax(greatest, probe(displacement(shift, slopes)))
        return greatest
