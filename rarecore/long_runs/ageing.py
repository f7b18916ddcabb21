"""Find whether a model changes with time, in which case its cycles are not alike.

Each function is called at several times, on the same states and with the same draws. The draws are
much wider than the model's own, so that rare states and rare outcomes of a step are tried too.
"""

import functools
from collections.abc import Callable

import numpy as np

from rarecore.core.independence import check
from rarecore.long_runs.walker import Walker
from rarecore.long_runs.wide_draws import WideDraws
from rarecore.paths.events import HittingEvent
from rarecore.paths.processes.base import Times
from rarecore.paths.processes.jump import JumpProcess
from rarecore.util.arrays import Floats
from rarecore.util.streams import Stream

# With fewer paths, or narrower draws, a rare failure whose probability doubles with age would be
# missed. tests/rarecore/long_runs/test_problems.py has one.
_PATHS = 256
_STEPS = 8
_WIDTH = 3.0
_LATEST_STEP = 1e12  # The other times are log-uniform up to this.


def role_that_uses_time(event: HittingEvent) -> str | None:
    """Return the role of a function whose values are seen to change with t, or None."""
    walker = Walker(event, lenient=True)
    rng = Stream.from_seed(0).generator()
    x, _ = walker.start(_PATHS, rng)
    with check.unobtrusively():
        functions: dict[str, Callable[[Floats, Times], Floats]] = {
            role: functools.partial(walker.calls.raw, role) for role in walker.event_spec.functions
        }
        if "step" in functions:
            draws = WideDraws(walker.event_spec, rng)
            functions["step"] = functools.partial(_wide_step, draws)
            visited = [x]
            for seed in range(_STEPS):
                visited.append(_wide_step(draws, visited[-1], walker.times(x), seed))
            x = np.concatenate(visited)
        else:
            x = _spread_out(walker, x, rng)
        x = x[np.isfinite(x).all(axis=1)]
        steps = np.rint(_LATEST_STEP ** rng.random(len(x))).astype(np.int64)
        # A jump process's times have no unit, and need not be whole.
        later = steps * (rng.random(len(x)) if walker.has_jumps else walker.event_spec.dt)
        for role, function in functions.items():
            if _differs(function, x, walker.times(x), later):
                return role
    return None


def _wide_step(draws: WideDraws, x: Floats, t: Times, seed: int = 0) -> Floats:
    """Return a chain's next states under wide draws, which are the same for the same seed."""
    return draws.step(x, t, _WIDTH, Stream.from_seed(seed).generator())


def _spread_out(walker: Walker, x: Floats, rng: np.random.Generator) -> Floats:
    """Return the states on some short paths. All possible jumps are made equally likely."""
    process, visited = walker.event_spec.process, [x]
    for _ in range(_STEPS):
        if isinstance(process, JumpProcess):
            is_possible = walker.calls.rates(x, walker.times(x)) > 0
            chosen = (is_possible * rng.random(is_possible.shape)).argmax(axis=1)
            x = x + process.changes[chosen] * is_possible.any(axis=1, keepdims=True)
        else:
            x = walker.step(x, None, rng)[0]
        visited.append(x)
    return np.concatenate(visited)


def _differs(
    function: Callable[[Floats, Times], Floats], x: Floats, early: Times, late: Times
) -> bool:
    """Return whether a function gives other values, or fails, at the later times alone."""
    try:
        first = function(x, early)
        if not np.array_equal(first, function(x, early), equal_nan=True):
            return False  # It has randomness of its own, of which another check warns.
    except Exception:  # It need not be defined at such rare states.
        return False
    try:
        return not np.allclose(first, function(x, late), rtol=1e-9, atol=0, equal_nan=True)
    except Exception:
        return True
