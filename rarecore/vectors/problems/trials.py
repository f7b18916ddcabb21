"""The points on which the functions of a problem on a random vector are checked."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rarecore.core.evaluator import Evaluator
from rarecore.core.independence import check, seeds, simulators
from rarecore.core.independence.subject import CallFailedError, Subject
from rarecore.core.journal.calls import Call
from rarecore.core.run import Map
from rarecore.core.user_functions import describe_function
from rarecore.inputs.base import Inputs
from rarecore.inputs.density import Density
from rarecore.stats.cautions import Caution
from rarecore.util.arrays import Floats

# A fault may show only in the tails. So half of the rows are spread evenly over this many standard
# deviations on either side, in each coordinate. Much further out, sound models begin to fail.
_REACH = 4.0
# If the function was constant or infinite in nearly all of those, all the rows of a second try are
# spread this far, to a tail of 1e-15.
_FAR_REACH = 8.0
_OTHER_GENERATOR = -1  # The number of a call that has another algorithm behind `np.random`


def check_simulators(functions: Sequence[Evaluator], inputs: Inputs, map: Map) -> set[Caution]:
    """Check functions of one point. The points are ordinary, since at others a call may be slow."""
    points = inputs.from_latent(inputs.draw_latent(simulators.N_POINTS, np.random.default_rng(0)))
    found = set()
    for index, max_calls in enumerate(simulators.share_calls(len(functions))):
        found |= check.check_code(functions[index].function)
        if max_calls:
            calls = functools.partial(_map_calls, map, index)
            subject = _subject(functions[index])
            found |= simulators.check_simulator(subject, calls, points, max_calls)
    return found


def check_batch_functions(functions: Sequence[Evaluator], inputs: Inputs) -> set[Caution]:
    """Check functions of batches, and the log density if the inputs have one."""
    rows_at = functools.cache(functools.partial(_rows, inputs))
    found = set()
    subjects = [_subject(each) for each in functions]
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


def _subject(function: Evaluator) -> Subject:
    """Return a function as the check takes it."""
    return Subject(function.name, function.for_trial())


def _map_calls(
    map: Map, index: int, calls: Sequence[tuple[int | None, Floats]]
) -> list[seeds.Observation]:
    """Make these calls of a simulator, wherever `map` sends the work."""
    batches = [
        Call(index, tuple(point.tolist()), _OTHER_GENERATOR if number is None else number)
        for number, point in calls
    ]
    return [
        seeds.Observation(np.array(call.value, ndmin=2), *call.generators.split(","))
        for call in map(_call_simulator, batches)
    ]


def _call_simulator(problem: Any, call: Call) -> Call:
    """Make one of the check's calls."""
    number = None if call.check == _OTHER_GENERATOR else call.check
    subject = _subject(problem.evaluators[call.score])
    values, *words = simulators.call_once(subject, number, np.array(call.point))
    failure = "It failed in the check." if np.isnan(values).any() else ""
    return call.with_values(values)._replace(failure=failure, generators=",".join(words))


def _check_where_it_varies(
    subject: Subject, rows_at: Callable[[float], Floats], is_normal: bool
) -> set[Caution]:
    """Check out to the tails: further if the function is flat, and in the body if it fails."""
    found: set[Caution] = set()
    if is_normal:
        with contextlib.suppress(CallFailedError):
            found, is_conclusive = check.check_batches(subject, rows_at(_REACH))
            if not is_conclusive:
                found |= check.check_batches(subject, rows_at(_FAR_REACH))[0]
            return found
    with contextlib.suppress(CallFailedError):
        found |= check.check_batches(subject, rows_at(0.0))[0]
    return found


def _rows(inputs: Inputs, reach: float) -> Floats:
    """Return samples of the inputs, of which a Latin hypercube of this reach replaces the last."""
    rng = np.random.default_rng(0)
    try:
        latent = inputs.draw_latent(check.N_ROWS, rng)
        if reach:
            count = check.N_ROWS if reach == _FAR_REACH else check.N_ROWS // 2
            latent[-count:] = np.linspace(-reach, reach, count)[:, np.newaxis]
            rng.permuted(latent[-count:], axis=0, out=latent[-count:])
        return inputs.from_latent(latent)
    except Exception as error:  # The run reports it, if it goes as far.
        raise CallFailedError from error
