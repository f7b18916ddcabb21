"""The points on which the functions of a problem on a random vector are checked."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rarecore.core.evaluator import Evaluator
from rarecore.core.independence import check
from rarecore.core.independence.subject import CallFailedError, Subject
from rarecore.core.user_functions import describe_function
from rarecore.inputs.base import Inputs
from rarecore.inputs.density import Density
from rarecore.stats.cautions import Caution
from rarecore.util.arrays import Floats

# Half of the rows are stretched by up to this factor, since a fault may show only in the tails.
_STRETCH = 3.0
# The factor for a second try, if the function was constant or infinite in nearly all those rows.
_FAR_STRETCH = 8.0
# No latent coordinate goes beyond this, a tail of 1e-15, where few runs would take the function.
_MAX_LATENT = 8.0


def simulator_points(inputs: Inputs) -> Floats:
    """Return a few ordinary points, since a simulator may fail or take long at any others."""
    latent = inputs.draw_latent(check.N_SIMULATOR_POINTS, np.random.default_rng(0))
    return inputs.from_latent(latent)


def check_simulator(function: Evaluator, points: Floats, max_calls: int) -> set[Caution]:
    """Check a function of one point. A failed call is not made again, since each one counts."""
    subject = Subject(function.name, replace(function, retries=0))
    found = check.check_code(function.function)
    with check.unobtrusively():
        found |= check.check_simulator(subject, points, max_calls)
    return found


def check_batch_functions(functions: list[Evaluator], inputs: Inputs) -> set[Caution]:
    """Check functions of batches, and the log density if the inputs have one."""
    rows_at = functools.cache(functools.partial(_rows, inputs))
    found = set()
    subjects = [Subject(each.name, replace(each, lenient=True)) for each in functions]
    for function in functions:
        found |= check.check_code(function.function)
    if isinstance(inputs, Density):
        name = describe_function("log_density", inputs.log_density)
        subjects.insert(0, Subject(name, inputs.log_density_ratios))
    if subjects:
        with check.unobtrusively():
            for subject in subjects:
                found |= _check_where_it_varies(subject, rows_at, inputs.is_normal)
    return found


def _check_where_it_varies(
    subject: Subject, rows_at: Callable[[float], Floats], can_stretch: bool
) -> set[Caution]:
    """Check on stretched rows: further out if the function is flat, and unstretched if it fails."""
    found: set[Caution] = set()
    if can_stretch:
        with contextlib.suppress(CallFailedError):
            found, is_telling = check.check_batches(subject, rows_at(_STRETCH))
            if not is_telling:
                found |= check.check_batches(subject, rows_at(_FAR_STRETCH))[0]
            return found
    with contextlib.suppress(CallFailedError):
        found |= check.check_batches(subject, rows_at(1.0))[0]
    return found


def _rows(inputs: Inputs, stretch: float) -> Floats:
    """Return samples of the inputs, the later half of them stretched by up to this factor."""
    try:
        latent = inputs.draw_latent(check.N_ROWS, np.random.default_rng(0))
        if stretch > 1:
            factors = np.maximum(np.linspace(2 - stretch, stretch, check.N_ROWS), 1)
            if stretch == _FAR_STRETCH:  # The body has shown nothing, so no row stays there.
                factors = np.linspace(_STRETCH, stretch, check.N_ROWS)
            latent = np.clip(latent * factors[:, np.newaxis], -_MAX_LATENT, _MAX_LATENT)
        return inputs.from_latent(latent)
    except Exception as error:  # The run reports it, if it goes as far.
        raise CallFailedError from error
