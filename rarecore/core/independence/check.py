"""Try a user's function on a few rows, and refuse it or warn if they are not independent."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from rarecore.core.independence import draws, seeds
from rarecore.core.independence.subject import (
    BATCH_ROUNDING,
    GROSS,
    NEGLIGIBLE,
    REPEAT_ROUNDING,
    CallFailedError,
    Subject,
    discrepancies,
    spread,
)
from rarecore.jit.compiling import is_compiled
from rarecore.stats.cautions import Caution
from rarecore.util.arrays import Floats

# The rows on which a batch function is tried, twice each if it is sound. More would show a fault
# that few rows have, but would weigh on a costly model. benchmarks/function_checks.py has the cost.
N_ROWS = 24
# The calls that the check may make of all a problem's simulators together.
MAX_SIMULATOR_CALLS = 10
# A simulator is called twice at this many points. Fewer would tell too little of its spread.
N_SIMULATOR_POINTS = 3

# The rows of the smaller part, when the batch is cut in two. A part this small differs clearly from
# the whole in its mean and its extremes.
_SMALL_PART = 5
# A dependence must show in this many rows. A step function can turn a solver's small error into a
# large one, but only in the odd row that lies at the step.
_MIN_ROWS_CHANGED = 3
# A row whose value jumps when its inputs change by this fraction is at the mercy of rounding, as in
# a chaotic system, and proves nothing.
_NUDGE = 1e-6


def check_code(function: object) -> set[Caution]:
    """Return what a function's code shows. A `@compiled` function needs no other check.

    It sees one particle at a time, so it can only go wrong by drawing from a global generator.
    """
    if is_compiled(function):
        return seeds.global_draws_in(function)
    return {Caution.FIXED_SEED} if seeds.has_fixed_seed(function) else set()


def check_batches(subject: Subject, rows: Floats) -> tuple[set[Caution], bool]:
    """Check a function of batches on these rows.

    Returns:
        The warnings, and whether enough of the values differ for a pass to mean anything.

    Raises:
        ModelError: If its rows share a draw, repeat their draws or depend on each other.
        CallFailedError: If the function fails on these rows.
    """
    if subject.takes_rng:
        return draws.check_random_function(subject, rows), True
    watch = seeds.SeedWatch()
    whole = watch.call(subject, rows)
    parts = _in_parts(subject, rows, watch)
    found = set()
    if (discrepancies(whole, parts, REPEAT_ROUNDING) > NEGLIGIBLE).any():
        found = _explain_difference(subject, rows, whole, parts)
    if watch.saw_one_seed:
        found |= _judge_seed(subject, rows, whole, watch)
    middle = np.sort(whole, axis=0)[len(whole) // 2]
    is_telling = (np.isfinite(whole) & (whole != middle)).any(axis=1).sum() >= 2 * _MIN_ROWS_CHANGED
    return found, bool(is_telling)


def check_simulator(subject: Subject, points: Floats, max_calls: int) -> set[Caution]:
    """Check a function of one point, in at most that many calls, and return the warnings.

    Raises:
        ModelError: If its value rests on a global generator that it gives one seed at every call.
    """
    if not max_calls:
        return set()
    n_calls = min(max_calls, 2 * len(points))
    if n_calls > 3 and n_calls == max_calls:
        n_calls -= 1  # One is kept for `_judge_seed`.
    points = points[: math.ceil(n_calls / 2)]
    watch = seeds.SeedWatch()
    first, second = np.full((2, len(points), 1), np.nan)
    for index in range(n_calls):
        repeat, row = divmod(index, len(points))
        if not repeat or not np.isnan(first[row, 0]):  # A call that has failed is not repeated.
            with contextlib.suppress(CallFailedError):
                (second if repeat else first)[row] = watch.call(subject, points[row : row + 1])
    # One point has no spread, so a change is measured against the value itself.
    rounding = REPEAT_ROUNDING if len(points) > 1 else NEGLIGIBLE
    if (discrepancies(first, second, rounding) > NEGLIGIBLE).any():
        return {Caution.OWN_RANDOMNESS}
    if not watch.saw_one_seed:
        return set()
    if n_calls == max_calls:
        return {Caution.FIXED_SEED}
    changed = first.copy()
    spare = min(max_calls - n_calls, len(points))
    if watch.saw_one_python_seed:  # Python's generator cannot be exchanged for another.
        raise subject.repeated_draws_error()
    with seeds.another_numpy_generator():
        changed[:spare] = subject(points[:spare])
    if (discrepancies(first, changed, REPEAT_ROUNDING) > NEGLIGIBLE).any():
        raise subject.repeated_draws_error()
    return set() if spread(first)[1].any() else {Caution.FIXED_SEED}


@contextlib.contextmanager
def unobtrusively() -> Iterator[None]:
    """Surround a check, so that it leaves no trace, and a function's failure is left to the run."""
    with seeds.globals_restored(), np.errstate(all="ignore"), contextlib.suppress(CallFailedError):
        yield


