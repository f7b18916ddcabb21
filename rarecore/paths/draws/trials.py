"""Try a model on a few small batches, with extreme draws, to learn which draws it makes."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rarecore.paths.draws.compiled_draws import CompiledDraws
from rarecore.paths.draws.discovery import SiteFinder, extreme_normals
from rarecore.paths.draws.sites import Site
from rarecore.paths.simulation.batch_calls import BatchFunctions
from rarecore.paths.simulation.event_spec import EventSpec
from rarecore.util.arrays import Floats, Integers

# The rows of each trial, and the share of its latent variables that are extreme. The rows are
# primes, so that no other length passes for a multiple. A large share reaches sites behind two rare
# draws, and a small one keeps a model of many draws within its domain.
# tests/rarecore/paths/draws/test_model.py checks that sites behind rare draws are found.
_TRIALS = ((37, 0.0), (41, 0.3), (37, 0.03), (41, 0.6), (37, 0.0), (41, 0.3), (37, 0.1), (41, 0.3))
MAX_TRIAL_ROWS = max(rows for rows, _ in _TRIALS)
# The first trials follow paths from their start. Later ones spread their rows over time, to meet
# the draws that a model makes only at some times.
_CONSECUTIVE_TRIALS = 3
_OPEN_HORIZON = 200  # The steps over which they are spread, for an event without a horizon
# A compiled step's loops may draw without bound, and every slot costs time even if it is unused.
MAX_COMPILED_SLOTS = 512
# Extreme draws can make such a loop all but endless, so a trial gives up a row after this many.
_MAX_TRIAL_DRAWS = 100_000

# Returns the heights of states that have taken these steps
Heights = Callable[[Floats, Integers], Floats]


class Findings(NamedTuple):
    """What the trials of one function have shown.

    Attributes:
        n_slots: The number of latent variables that a row takes.
        plain: The names of the draws that are made plainly.
        evaluations: The rows of all calls.
        sites: Where it draws, if it is a NumPy function.
    """

    n_slots: int = 0
    plain: frozenset[str] = frozenset()
    evaluations: int = 0
    sites: tuple[Site, ...] = ()


def try_start(event_spec: EventSpec, rng: np.random.Generator) -> Findings:
    """Return the draws of a process's start."""
    if not callable(event_spec.process.start):
        return Findings()
    finder = SiteFinder(rng)
    for n_rows, share in _TRIALS:
        finder.explore(functools.partial(event_spec.process.draw_starts, n_rows), n_rows, share)
    return _verified(finder)


def try_numpy_step(
    event_spec: EventSpec, starts: Floats, heights: Heights, rng: np.random.Generator
) -> Findings:
    """Return the draws of a chain's NumPy step."""
    calls = BatchFunctions(event_spec, lenient=True)
    finder = SiteFinder(rng)

    def explore(x: Floats, steps: Integers, share: float) -> Floats | None:
        return finder.explore(functools.partial(calls.step, x, steps), len(x), share)

    _run_trials(event_spec, starts, explore, heights, rng)
    return _verified(finder)


def try_compiled_step(
    event_spec: EventSpec, starts: Floats, heights: Heights, rng: np.random.Generator
) -> Findings:
    """Return the draws of a process whose step is compiled."""
    draws = CompiledDraws(event_spec)
    draws.max_draws = _MAX_TRIAL_DRAWS
    if event_spec.process.has_brownian_noise:
        draws.max_draws += starts.shape[1]
    draws(starts, np.zeros(len(starts), np.int64), np.empty((len(starts), 0)), rng, False)
    if not draws.is_steered:
        return Findings(0, frozenset(draws.plain), len(starts))
    if event_spec.process.has_brownian_noise and draws.most_used:
        return Findings(draws.most_used, evaluations=len(starts))
    plain: set[str] = set()

    def explore(x: Floats, steps: Integers, share: float) -> Floats:
        # A rare draw may lead to further ones, which need extreme values too.
        width = min(2 * draws.most_used + 16, MAX_COMPILED_SLOTS)
        draws.plain.clear()
        moved = draws(x, steps, extreme_normals((len(x), width), share, rng), rng, False)
        plain.update(draws.plain if width >= min(draws.most_used, MAX_COMPILED_SLOTS) else ())
        return moved

    _run_trials(event_spec, starts, explore, heights, rng)
    evaluations = len(starts) + sum(n_rows for n_rows, _ in _TRIALS)
    return Findings(min(draws.most_used, MAX_COMPILED_SLOTS), frozenset(plain), evaluations)


def _verified(finder: SiteFinder) -> Findings:
    """Return the findings of a finder that has explored its function."""
    sites = finder.verify()
    n_slots = sum(site.width for site in sites)
    return Findings(n_slots, frozenset(finder.plain), finder.evaluations, sites)


def _run_trials(
    event_spec: EventSpec,
    starts: Floats,
    explore: Callable[[Floats, Integers, float], Floats | None],
    heights: Heights,
    rng: np.random.Generator,
) -> None:
    """Call `explore(x, steps, share)` on successive batches of states that have not ended."""
    horizon = event_spec.last_step or min(_OPEN_HORIZON, event_spec.max_steps)
    states = starts
    for trial, (n_rows, share) in enumerate(_TRIALS):
        x = states[rng.permutation(max(n_rows, len(states)))[:n_rows] % len(states)]
        steps = np.full(n_rows, min(trial, horizon - 1))
        if trial >= _CONSECUTIVE_TRIALS:
            times = (rng.permutation(n_rows) + rng.random(n_rows)) * (horizon / n_rows)
            steps = times.astype(np.int64).clip(0, horizon - 1)
        moved = explore(x, steps, share)
        if moved is not None:
            goes_on = np.isfinite(heights(moved, np.minimum(steps + 1, horizon - 1)))
            states = moved[goes_on] if goes_on.any() else states
