"""A model as a function of standard normal latent variables, which a method chooses and weighs."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rarecore.paths.draws import trials
from rarecore.paths.draws.compiled_draws import (
    ALL_DRAWS,
    DOMAIN_ERRORS,
    CompiledDraws,
    has_compiled_step,
)
from rarecore.paths.draws.compiled_heights import CompiledHeights, has_compiled_heights
from rarecore.paths.draws.numpy_draws import NumpyDraws, NumpyStep
from rarecore.paths.draws.sites import RefusedDrawError, Site
from rarecore.paths.processes.markov import Diffusion, count_noise_sources
from rarecore.paths.simulation.batch_calls import BatchFunctions
from rarecore.paths.simulation.event_spec import EventSpec
from rarecore.paths.simulation.heights import evaluate
from rarecore.util.arrays import Floats, Integers

Rows = slice | Integers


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


@np.errstate(all="ignore")
def find_layout(event_spec: EventSpec, rng: np.random.Generator) -> tuple[DrawLayout, int]:
    """Try a model on a few small batches. Return its layout, and the particle steps taken.

    `rng` is the generator of a `Stream`.
    """
    starts = event_spec.process.draw_starts(trials.MAX_TRIAL_ROWS, rng)
    model = LatentModel(event_spec, DrawLayout(0, 0, ()))

    def heights(x: Floats, steps: Integers) -> Floats:
        return model.evaluate(x, steps)[0]

    start = trials.try_start(event_spec, rng)
    if has_compiled_step(event_spec):
        step = trials.try_compiled_step(event_spec, starts, heights, rng)
    elif isinstance(event_spec.process, Diffusion):
        calls = BatchFunctions(event_spec, lenient=True)
        t = np.zeros(len(starts))
        calls.check_coefficients(starts, t)
        step = trials.Findings(count_noise_sources(calls.coefficient("noise", starts, t), starts))
    else:
        step = trials.try_numpy_step(event_spec, starts, heights, rng)
    plain = tuple(sorted(start.plain | step.plain))
    return DrawLayout(start.n_slots, step.n_slots, plain, start.sites, step.sites), step.evaluations


class LatentModel:
    """A model whose draws are functions of latent variables `z`, with a row for each path.

    If `z` is standard normal, each row has the model's law. A row takes no other row's latent
    variables, so a method may draw them from another law, and weigh each path by its own.

    Extreme draws can lead a sound model out of its domain. So a row for which the model gives NaN,
    overflows, draws with parameters that NumPy refuses, or raises one of `DOMAIN_ERRORS`, comes
    back as NaN, as does a row that comes in as NaN. With `strict=True` it raises the propagators'
    error instead. A wrong shape always raises.

    Attributes:
        evaluations: The particle steps taken so far, with those of any extra calls.
        plain: The names of the draws that it has made plainly so far.
    """

    def __init__(self, event_spec: EventSpec, layout: DrawLayout) -> None:
        self._event_spec = event_spec
        self._layout = layout
        self._strict_calls = BatchFunctions(event_spec)
        self._lenient_calls = BatchFunctions(event_spec, lenient=True)
        self._numpy_step = NumpyStep(self._lenient_calls, layout.step_sites)
        self._compiled_draws = None
        if has_compiled_step(event_spec):
            self._compiled_draws = CompiledDraws(event_spec, ALL_DRAWS not in layout.plain)
        self._compiled_heights = None
        if has_compiled_heights(event_spec):
            self._compiled_heights = CompiledHeights(event_spec)
        self.evaluations = 0
        self.plain: set[str] = set()

    @np.errstate(all="ignore")
    def start(self, z: Floats, rng: np.random.Generator, strict: bool = False) -> Floats:
        """Return the first states, for `z` of shape (n, start_slots)."""
        process = self._event_spec.process
        _check_latent(z, len(z), self._layout.start_slots)
        if not callable(process.start):
            return process.draw_starts(len(z), rng)

        def start(rows: Rows) -> tuple[Floats]:
            return (self._start(z[rows], rng, strict),)

        return _for_valid_rows(start, z, [(len(z), self._ndim)], strict)[0]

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

        def step(rows: Rows) -> tuple[Floats]:
            return (self._step(x[rows], steps[rows], z[rows], rng, strict),)

        return _for_valid_rows(step, x, [x.shape], strict)[0]

    @np.errstate(all="ignore")
    def evaluate(
        self, x: Floats, steps: Integers, at_start: bool = False, strict: bool = False
    ) -> tuple[Floats, Floats]:
        """Return the heights, as the propagators give them, and the signed score of every row.

        Both are corrected for crossings between steps, if the event is, unless `at_start`.
        """
        event_spec = self._event_spec
        calls = self._strict_calls if strict else self._lenient_calls
        is_corrected = event_spec.continuous and not at_start

        def find(rows: Rows) -> tuple[Floats, ...]:
            if self._compiled_heights is not None:
                return self._compiled_heights(x[rows], steps[rows], is_corrected, True, strict)
            threshold = event_spec.threshold
            found = evaluate(event_spec, calls, x[rows], steps[rows], threshold, is_corrected)
            return found[0], found[2]

        heights, scores = _for_valid_rows(find, x, [(len(x),)] * 2, strict)
        if at_start and not callable(event_spec.process.start) and -np.inf in heights[:1]:
            raise event_spec.stopped_at_start_error(x[0])
        return heights, scores

    @np.errstate(all="ignore")
    def scores(self, x: Floats, steps: Integers, strict: bool = False) -> Floats:
        """Return the signed scores, without the correction for crossings between steps."""
        event_spec = self._event_spec
        calls = self._strict_calls if strict else self._lenient_calls

        def find(rows: Rows) -> tuple[Floats, ...]:
            if self._compiled_heights is not None:
                return self._compiled_heights(x[rows], steps[rows], False, False, strict)[1:]
            return (event_spec.sign * calls.numbers("score", x[rows], steps[rows] * event_spec.dt),)

        return _for_valid_rows(find, x, [(len(x),)], strict)[0]

    @functools.cached_property
    def _ndim(self) -> int:
        """The number of coordinates of a state."""
        rng = np.random.default_rng(0)
        return self._event_spec.process.draw_starts(trials.MAX_TRIAL_ROWS, rng).shape[1]

    def _start(self, z: Floats, rng: np.random.Generator, strict: bool) -> Floats:
        """Return the random first states of a batch that is not empty."""
        call = functools.partial(self._event_spec.process.draw_starts, len(z), allow_nan=not strict)
        states, source = NumpyDraws(self._layout.start_sites)(call, z, rng)
        self.plain |= source.plain
        for rows, message in source.refused:
            if strict:
                raise RefusedDrawError(message)
            states[rows] = np.nan
        states[np.isnan(states).any(axis=1)] = np.nan
        return states

    def _step(
        self, x: Floats, steps: Integers, z: Floats, rng: np.random.Generator, strict: bool
    ) -> Floats:
        """Return the next states of a batch that is not empty."""
        event_spec = self._event_spec
        if self._compiled_draws is not None:
            self.evaluations += len(x)
            moved = self._compiled_draws(x, steps, z, rng, strict)
            self.plain |= self._compiled_draws.plain
            return moved
        if isinstance(event_spec.process, Diffusion):
            self.evaluations += len(x)
            calls = self._strict_calls if strict else self._lenient_calls
            dt = event_spec.dt
            moved = event_spec.process.euler_step(calls, x, steps * dt, dt, lambda shape: z)
            is_invalid = ~np.isfinite(moved)
        else:
            numpy_step = self._numpy_step
            before = numpy_step.evaluations
            try:
                moved = numpy_step(x, steps, z, rng, strict)
            finally:
                self.evaluations += numpy_step.evaluations - before
            self.plain |= numpy_step.plain
            is_invalid = np.isnan(moved)
        if is_invalid.any():
            rows = np.flatnonzero(is_invalid.any(axis=1))
            if strict:
                raise event_spec.nan_error("step", x[rows[0]], steps[rows[0]])
            moved[rows] = np.nan
        return moved


def _for_valid_rows(
    function: Callable[[Rows], tuple[Floats, ...]],
    x: Floats,
    shapes: list[tuple[int, ...]],
    strict: bool,
) -> tuple[Floats, ...]:
    """Return the arrays, of these shapes, that a function gives for the rows of `x`.

    Unless `strict`, they are NaN in the rows that hold NaN or that make the function raise. A batch
    that raises is halved until those rows stand alone.
    """
    if len(x) and strict:
        return function(slice(None))
    if len(x) and not np.isnan(x).any():
        try:  # The usual case, which copies no rows
            return function(slice(None))
        except (RefusedDrawError, *DOMAIN_ERRORS):
            pending = _halve(np.arange(len(x)))
    else:
        valid = np.flatnonzero(~np.isnan(x).any(axis=1))
        pending = [valid] if len(valid) else []
    results = tuple(np.full(shape, np.nan) for shape in shapes)
    while pending:
        rows = pending.pop()
        try:
            found = function(rows)
        except (RefusedDrawError, *DOMAIN_ERRORS):
            pending += _halve(rows)
            continue
        for result, values in zip(results, found, strict=True):
            result[rows] = values
    return results


def _halve(rows: Integers) -> list[Integers]:
    """Return the two halves of the rows, or none if there is only one row."""
    return np.array_split(rows, 2) if len(rows) > 1 else []


def _check_latent(z: Floats, n_rows: int, n_slots: int) -> None:
    """Raise `ValueError` unless `z` has these rows and slots. A kernel would read past its end."""
    if z.shape != (n_rows, n_slots):
        raise ValueError(f"z has shape {z.shape}, but must have shape {(n_rows, n_slots)}.")
