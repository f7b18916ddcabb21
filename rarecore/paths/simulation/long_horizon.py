"""Refuse a horizon of more steps than a run could take, unless the paths end long before it.

Such a horizon comes from a mistyped number or a tiny `dt`, but it may also stand for "no horizon".
So a hitting event is tried on a few paths. `tests/rarecore/paths/test_long_horizon.py` has events
of both kinds. `runaway.py` does the same job for a jump process.
"""

import math

from rarecore.paths.simulation.event_spec import EventSpec
from rarecore.paths.simulation.particles import Particles, StageSpec
from rarecore.paths.simulation.propagators import make_propagator
from rarecore.util.errors import InputError
from rarecore.util.streams import Stream

# With more steps, each path of even the cheapest compiled model takes many minutes.
_MAX_REACHABLE_STEPS = 10**11
_TRIAL_PATHS = 11  # With one, a likely event would often end it, and the run would still hang.
# The steps within which a trial path must end. With fewer, a slow but sound model would be refused.
_TRIAL_STEPS = 10**9
# The same without a `stop`. Only a hit can then end a path, so no answer but 1 is lost.
_TRIAL_STEPS_WITHOUT_STOP = 10**6


def check_horizon(event_spec: EventSpec) -> None:
    """Raise `InputError` if paths would have to run to a horizon that they cannot reach."""
    last_step = event_spec.last_step
    if last_step is None or last_step <= max(_MAX_REACHABLE_STEPS, event_spec.max_steps):
        return
    shorten = "Shorten the horizon"
    if event_spec.process.has_brownian_noise:
        shorten += f" or use a larger dt than {event_spec.dt:g}"
    problem = f"The horizon is {last_step:.3g} steps away, which no run could finish"
    if event_spec.terminal:
        raise InputError(f"{problem}, as every path must reach it. {shorten}.")

    steps = _TRIAL_STEPS if event_spec.stop else _TRIAL_STEPS_WITHOUT_STOP
    spec = StageSpec(math.inf, "score", max(steps, event_spec.max_steps))
    propagator = make_propagator(event_spec)
    rng = Stream.from_seed(0).generator()
    starts = Particles.at(event_spec.process.draw_starts(_TRIAL_PATHS, rng))
    for row in range(_TRIAL_PATHS):
        if propagator(starts[row : row + 1], spec, rng).particles.alive.any():
            raise InputError(
                f"{problem}, and a trial path had not ended after {spec.steps:,}. {shorten}, or "
                "give the event a stop that every path reaches. If the paths do end, but later, "
                "raise max_steps."
            )