def _in_parts(subject: Subject, rows: Floats, watch: seeds.SeedWatch) -> Floats:
    """Return the values from two smaller batches, in which every row has another place."""
    cut = min(_SMALL_PART, len(rows) // 2)
    return np.concatenate(
        [watch.call(subject, part[::-1])[::-1] for part in (rows[:cut], rows[cut:])]
    )


def _explain_difference(
    subject: Subject, rows: Floats, whole: Floats, parts: Floats
) -> set[Caution]:
    """Tell noise from a dependence on other rows, when the parts disagree with the whole."""
    noise = np.maximum(
        discrepancies(whole, subject(rows), REPEAT_ROUNDING),
        discrepancies(parts, _in_parts(subject, rows, seeds.SeedWatch()), REPEAT_ROUNDING),
    )
    if noise.max() > NEGLIGIBLE:
        noisiest_first = np.roll(rows, -noise.argmax(), axis=0)
        return {Caution.OWN_RANDOMNESS} | draws.check_random_function(subject, noisiest_first)

    changes = discrepancies(whole, parts, BATCH_ROUNDING)
    nudges = _NUDGE * np.random.default_rng(0).standard_normal(rows.shape) * rows
    for nudged in (rows + nudges, rows - nudges):
        changes[discrepancies(whole, subject(nudged), BATCH_ROUNDING) > changes / 10] = 0
    if (changes > GROSS).sum() >= _MIN_ROWS_CHANGED:
        copies = subject(np.repeat(rows[[changes.argmax()]], len(rows), axis=0))
        # Noise from a fixed seed gives every copy another value, and they do not pile up.
        looks_random = (
            len(np.unique(copies, axis=0)) == len(rows) and (np.diff(copies, axis=0) < 0).any()
        )
        raise subject.repeated_draws_error() if looks_random else subject.other_rows_error()
    return {Caution.BATCH_DEPENDENT} if (changes > NEGLIGIBLE).sum() >= _MIN_ROWS_CHANGED else set()


def _judge_seed(
    subject: Subject, rows: Floats, whole: Floats, watch: seeds.SeedWatch
) -> set[Caution]:
    """Judge a batch function that gives a global generator the same seed at every call.

    If other draws shift all its rows alike, they are noise. Otherwise they may be constants of the
    model, such as a random matrix, and only warn.
    """
    if watch.saw_one_python_seed:
        return {Caution.FIXED_SEED}
    with seeds.another_numpy_generator():
        changed = subject(rows)
    if not (discrepancies(whole, changed, REPEAT_ROUNDING) > NEGLIGIBLE).any():
        return set()
    shifts = changed - whole
    if np.allclose(shifts, shifts[0], rtol=NEGLIGIBLE, atol=0):
        raise subject.repeated_draws_error()
    return {Caution.FIXED_SEED}
