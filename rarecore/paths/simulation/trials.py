"""The states on which the functions of an event on paths are checked.

A row for the check is a state with its number of steps appended or, for a jump process, the time of
its last jump. Only states that paths have reached are used, since a function need not be defined
anywhere else.
"""

import contextlib
import functools
import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from rarecore.core.independence import check, draws
from rarecore.core.independence.subject import CallFailedError, Subject
from rarecore.core.user_functions import describe_function
from rarecore.jit.compiling import is_compiled
from rarecore.paths.processes.base import Times
from rarecore.paths.processes.jump import JumpProcess
from rarecore.paths.simulation.batch_calls import BatchFunctions
from rarecore.paths.simulation.event_spec import EventSpec
from rarecore.paths.simulation.long_horizon import check_horizon
from rarecore.paths.simulation.particles import JumpParticles, Particles, StageSpec
from rarecore.paths.simulation.propagators import numpy_propagator, particles_at
from rarecore.stats.cautions import Caution
from rarecore.util.arrays import Floats
from rarecore.util.streams import Stream

# The steps that paths take to spread out from their start. More would show a fault that sets in
# later, and add to the time of a small run, which benchmarks/function_checks.py measures.
_WARM_UP_STEPS = 4
# With fewer paths left alive, a fault could not show in enough rows, so the warm-up is shortened.
_MIN_ROWS = 8


def check_path_functions(event_spec: EventSpec) -> set[Caution]:
    """Check the horizon, the start and every function, at shared times. Return the warnings."""
    check_horizon(event_spec)
    process = event_spec.process
    found: set[Caution] = set()
    for function in (*event_spec.functions.values(), process.start):
        found |= check.check_code(function)
    roles = _batch_roles(event_spec)
    if not roles and not callable(process.start):
        return found
    with check.unobtrusively():
        if callable(process.start):
            found |= _check_start(event_spec)
        if roles:
            starts, later = _reached_rows(event_spec)
            for role in roles:
                subject = _subject(event_spec, role)
                with contextlib.suppress(CallFailedError):
                    if role == "step" and later is not starts:
                        draws.refuse_common_draws(subject, starts[0])
                    found |= check.check_batches(subject, later)[0]
    return found


def check_mixed_times(event_spec: EventSpec, particles: Particles) -> None:
    """Raise `ModelError` if a function takes one particle's time for that of its whole batch.

    That is harmless until a method moves particles of different times together, such as these.
    """
    roles = _batch_roles(event_spec)
    if not roles:
        return
    rows = _as_rows(particles)
    rows = rows[np.argsort(rows[:, -1])[np.linspace(0, len(rows) - 1, check.N_ROWS).astype(int)]]
    with check.unobtrusively():
        for role in roles:
            with contextlib.suppress(CallFailedError):
                if role == "step":
                    draws.compare_among_others(_subject(event_spec, role), rows)
                else:
                    check.check_batches(_subject(event_spec, role), rows)


def has_boolean_stop(event_spec: EventSpec, starts: Floats) -> bool:
    """Return whether `stop` gives booleans for these states at time 0."""
    return BatchFunctions(event_spec).raw("stop", starts, np.zeros(len(starts))).dtype == np.bool_


def _batch_roles(event_spec: EventSpec) -> Collection[str]:
    """Return the roles of the functions that take batches."""
    return [role for role, function in event_spec.functions.items() if not is_compiled(function)]


def _check_start(event_spec: EventSpec) -> set[Caution]:
    """Check a start that is drawn at random. It takes no rows, only their number."""
    process = event_spec.process
    subject = Subject(
        describe_function("start", process.start),
        lambda rows, rng: process.draw_starts(len(rows), rng),
        takes_rng=True,
        may_stratify=True,
    )
    return check.check_batches(subject, np.zeros((1, 1)))[0]


def _reached_rows(event_spec: EventSpec) -> tuple[Floats, Floats]:
    """Return rows for some starts, and for paths that are still alive a few steps later."""
    process = event_spec.process
    rng = Stream.from_seed(0).generator()
    max_steps = int(min(_WARM_UP_STEPS, (event_spec.last_step or math.inf) - 1))
    try:
        started = particles_at(process, process.draw_starts(2 * check.N_ROWS, rng))
        starts = _as_rows(started)[: check.N_ROWS]
        # The importance function and the continuity correction would only cost time.
        plain = replace(event_spec, importance=None, continuous=False)
        if isinstance(process, JumpProcess):
            later = _rows_after_jumps(plain, started, rng)
            return starts, later if len(later) >= _MIN_ROWS else starts
        lengths = {max_steps, 1} if max_steps else set()  # If too few survive, one step must do.
        for steps in sorted(lengths, reverse=True):
            moved = numpy_propagator(plain)(started, StageSpec(math.inf, "score", steps), rng)
            alive = moved.particles[moved.particles.alive][: check.N_ROWS]
            if len(alive) >= _MIN_ROWS:
                return starts, _as_rows(alive)
    except (Exception, SystemExit) as error:  # The run reports it.
        raise CallFailedError from error
    return starts, starts


def _rows_after_jumps(
    event_spec: EventSpec, started: Particles, rng: np.random.Generator
) -> Floats:
    """Return rows for a jump process's paths after each of their first few jumps.

    In a stiff model, nearly all paths are in the same state after a given number of jumps, so the
    numbers are mixed. And few may jump at all before the horizon. The paths are then run past it,
    and their times are scaled back.
    """
    for horizon in (event_spec.horizon, math.inf):
        propagator = numpy_propagator(replace(event_spec, horizon=horizon))
        particles, parts = started, []
        for _ in range(_WARM_UP_STEPS):
            particles = propagator(particles, StageSpec(math.inf, "score", 1), rng).particles
            parts.append(_as_rows(particles[particles.alive]))
        rows = rng.permutation(np.concatenate(parts))[: check.N_ROWS]
        if len(rows) == check.N_ROWS:
            break
    if (latest := rows[:, -1].max(initial=0)) >= event_spec.horizon:
        rows[:, -1] *= event_spec.horizon / (2 * latest)
    return rows[np.lexsort(rows.T[::-1])]  # Sorted by state, so that the parts of a batch differ


def _as_rows(particles: Particles) -> Floats:
    """Return the particles as rows for the check."""
    clocks = particles.jump_times if isinstance(particles, JumpParticles) else particles.steps
    return np.column_stack([particles.states, clocks])


def _subject(event_spec: EventSpec, role: str) -> Subject:
    """Return the function in this role, as a function of rows."""
    call = functools.partial(_call, BatchFunctions(event_spec), role, event_spec)
    return Subject(event_spec.describe(role), call, takes_rng=role == "step")


def _call(
    calls: BatchFunctions, role: str, event_spec: EventSpec, rows: Floats, *rng: np.random.Generator
) -> Floats:
    """Split rows into states and times, and return the function's value for each."""
    x = rows[:, :-1]
    t: Times = rows[:, -1]
    if not isinstance(event_spec.process, JumpProcess):
        t = np.rint(t).astype(np.int64) * event_spec.dt
    if role == "rates":
        return calls.rates(x, t, allow_invalid=True)
    if role == "step":
        return calls.step(x, t, *rng)
    if role in ("drift", "noise"):
        values = calls.coefficient(role, x, t, allow_nan=True)
        return np.broadcast_to(values, (len(x), *values.shape[1:]))
    return calls.numbers(role, x, t, allow_nan=True)
