"""A model as a function of standard normal latent variables, which a method chooses and weighs."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rarecore.paths.draws.discovery import EXTREME_SHARES, TRIAL_SIZES, SiteFinder
from rarecore.paths.draws.numpy_draws import NumpyDraws
from rarecore.paths.draws.sites import RefusedDrawError, Site
from rarecore.paths.processes.markov import Diffusion, count_noise_sources
from rarecore.paths.simulation.batch_calls import BatchFunctions
from rarecore.paths.simulation.event_spec import EventSpec
from rarecore.paths.simulation.heights import evaluate
from rarecore.util.arrays import Floats, Integers
from rarecore.util.errors import ModelError

# The first trials follow paths from their start. Later ones spread their rows over time, to meet
# the draws that a model makes only at some times.
_CONSECUTIVE_TRIALS = 3
_OPEN_HORIZON = 200  # The steps over which they are spread, for an event without a horizon


@dataclass(frozen=True)
class DrawLayout:
    """Which latent variables a model takes. It is plain data, which a checkpoint can hold.

    Attributes:
        start_slots: The number that one path takes for its start.
        step_slots: The number that it takes in each step. Some may go unused.
        plain: The names of the draws that are made plainly, such as "permutation".
        start_sites: Where a start function draws.
        step_sites: Where a NumPy step draws.
    """

    start_slots: int
    step_slots: int
    plain: tuple[str, ...]
    start_sites: tuple[Site, ...] = ()
    step_sites: tuple[Site, ...] = ()


def find_layout(event_spec: EventSpec, rng: np.random.Generator) -> tuple[DrawLayout, int]:
    """Try a model on a few small batches. Return its layout, and the particle steps taken."""
    process = event_spec.process
    calls = BatchFunctions(event_spec, lenient=True)
    with np.errstate(all="ignore"):
        starts = process.draw_starts(max(TRIAL_SIZES), rng)
        start_finder = SiteFinder(rng)
        if callable(process.start):
            for trial, share in enumerate(EXTREME_SHARES):
                size = TRIAL_SIZES[trial % len(TRIAL_SIZES)]
                start_finder.explore(functools.partial(process.draw_starts, size), size, share)
        start_sites = start_finder.verify()

        step_sites: tuple[Site, ...] = ()
        if isinstance(process, Diffusion):
            t = np.zeros(len(starts))
            BatchFunctions(event_spec).check_coefficients(starts, t)
            step_slots = count_noise_sources(calls.coefficient("noise", starts, t), starts)
            plain, evaluations = set(), 0
        else:
            finder = SiteFinder(rng)

            def explore(x: Floats, steps: Integers, share: float) -> Floats | None:
                return finder.explore(functools.partial(calls.step, x, steps), len(x), share)

            _run_trials(event_spec, calls, starts, explore, rng)
            step_sites = finder.verify()
            step_slots = sum(site.width for site in step_sites)
            plain, evaluations = finder.plain, finder.evaluations
    start_slots = sum(site.width for site in start_sites)
    names = tuple(sorted(plain | start_finder.plain))
    return DrawLayout(start_slots, step_slots, names, start_sites, step_sites), evaluations


def _run_trials(
    event_spec: EventSpec,
    calls: BatchFunctions,
    starts: Floats,
    explore: Callable[[Floats, Integers, float], Floats | None],
    rng: np.random.Generator,
) -> None:
    """Call `explore(x, steps, share)` on successive batches of states that have not ended."""
    horizon = event_spec.last_step or min(_OPEN_HORIZON, event_spec.max_steps)
    states = starts
    for trial, share in enumerate(EXTREME_SHARES):
        size = TRIAL_SIZES[trial % len(TRIAL_SIZES)]
        x = states[rng.permutation(max(size, len(states)))[:size] % len(states)]
        steps = np.full(size, min(trial, horizon - 1))
        if trial >= _CONSECUTIVE_TRIALS:
            steps = (rng.permutation(size) + rng.random(size)) * (horizon / size)
            steps = steps.astype(np.int64).clip(0, horizon - 1)
        moved = explore(x, steps, share)
        if moved is None or not np.isfinite(moved).all(axis=1).any():
            continue
        is_finite = np.isfinite(moved).all(axis=1)
        moved, steps = moved[is_finite], np.minimum(steps[is_finite] + 1, horizon - 1)
        try:
            heights, _, _ = evaluate(event_spec, calls, moved, steps, event_spec.threshold, False)
        except Exception:  # Extreme draws have led the model out of its domain.
            continue
        if np.isfinite(heights).any():
            states = moved[np.isfinite(heights)]


class LatentModel:
    """A model whose draws are functions of latent variables `z`, with a row for each path.

    If `z` is standard normal, each row has the model's law. A row takes no other row's latent
    variables, so a method may draw them from another law, and weigh each path by its own.

    Extreme draws can lead a sound model out of its domain. So a row for which the model gives NaN,
    overflows, or draws with parameters that NumPy refuses, comes back as NaN, as does a row that
    comes in as NaN. With `strict=True` it raises `ModelError` instead. A wrong shape always does.

    Attributes:
        evaluations: The particle steps taken so far, with those of any extra calls.
        plain: The names of the draws that it has made plainly so far.
    """

    def __init__(self, event_spec: EventSpec, layout: DrawLayout) -> None:
        self._event_spec = event_spec
        self._layout = layout
        self._strict_calls = BatchFunctions(event_spec)
        self._lenient_calls = BatchFunctions(event_spec, lenient=True)
        self._step_draws = NumpyDraws(layout.step_sites)
        self.evaluations = 0
        self.plain: set[str] = set()

    @np.errstate(all="ignore")
    def start(self, z: Floats, rng: np.random.Generator) -> Floats:
        """Return the first states, for `z` of shape (n, start_slots)."""
        process = self._event_spec.process
        _check_latent(z, len(z), self._layout.start_slots)
        if not callable(process.start):
            return process.draw_starts(len(z), rng)
        call = functools.partial(process.draw_starts, len(z))
        try:
            states, source = NumpyDraws(self._layout.start_sites)(call, z, rng)
        except RefusedDrawError as error:
            raise ModelError(str(error)) from None
        self.plain |= source.plain
        for _, message in source.refused:
            raise ModelError(message)
        return states

    @np.errstate(all="ignore")
    def step(
        self, x: Floats, steps: Integers, z: Floats, rng: np.random.Generator, strict: bool = False
    ) -> Floats:
        """Return the states one step later.

        Args:
            x: The states, of shape (n, d).
            steps: The steps that each row has taken.
            z: The latent variables, of shape (n, step_slots).
            rng: The generator of a `Stream`, which serves the plain draws.
            strict: Whether to raise `ModelError` in place of returning NaN.
        """
        _check_latent(z, len(x), self._layout.step_slots)
        if not len(x):
            return x.copy()
        if not strict and (valid := _rows_without_nan(x)) is not None:
            moved = np.full(x.shape, np.nan)
            moved[valid] = self.step(x[valid], steps[valid], z[valid], rng)
            return moved
        event_spec = self._event_spec
        calls = self._strict_calls if strict else self._lenient_calls
        t = steps * event_spec.dt
        if isinstance(event_spec.process, Diffusion):
            self.evaluations += len(x)
            moved = event_spec.process.euler_step(calls, x, t, event_spec.dt, lambda shape: z)
            is_invalid = ~np.isfinite(moved)
        else:
            moved = self._numpy_step(x, t, z, rng, strict)
            is_invalid = np.isnan(moved)
        if is_invalid.any():
            row_is_invalid = is_invalid.any(axis=1)
            if strict:
                row = row_is_invalid.argmax()
                raise event_spec.nan_error("step", x[row], t[row])
            moved[row_is_invalid] = np.nan
        return moved

    @np.errstate(all="ignore")
    def evaluate(
        self, x: Floats, steps: Integers, at_start: bool = False, strict: bool = False
    ) -> tuple[Floats, Floats]:
        """Return the heights, as the propagators give them, and the signed score of every row.

        Both are corrected for crossings between steps, if the event is, unless `at_start`.
        """
        if not len(x):
            return np.empty(0), np.empty(0)
        if not strict and (valid := _rows_without_nan(x)) is not None:
            heights, scores = np.full((2, len(x)), np.nan)
            heights[valid], scores[valid] = self.evaluate(x[valid], steps[valid], at_start)
            return heights, scores
        event_spec = self._event_spec
        calls = self._strict_calls if strict else self._lenient_calls
        continuous = event_spec.continuous and not at_start
        heights, _, scores = evaluate(event_spec, calls, x, steps, event_spec.threshold, continuous)
        if at_start and not callable(event_spec.process.start) and heights[0] == -np.inf:
            raise event_spec.stopped_at_start_error(x[0])
        return heights, scores

    @np.errstate(all="ignore")
    def scores(self, x: Floats, steps: Integers, strict: bool = False) -> Floats:
        """Return the signed scores, without the correction for crossings between steps."""
        if not len(x):
            return np.empty(0)
        if not strict and (valid := _rows_without_nan(x)) is not None:
            scores = np.full(len(x), np.nan)
            scores[valid] = self.scores(x[valid], steps[valid])
            return scores
        calls = self._strict_calls if strict else self._lenient_calls
        return self._event_spec.sign * calls.numbers("score", x, steps * self._event_spec.dt)

    def _numpy_step(
        self, x: Floats, t: Integers, z: Floats, rng: np.random.Generator, strict: bool
    ) -> Floats:
        """Return a NumPy step's next states, with NaN in the rows whose draws are refused."""
        draws = self._step_draws
        draws.evaluations = 0
        try:
            moved, source = draws(functools.partial(self._lenient_calls.step, x, t), z, rng)
        except RefusedDrawError as error:
            if strict:
                raise ModelError(str(error)) from None
            source = None
        self.evaluations += draws.evaluations
        if source is None:  # Halve the batch until the rows at fault stand alone.
            if len(x) == 1:
                return np.full(x.shape, np.nan)
            halves = slice(len(x) // 2), slice(len(x) // 2, None)
            return np.vstack([self._numpy_step(x[h], t[h], z[h], rng, strict) for h in halves])
        self.plain |= source.plain
        for rows, message in source.refused:
            if strict:
                raise ModelError(message)
            moved[rows] = np.nan
        return moved


def _check_latent(z: Floats, n_rows: int, n_slots: int) -> None:
    """Raise `ValueError` unless `z` has these rows and slots. A kernel would read past its end."""
    if z.shape != (n_rows, n_slots):
        raise ValueError(f"z has shape {z.shape}, but must have shape {(n_rows, n_slots)}.")


def _rows_without_nan(x: Floats) -> Integers | None:
    """Return the rows that hold no NaN, or None if that is all of them."""
    is_nan = np.isnan(x)
    return np.flatnonzero(~is_nan.any(axis=1)) if is_nan.any() else None
