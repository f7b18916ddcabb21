"""Try a function of batches on a few rows, and refuse it or warn if they are not independent."""

import contextlib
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
)
from rarecore.jit.compiling import is_compiled
from rarecore.stats.cautions import Caution
from rarecore.util.arrays import Flags, Floats

# The rows on which a batch function is tried, twice each if it is sound. More would show a fault
# that few rows have, but would slow a costly model. benchmarks/function_checks.py has the cost.
N_ROWS = 24

# The rows of a small part, when the batch is cut up. A part this small differs clearly from the
# whole in its mean and its extremes.
_SMALL_PART = 5
# Noise changes a pass or a fail in few rows, so a function of few values is called this often more.
_DISCRETE_REPEATS = 3
# A dependence must show in this many rows. A step function can turn a solver's small error into a
# large one, but only in the odd row that lies at the step.
_MIN_ROWS_CHANGED = 3
# A row whose value jumps when its inputs change by this fraction may differ by rounding alone, as
# in a chaotic system, and proves nothing.
_NUDGE = 1e-6
_SENSITIVE_FRACTION = 0.1  # A jump is this fraction of the difference that is to be explained.
_MAX_NOISY_ROWS = 4  # The rows at which a noisy function is tested for a shared draw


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
    observed = seeds.observe(subject, rows, 0)
    whole = observed.values
    distances = _distances_from_median(whole)
    parts = _in_parts(subject, rows, distances)
    found = set()
    is_discrete = len(set(whole[:, 0].tolist())) <= len(rows) // 2
    repeats = [subject(rows) for _ in range(_DISCRETE_REPEATS if is_discrete else 0)]
    if any(
        (discrepancies(whole, other, REPEAT_ROUNDING) > NEGLIGIBLE).any()
        for other in (parts, *repeats)
    ):
        found = _explain_difference(subject, rows, whole, parts, repeats)
    if not found and (observed.numpy_words or observed.python_words):
        found = _judge_seed(subject, rows, observed)
    return found, int(np.count_nonzero(distances)) >= 2 * _MIN_ROWS_CHANGED


@contextlib.contextmanager
def unobtrusively() -> Iterator[None]:
    """Surround a check, so that it leaves no trace, and a function's failure is left to the run."""
    with seeds.globals_restored(), np.errstate(all="ignore"), contextlib.suppress(CallFailedError):
        yield


def _distances_from_median(values: Floats) -> Floats:
    """Return how far each row's values lie from the median. An infinity is 0 away from itself."""
    distances = abs(values - np.sort(values, axis=0)[len(values) // 2])
    return np.fmax(distances, 0).max(axis=1)


def _in_parts(subject: Subject, rows: Floats, distances: Floats) -> Floats:
    """Return the values from three smaller batches, in which the rows have other places.

    One has the first few rows, which are ordinary. One has the few with the most unusual values,
    which may be the only ones that the function does not treat alike.
    """
    few = min(_SMALL_PART, len(rows) // 3)
    order = np.concatenate([np.arange(few)[::-1], few + np.argsort(-distances[few:])])
    parts = (order[:few], order[few : 2 * few], order[2 * few :])
    return np.concatenate([subject(rows[part]) for part in parts])[np.argsort(order)]


def _explain_difference(
    subject: Subject, rows: Floats, whole: Floats, parts: Floats, repeats: list[Floats]
) -> set[Caution]:
    """Tell noise from a dependence on other rows, when the parts disagree with the whole."""
    pairs = [(whole, again) for again in (*repeats, subject(rows))]
    pairs.append((parts, _in_parts(subject, rows, _distances_from_median(whole))))
    noise = np.max([discrepancies(*pair, REPEAT_ROUNDING) for pair in pairs], axis=0)
    if noise.max() > NEGLIGIBLE:
        noisiest_first = rows[np.argsort(-noise)]
        # Where the values are discrete, a row that has changed once may seldom do so again.
        for row in noisiest_first[1 : min((noise == noise.max()).sum(), _MAX_NOISY_ROWS)]:
            draws.refuse_common_draws(subject, row)
        return {Caution.OWN_RANDOMNESS} | draws.check_random_function(subject, noisiest_first)

    changes = discrepancies(whole, parts, BATCH_ROUNDING)
    is_sensitive = _sensitive_rows(subject, rows, whole, abs(parts - whole))
    if is_sensitive.mean() > 1 / 2:  # The others have then held still by chance.
        return set()
    changes[is_sensitive] = 0
    if (changes > GROSS).sum() >= _MIN_ROWS_CHANGED:
        copies = subject(np.repeat(rows[[changes.argmax()]], len(rows), axis=0))
        # Noise from a fixed seed scatters copies of a row, where a running sum only piles up.
        rises = np.diff(copies[:, 0])
        looks_random = min((rises > 0).sum(), (rises < 0).sum()) >= _MIN_ROWS_CHANGED
        raise subject.repeated_draws_error() if looks_random else subject.other_rows_error()
    return {Caution.BATCH_DEPENDENT} if (changes > NEGLIGIBLE).sum() >= _MIN_ROWS_CHANGED else set()


def _sensitive_rows(subject: Subject, rows: Floats, values: Floats, gaps: Floats) -> Flags:
    """Return the rows whose values move by much of these gaps when their inputs barely do."""
    nudges = _NUDGE * np.random.default_rng(0).standard_normal(rows.shape) * rows
    moves = np.fmax(*(abs(subject(rows + sign * nudges) - values) for sign in (1, -1)))
    return np.logical_or.reduce((gaps > 0) & (moves >= _SENSITIVE_FRACTION * gaps), axis=1)


def _judge_seed(subject: Subject, rows: Floats, observed: seeds.Observation) -> set[Caution]:
    """Judge a batch function that draws from a global generator, and yet repeats its values.

    If it has one seed for any rows, and other draws shift all its rows alike, they are noise.
    Otherwise they may be constants of the model, such as a random matrix, and only warn.
    """
    whole = observed.values
    reseeded = seeds.reseeded_generators(observed, seeds.observe(subject, rows[1:], 1))
    if "numpy" not in reseeded:
        return {Caution.FIXED_SEED} if reseeded else set()
    with seeds.another_numpy_generator():
        changed = subject(rows)
    if not (discrepancies(whole, changed, REPEAT_ROUNDING) > NEGLIGIBLE).any():
        return set()
    shifts = changed - whole
    if np.allclose(shifts, shifts[0], rtol=NEGLIGIBLE, atol=0):
        raise subject.repeated_draws_error()
    return {Caution.FIXED_SEED}
