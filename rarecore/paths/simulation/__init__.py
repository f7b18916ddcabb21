"""Particles, and the propagators that simulate them: in NumPy, and compiled by numba.

The terms, such as height and peak, are defined in `rarecore/paths/__init__.py`. Read in this order:

- `particles.py`: the particles, where a propagation stops, and the `Propagator` interface.
- `event_spec.py`: what a propagator needs to know of an event, and the errors that it raises.
- `numpy_propagator.py`: the propagator for NumPy models, which is the easier to read.
- `heights.py`: how that one tells which particles have hit the event or died.
- `batch_calls.py`: how that one calls the user's functions, and checks what they return.
- `numba_propagator.py`: the propagator for models whose functions are all `@compiled`.
- `kernel_propagator.py` and `numba_heights.py`: how that one calls its loop, and its `heights.py`.
- `loops.py`: how every loop that inlines a model's functions is compiled and cached.
- `numpy_jumps.py` and `numba_jumps.py`: the same two propagators for a jump process.
- `runaway.py`: how the first of those finds a path that will not end.
- `long_horizon.py`: how a horizon of too many steps is refused.
- `propagators.py`: the choice among the four.
- `importance_table.py`: an importance function that is interpolated from a table.
- `trials.py`: the states on which `core/independence` checks the user's functions.

The two propagators of a process must follow the same rules, so a change to one goes into the other
too. test_propagators.py and test_jumps.py, in tests/rarecore/paths, give both the same models.

It may import the base layers and `paths/processes`.
"""
