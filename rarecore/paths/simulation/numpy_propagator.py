"""Move particles with a user's NumPy functions, a step of the whole batch at a time."""

import math

import numpy as np

from rarecore.paths.processes.base import Times
from rarecore.paths.processes.markov import count_noise_sources, displacement
from rarecore.paths.simulation.batch_calls import BatchFunctions
from rarecore.paths.simulation.event_spec import EventSpec
from rarecore.paths.simulation.particles import HIGHEST, OVERSHOOT, Particles, Propagated, StageSpec
from rarecore.util.arrays import Floats, Integers


class NumpyPropagator:
    in_turn = False

    def __init__(self, event_spec: EventSpec) -> None:
        self._event_spec = event_spec
        self._call = BatchFunctions(event_spec)
        self._checked = False

    def __call__(
        self, particles: Particles, leg: StageSpec, rng: np.random.Generator
    ) -> Propagated:
        # What the model's arithmetic does wrong is reported by name, from what it returns.
        with np.errstate(all="ignore"):
            particles = particles.copy()
            threshold = self._event_spec.threshold if leg.threshold is None else leg.threshold
            self._look_at_new(particles, threshold)
            peaks = particles.heights.copy()
            steps_before = int(particles.steps.sum())
            self._walk(particles, peaks, leg, threshold, rng)
        return Propagated(particles, peaks, int(particles.steps.sum()) - steps_before)

    def stop_is_boolean(self, states: Floats) -> bool:
        return self._call.raw("stop", states, np.zeros(len(states))).dtype == np.bool_

    def _look_at_new(self, particles: Particles, threshold: float) -> None:
        new = np.flatnonzero(np.isnan(particles.heights))
        if not len(new):
            return
        x, steps = particles.states[new], particles.steps[new]
        if not self._checked:
            self._call.check_coefficients(x, steps * self._event_spec.dt)
            self._checked = True
        particles.heights[new], particles.scores[new] = self._look(x, steps, threshold, False)
        if particles.heights[new[0]] == -np.inf and not callable(self._event_spec.process.start):
            raise self._event_spec.stopped_at_start(x[0])

    def _walk(
        self,
        particles: Particles,
        peaks: Floats,
        leg: StageSpec,
        threshold: float,
        rng: np.random.Generator,
    ) -> None:
        event_spec = self._event_spec
        moving = np.flatnonzero((particles.heights < leg.level) & (particles.heights > -np.inf))
        x, steps, peak = particles.states[moving], particles.steps[moving], peaks[moving]
        best, taken = particles.scores[moving], 0
        while len(moving):
            if event_spec.last_step is None and steps.max() >= event_spec.max_steps:
                raise event_spec.endless(x[steps.argmax()])
            x = event_spec.process.batch_step(
                self._call, x, steps * event_spec.dt, event_spec.dt, rng
            )
            steps += 1
            taken += 1
            heights, scores = self._look(x, steps, threshold, event_spec.continuous)
            np.maximum(best, scores, out=best)
            np.maximum(peak, heights, out=peak)
            going = (heights < leg.level) & (heights > -np.inf) & (taken < leg.steps)
            if going.all():
                continue
            ended = np.flatnonzero(~going)
            rows = moving[ended]
            particles.states[rows], particles.steps[rows] = x[ended], steps[ended]
            particles.heights[rows], peaks[rows] = heights[ended], peak[ended]
            particles.scores[rows], best = best[ended], best[going]
            moving, x, steps, peak = moving[going], x.compress(going, 0), steps[going], peak[going]

    def _look(
        self, x: Floats, steps: Integers, threshold: float, continuous: bool
    ) -> tuple[Floats, Floats]:
        """The heights, and the scores that count toward the outcome: -inf where none does."""
        event_spec = self._event_spec
        t = steps * event_spec.dt
        scores = event_spec.sign * self._call.numbers("score", x, t)
        stops = None if event_spec.stop is None else self._call.numbers("stop", x, t)
        if continuous:
            reach = self._call.coefficient("noise", x, t) * (OVERSHOOT * math.sqrt(event_spec.dt))
            scores = np.fmax(scores, self._furthest("score", event_spec.sign, x, t, reach))
            if stops is not None:
                stops = np.fmax(stops, self._furthest("stop", 1.0, x, t, reach))

        dead = (
            np.zeros(len(x), np.bool_)
            if event_spec.last_step is None
            else steps >= event_spec.last_step
        )
        counted = np.where(dead, scores, -np.inf) if event_spec.terminal else scores
        if stops is not None:
            counted = np.where(stops < 0, counted, -np.inf)
            dead |= stops >= 0
        hit = counted >= threshold
        ended = hit | dead
        if event_spec.importance is None:
            heights = scores
        elif not ended.any():
            heights = self._call.numbers("importance", x, t)
        else:  # An importance need not be defined where a path has ended.
            heights = np.zeros(len(x))
            if not ended.all():
                heights[~ended] = self._call.numbers("importance", x[~ended], t[~ended])
        heights = heights.clip(-HIGHEST, HIGHEST)
        heights[dead] = -np.inf
        heights[hit] = np.inf
        return heights, counted

    def _furthest(self, role: str, sign: float, x: Floats, t: Times, reach: Floats) -> Floats:
        """The greatest value of `sign` times the function that the path touches between steps.

        The boundary's shift along its normal is applied to the particle instead: it is probed
        both ways along each source of noise, which gives the steepest direction, and then along
        that. So the result is the same for any increasing function of the score, to first order.
        A probe may leave the function's domain, where NaN counts as nothing.
        """

        def probe(shift: Floats) -> Floats:
            return sign * self._call.numbers(role, x + shift, t, allow_nan=True)

        sources = count_noise_sources(reach, x)
        furthest = np.full(len(x), -np.inf)
        slopes = np.empty((len(x), sources))
        for source, unit in enumerate(np.eye(sources)):
            shift = displacement(reach, unit[np.newaxis])
            ahead, behind = probe(shift), probe(-shift)
            furthest = np.fmax(furthest, np.fmax(ahead, behind))
            slopes[:, source] = ahead - behind
        if sources > 1:
            slopes[~np.isfinite(slopes)] = 0.0
            length = np.sqrt(np.einsum("ij,ij->i", slopes, slopes))
            slopes /= np.where(length > 0, length, 1.0)[:, np.newaxis]
            furthest = np.fmax(furthest, probe(displacement(reach, slopes)))
        return furthest
